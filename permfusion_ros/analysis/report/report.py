"""The page that `--report` writes."""

from __future__ import annotations

import importlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from permfusion_ros.analysis.report import page
from permfusion_ros.analysis.report.run_log import RunLog
from permfusion_ros.analysis.scoring.scoreboard import Scoreboard
from permfusion_ros.analysis.wording import MEANINGS, counted, digits
from permfusion_ros.core.counts import DROP_CAUSES
from permfusion_ros.core.errors import PermfusionError

if TYPE_CHECKING:
    from permfusion_ros.analysis.report.plotting import Picture

LISTED = 10


class Counts(Protocol):
    """What is shown of a centre's counts."""

    @property
    def received(self) -> int: ...
    @property
    def fused(self) -> int: ...
    @property
    def dropped(self) -> Mapping[str, int]: ...


def require_plots() -> None:
    """Refuse now, and not after a long run, if pictures cannot be drawn."""
    try:
        importlib.import_module("matplotlib.figure")
    except ImportError as error:
        raise PermfusionError(
            f"pictures need Matplotlib, which cannot be imported ({error}): "
            "`pip install matplotlib`, or `apt install python3-matplotlib`"
        ) from error


def write_report(
    path: str | Path,
    log: RunLog,
    *,
    title: str,
    scoreboard: Scoreboard | None = None,
    counts: Counts | None = None,
    facts: Mapping[str, object] | None = None,
) -> None:
    """Write a run's page. `facts` are further lines for its head, such as the input's name."""
    require_plots()
    from permfusion_ros.analysis.report import plotting, run_plots, sender_plots
    from permfusion_ros.analysis.report.time_axis import TimeAxis

    head = page.fact_list({**(facts or {}), **dict(_run_facts(log, scoreboard, counts))}.items())
    if log.steps:
        time = TimeAxis(log)
        with plotting.style():
            sections = {
                "States": figures(run_plots.states(time)),
                "Errors by method": [*_scores(scoreboard), *figures(run_plots.errors(time))],
                "Who sent what": figures(sender_plots.senders(time)),
                "The prior": [*figures(sender_plots.prior(time)), *_prior(log)],
                "Drops, gaps and restarts": [
                    *figures(run_plots.losses(time)),
                    *_drops(log, counts),
                    *_interruptions(log),
                ],
                "Fit to the model": figures(run_plots.fit(time)),
            }
    else:
        sections = {"Drops": [page.paragraph("No step was fused."), *_drops(log, counts)]}
    Path(path).write_bytes(page.document(title, head, sections))


def figures(pictures: Iterable[Picture]) -> list[str]:
    """Pictures as parts of a page."""
    from permfusion_ros.analysis.report.plotting import svg

    return [page.figure(svg(figure), caption) for figure, caption in pictures]


def _seconds(stamp: int) -> str:
    return f"{stamp / 1e9:.6f}".rstrip("0").rstrip(".") + " s"


def _run_facts(
    log: RunLog, scoreboard: Scoreboard | None, counts: Counts | None
) -> Iterator[tuple[str, str]]:
    model = log.model
    sensors = counted(len(model.sensors), "anonymous sensor")
    reference = "no reference" if model.reference is None else "a reference"
    yield (
        "Rig",
        (
            f"{counted(len(model.states), 'state')}, {sensors} and {reference};"
            f" a step every {model.period:g} s"
        ),
    )
    if log.steps:
        stamps = f"first stamp {_seconds(log.first_stamp)}, last {_seconds(log.last_stamp)}"
        yield "Method", ", then ".join(log.methods)
        yield "Steps", f"{log.steps:,}, with {counted(log.restart_count, 'restart')}; {stamps}"
    if counts is not None:
        dropped = sum(counts.dropped.values())
        yield (
            "Packets",
            f"{counts.received:,} received, {counts.fused:,} fused, {dropped:,} dropped",
        )
    if scoreboard is not None and scoreboard.steps:
        yield "Mean squared error", digits(next(iter(scoreboard.mse.values())))
        honest = len(model.states)
        yield "Normalised error squared", f"{scoreboard.nees:.2f} (an honest covariance: {honest})"
        if scoreboard.identified is not None:
            yield "Packets named rightly", f"{scoreboard.identified:.3%}"


def _scores(scoreboard: Scoreboard | None) -> Iterator[str]:
    if scoreboard is None or not scoreboard.steps:
        return
    mse = scoreboard.mse
    base = "limit" if "limit" in mse else next(iter(mse))
    rows = [
        [name, digits(error), f"{error / mse[base]:.3f}" if mse[base] else "", MEANINGS[name]]
        for name, error in sorted(mse.items(), key=lambda item: item[1])
    ]
    yield page.table([["Method", "Mean squared error", f"Over {base}", ""], *rows], "<>><")


def _prior(log: RunLog) -> Iterator[str]:
    if not log.priors or not log.priors[-1].orders:
        return
    first, last = log.priors[0].orders, list(log.priors[-1].orders.items())[:LISTED]
    rows = [
        [", ".join(order), f"{first[order]:#.3g}" if order in first else "", f"{probability:#.3g}"]
        for order, probability in last
    ]
    rest = 1 - sum(probability for _, probability in last)
    if rest > 1e-9:
        rows.append(["all the others", "", f"{rest:#.3g}"])
    yield page.table([["Order of arrival", "At the start", "At the end"], *rows], "<>>")


def _drops(log: RunLog, counts: Counts | None) -> Iterator[str]:
    dropped = log.dropped if counts is None else counts.dropped
    rows = [[cause, f"{n:,}", DROP_CAUSES.get(cause, "")] for cause, n in dropped.items() if n]
    if rows:
        yield page.table([["Dropped as", "Packets", ""], *rows], "<><")
    elif counts is not None:
        yield page.paragraph("No packet was dropped.")


def _interruptions(log: RunLog) -> Iterator[str]:
    gap = log.longest_gap
    if gap is None:
        yield page.paragraph("Every step had an output.")
    else:
        yield page.paragraph(
            f"Steps with no output: {log.binned.length - log.steps:,}. The longest gap, of"
            f" {gap.missed:,}, ended at the stamp {_seconds(gap.stamp)}."
        )
    if not log.restart_count:
        yield page.paragraph("Fusion never restarted.")
        return
    yield page.paragraph(
        f"Restarts: {log.restart_count:,}. The time axes run on through them."
        + (f" The last {len(log.restarts)}:" if log.restart_count > len(log.restarts) else "")
    )
    rows = [[f"{event.position:,}", _seconds(event.stamp)] for event in log.restarts]
    yield page.table([["Restart at step", "New stamp"], *rows], ">>")
