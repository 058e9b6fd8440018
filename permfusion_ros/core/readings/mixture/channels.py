"""The measurement models of the senders that one reading may be from, on stacked hypotheses."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from permfusion_ros.core.fault_modes import MOVED, WILD
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.readings.mixture.hypotheses import Hypotheses
from permfusion_ros.core.readings.models.layout import Layout
from permfusion_ros.core.readings.models.measurement import Columns, Linearised, Measurement
from permfusion_ros.core.readings.models.spaces import wrapped
from permfusion_ros.core.readings.reading import Entry
from permfusion_ros.core.rig.sensors import Sensor

LARGE_MAP = 256  # beacons; with more, nothing is learned or estimated of each
_UNMAPPED = 3  # unmapped things that a sensor of places can follow at once


class Roster:
    """Numbers all senders: the model's, then `nobody`, then each sensor's unmapped things."""

    def __init__(self, layout: Layout) -> None:
        sensors = layout.model.sensors
        self.measurements = [Measurement(layout, sensor) for sensor in sensors]
        counts = [len(layout.places[sensor]) for sensor in sensors]
        self.nobody = sum(counts)
        seers = [i for i, sensor in enumerate(sensors) if sensor.places_beacons]
        self.sensor = np.repeat(
            [*range(len(sensors)), 0, *seers], [*counts, 1, *[_UNMAPPED] * len(seers)]
        )
        self.number = np.zeros(len(self.sensor), dtype=np.intp)  # its place in its sensor's
        self.number[: self.nobody] = np.concatenate([np.arange(count) for count in counts])
        self.places = np.concatenate([layout.places[sensor] for sensor in sensors])
        self.unmapped = {
            sensors[i]: self.nobody + 1 + _UNMAPPED * k + np.arange(_UNMAPPED)
            for k, i in enumerate(seers)
        }
        # Whose innovations a sender's follow: its own, or on a large map all its sensor's.
        pooled = np.array(counts)[self.sensor] > LARGE_MAP
        self.pool = np.arange(len(self.sensor)) - self.number * pooled
        # The learned factor on each value's variance, by sensor.
        self.noise = np.ones((len(sensors), max(len(sensor.C) for sensor in sensors)))


class Residuals(NamedTuple):
    """Arrays run over hypotheses, candidates and values; `units` and `offsets` broadcast."""

    values: Array  # the reading less its prediction
    J: Array
    R: Array  # the white noise's covariance
    units: Array  # the stated deviations
    modes: Array
    offsets: Array  # the number of each value's offset, or -1

    def take(self, rows: Array, columns: Array) -> Residuals:
        """One candidate for each of `rows`."""
        rows, columns = rows[:, None], columns[:, None]
        shared = [
            part.repeat(len(rows), 0)
            if part.shape[:2] == (1, 1)
            else part[rows % len(part), columns % part.shape[1]]
            for part in (self.units, self.offsets)
        ]
        at = rows, columns
        return Residuals(
            self.values[at], self.J[at], self.R[at], shared[0], self.modes[at], shared[1]
        )


class Channel:
    """Sensors whose readings have as many values, and may be taken for one another's."""

    def __init__(self, layout: Layout, roster: Roster, sensors: Sequence[Sensor]) -> None:
        self._roster = roster
        self._position = layout.space.position
        numbers = [layout.model.sensors.index(sensor) for sensor in sensors]
        self.measurements = [roster.measurements[number] for number in numbers]
        self.first = self.measurements[0]
        self.width = len(self.first.wraps)
        self._kinds = np.zeros(len(roster.measurements), dtype=np.intp)
        self._kinds[numbers] = np.arange(len(numbers))
        self._R = np.array([each.R for each in self.measurements])
        self._units = np.sqrt(self._R.diagonal(0, 1, 2))
        self._wraps = np.array([each.wraps for each in self.measurements])
        self._any_wraps = bool(self._wraps.any())
        self._identity = np.eye(self.width)
        self.sees = sorted(frozenset().union(*[layout.sees[sensor] for sensor in sensors]))
        pose = set(layout.pose.tolist()).intersection(self.sees)
        self._rivals = np.array([bool(pose & layout.sees[each]) for each in layout.model.sensors])
        self.sees_position = not set(self.sees).isdisjoint(self._position)
        self.sees_course = any(map(layout.sees_course, sensors))
        self.places_beacons = len(sensors) == 1 and sensors[0].places_beacons
        self.axes = min(self.width, len(self._position))  # of a moved beacon's place

    def kinds(self, senders: Array) -> Array:
        """Which of `measurements` each sender's is; one number serves all if they are the same."""
        if len(self.measurements) == 1:
            return _FIRST
        return self._kinds[self._roster.sensor[senders]]

    def residuals(
        self, hypotheses: Hypotheses, entry: Entry, senders: Array, sound: bool = False
    ) -> Residuals:
        """How a reading fits `senders`: one row of them, or one for each hypothesis.

        With `sound`, their offsets are taken to be zero.
        """
        x, kinds, roster = hypotheses.x, self.kinds(senders), self._roster
        shape = len(x), senders.shape[1], self.width
        if entry.variances is None:
            R, units = self._R[kinds], self._units[kinds]
        else:
            R, units = self._identity * entry.variances, np.sqrt([[entry.variances]])
        modes, offsets, cells = np.zeros(shape, dtype=np.intp), _NO_OFFSET, None
        owned = senders[:, :, None] == hypotheses.offsets.senders
        if owned.any():
            held = owned.any(axis=2, keepdims=True)
            offsets = np.where(held, owned.argmax(axis=2)[:, :, None] + np.arange(self.width), -1)
            rows = np.arange(len(x))[:, None, None]
            modes = hypotheses.modes[rows, offsets] * held
            cells = None if sound else hypotheses.places[offsets] + 0 * modes

        moved = (modes[:, :, 0] == MOVED).nonzero() if cells is not None else _NOWHERE
        values, J, curvature = self._expected(hypotheses, entry, senders, kinds, moved, cells)
        if cells is not None:
            h, c, i = ((modes > 0) & (modes < WILD)).nonzero()
            places, scales = cells[h, c, i], units[h % len(units), c % units.shape[1], i]
            values[h, c, i] += scales * x[h, places]
            J[h, c, i, places] = scales
        misses = entry.values - values
        if self._any_wraps:
            misses = np.where(self._wraps[kinds], wrapped(misses), misses)
        noise = roster.noise[roster.sensor[senders], : self.width]
        R = R + (curvature + (noise - 1) * units * units)[..., None] * self._identity
        return Residuals(misses, J, R, units, modes, offsets)

    def rivals(self, senders: Array) -> Array:
        """Which of these senders' sensors see some of the same pose."""
        return np.asarray(self._rivals[self._roster.sensor[senders]])

    def places(self, senders: Array) -> Array:
        """The stated x, y and height of these senders' beacons."""
        return np.asarray(self._roster.places[senders])

    def located(self, x: Array, entry: Entry) -> Array:
        """For each hypothesis, the x, y and height at which a reading of a place puts it."""
        assert self.first.sightings is not None
        out = np.empty((len(x), 3))
        out[:, :1], out[:, 1:2], out[:, 2:] = self.first.sightings.located(Columns(x), entry.values)
        return out

    def _expected(
        self,
        hypotheses: Hypotheses,
        entry: Entry,
        senders: Array,
        kinds: Array,
        moved: tuple[Array, ...],
        cells: Array | None,
    ) -> Linearised:
        x, P, numbers = hypotheses.x, hypotheses.P, self._roster.number[senders]
        if cells is not None and len(moved[0]):
            # A moved beacon's place is in its offsets. What they do not hold is as it was read.
            (h, c), axes = moved, self.axes
            places = self.first.places[numbers + 0 * cells[:, :, 0]]
            places[h, c] = self.located(x, entry)[h]
            places[h, c, :axes] = x[h[:, None], cells[h, c, :axes]]
            expected = self.first.linearise(x, P, numbers, places)
            J = expected.jacobian
            for axis in range(axes):
                J[h, c, :, cells[h, c, axis]] = -J[h, c, :, self._position[axis]]
            return expected
        if kinds is _FIRST:
            return self.first.linearise(x, P, numbers, self.first.places[numbers], entry.values)
        parts = []
        for kind, measurement in enumerate(self.measurements):
            own = numbers * (kinds == kind)
            parts.append(measurement.linearise(x, P, own, measurement.places[own], entry.values))
        at = kinds, np.arange(len(x))[:, None], np.arange(senders.shape[1])
        return Linearised(*(np.array(each)[at] for each in zip(*parts, strict=True)))


_FIRST = np.zeros((1, 1), dtype=np.intp)
_NO_OFFSET = np.full((1, 1, 1), -1)
_NOWHERE = (np.zeros(0, dtype=np.intp),) * 2
