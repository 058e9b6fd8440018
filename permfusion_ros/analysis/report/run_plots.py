"""Figures of a run's estimates: states, errors, fit, and what went missing."""

from __future__ import annotations

import math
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
_HEADROOM = 4  # times a deviation's usual size, beyond which it runs off its axis


def states(time: TimeAxis) -> Iterator[Picture]:
    """Each state over the whole run and close up, and its uncertainty."""
    names = time.log.model.states
    # A state that is held fixed, such as the slide of a robot that has none, has nothing to show.
    shown = np.flatnonzero(time.bins("variance", "total").any(axis=0)).tolist() or [0]
    figure, grid = panels(
        len(shown),
        3,
        0.9 + 1.35 * len(shown),
        sharex="col",
        gridspec_kw={"width_ratios": [4, 3, 3]},
    )
    for index, (whole, close, spread) in zip(shown, grid, strict=True):
        _whole_run(whole, time, index)
        _close_up(close, time, index)
        _uncertainty(spread, time, index)
        whole.set_ylabel(label(names[index], 18))
        for axes in (whole, spread):
            time.finish(axes, labelled=index == shown[-1])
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


def height_and_attitude(time: TimeAxis) -> Iterator[Picture]:
    """What the view from above leaves out of inertial motion."""
    model = time.log.model
    if not model.inertial:
        return
    figure, grid = panels(2, 2, 5.0, sharex=True)
    for axes, name in zip(grid.ravel(), ("z", "yaw", "roll", "pitch"), strict=True):
        _whole_run(axes, time, model.states.index(name))
        axes.set_title("Height, in metres" if name == "z" else f"{name.capitalize()}, in radians")
        time.finish(axes, labelled=name in ("roll", "pitch"))
    grid[0, 0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncol=3, borderpad=0)
    caption = (
        "The blue band reaches two standard deviations either side of the estimate. Where the "
        "pitch passes 90°, the roll and the yaw turn by half a circle, though the rig does not."
    )
    yield Picture(figure, caption)


def _whole_run(axes: Any, time: TimeAxis, index: int) -> None:
    reach = 2 * np.sqrt(time.bins("variance")[:, index])
    shift = _whole_turns(time, index, time.bins("state")[:, index])
    low, high, mean = (time.bins("state", end)[:, index] - shift for end in ("low", "high", "mean"))
    if time.log.binned.width > 1:
        axes.fill_between(time.middles, low, high, color="#d4d4d4", linewidth=0, label="range")
    _line(axes, time.middles, mean, color=BLUE, label="estimate")
    if _has_truth(time, index):
        truth = time.bins("truth")[:, index] - shift
        axes.plot(time.middles, truth, color=INK, linewidth=0.5, label="truth")
    _band(axes, time.middles, mean, reach)


def _close_up(axes: Any, time: TimeAxis, index: int) -> None:
    span = time.recent_span
    state, reach, truth = np.full((3, len(span)), np.nan)
    for step in time.recent:
        at = step.position - span[0]
        state[at], reach[at] = step.state[index], 2 * np.sqrt(step.variance[index])
        if step.truth is not None:
            truth[at] = step.truth[index]
    steps, shift = span - span[-1], _whole_turns(time, index, state[-1:])
    _line(axes, steps, state - shift, color=BLUE)
    if _has_truth(time, index):
        axes.plot(steps, truth - shift, ".", color=INK, markersize=2.5, label="truth")
    _band(axes, steps, state - shift, reach, label="±2σ")
    axes.set_xlim(steps[0] - 0.5, 0.5)
    axes.xaxis.set_major_locator(plotting.whole_numbers())


def _uncertainty(axes: Any, time: TimeAxis, index: int) -> None:
    deviation = np.sqrt(time.pooled_mean("variance")[:, index])
    time.draw_pooled(axes, deviation, color=BLUE, label="stated σ", zorder=3)
    top = _usual_top(deviation)
    if _has_truth(time, index):
        miss = np.sqrt(time.pooled_mean("miss")[:, index])
        time.draw_pooled(axes, miss, color=ORANGE, label="actual error (RMS)")
        top = max(top, np.fmax.reduce(miss, axis=None, initial=0))
    axes.set_ylim(0, 1.15 * top or 1)


def _has_truth(time: TimeAxis, index: int) -> bool:
    return time.has("truth") and bool(np.isfinite(time.bins("truth")[:, index]).any())


def _whole_turns(time: TimeAxis, index: int, values: Array) -> Array:
    """What to take off a state's unwrapped values, to bring an angle within half a turn."""
    return math.tau * np.round(values / math.tau) * (index in time.log.model.angles)


def _usual_top(deviations: Array) -> float:
    """The largest that is worth the room: a vague start would flatten all the rest."""
    finite = deviations[np.isfinite(deviations)]
    return float(min(finite.max(), _HEADROOM * np.percentile(finite, 90))) if len(finite) else 0.0


def _band(axes: Any, x: Array, middle: Array, reach: Array, **options: Any) -> None:
    """Drawn last, as it fixes the axis."""
    shown = np.minimum(reach, _usual_top(reach))
    axes.update_datalim(np.column_stack([[*x, *x], [*(middle - shown), *(middle + shown)]]))
    axes.autoscale_view()
    axes.set_ylim(axes.get_ylim())
    axes.fill_between(x, middle - reach, middle + reach, **BAND, **options)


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
    caption = "The scale is logarithmic."
    if len(time.log.scored) > 1:
        caption = f"Every method is given the same packets. {caption}"
    if "track" in time.log.methods and time.log.kind.synchronous:
        caption += " The means include the first steps, in which track has no history yet."
    yield Picture(figure, caption)


def fit(time: TimeAxis) -> Iterator[Picture]:
    """Whether the sensors behave as the model says."""
    figure, [[misfit, degraded]] = panels(1, 2, 2.3)
    misfit.axhline(1, color=GREY, linestyle=":")
    if time.has("misfit"):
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
        f" degraded step, {time.log.kind.degraded}.",
    )


def losses(time: TimeAxis) -> Iterator[Picture]:
    """Steps with no output, packets that never came, and what was dropped."""
    parts = [_short_steps] if time.log.kind.synchronous else []
    parts += [_drops] if _causes(time) else []
    if not parts:
        return
    figure, grid = panels(len(parts), 1, 0.5 + 1.8 * len(parts), sharex=True)
    for draw, axes in zip(parts, grid[:, 0], strict=True):
        draw(axes, time)
        plotting.legend_beside(axes)
        time.finish(axes, labelled=axes is grid[-1, 0])
    yield Picture(figure, f"Each level is for {counted(time.pool_steps, 'step')}.")


def _short_steps(axes: Any, time: TimeAxis) -> None:
    fused = time.pool(time.bins("heard", "count")[:, 0])
    absent = 1 - time.pooled_mean("heard").mean(axis=1)
    time.draw_pooled(axes, absent, color=BLUE, label="estimates missing\nfrom a step")
    time.draw_pooled(
        axes, 1 - fused / time.pool(time.steps), color=RED, label="steps with no output"
    )
    axes.set_title("Short steps and gaps")
    top = max(0.05, 1.1 * axes.dataLim.ymax)
    axes.set_ylim(-0.03 * top, min(top, 1.03))
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def _causes(time: TimeAxis) -> list[str]:
    return [cause for cause in time.log.dropped if time.has(("dropped", cause))]


def _drops(axes: Any, time: TimeAxis) -> None:
    below = np.zeros(len(time.pool_edges) - 1)
    axes.set_prop_cycle(color=[*plotting.PALETTE, GREY, INK])
    for cause in _causes(time):
        above = below + time.pool(time.bins(("dropped", cause), "total")[:, 0])
        axes.stairs(above, time.pool_edges, baseline=below, fill=True, label=label(cause))
        below = above
    axes.set_title(f"{time.log.kind.noun.capitalize()}s dropped, by cause")
    axes.yaxis.set_major_locator(plotting.whole_numbers())
