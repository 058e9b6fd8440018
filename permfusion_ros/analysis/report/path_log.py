"""A run's path in the plane, thinned as it grows."""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

from permfusion_ros.analysis.scoring.pose import UNKNOWN_VARIANCE, plane_states
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.model import Model

KEPT_POINTS = 5000
RECENT_POINTS = 80


class Point(NamedTuple):
    """NaN stands for a place that is not known."""

    x: float
    y: float
    true_x: float
    true_y: float
    xx: float  # the covariance
    xy: float
    yy: float
    degraded: bool
    lap: int  # restarts so far


class PathLog:
    """`points` has every `stride`th step. Both lists stay empty for a model with no x and y."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.states = plane_states(model)
        self.points: list[Point] = []
        self.recent: deque[Point] = deque(maxlen=RECENT_POINTS)
        self.stride = 1
        self._steps = self._lap = 0

    def add(
        self, state: Array, covariance: Array, truth: Array | None, degraded: bool, restarted: bool
    ) -> None:
        """Log a step."""
        if not self.states:
            return
        x, y = self.states
        xx, xy, yy = (float(covariance[cell]) for cell in ((x, x), (x, y), (y, y)))
        nowhere = math.nan, math.nan
        place = (state[x], state[y]) if max(xx, yy) < UNKNOWN_VARIANCE else nowhere
        true = nowhere if truth is None else (truth[x], truth[y])
        self._lap += restarted
        point = Point._make((*place, *true, xx, xy, yy, degraded, self._lap))
        self.recent.append(point)
        if self._steps % self.stride == 0:
            self.points.append(point)
            if len(self.points) > KEPT_POINTS:
                self.points, self.stride = self.points[::2], 2 * self.stride
        self._steps += 1
