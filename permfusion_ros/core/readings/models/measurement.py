"""What a sensor should read, and how that changes with the filtered vector."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from permfusion_ros.core import fault_modes
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.readings.models.layout import Layout
from permfusion_ros.core.readings.models.sightings import Sightings
from permfusion_ros.core.readings.models.spaces import Slopes, Vector, wrapped
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.rig.sensors import POINT, Sender, Sensor

# One reading's value, its derivatives, and the variance that linearising it leaves out.
Row = tuple[Any, Slopes, Any]

_CLUTTER_SPAN = 50.0  # deviations over which clutter is spread, where geometry sets no bound


class Linearised(NamedTuple):
    """Arrays run over hypotheses, then senders, then values."""

    values: Array
    jacobian: Array  # with the filtered vector along a last axis
    curvature: Array  # to add to the readings' variances


class Measurement:
    """One sensor's model: a reading is gain * h(x) + bias + its correlated error + white noise.

    Every formula serves floats (`xp` is math) and arrays (NumPy).
    """

    def __init__(self, layout: Layout, sensor: Sensor) -> None:
        self.space = space = layout.space
        self.sensor = sensor
        self.places = layout.places[sensor]
        self.sightings = Sightings(space, sensor) if sensor.beacons else None
        self._biases = np.array(sensor.biases) if sensor.biases else None
        self.R = sensor.R
        self._correlated = layout.correlated.get(sensor)
        if sensor.correlated and self._correlated is None:
            self.R = sensor.R + np.diag(sensor.correlated.std**2)
        self.variances = self.R.diagonal().tolist()
        self.is_independent = np.array_equal(self.R, np.diag(self.variances))
        self._surveyed, self._axes = layout.surveyed.get(sensor), len(space.position)
        self._names = names = sensor.measures or ("",) * len(sensor.C)
        sighted = self.sightings.formulas if self.sightings else {}
        self.wraps = [
            _is_angle(row, space.angles) if row.any() else name == "bearing"
            for name, row in zip(names, sensor.C, strict=True)
        ]
        self.is_rate = [layout.is_rate(states) for states in layout.reads[sensor]]
        others = frozenset().union(*[seen for s, seen in layout.sees.items() if s is not sensor])
        self._is_unconfirmed = [others.isdisjoint(states) for states in layout.reads[sensor]]
        self.is_lone = [all(both) for both in zip(self.is_rate, self._is_unconfirmed, strict=True)]
        self._parts: list[tuple[bool, Any, int | None, int | None]] = [
            (True, sighted[name], gain, bias)
            if name in sighted and not row.any()
            else (False, space.formula(sensor, name, row), gain, bias)
            for name, row, gain, bias in zip(names, sensor.C, *layout.slots[sensor], strict=True)
        ]
        self._joint = space.joint(sensor)
        self._curvatures = [
            space.curvature(sensor, *pair) for pair in zip(names, self.variances, strict=True)
        ]

    def rows(
        self, xp: Any, x: Any, P: Any, beacon: Vector, number: Any = 0, read: Vector = ()
    ) -> list[Row]:
        """`x[i]` is a state and `P[i, j]` a covariance. `number` is the beacon's, in the sensor.

        Given what was `read`, some values are such that the reading less them is a better residual.
        """
        joint = self._joint(xp, x, read) if self._joint and read else None
        sightings, surveyed, axes = self.sightings, self._surveyed, self._axes
        if sightings:
            if surveyed is not None:
                surveyed = surveyed + axes * number
                beacon = [*(beacon[i] + x[surveyed + i] for i in range(axes)), *beacon[axes:]]
            view, whole = sightings.sight(xp, x, beacon)
        rows: list[Row] = []
        for sighted, formula, gain, bias in self._parts:
            if sightings and sighted:
                value, gradient, curvature = formula(xp, P, view)
                slopes = sightings.slopes(gradient, whole)
                if surveyed is not None:
                    slopes += [(surveyed + i, gradient[i]) for i in range(axes)]
            elif joint and len(rows) in joint:
                (value, slopes), curvature = joint[len(rows)], 0.0
            else:
                (value, slopes), curvature = formula(xp, x), 0.0
                if curved := self._curvatures[len(rows)]:
                    curvature = curved(xp, x, P)
            if gain is not None:
                value, slopes = self._scaled(len(rows), value, slopes, x[gain], gain, P)
            if bias is not None:
                value, slopes = value + x[bias], [*slopes, (bias, 1.0)]
            if self._biases is not None:
                value = value + self._biases[number]
            if self._correlated is not None:
                place = self._correlated + len(self._parts) * number + len(rows)
                value, slopes = value + x[place], [*slopes, (place, 1.0)]
            rows.append((value, slopes, curvature))
        return rows

    def linearise(
        self, x: Array, P: Array, numbers: Array, places: Array, read: Vector = ()
    ) -> Linearised:
        """For stacked hypotheses and beacons. `numbers` has one row, or one for each hypothesis."""
        shape = len(x), numbers.shape[1], len(self._parts)
        out = Linearised(np.empty(shape), np.zeros((*shape, x.shape[1])), np.empty(shape))
        beacon = places[..., 0], places[..., 1], places[..., 2]
        # One hypothesis is the usual case, and its states are then plain numbers.
        if len(x) == 1:
            rows = self.rows(np, x[0], P[0], beacon, numbers, read)
        else:
            rows = self.rows(np, Columns(x), P.transpose(1, 2, 0)[..., None], beacon, numbers, read)
        for i, (value, slopes, curvature) in enumerate(rows):
            out.values[:, :, i], out.curvature[:, :, i] = value, curvature
            for place, slope in slopes:
                if isinstance(place, int):
                    out.jacobian[:, :, i, place] = slope
                else:
                    out.jacobian[np.arange(len(x))[:, None], np.arange(shape[1]), i, place] = slope
        return out

    def fault_rates(self, value: int) -> fault_modes.Rates:
        """How often one of its values changes its mode."""
        if self.sensor.trusted:
            return fault_modes.TRUSTED_RATES
        if self.is_lone[value]:
            return fault_modes.LONE_RATE_RATES
        if self._names == ("range",):
            return fault_modes.RANGE_RATES
        if self._parts[value][0] or self.is_rate[value]:
            return fault_modes.SIGHTING_RATES
        # A pose's errors usually last, so the least drift is common unless the model states it.
        rates = fault_modes.SIGHTING_RATES if self.sensor.correlated else fault_modes.POSE_RATES
        return rates._replace(**fault_modes.LONE_POSE) if self._is_unconfirmed[value] else rates

    def clutter_spans(self, reach: float) -> list[float]:
        """For each value, how widely clutter is spread, if the sensor sees as far as `reach`."""
        spans = {"range": reach, "bearing": math.tau} | dict.fromkeys(POINT[:2], 2 * reach)
        others = (_CLUTTER_SPAN * np.sqrt(self.R.diagonal())).tolist()
        return [spans.get(name) or other for name, other in zip(self._names, others, strict=True)]

    def _scaled(
        self, i: int, value: Any, slopes: Slopes, factor: Any, gain: int, P: Any
    ) -> tuple[Any, Slopes]:
        value = by_gain = wrapped(value) if self.wraps[i] else value
        if self.is_rate[i]:
            # A predicted rate near zero is mostly the last reading's noise. Regressing on it would
            # shrink the gain, so only a rate that is clearly not zero tells of it.
            state = slopes[0][0]
            by_gain = value * (value * value > 9 * P[state, state])
        return value * factor, [*((at, slope * factor) for at, slope in slopes), (gain, by_gain)]


class Columns:
    """Stacked filtered vectors, read as the formulas read a single one."""

    def __init__(self, x: Array) -> None:
        self._x = x

    def __getitem__(self, place: int | Array) -> Array:
        if isinstance(place, int):
            return self._x[:, place : place + 1]
        return self._x[np.arange(len(self._x))[:, None], place]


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
    x, P = layout.space.filtered(np.asarray(state, dtype=float), np.zeros((layout.n, layout.n)))
    whole = [*x.tolist(), *layout.mean[layout.n :].tolist()]
    rows = measurement.rows(math, whole, P, place_of(sender))
    values = np.array([value for value, _, _ in rows])
    return np.where(measurement.wraps, wrapped(values), values)


@lru_cache(maxsize=512)
def _of_sensor(model: Model, sensor: Sensor) -> tuple[Layout, Measurement]:
    layout = Layout(model)
    return layout, Measurement(layout, sensor)
