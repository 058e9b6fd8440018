"""Figures of a run's estimates: states, errors, fit, and what went missing."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.ticker import PercentFormatter

from permfusion_ros.analysis.report import plotting
from permfusion_ros.analysis.report.plotting import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    RED,
    Picture,
    label,
    panels,
)
from permfusion_ros.analysis.report.time_axis import TimeAxis
from permfusion_ros.analysis.wording import counted
from permfusion_ros.core.linalg import Array

BAND = {"color": BLUE, "alpha": 0.25, "linewidth": 0}


def states(time: TimeAxis) -> Iterator[Picture]:
    """Each state over the whole run and close up, and its uncertainty."""
    names = time.log.model.states
    figure, grid = panels(
        len(names),
        3,
        0.9 + 1.35 * len(names),
        sharex="col",
        gridspec_kw={"width_ratios": [4, 3, 3]},
    )
    for index, (whole, close, spread) in enumerate(grid):
        _whole_run(whole, time, index)
        _close_up(close, time, index)
        _uncertainty(spread, time, index)
        whole.set_ylabel(label(names[index], 18))
        for axes in (whole, spread):
            time.finish(axes, labelled=index == len(names) - 1)
    titles = ("The whole run", time.recent_title, "Uncertainty")
    for axes, title in zip(grid[0], titles, strict=True):
        axes.set_title(title, pad=20)
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncol=3, borderpad=0, borderaxespad=0.3)
    grid[-1, 1].set_xlabel("steps before the last")
    caption = "The blue band reaches two standard deviations (σ) either side of the estimate."
    if time.log.binned.width > 1:
        caption += (
            f" Over the whole run a point is the mean of {time.log.binned.width:,} steps, and grey"
            " is the estimate's range in them."
        )
    if time.has("truth"):
        caption += " Where the covariance is honest, the actual error stays about σ."
    if time.log.restart_count:
        caption += " Here and below, a dashed upright line marks a restart."
    yield Picture(figure, caption)


def _whole_run(axes: Any, time: TimeAxis, index: int) -> None:
    reach = 2 * np.sqrt(time.bins("variance")[:, index])
    low, high = (time.bins("state", end)[:, index] for end in ("low", "high"))
    mean = time.bins("state")[:, index]
    if time.log.binned.width > 1:
        axes.fill_between(time.middles, low, high, color="#d4d4d4", linewidth=0, label="range")
    axes.fill_between(time.middles, mean - reach, mean + reach, **BAND)
    _line(axes, time.middles, mean, color=BLUE, label="estimate")
    if time.has("truth"):
        truth = time.bins("truth")[:, index]
        axes.plot(time.middles, truth, color=INK, linewidth=0.5, label="truth")


def _close_up(axes: Any, time: TimeAxis, index: int) -> None:
    span = time.recent_span
    state, reach, truth = np.full((3, len(span)), np.nan)
    for step in time.recent:
        at = step.position - span[0]
        state[at], reach[at] = step.state[index], 2 * np.sqrt(step.variance[index])
        if step.truth is not None:
            truth[at] = step.truth[index]
    steps = span - span[-1]
    axes.fill_between(steps, state - reach, state + reach, label="±2σ", **BAND)
    _line(axes, steps, state, color=BLUE)
    if time.has("truth"):
        axes.plot(steps, truth, ".", color=INK, markersize=2.5, label="truth")
    axes.set_xlim(steps[0] - 0.5, 0.5)
    axes.xaxis.set_major_locator(plotting.whole_numbers())


def _uncertainty(axes: Any, time: TimeAxis, index: int) -> None:
    deviation = np.sqrt(time.pooled_mean("variance")[:, index])
    time.draw_pooled(axes, deviation, color=BLUE, label="stated σ", zorder=3)
    if time.has("miss"):
        miss = np.sqrt(time.pooled_mean("miss")[:, index])
        time.draw_pooled(axes, miss, color=ORANGE, label="actual error (RMS)")
    axes.set_ylim(0, 1.1 * axes.get_ylim()[1])


def _line(axes: Any, x: Array, y: Array, **options: Any) -> None:
    """A line broken at gaps, with a dot for a point that has a gap on both sides."""
    missing = np.isnan(np.pad(y, 1, constant_values=np.nan))
    alone = missing[:-2] & missing[2:] & ~missing[1:-1]
    axes.plot(x, y, marker="." if alone.any() else "", markevery=list(alone), **options)


def errors(time: TimeAxis) -> Iterator[Picture]:
    """Each method's squared error, where there was a truth."""
    if not time.log.scored:
        return
    figure, [[running, local]] = panels(1, 2, 3.6)
    for method in time.log.scored:
        look = {**plotting.METHOD_STYLES[method], "label": method}
        totals, counts = (time.bins(("error", method), s).cumsum() for s in ("total", "count"))
        _line(running, time.middles, totals / np.where(counts > 0, counts, np.nan), **look)
        if method in (*time.log.methods, "bayes", "limit"):  # more would be a tangle
            time.draw_pooled(local, time.pooled_mean(("error", method)), **look)
    running.set_title("Mean squared error so far")
    local.set_title(f"Mean squared error, {counted(time.pool_steps, 'step')} at a time")
    for axes in (running, local):
        plotting.log_scale(axes)
        plotting.legend_beside(axes)
        time.finish(axes)
    caption = "Every method is given the same packets. The scale is logarithmic."
    if "track" in time.log.methods:
        caption += " The means include the first steps, in which track has no history yet."
    yield Picture(figure, caption)


def fit(time: TimeAxis) -> Iterator[Picture]:
    """Whether the packets behave as the model says."""
    figure, [[misfit, degraded]] = panels(1, 2, 2.3)
    misfit.axhline(1, color=GREY, linestyle=":")
    time.draw_pooled(misfit, time.pooled_mean("misfit"), color=BLUE)
    misfit.set_title("Misfit: disagreement over what the model expects")
    misfit.set_ylim(0, max(2, 1.1 * misfit.get_ylim()[1]))
    time.draw_pooled(degraded, time.pooled_mean("degraded"), color=RED)
    degraded.set_title("Degraded steps")
    degraded.set_ylim(-0.03, 1.03)
    degraded.yaxis.set_major_formatter(PercentFormatter(1))
    for axes in (misfit, degraded):
        time.finish(axes)
    yield Picture(
        figure,
        "Misfit is about 1 where the model is right; well above, its noises are too small. In a"
        " degraded step, packets did not move as their senders' filters should, and track gave"
        " their history less weight.",
    )


def losses(time: TimeAxis) -> Iterator[Picture]:
    """Steps with no output, packets that never came, and packets that were dropped."""
    log = time.log
    causes = [cause for cause in log.dropped if time.has(("dropped", cause))]
    rows = 2 if causes else 1
    figure, grid = panels(rows, 1, 0.5 + 1.8 * rows, sharex=True)
    missing = grid[0, 0]
    fused = time.pool(time.bins("heard", "count")[:, 0])
    absent = 1 - time.pooled_mean("heard").mean(axis=1)
    time.draw_pooled(missing, absent, color=BLUE, label="estimates missing\nfrom a step")
    time.draw_pooled(
        missing, 1 - fused / time.pool(time.steps), color=RED, label="steps with no output"
    )
    missing.set_title("Short steps and gaps")
    top = max(0.05, 1.1 * missing.dataLim.ymax)
    missing.set_ylim(-0.03 * top, min(top, 1.03))
    missing.yaxis.set_major_formatter(PercentFormatter(1))
    if causes:
        drops, below = grid[1, 0], np.zeros(len(fused))
        drops.set_prop_cycle(color=[*plotting.PALETTE, GREY, INK])
        for cause in causes:
            above = below + time.pool(time.bins(("dropped", cause), "total")[:, 0])
            drops.stairs(above, time.pool_edges, baseline=below, fill=True, label=label(cause))
            below = above
        drops.set_title("Packets dropped, by cause")
        drops.yaxis.set_major_locator(plotting.whole_numbers())
    for axes in grid[:, 0]:
        plotting.legend_beside(axes)
        time.finish(axes, labelled=axes is grid[-1, 0])
    yield Picture(figure, f"Each level is for {counted(time.pool_steps, 'step')}.")
