"""The experiment's page, and its summary as one small figure."""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from permfusion_ros.analysis.report import page, plotting
from permfusion_ros.analysis.report.plotting import GREY, INK, METHOD_STYLES, Picture, panels
from permfusion_ros.analysis.report.report import figures
from permfusion_ros.analysis.scoring.experiment import PAPER, Experiment

SUMMARY = ("direct", "average", "greedy", "map", "bayes", "track")


def write_page(path: Path, experiment: Experiment, seed: int) -> None:
    """The paper's two figures and its table of matches."""
    with plotting.style():
        sections = {
            "Errors by method": [
                *figures([_by_method(experiment)]),
                page.table(experiment.error_rows(), "<><"),
            ],
            "Against the local filters": figures([_against_local(experiment)]),
            "Matches": [
                page.paragraph(
                    "The share of steps that had each order, and in which a method also named "
                    "every packet rightly. The paper's own figures agree with map, which uses the "
                    "prior, and not with the likelihood rule that its text states, greedy."
                ),
                page.table(experiment.match_rows(), "<>>>>>"),
            ],
        }
    head = page.fact_list([("Paper", PAPER), ("Run", f"{experiment.steps:,} steps, seed {seed}")])
    path.write_bytes(page.document("The aircraft experiment", head, sections))


def _draw_methods(axes: Any, experiment: Experiment, methods: Collection[str]) -> None:
    """Running errors, the largest first so that the legend reads like the lines."""
    running, mse = experiment.running("methods"), experiment.mse
    for method in sorted(methods, key=lambda name: -mse[name]):
        line = running[:, experiment.methods.index(method)]
        axes.plot(experiment.binned.edges[1:], line, label=method, **METHOD_STYLES[method])
    axes.set_xlabel("steps")
    plotting.legend_beside(axes)


def _by_method(experiment: Experiment) -> Picture:
    figure, [[whole, close]] = panels(1, 2, 3.8)
    good = [method for method in experiment.methods if method not in ("direct", "average")]
    _draw_methods(whole, experiment, experiment.methods)
    plotting.log_scale(whole)
    whole.set_title("Mean squared error so far")
    _draw_methods(close, experiment, good)
    errors = [experiment.mse[method] for method in good]
    close.set_ylim(0.94 * min(errors), 1.08 * max(errors))
    close.set_title("Close up")
    return Picture(
        figure,
        "Every method is given the same packets. bayes, greedy and map know the prior; sEM and "
        "track start from a uniform one, and learn it.",
    )


def _against_local(experiment: Experiment) -> Picture:
    figure, [[axes]] = panels(1, 1, 3.6)
    lines = dict(zip(experiment.local, experiment.running("local").T, strict=True))
    ranked = sorted(lines, key=lambda name: -lines[name][-1])
    for name, dashes in zip(ranked, ("-", "--", "-.", ":"), strict=True):
        axes.plot(experiment.binned.edges[1:], lines[name], dashes, color=INK, label=name)
    _draw_methods(axes, experiment, ("greedy", "bayes", "track"))
    plotting.log_scale(axes)
    axes.set_title("Mean squared error so far")
    return Picture(figure, "The local filters, in black, each see one sensor.")


def write_summary(path: Path, experiment: Experiment) -> None:
    """Errors and wrong names as bars, in the format that the path's suffix names."""
    with plotting.style():
        figure = Figure(figsize=(7.2, 2.3))
        errors, names = figure.subplots(1, 2, gridspec_kw={"width_ratios": [3, 2]})
        mse = {"best sensor": min(experiment.local.values())}
        mse |= {method: experiment.mse[method] for method in SUMMARY}
        mse["senders known"] = experiment.mse["limit"]
        ranked = dict(sorted(mse.items(), key=lambda item: -round(item[1], 2)))
        _bars(errors, "Mean squared error", ranked, "{:.2f}")
        wrong = {method: max(0, 1 - shares.sum()) for method, shares in experiment.matches.items()}
        _bars(names, "Steps with a packet misnamed", wrong, "{:.2%}")
        note = f"The paper's aircraft,\n{experiment.steps:,} steps with no loss"
        names.text(0, 0.03, note, color="#555555", transform=names.transAxes)
        figure.savefig(path, dpi=110, metadata={"Date": None})


def _bars(axes: Any, title: str, values: dict[str, float], form: str) -> None:
    colours = [plotting.BLUE if name == "track" else GREY for name in values]
    bars = axes.barh(list(values), list(values.values()), height=0.7, color=colours)
    texts = axes.bar_label(bars, [form.format(value) for value in values.values()], padding=3)
    for name, text, tick in zip(values, texts, axes.get_yticklabels(), strict=True):
        if name == "track":
            for each in (text, tick):
                each.set(color=plotting.BLUE, fontweight="bold")
    axes.set(title=title, xticks=[], ylim=(len(SUMMARY) + 1.5, -0.6))
    axes.set_xlim(0, 1.22 * max(values.values()) or 1)
    axes.spines["bottom"].set_visible(False)
    axes.spines["left"].set_bounds(-0.5, len(values) - 0.5)
    axes.tick_params(left=False)
    axes.grid(False)
