"""What can be tuned in a model, and the model that a choice of values makes of it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.readings.models.layout import YAW, Layout
from permfusion_ros.core.readings.models.measurement import Measurement
from permfusion_ros.core.rig.model import Continuous, Model, Start
from permfusion_ros.core.rig.sensors import Calibration, Sensor


class Kind(Enum):
    """The first four are factors on the model's variances; the rest correct its readings."""

    NOISE = "noise"
    DRIFT = "drift"
    STD = "std"
    BIAS = "bias"  # one that drifts, at the start
    SCALE = "scale"
    OFFSET = "offset"
    DELAY = "delay"


VARIANCES = (Kind.NOISE, Kind.DRIFT, Kind.STD)  # those that the likelihood tells


_ANGLE_FIELDS = (".roll", ".pitch", ".yaw")  # of a quaternion


@dataclass(frozen=True)
class Unknown:
    """One number to find."""

    kind: Kind
    sensor: int | None  # None for the motion
    places: tuple[int, ...]  # the states, or the sensor's readings, that it applies to
    prior: float = np.inf  # the deviation that `calibrate` gives it


class Channel(NamedTuple):
    """One of the numbers in a sensor's reading."""

    sensor: int
    place: int
    wraps: bool
    quantity: int  # the same for channels that measure the same thing
    of_rate: bool  # it reads states that no other state moves, such as speeds
    leads: bool  # no other channel reads that rate, so its jumps are the state's own


class Unknowns:
    """A model's unknowns. An array of `values` has one for each, and `given` changes nothing.

    `rig` is the model as a rig of readings. `filtered` is that without the constant gains and
    biases of `calibrate`, which are unknowns here.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.stepwise = model.continuous is None
        self.rig = rig = model if model.of_readings else _as_readings(model)
        self.channels = _channels(rig)
        self.first_channel = np.cumsum([0, *(len(sensor.C) for sensor in rig.sensors)])
        # Sensors that share an input share its scale, offset and delay.
        groups = [feed.sensors for feed in rig.feeds]
        self.groups = [
            tuple(map(rig.sensors.index, group))
            for group in (groups if model.of_readings else [(each,) for each in rig.sensors])
        ]
        self.items = [*self._noises(), *self._of_sensors()]
        self.given = np.array([float(u.kind not in (Kind.OFFSET, Kind.DELAY)) for u in self.items])
        self.filtered = replace(rig, sensors=tuple(map(self._stripped, range(len(rig.sensors)))))

    def of(self, *kinds: Kind) -> list[int]:
        """The numbers of the unknowns of these kinds."""
        return [number for number, item in enumerate(self.items) if item.kind in kinds]

    def channels_of(self, number: int) -> list[int]:
        """The channels that a sensor's unknown applies to."""
        item = self.items[number]
        assert item.sensor is not None
        return [int(self.first_channel[item.sensor]) + place for place in item.places]

    def by_channel(self, kind: Kind, values: Array) -> Array:
        """Each channel's value of one kind. `values` may have further axes."""
        table = np.full((len(self.channels), *values.shape[1:]), float(kind is not Kind.OFFSET))
        for number in self.of(kind):
            table[self.channels_of(number)] = values[number]
        return table

    def delays(self, values: Array) -> Array:
        """Each sensor's delay, beyond the model's."""
        delays = np.zeros(len(self.rig.sensors))
        for number in self.of(Kind.DELAY):
            (group,) = (each for each in self.groups if each[0] == self.items[number].sensor)
            delays[list(group)] = values[number]
        return delays

    def tuned(self, values: Array) -> Model:
        """`rig` with these noises, for readings that have been corrected already."""
        assert self.rig.continuous is not None
        states = np.ones(len(self.rig.states))
        for number in self.of(Kind.NOISE):
            states[list(self.items[number].places)] = np.sqrt(values[number])
        scales = self.by_channel(Kind.SCALE, values)
        kinds = Kind.STD, Kind.DRIFT, Kind.BIAS
        factors = np.sqrt([self.by_channel(kind, values) for kind in kinds])
        factors[0] *= scales
        parts = np.split(factors, self.first_channel[1:-1], axis=1)
        sensors = tuple(
            replace(
                sensor,
                R=sensor.R * np.outer(std, std),
                calibrate=(own := sensor.calibrate)
                and own._replace(bias=own.bias * bias, drift=own.drift * drift),
            )
            for sensor, (std, drift, bias) in zip(self.rig.sensors, parts, strict=True)
        )
        A, Q = self.rig.continuous
        plant = Continuous(A, Q * np.outer(states, states))
        return replace(self.rig, sensors=sensors, continuous=plant)

    def _noises(self) -> Iterator[Unknown]:
        assert self.rig.continuous is not None
        Q = self.rig.continuous.Q
        return (Unknown(Kind.NOISE, None, places) for places in self._apart(Q, self.rig.states))

    def _apart(self, covariance: Array, names: tuple[str, ...]) -> list[tuple[int, ...]]:
        """A planar rig's equal noises of x and y stay equal: it may drive another way next time."""
        groups = _independent(covariance)
        pair = [(names.index(name),) for name in ("x", "y") if name in names]
        if self.rig.planar and len(pair) == 2 and all(place in groups for place in pair):
            both = pair[0] + pair[1]
            if np.ptp(covariance.diagonal()[list(both)]) == 0:
                return [both, *(places for places in groups if places not in pair)]
        return groups

    def _of_sensors(self) -> Iterator[Unknown]:
        for group in self.groups:
            for number in group:
                sensor = self.rig.sensors[number]
                _, bias, drift = _calibration(sensor)
                matrices = sensor.R, np.diag(drift), np.diag(bias * (drift > 0))
                for kind, matrix in zip((Kind.STD, Kind.DRIFT, Kind.BIAS), matrices, strict=True):
                    for places in self._apart(matrix, sensor.measures):
                        yield Unknown(kind, number, places)
            if len(group) == 1:
                yield from self._corrections(group[0])
            if not self.stepwise:
                yield Unknown(Kind.DELAY, group[0], ())

    def _corrections(self, number: int) -> Iterator[Unknown]:
        sensor = self.rig.sensors[number]
        gain, bias, drift = _calibration(sensor)
        apart = (0,) in _independent(sensor.R)
        for place, row in enumerate(sensor.C):
            # A turn is a turn, and a map's origin is nothing to scale about.
            absolute = self.rig.planar and row[:YAW].any()
            turns = self.channels[self.first_channel[number] + place].wraps
            turns |= bool(sensor.input and sensor.input.fields[place].endswith(_ANGLE_FIELDS))
            if apart and not (absolute or turns):
                yield Unknown(Kind.SCALE, number, (place,), gain[place] or np.inf)
            if not drift[place]:
                yield Unknown(Kind.OFFSET, number, (place,), bias[place] or np.inf)

    def _stripped(self, number: int) -> Sensor:
        sensor = self.rig.sensors[number]
        gain, bias, drift = (part.copy() for part in _calibration(sensor))
        for item in self.items:
            if item.sensor == number and item.kind in (Kind.SCALE, Kind.OFFSET):
                (gain if item.kind is Kind.SCALE else bias)[item.places] = 0
        return replace(sensor, calibrate=Calibration(gain, bias, drift))


def _as_readings(model: Model) -> Model:
    """A plant that is given by one step keeps that step's Q; A - I shows what moves what."""
    n = len(model.states)
    return replace(
        model,
        packets="readings",
        sensors=tuple(sensor for sensor in model.all_sensors if sensor.input),
        reference=None,
        continuous=model.continuous or Continuous(model.A - np.eye(n), model.Q),
        start=Start(np.zeros(n), np.full(n, np.inf)),
    )


def _calibration(sensor: Sensor) -> Calibration:
    return sensor.calibrate or Calibration(*np.zeros((3, len(sensor.C))))


def _independent(covariance: Array) -> list[tuple[int, ...]]:
    """The places that can be tuned apart. A matrix with correlations keeps its shape."""
    noisy = np.flatnonzero(covariance.diagonal()).tolist()
    if np.count_nonzero(covariance) > len(noisy):
        return [tuple(noisy)]
    return [(place,) for place in noisy]


def _channels(rig: Model) -> list[Channel]:
    layout = Layout(rig)
    driven = (layout.drives & ~np.eye(layout.n, dtype=bool)).any(axis=1)
    rows = [
        (number, place, wraps, sensor.C[place])
        for number, sensor in enumerate(rig.sensors)
        for place, wraps in enumerate(Measurement(layout, sensor).wraps)
    ]
    keys: list[Hashable] = [
        tuple(np.flatnonzero(row)) or rig.sensors[number].measures[place]
        for number, place, _, row in rows
    ]
    uses = Counter(keys)
    return [
        Channel(number, place, wraps, keys.index(key), of_rate, of_rate and uses[key] == 1)
        for (number, place, wraps, row), key in zip(rows, keys, strict=True)
        for of_rate in [bool(row.any() and not row[driven].any())]
    ]
