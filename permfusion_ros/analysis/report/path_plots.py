"""The view from above: path, truth, beacons and uncertainty."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.patches import Ellipse

from permfusion_ros.analysis.kinds import kind_of
from permfusion_ros.analysis.report.path_log import PathLog, Point
from permfusion_ros.analysis.report.plotting import (
    BLUE,
    GREEN,
    INK,
    ORANGE,
    RED,
    Picture,
    label,
    panels,
)
from permfusion_ros.analysis.wording import counted
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.rig.sensors import Beacon

_REACH = math.sqrt(-2 * math.log(0.05))  # deviations, within which a plane's Gaussian has 95%
_ELLIPSES = 40, 5  # on the whole path, and on its end
_NAMED_BEACONS = 40
_LOOKS, _NEAR = 150, 12  # places along a path, and the beacons of a large map drawn near each
_VAGUE = 25  # times the usual variance, from which an ellipse may run off the picture


def from_above(log: PathLog) -> Iterator[Picture]:
    """The whole path, and its end close up, where the uncertainty is large enough to see."""
    if not any(math.isfinite(point.x) for point in log.points):
        return
    figure, [[whole, end]] = panels(1, 2, 6.2, gridspec_kw={"width_ratios": [3, 2]})
    draw_path(whole, log.model, [*log.points, log.recent[-1]], _ELLIPSES[0])
    whole.set_title("The whole run")
    _path(end, log.model, log.recent, _ELLIPSES[1], marker=".", markersize=3)
    end.set_title(f"The last {counted(len(log.recent), 'step')}")
    for axes in (whole, end):
        axes.set_xlabel(label(log.model.states[log.states[0]]))
        axes.set_ylabel(label(log.model.states[log.states[1]]))
    handles, labels = whole.get_legend_handles_labels()
    figure.legend(handles, labels, loc="lower center", ncol=len(labels))
    figure.suptitle(" ", size=1)
    figure.supxlabel(" ", size=16)  # leaves room for the legend
    caption = "An ellipse should hold the true place 95 times in 100."
    if any(math.isfinite(point.true_x) for point in log.recent):
        caption += " On the right, a short line joins its middle to the truth of that moment."
    if log.stride > 1:
        caption += f" The whole path is drawn through one step in {log.stride:,}."
    yield Picture(figure, caption)


def draw_path(axes: Any, model: Model, points: Sequence[Point], ellipses: int) -> None:
    """A path among its beacons, each part with a label for a legend."""
    _path(axes, model, points, ellipses)
    first = min((each for each in points if math.isfinite(each.x)), key=lambda each: each.degraded)
    axes.plot(first.x, first.y, "o", color=GREEN, markeredgecolor="white", label="start", zorder=5)
    beacons = list(dict.fromkeys(_beacons_along(model, points)))
    if beacons:
        places = np.array([(beacon.x, beacon.y) for beacon in beacons]).T
        size, words = (3, "beacons near the path") if model.has_large_map else (8, "beacons")
        look = {"markersize": size, "markeredgecolor": INK, "markeredgewidth": size / 8}
        axes.plot(*places, "^", color=ORANGE, label=words, **look)
    for name, x, y, _ in beacons if len(beacons) <= _NAMED_BEACONS else ():
        axes.annotate(label(name, 14), (x, y), (0, 7), textcoords="offset points", ha="center")


def _beacons_along(model: Model, points: Sequence[Point]) -> Iterator[Beacon]:
    """All of them or, of a large map, the nearest to some places along the path."""
    for sensor in model.sensors:
        if not model.has_large_map:
            yield from sensor.beacons
            continue
        for point in points[:: 1 + len(points) // _LOOKS]:
            yield from (sensor.beacons[each] for each in sensor.nearest(point.x, point.y, _NEAR))


def _path(axes: Any, model: Model, points: Sequence[Point], ellipses: int, **look: Any) -> None:
    table = np.array(points, dtype=float)
    # A restart breaks the lines.
    broken = np.insert(table, np.flatnonzero(np.diff(table[:, -1])) + 1, np.nan, axis=0)
    x, y, true_x, true_y, *_, degraded, _ = broken.T
    if (told := np.isfinite(true_x + true_y)).any():
        # A truth that is slower than the steps has no two in a row to join.
        dots = {} if (told[1:] & told[:-1]).any() else {"marker": ".", "markersize": 3}
        axes.plot(true_x, true_y, color=INK, linewidth=0.7, label="truth", zorder=4, **dots)
    lost = (degraded == 1) & np.isfinite(x)
    # The guesses of a rig that is lost are no path.
    are_guesses = kind_of(model).degraded_is_lost
    joined = np.where(lost & are_guesses, np.nan, x)
    axes.plot(joined, y, color=BLUE, label="estimate", zorder=3, **look)
    if lost.any():
        words = "lost" if are_guesses else "degraded"
        axes.plot(x[lost], y[lost], ".", color=RED, markersize=4, label=words, zorder=4)
    found = [point for point in points if math.isfinite(point.x)]
    usual = np.median([point.xx + point.yy for point in found] or [0])
    for number, point in enumerate(found[:: -max(1, len(found) // ellipses)]):
        # Unlike a patch, an artist does not move the axes, as a vague start's ellipse would.
        add = axes.add_patch if look and point.xx + point.yy < _VAGUE * usual else axes.add_artist
        add(_ellipse(point, "" if number else "uncertainty (95%)"))
        if look:
            axes.plot([point.x, point.true_x], [point.y, point.true_y], color=INK, linewidth=0.5)
    axes.margins(0.06)
    axes.set_aspect("equal", adjustable="datalim")


def _ellipse(point: Point, name: str) -> Ellipse:
    variances, directions = np.linalg.eigh([[point.xx, point.xy], [point.xy, point.yy]])
    sides: Array = 2 * _REACH * np.sqrt(np.maximum(variances, 0))
    angle = math.degrees(math.atan2(directions[1, 0], directions[0, 0]))
    look: dict[str, Any] = {"facecolor": f"{BLUE}18", "edgecolor": f"{BLUE}99", "linewidth": 0.6}
    return Ellipse((point.x, point.y), sides[0], sides[1], angle=angle, label=name, **look)
