"""What can be tuned in a model, its prior, and the model that a choice of values makes."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.readings.differential import with_rates
from permfusion_ros.core.readings.models.layout import Layout
from permfusion_ros.core.readings.models.measurement import Measurement
from permfusion_ros.core.rig.model import Continuous, Model, Start
from permfusion_ros.core.rig.sensors import (
    IMU,
    MAX_SURVEYED,
    Beacon,
    Calibration,
    Correlated,
    Sensor,
)


class Kind(Enum):
    """A value is 0 where it changes nothing. It is the log of a factor, or else it is added."""

    NOISE = "noise"  # the motion's
    STD = "std"
    DRIFT = "drift"  # of `calibrate`
    LASTING = "correlated std"
    TIME = "correlated time"
    SCALE = "scale"  # a reading is (1 + this) * truth + offset
    OFFSET = "offset"
    DELAY = "delay"
    MOUNT = "mount"
    ANCHOR = "biases"
    # These two are read off the filtered vector.
    BIAS = "bias"  # the deviation in `calibrate`
    PLACE = "beacons"


FACTORS = (Kind.NOISE, Kind.STD, Kind.DRIFT, Kind.LASTING, Kind.TIME, Kind.BIAS)
CORRECTIONS = (Kind.SCALE, Kind.OFFSET, Kind.DELAY, Kind.MOUNT)

# The priors' deviations. A noise that is too small does more harm than one that is too large, so
# it takes more evidence to lower one. An error that lasts is only partly seen in any recording.
_UP, _DOWN, _LASTING_DOWN = 1.5, 0.8, 0.4  # of a factor's log
_SCALE, _OFFSET = 0.04, 30.0  # the second in the sensor's deviations
_DELAY, _ARM, _SKEW, _ANCHOR = 0.2, 0.5, 0.1, 0.2  # seconds, metres, radians and metres
_TRUEST = 0.25  # of _SCALE, for the best of the sensors that read one thing
_FIRST_TIME = 3.0  # seconds, from which a lasting error's time is sought
_MOST_ANCHORS = 16
_ANGLE_FIELDS = (".roll", ".pitch", ".yaw", ".pan")  # of a quaternion
_SPEEDS = (("vx",), ("vy",), ("vz",))
_ALIKE = (("x", "y"), ("vel_east", "vel_north"), IMU[:3], IMU[3:])


@dataclass(frozen=True)
class Parameter:
    """One number to find."""

    kind: Kind
    sensor: int | None  # None for the motion
    places: tuple[int, ...]  # the states, values, axes of the mount, or beacon and axis
    above: float = _UP  # the prior's deviation, on either side of the given value
    below: float = _DOWN
    trial: bool = False  # the model has no such thing, and gets it only on clear evidence


class Tuning(NamedTuple):
    """A value for each parameter. A trial that is not `on` is absent."""

    values: Array
    deviations: Array
    on: Array


class Parameters:
    """`rig` is the model as a rig of readings, with the sensors that have an input."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.sensors = [each for each in model.all_sensors if each.input]  # as in the file
        self.rig = rig = model if model.of_readings else _as_readings(model, self.sensors)
        self.first_value = np.cumsum([0, *(len(sensor.C) for sensor in rig.sensors)])
        self.layout = Layout(with_rates(rig))
        self.measurements = [Measurement(self.layout, each) for each in self.layout.model.sensors]
        self.feeds = [[rig.sensors.index(each) for each in feed.sensors] for feed in rig.feeds]
        assert rig.continuous is not None
        self.items = [
            Parameter(Kind.NOISE, None, places)
            for places in self._apart(rig.continuous.Q, rig.states)
        ]
        for feed in self.feeds:
            for number in feed:
                self.items += self._of_sensor(number, alone=len(feed) == 1)
            if not rig.stepwise:
                self.items.append(Parameter(Kind.DELAY, feed[0], (), _DELAY, _DELAY))

    def given(self) -> Tuning:
        """The tuning that changes nothing."""
        on = np.array([not each.trial for each in self.items])
        return Tuning(np.zeros(len(on)), np.full(len(on), math.inf), on)

    def of(self, *kinds: Kind, sensor: int | None = None) -> list[int]:
        """The numbers of the parameters of these kinds; of one sensor, if that is given."""
        return [
            number
            for number, item in enumerate(self.items)
            if item.kind in kinds and sensor in (None, item.sensor)
        ]

    def priors(self, values: Array) -> Array:
        """Each prior's deviation, above and below.

        Only the difference of two sensors shows. The noisier is the likelier to be wrong, unless
        `calibrate` says which it is.
        """
        priors = np.array([(each.above, each.below) for each in self.items])
        factors = np.exp(self.table(Kind.STD, values))
        sensors = self.layout.model.sensors
        stds = factors * np.sqrt(np.concatenate([each.R.diagonal() for each in sensors]))
        gains = np.concatenate([_calibration(each).gain for each in sensors])
        reads = np.array([states for each in sensors for states in self.layout.reads[each]])
        for number in self.of(Kind.SCALE, Kind.OFFSET):
            item = self.items[number]
            own = self.first_value[item.sensor or 0] + item.places[0]
            alike = reads == reads[own]
            if item.kind is Kind.OFFSET:
                priors[number] *= factors[own]
            elif not gains[own]:
                share = 0.0 if gains[alike].any() else stds[own] / stds[alike].max()
                priors[number] *= max(share, _TRUEST)
        return priors

    def table(self, kind: Kind, values: Array) -> Array:
        """One kind's values by sensor's value, all sensors end to end. Leading axes are kept."""
        table = np.zeros((*values.shape[:-1], self.first_value[-1]))
        for number in self.of(kind):
            item = self.items[number]
            places = self.first_value[item.sensor or 0] + np.array(item.places)
            table[..., places] = values[..., number, None]
        return table

    def part(self, kind: Kind, sensor: int, values: Array, size: int) -> Array:
        """One sensor's values of one kind, by their first place. Leading axes are kept."""
        part = np.zeros((*values.shape[:-1], size))
        for number in self.of(kind, sensor=sensor):
            part[..., list(self.items[number].places or (0,))] = values[..., number, None]
        return part

    def delays(self, values: Array) -> Array:
        """Each feed's, beyond the model's. Leading axes are kept."""
        parts = [self.part(Kind.DELAY, feed[0], values, 1) for feed in self.feeds]
        return np.concatenate(parts, axis=-1)

    def tuned(self, tuning: Tuning) -> Model:
        """`rig` with these values, for readings that have their corrections already."""
        assert self.rig.continuous is not None
        factors = np.ones(len(self.rig.states))
        for number in self.of(Kind.NOISE):
            factors[list(self.items[number].places)] = math.exp(tuning.values[number])
        A, Q = self.rig.continuous
        sensors = tuple(self._tuned(number, tuning) for number in range(len(self.sensors)))
        plant = Continuous(A, Q * np.outer(factors, factors))
        return replace(self.rig, sensors=sensors, continuous=plant)

    def filtered(self, tuning: Tuning) -> Model:
        """`rig` at the tuning's mounts, with every trial, and no state for what is a parameter."""
        sensors = []
        for number, sensor in enumerate(self.rig.sensors):
            gain, bias, drift = _calibration(sensor)
            free = self.part(Kind.SCALE, number, np.ones(len(self.items)), len(gain))
            mount = sensor.mount + self.part(Kind.MOUNT, number, tuning.values, len(sensor.mount))
            sensor = replace(
                sensor,
                calibrate=Calibration(gain * (1 - free), bias, drift),
                correlated=self.lasting(number),
                mount=tuple(mount.tolist()),
            )
            sensors.append(sensor)
        return replace(self.rig, sensors=tuple(sensors))

    def lasting(self, number: int) -> Correlated | None:
        """The correlated error on which a sensor's LASTING and TIME are factors."""
        sensor, found = self.rig.sensors[number], self.of(Kind.LASTING, sensor=number)
        if not (found and self.items[found[0]].trial):
            return sensor.correlated
        tried = self.part(Kind.LASTING, number, np.ones(len(self.items)), len(sensor.C))
        return Correlated(
            tried * np.sqrt(self.measurements[number].sensor.R.diagonal()), _FIRST_TIME
        )

    def _tuned(self, number: int, tuning: Tuning) -> Sensor:
        sensor, values = self.rig.sensors[number], tuning.values
        count = len(sensor.C)

        def factors(kind: Kind) -> Array:
            return np.exp(self.part(kind, number, values, count))

        std, own = factors(Kind.STD), sensor.calibrate
        mount = sensor.mount + self.part(Kind.MOUNT, number, values, len(sensor.mount))
        sensor = replace(
            sensor,
            R=sensor.R * np.outer(std, std),
            calibrate=own
            and own._replace(
                bias=own.bias * factors(Kind.BIAS), drift=own.drift * factors(Kind.DRIFT)
            ),
            correlated=self._correlated(number, tuning),
            mount=tuple(mount.tolist()),
        )
        if (biases := self.part(Kind.ANCHOR, number, values, len(sensor.beacons))).any():
            sensor = replace(sensor, biases=tuple((biases + (sensor.biases or 0)).tolist()))
        places = self.of(Kind.PLACE, sensor=number)
        if values[places].any():
            moves = np.zeros((len(sensor.beacons), 3))
            moves[tuple(np.transpose([self.items[each].places for each in places]))] = values[
                places
            ]
            beacons = tuple(
                Beacon(beacon.name, *(beacon[1:] + move).tolist())
                for beacon, move in zip(sensor.beacons, moves, strict=True)
            )
            sensor = replace(sensor, beacons=beacons, survey=_rms(tuning.deviations[places]))
        return sensor

    def _correlated(self, number: int, tuning: Tuning) -> Correlated | None:
        sensor, lasting = self.rig.sensors[number], self.lasting(number)
        found, anchors = (self.of(kind, sensor=number) for kind in (Kind.LASTING, Kind.ANCHOR))
        # What the recording left open of the anchors' biases is still an error that lasts.
        left = _rms(tuning.deviations[anchors]) if tuning.values[anchors].any() else None
        if lasting and tuning.on[found].any():
            on = self.part(Kind.LASTING, number, tuning.on, len(sensor.C))
            std = lasting.std * on * np.exp(self.part(Kind.LASTING, number, tuning.values, len(on)))
            time = lasting.time * math.exp(self.part(Kind.TIME, number, tuning.values, 1)[0])
            return Correlated(np.hypot(std, left or 0.0), time)
        return sensor.correlated if left is None else Correlated(np.array([left]), math.inf)

    def _apart(self, covariance: Array, names: tuple[str, ...]) -> list[tuple[int, ...]]:
        """The places that are tuned apart. A matrix with correlations keeps its shape.

        A robot's equal noises east and north stay equal: it may drive another way next time. So do
        those of an IMU's three axes.
        """
        noisy = np.flatnonzero(covariance.diagonal()).tolist()
        if np.count_nonzero(covariance) > len(noisy):
            return [tuple(noisy)]
        groups: list[tuple[int, ...]] = [(place,) for place in noisy]
        for pair in _ALIKE if self.layout.space.steers else ():
            both = tuple(names.index(name) for name in pair if name in names)
            if len({*both} & {*noisy}) == len(pair) and not np.ptp(
                covariance.diagonal()[list(both)]
            ):
                groups = [both, *(each for each in groups if each[0] not in both)]
        return sorted(groups)

    def _of_sensor(self, number: int, alone: bool) -> Iterator[Parameter]:
        sensor = self.rig.sensors[number]
        names = () if sensor.differential else sensor.measures
        _, bias, drift = _calibration(sensor)
        for kind, matrix in (
            (Kind.STD, sensor.R),
            (Kind.DRIFT, np.diag(drift)),
            (Kind.BIAS, np.diag(bias)),
        ):
            yield from (Parameter(kind, number, each) for each in self._apart(matrix, names))
        if number == self.rig.imu:
            return
        is_radio = sensor.measures == ("range",) and len(sensor.beacons) <= _MOST_ANCHORS
        constant = (
            sensor.correlated if sensor.correlated and math.isinf(sensor.correlated.time) else None
        )
        if is_radio and self.model.of_readings:
            prior = float(constant.std[0]) if constant else _ANCHOR
            for beacon in range(len(sensor.beacons)):
                yield Parameter(Kind.ANCHOR, number, (beacon,), prior, prior)
        if is_radio or not constant:
            yield from self._lasting(number, None if constant else sensor.correlated, names)
        if alone and not sensor.differential and np.count_nonzero(sensor.R) == len(sensor.R):
            yield from self._corrections(number, is_radio)
        yield from self._mount(number)
        for beacon in range(len(sensor.beacons) if sensor.survey else 0):
            for axis in range(len(self.layout.space.position)):
                yield Parameter(Kind.PLACE, number, (beacon, axis))

    def _lasting(
        self, number: int, given: Correlated | None, names: tuple[str, ...]
    ) -> Iterator[Parameter]:
        sensor, measurement = self.rig.sensors[number], self.measurements[number]
        if len(sensor.beacons) * len(sensor.C) > MAX_SURVEYED:
            return
        # A lone rate's lasting error is the motion's noise, and that of a bias is its drift.
        possible = ~np.array(measurement.is_lone) & (_calibration(sensor).drift == 0)
        sizes = given.std if given else possible * sensor.R.diagonal()
        groups = self._apart(np.diag(sizes), names)
        below = _LASTING_DOWN if given else _UP
        for places in groups:
            yield Parameter(Kind.LASTING, number, places, _UP, below, trial=not given)
        if groups:
            yield Parameter(Kind.TIME, number, (), _UP, _UP, trial=not given)

    def _corrections(self, number: int, is_radio: bool) -> Iterator[Parameter]:
        sensor, measurement = self.rig.sensors[number], self.measurements[number]
        source, space = self.sensors[number].input, self.layout.space
        gain, bias, drift = _calibration(sensor)
        lasting = sensor.correlated.std if sensor.correlated else 0 * gain
        reads = self.layout.reads
        for place, states in enumerate(reads[measurement.sensor]):
            # A turn is a turn, and a map's origin is nothing to scale about.
            absolute = space.steers and not sensor.beacons and states <= {*space.position}
            turns = measurement.wraps[place]
            if not (absolute or turns or (source and source.fields[place].endswith(_ANGLE_FIELDS))):
                prior = max(gain[place], _SCALE)
                yield Parameter(Kind.SCALE, number, (place,), prior, prior)
            others = (
                seen for each, seen in self.layout.sees.items() if each is not measurement.sensor
            )
            compared = any(states & seen for seen in others) or not absolute
            # Wheels read zero at rest, and with an offset the robot would creep.
            rolls = space.steers and sensor.measures[place : place + 1] in _SPEEDS
            if (
                compared
                and not rolls
                and not (bias[place] or drift[place] or lasting[place] or is_radio)
            ):
                prior = _OFFSET * math.sqrt(sensor.R[place, place])
                yield Parameter(Kind.OFFSET, number, (place,), prior, prior)

    def _mount(self, number: int) -> Iterator[Parameter]:
        """Where the model gives none."""
        sensor = self.rig.sensors[number]
        if not self.layout.space.steers or any(sensor.mount[:2]) or sensor.differential:
            return
        if {"x", "y"} <= {*sensor.measures} or sensor.beacons:
            yield from (Parameter(Kind.MOUNT, number, (axis,), _ARM, _ARM) for axis in (0, 1))
        if "forward" in sensor.measures and not sensor.mount[-1]:
            yield Parameter(Kind.MOUNT, number, (len(sensor.mount) - 1,), _SKEW, _SKEW)


def _as_readings(model: Model, sensors: list[Sensor]) -> Model:
    """A plant that is given by one step keeps that step's Q; A - I shows what moves what."""
    n = len(model.states)
    return replace(
        model,
        packets="readings",
        sensors=tuple(replace(sensor, input=None) for sensor in sensors),
        reference=None,
        stepwise=model.continuous is None,
        continuous=model.continuous or Continuous(model.A - np.eye(n), model.Q),
        start=Start(np.zeros(n), np.full(n, np.inf)),
    )


def _calibration(sensor: Sensor) -> Calibration:
    return sensor.calibrate or Calibration(*np.zeros((3, len(sensor.C))))


def _rms(values: Array) -> float:
    return math.sqrt(np.mean(values**2))
