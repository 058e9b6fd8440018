"""What a sensor reads of a beacon: its range, its bearing, or its place in the sensor's frame."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from permfusion_ros.core.readings.models.spaces import Slopes, Vector, VectorSpace
from permfusion_ros.core.rig.sensors import POINT, Sensor

_NEAREST = 1e-6  # metres; keeps the direction to a beacon defined


class View(NamedTuple):
    """In the world's axes."""

    ray: Vector  # from the sensor to the beacon
    axes: Sequence[Vector]  # the sensor's forward, left and up


# The value, its gradient by the ray, and the variance that linearising it leaves out.
Sighted = tuple[Any, Vector, Any]


class Sightings:
    """One sensor's view of beacons. A new kind of sighting is one more entry of `formulas`."""

    def __init__(self, space: VectorSpace, sensor: Sensor) -> None:
        self._space = space
        self._names = sensor.measures
        self.arm, self._axes = space.frame_of(sensor)
        self._turns = any(self.arm) or any(name in ("bearing", *POINT) for name in self._names)
        self._axes = self._axes if set(self._names) & {"bearing", *POINT} else []
        self.formulas: dict[str, Callable[[Any, Any, View], Sighted]] = {
            "range": self._range,
            "bearing": self._bearing,
            "forward": lambda _xp, P, view: self._along(P, view, 0),
            "left": lambda _xp, P, view: self._along(P, view, 1),
            "up": lambda _xp, P, view: self._along(P, view, 2),
        }

    def sight(self, xp: Any, x: Any, beacon: Vector) -> tuple[View, Vector]:
        """The view, and the vector from the robot's origin to the beacon."""
        space = self._space
        ix, iy, *iz = space.position
        whole = beacon[0] - x[ix], beacon[1] - x[iy], beacon[2] - x[iz[0]] if iz else beacon[2]
        if not self._turns:
            return View(whole, ()), whole
        attitude, ray = space.attitude(xp, x), whole
        if any(self.arm):
            east, north, up = space.to_world(attitude, self.arm)
            ray = whole[0] - east, whole[1] - north, whole[2] - up
        return View(ray, [space.to_world(attitude, axis) for axis in self._axes]), whole

    def slopes(self, gradient: Vector, whole: Vector) -> Slopes:
        """A value's derivatives, those by the position first."""
        away = -gradient[0], -gradient[1], -gradient[2]
        slopes = list(zip(self._space.position, away, strict=False))
        return slopes + self._space.turn_slopes(away, whole) if self._turns else slopes

    def point(self, values: Sequence[float]) -> Vector:
        """Where a reading of a place is in the sensor's frame; level, if it does not say."""
        read = dict(zip(self._names, values, strict=True))
        if "forward" in read:
            return read["forward"], read["left"], read.get("up", 0.0)
        distance, bearing = read["range"], read["bearing"]
        return distance * math.cos(bearing), distance * math.sin(bearing), 0.0

    def distance(self, values: Sequence[float]) -> float | None:
        """How far away a reading puts its beacon, if it says."""
        if "range" in self._names:
            return abs(values[self._names.index("range")])
        whole = set(POINT[:2]) <= set(self._names)
        return math.hypot(*self.point(values)) if whole else None

    def bearing(self, values: Sequence[float]) -> float | None:
        """The direction of a reading's beacon on the robot, if the reading is a bearing."""
        if "bearing" not in self._names:
            return None
        return values[self._names.index("bearing")] + math.atan2(self._axes[0][1], self._axes[0][0])

    def located(self, x: Any, values: Sequence[float]) -> Vector:
        """Where in the world a reading of a place puts its beacon, for stacked states."""
        point, space = self.point(values), self._space
        arm = [self.arm[i] + _dot([axis[i] for axis in self._axes], point) for i in range(3)]
        east, north, up = space.to_world(space.attitude(np, x), arm)
        ix, iy, *iz = space.position
        return x[ix] + east, x[iy] + north, x[iz[0]] + up if iz else up

    def _range(self, xp: Any, P: Any, view: View) -> Sighted:
        dx, dy, dz = view.ray
        r = xp.sqrt(dx * dx + dy * dy + (dz * dz + _NEAREST**2))
        c, s, t = dx / r, dy / r, dz / r
        # An error e across the line of sight adds e² / 2r, but never more than about e.
        ix, iy, *iz = self._space.position
        across = s * s * P[ix, ix] - 2 * c * s * P[ix, iy] + c * c * P[iy, iy]
        if iz:
            across = across + (1 - t * t) * P[iz[0], iz[0]]
        return r, (c, s, t), across * across / (2 * r * r + abs(across))

    def _bearing(self, xp: Any, P: Any, view: View) -> Sighted:
        forward, left, _ = view.axes
        ahead, aside = _dot(forward, view.ray), _dot(left, view.ray)
        square = ahead * ahead + aside * aside + _NEAREST**2
        c, s = ahead / square, aside / square
        gradient = [c * left[i] - s * forward[i] for i in range(3)]
        share = self._scatter(P) / (2 * square)  # the second derivatives are of the size 1 / r²
        return (math.atan2 if xp is math else np.arctan2)(aside, ahead), gradient, share * share

    def _along(self, P: Any, view: View, axis: int) -> Sighted:
        value, heading = _dot(view.axes[axis], view.ray), self._space.heading
        if axis == 2:
            return value, view.axes[axis], 0.0
        # A turn by θ shortens it by θ² / 2, and turns the position's error into it.
        turn = P[heading, heading]
        return value, view.axes[axis], turn * (value * value * turn + self._scatter(P)) / 2

    def _scatter(self, P: Any) -> Any:
        ix, iy, *_ = self._space.position
        return P[ix, ix] + P[iy, iy]


def _dot(one: Vector, other: Vector) -> Any:
    level = one[0] * other[0] + one[1] * other[1]
    return level if isinstance(one[2], float) and not one[2] else level + one[2] * other[2]
