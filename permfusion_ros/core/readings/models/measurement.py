"""What a sensor should read, and how that changes with the filtered vector."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.readings.models.layout import VX, VY, VYAW, YAW, Layout, X, Y, wrapped
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.rig.sensors import Sender, Sensor

_NEAREST = 1e-6  # metres; keeps the direction to a beacon defined

# One reading's value, its derivatives as (place in the vector, slope), and the variance that
# linearising it leaves out. Each is a float for one history, and an array for several.
Row = tuple[Any, list[tuple[int, Any]], Any]


class Linearised(NamedTuple):
    """Arrays run over histories, then beacons, then readings."""

    values: Array
    jacobian: Array  # with the filtered vector along a last axis
    curvature: Array  # to add to the readings' variances


class Measurement:
    """One sensor's readings. Every formula serves floats (`xp` is math) and arrays (NumPy)."""

    def __init__(self, layout: Layout, sensor: Sensor) -> None:
        model = layout.model
        self.sensor = sensor
        self._size = layout.size
        self._mounted = any(sensor.mount)
        self._pose = [
            model.states.index(name) if name in model.states else 0 for name in ("x", "y", "yaw")
        ]
        names = sensor.measures or [""] * len(sensor.C)
        self._formulas = [self._formula(*pair) for pair in zip(names, sensor.C, strict=True)]
        self.wraps = [
            _is_angle(row, model.angles) if row.any() else name == "bearing"
            for name, row in zip(names, sensor.C, strict=True)
        ]
        slots = zip(*layout.slots[sensor], strict=True)
        self._parts = list(zip(self._formulas, slots, self.wraps, strict=True))

    def rows(self, xp: Any, x: Any, P: Any, beacon: Any) -> list[Row]:
        """`x[i]` is a state, `P[i, j]` a covariance, and `beacon` has x, y and height."""
        rows = []
        for formula, (gain, bias), wraps in self._parts:
            value, slopes, curvature = formula(xp, x, P, beacon)
            if gain is not None:
                value = wrapped(value) if wraps else value
                factor = x[gain]
                slopes = [(place, slope * factor) for place, slope in slopes]
                slopes.append((gain, value))
                value = value * factor
            if bias is not None:
                value, slopes = value + x[bias], [*slopes, (bias, 1.0)]
            rows.append((value, slopes, curvature))
        return rows

    def linearise(self, x: Array, P: Array, beacons: Array) -> Linearised:
        """For stacked histories, and `beacons` as the rows x, y and height."""
        shape = len(x), beacons.shape[-1], len(self._formulas)
        out = Linearised(np.empty(shape), np.zeros((*shape, self._size)), np.empty(shape))
        rows = self.rows(np, x.T[:, :, None], P.transpose(1, 2, 0)[..., None], beacons)
        for i, (value, slopes, curvature) in enumerate(rows):
            out.values[:, :, i], out.curvature[:, :, i] = value, curvature
            for place, slope in slopes:
                out.jacobian[:, :, i, place] = slope
        return out

    def _formula(self, name: str, row: Array) -> Callable[[Any, Any, Any, Any], Row]:
        if name and not row.any():
            return self._range if name == "range" else self._bearing
        if self._mounted and name != "vyaw":
            return lambda xp, x, _P, _beacon: self._on_mount(name, xp, x)
        slopes = [(int(place), float(row[place])) for place in np.flatnonzero(row)]
        if len(slopes) == 1:
            ((place, slope),) = slopes
            return lambda _xp, x, _P, _beacon: (x[place] * slope, slopes, 0.0)
        return lambda _xp, x, _P, _beacon: (sum(x[i] * c for i, c in slopes), slopes, 0.0)

    def _arm(self, xp: Any, yaw: Any) -> tuple[Any, Any]:
        """From the robot to the sensor, in the world's axes."""
        ahead, left, _ = self.sensor.mount
        c, s = xp.cos(yaw), xp.sin(yaw)
        return c * ahead - s * left, s * ahead + c * left

    def _on_mount(self, name: str, xp: Any, x: Any) -> Row:
        """The sensor's own pose in the world, or its own speed along its own axes."""
        ahead, left, turn = self.sensor.mount
        if name == "yaw":
            return x[YAW] + turn, [(YAW, 1.0)], 0.0
        if name in ("x", "y"):
            east, north = self._arm(xp, x[YAW])
            if name == "x":
                return x[X] + east, [(X, 1.0), (YAW, -north)], 0.0
            return x[Y] + north, [(Y, 1.0), (YAW, east)], 0.0
        turn += math.pi / 2 * (name == "vy")
        c, s = math.cos(turn), math.sin(turn)
        lever = s * ahead - c * left
        return c * x[VX] + s * x[VY] + lever * x[VYAW], [(VX, c), (VY, s), (VYAW, lever)], 0.0

    def _sight(self, xp: Any, x: Any, beacon: Any) -> tuple[Any, Any, Any, Any]:
        """From the sensor to the beacon, and `_arm`."""
        ix, iy, iyaw = self._pose
        east, north = self._arm(xp, x[iyaw]) if self._mounted else (0.0, 0.0)
        return beacon[0] - (x[ix] + east), beacon[1] - (x[iy] + north), east, north

    def _range(self, xp: Any, x: Any, P: Any, beacon: Any) -> Row:
        ix, iy, iyaw = self._pose
        dx, dy, east, north = self._sight(xp, x, beacon)
        r = xp.sqrt(dx * dx + dy * dy + (beacon[2] ** 2 + _NEAREST**2))
        c, s = dx / r, dy / r
        slopes = [(ix, -c), (iy, -s)]
        if self._mounted:
            slopes.append((iyaw, c * north - s * east))
        # An error e across the line of sight adds e² / 2r, but never more than about e.
        across = s * s * P[ix, ix] - 2 * c * s * P[ix, iy] + c * c * P[iy, iy]
        return r, slopes, across * across / (2 * r * r + across)

    def _bearing(self, xp: Any, x: Any, P: Any, beacon: Any) -> Row:
        ix, iy, iyaw = self._pose
        dx, dy, east, north = self._sight(xp, x, beacon)
        square = dx * dx + dy * dy + _NEAREST**2
        by_yaw = -1.0 - (dx * east + dy * north) / square if self._mounted else -1.0
        direction = (math.atan2 if xp is math else np.arctan2)(dy, dx)
        slopes = [(ix, dy / square), (iy, -dx / square), (iyaw, by_yaw)]
        # The second derivatives are of the size 1 / r².
        share = (P[ix, ix] + P[iy, iy]) / (2 * square)
        return direction - (x[iyaw] + self.sensor.mount[2]), slopes, share * share


class Candidates:
    """Senders who may have sent one reading, so that they give as many values each."""

    def __init__(self, measurements: dict[Sensor, Measurement], senders: Sequence[Sender]) -> None:
        self.senders = senders
        self.R = np.array([sender.sensor.R for sender in senders])
        self.wraps = np.array([measurements[sender.sensor].wraps for sender in senders])
        self.identity = np.eye(self.R.shape[1])
        self.any_wraps = bool(self.wraps.any())
        runs: list[tuple[Measurement, list[tuple[float, ...]]]] = []
        for sender in senders:
            if not runs or runs[-1][0].sensor is not sender.sensor:
                runs.append((measurements[sender.sensor], []))
            runs[-1][1].append(place_of(sender))
        self._runs = [(measurement, np.array(places).T) for measurement, places in runs]

    def linearise(self, x: Array, P: Array) -> Linearised:
        """As `Measurement.linearise`, with the senders along the second axis."""
        parts = [measurement.linearise(x, P, places) for measurement, places in self._runs]
        if len(parts) == 1:
            return parts[0]
        return Linearised(*(np.concatenate(each, axis=1) for each in zip(*parts, strict=True)))


def place_of(sender: Sender) -> tuple[float, ...]:
    """Its beacon's x, y and height; zeros if it has none."""
    return sender.beacon[1:] if sender.beacon else (0.0, 0.0, 0.0)


def _is_angle(row: Array, angles: Sequence[int]) -> bool:
    """Whether a row of C reads one angle alone, with either sign."""
    seen = np.flatnonzero(row)
    return len(seen) == 1 and seen[0] in angles and abs(row[seen[0]]) == 1


def measured(model: Model, sender: Sender, state: Array) -> Array:
    """What a sender reads in this state, with no noise and nothing to calibrate."""
    layout, measurement = _of_sensor(model, sender.sensor)
    x = [*np.asarray(state, dtype=float).tolist(), *layout.mean[layout.n :].tolist()]
    rows = measurement.rows(math, x, np.zeros((layout.n, layout.n)), place_of(sender))
    values = np.array([value for value, _, _ in rows])
    return np.where(measurement.wraps, wrapped(values), values)


@lru_cache(maxsize=512)
def _of_sensor(model: Model, sensor: Sensor) -> tuple[Layout, Measurement]:
    layout = Layout(model)
    return layout, Measurement(layout, sensor)
