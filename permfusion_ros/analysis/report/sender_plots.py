"""Figures of who sent what, and of the prior over the order of arrival."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from permfusion_ros.analysis.report import plotting
from permfusion_ros.analysis.report.plotting import (
    BLUE,
    INK,
    ORANGE,
    PALETTE,
    RED,
    Picture,
    label,
    panels,
)
from permfusion_ros.analysis.report.time_axis import TimeAxis
from permfusion_ros.analysis.scoring.naming_score import UNTOLD
from permfusion_ros.analysis.wording import SHOWN_ORDERS, counted
from permfusion_ros.core.linalg import Array

NO_OUTPUT = "#f3d9c8"


def senders(time: TimeAxis) -> Iterator[Picture]:
    """The last steps packet by packet, then the whole run in summary."""
    if time.log.kind.synchronous:
        yield _last_steps(time)
    elif time.log.inferred:
        yield _last_readings(time)
    if time.bins("heard", "total").any():
        yield _heard(time)
    if time.has("doubt"):
        yield _doubt(time)


def _last_readings(time: TimeAxis) -> Picture:
    named, true = np.array(time.log.inferred).T
    wrong, places = (named != true) & (true != UNTOLD), np.arange(1 - len(named), 1)
    shown = np.union1d(named, true[wrong])
    figure, [[axes]] = panels(1, 1, plotting.rows_height(len(shown)))
    axes.plot(places, shown.searchsorted(named), "o", color=BLUE, markersize=4)
    caption = "A dot is a reading, on the row of the sender that it was given to."
    if wrong.any():
        axes.plot(places[wrong], shown.searchsorted(true[wrong]), "x", color=RED, markersize=7)
        caption += " Where that was wrong, a cross marks the true sender."
    elif (true != UNTOLD).all():
        caption += " All of these were given to their true sender."
    plotting.label_rows(axes, [time.log.names[number] for number in shown])
    axes.grid(axis="y")
    axes.set(xlim=(places[0] - 1, 1), ylim=(len(shown) - 0.5, -0.5))
    axes.set_title(f"The last {counted(len(named), 'reading')} whose sender was inferred")
    axes.set_xlabel("readings before the last")
    axes.xaxis.set_major_locator(plotting.whole_numbers())
    return Picture(figure, caption)


def _last_steps(time: TimeAxis) -> Picture:
    names, span = time.log.model.names, time.recent_span
    # A few sensors are told apart by colour. Of many, each has a row, and colour is the place.
    few = len(names) <= len(PALETTE)
    cells = np.full((len(names), len(span)), np.nan)
    wrong: list[tuple[int, int]] = []
    for step in time.recent:
        places = np.arange(len(step.senders))
        rows, colours = (places, step.senders) if few else (step.senders, places + 1)
        cells[rows, step.position - span[0]] = colours
        if step.misnamed is not None:
            wrong += [(step.position - span[-1], row) for row in rows[step.misnamed]]

    figure, [[axes]] = panels(1, 1, 0.2 + plotting.rows_height(len(names)))
    extent = (0.5 - len(span), 0.5, len(names) - 0.5, -0.5)
    if few:
        axes.imshow(cells, ListedColormap(PALETTE), vmin=-0.5, vmax=7.5, extent=extent)
        axes.vlines(np.arange(*extent[:2]), *extent[2:], "white", linewidth=1)
        axes.hlines(np.arange(len(names)) - 0.5, *extent[:2], "white", linewidth=1)
        plotting.label_rows(axes, [f"packet {place + 1}" for place in range(len(names))])
        keys = [Patch(color=c, label=label(n)) for n, c in zip(names, PALETTE, strict=False)]
        plotting.legend_beside(axes, handles=keys)
        caption = "Each column is a step's packets in order of arrival, coloured by sender."
    else:
        image = axes.imshow(cells, "viridis", vmin=1, vmax=len(names), extent=extent)
        plotting.label_rows(axes, names)
        _colour_bar(image, "place in the order of arrival")
        caption = "Each column is a step. A sensor's colour is its packet's place in that step."
    caption += " White means no packet."
    if wrong:
        colour, size = (INK, 6) if few else ("red", 4)
        axes.plot(*zip(*wrong, strict=True), "x", color=colour, markersize=size)
        caption += " A cross marks a packet given to the wrong sender."
    elif time.has("misnamed"):
        caption += " All of these packets were given to their true sender."
    axes.set_title(time.recent_title)
    axes.set_xlabel("steps before the last")
    axes.xaxis.set_major_locator(plotting.whole_numbers())
    return Picture(figure, caption)


def _heard(time: TimeAxis) -> Picture:
    log, model = time.log, time.log.model
    shares = time.bins("heard", "total").sum(axis=0) / log.steps
    sensors = {sensor.name for sensor in model.all_sensors}
    # A beacon that its readings name is heard only as a part of its sensor.
    shown = [row for row, name in enumerate(log.sources) if shares[row] or name in sensors]
    shown.sort(key=lambda row: log.sources[row] not in sensors)
    names, shares = [log.sources[row] for row in shown], shares[shown]
    figure, [[axes]] = panels(1, 1, plotting.rows_height(len(names)))
    axes.set_facecolor(NO_OUTPUT)
    image = _bin_image(axes, time, time.bins("heard").T[shown])
    plotting.label_rows(axes, names)
    _colour_bar(image, "heard", format=PercentFormatter(1))
    axes.set_title("Who was heard, over the whole run")
    time.finish(axes)
    rows = [row for row in shares.argsort(kind="stable")[:3] if shares[row] < 1]
    least = ", ".join(f"{names[row]} ({shares[row]:.1%})" for row in rows)
    return Picture(
        figure,
        f"The share of steps in which a {log.kind.noun} was given to each. White is silence."
        + (" A pale orange column is a gap with no output at all." if log.longest_gap else "")
        + (f" Heard least: {least}." if least and log.kind.synchronous else ""),
    )


def _bin_image(axes: Any, time: TimeAxis, shares: Array) -> Any:
    # The last bin may be short; drawn at full width, it is cut off by the axis.
    end = time.edges[0] + len(time.steps) * time.log.binned.width * time.per_step
    extent = (time.edges[0], end, len(shares) - 0.5, -0.5)
    if len(shares) < 20:
        axes.hlines(np.arange(len(shares)) - 0.5, *extent[:2], "white", linewidth=2)
    return axes.imshow(shares, plotting.SHADES, vmin=0, vmax=1, extent=extent)


def _colour_bar(image: Any, title: str, **options: Any) -> None:
    figure = image.axes.figure
    height = figure.get_figheight()
    shrink = min(1, 3 / height)
    figure.colorbar(
        image,
        ax=image.axes,
        label=title,
        pad=0.01,
        shrink=shrink,
        aspect=5 * height * shrink,
        **options,
    )


def _doubt(time: TimeAxis) -> Picture:
    figure, [[axes]] = panels(1, 1, 2.2)
    time.draw_pooled(axes, time.pooled_mean("doubt"), color=BLUE, label="stated doubt", zorder=3)
    noun = time.log.kind.noun
    caption = f"Doubt is the stated probability that a step has a {noun} under the wrong name."
    if time.has("misnamed"):
        time.draw_pooled(axes, time.pooled_mean("misnamed"), color=ORANGE, label="actual")
        caption += " If it is honest, it follows the actual share of such steps."
    top = min(1.03, max(0.01, 1.1 * axes.dataLim.ymax))
    axes.set_ylim(-0.03 * top, top)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set_title("Steps with a wrong name")
    plotting.legend_beside(axes)
    time.finish(axes)
    return Picture(figure, caption)


def prior(time: TimeAxis) -> Iterator[Picture]:
    """The prior over the run, in the form that the rig's size gives it."""
    if time.log.priors:
        yield _orders(time) if time.log.places is None else _places(time, time.log.places)


def _prior_times(time: TimeAxis) -> Array:
    """When each logged prior came into use, and then the end of the run."""
    starts = np.array([point.position for point in time.log.priors]) - 0.5
    return np.append(starts * time.per_step, time.edges[-1])


def _orders(time: TimeAxis) -> Picture:
    points = time.log.priors
    stated = dict(time.log.model.arrangements)
    figure, [[axes]] = panels(1, 1, 3.0)
    for order, colour in zip(list(points[-1].orders)[:SHOWN_ORDERS], PALETTE, strict=False):
        history = [point.orders.get(order, np.nan) for point in points]
        text = ", ".join(label(name, max(6, 48 // len(order))) for name in order)
        axes.stairs(
            history, _prior_times(time), baseline=None, color=colour, linewidth=1.4, label=text
        )
        if order in stated:
            axes.axhline(stated[order], color=INK, linestyle=":", linewidth=0.8)
    axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    axes.set_title(f"Probability of the likeliest {time.log.kind.orders}")
    plotting.legend_beside(axes)
    time.finish(axes)
    caption = (
        "The prior did not change in this run."
        if len(points) == 1
        else ("The prior is learned again after each batch of steps.")
    )
    if stated:
        caption += " Dotted lines are the model file's own probabilities."
    return Picture(figure, caption)


def _places(time: TimeAxis, places: Array) -> Picture:
    names = time.log.model.names
    figure, [[history, last]] = panels(1, 2, plotting.rows_height(len(names)), sharey=True)
    means = np.array([point.mean_places for point in time.log.priors]).T
    ranked = means[:, -1].round(6).argsort(kind="stable")
    means, places = means[ranked], places[:, ranked]
    rows = np.arange(len(names) + 1) - 0.5
    mesh = history.pcolormesh(
        _prior_times(time), rows, means, vmin=1, vmax=len(names), rasterized=True
    )
    _colour_bar(mesh, "mean place")
    history.set_title("Each sensor's mean place in the prior")
    time.finish(history)
    extent = (0.5, len(names) + 0.5, len(names) - 0.5, -0.5)
    _colour_bar(last.imshow(places.T, plotting.SHADES, vmin=0, extent=extent), "probability")
    last.set_title("The prior at the end")
    last.set_xlabel("place in the order of arrival")
    last.xaxis.set_major_locator(plotting.whole_numbers())
    last.grid(False)
    plotting.label_rows(history, [names[sensor] for sensor in ranked])
    return Picture(
        figure,
        "With this many sensors, the prior is the probability that each takes each place. The"
        " earliest sensors come first. An even colour means that all orders are as likely.",
    )
