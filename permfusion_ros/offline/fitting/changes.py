"""A fit's values as the model file has them: for the file's text, and for the user."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Sequence
from enum import Enum
from pathlib import Path
from typing import NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.model import AXES
from permfusion_ros.core.rig.sensors import Sensor
from permfusion_ros.offline.fitting.parameters import FACTORS, Kind
from permfusion_ros.offline.fitting.tuning import Fit
from permfusion_ros.offline.fitting.yaml_text import Place, YamlText

MOTION = "motion"

_DIGITS = 3  # of a noise; no recording tells more
_MATRIX_DIGITS = 9  # of a matrix with correlations, which must stay definite
_ROUGH = 0.25  # of a noise, or of a correction's prior: a deviation that tells little
_MOST_ALIKE = 25.0  # readings that a lasting error may make one, in a rig of estimates


class Status(Enum):
    """Why a value is what it is."""

    FITTED = "fitted"
    ROUGH = "rough"
    WIDENED = "widened"
    REACHED = "reached"
    RIGHT = "right"
    KEPT = "kept"
    ONLINE = "online"
    UNDETERMINED = "undetermined"


class Change(NamedTuple):
    """One number of the file. `deviation` is infinite where nothing is known."""

    owner: str  # a sensor's name, or MOTION
    key: str
    of: str  # the state, the reading, the axis or the beacon
    before: float
    after: float
    deviation: float
    status: Status


class Writer:
    """Writes a fit into the text of the model that it is of."""

    def __init__(self, found: Fit, text: YamlText) -> None:
        self._fit, self._parameters, self._text = found, found.parameters, text
        self._tuned = found.parameters.tuned(found.tuning)
        self._numbers = {
            (item.kind, item.sensor, place): number
            for number, item in enumerate(found.parameters.items)
            for place in ([item.places] if item.kind is Kind.PLACE else item.places or (0,))
        }

    def write(self) -> list[Change]:
        """Change the text, and list every value that was looked at."""
        changes = list(self._motion())
        for feed in self._parameters.feeds:
            for number in feed:
                changes += self._sensor(number, feed[0])
        return changes

    def _motion(self) -> Iterator[Change]:
        rig, tuned = self._parameters.rig, self._tuned
        assert rig.continuous is not None and tuned.continuous is not None
        old, new = rig.continuous.Q, tuned.continuous.Q
        if self._text.depth(["motion"]) is None:
            place = ["Q"] if rig.stepwise else ["continuous", "Q"]
            yield from self._covariance(Kind.NOISE, None, place, rig.states, old, new)
            return
        before, after = (
            np.sqrt(old.diagonal()),
            _rounded(np.sqrt(new.diagonal()), np.sqrt(old.diagonal())),
        )
        yield from self._listed(Kind.NOISE, None, rig.states, before, after)
        if rig.planar or rig.inertial:
            for state, name in enumerate(rig.states):
                self._text.change(["motion", "noise", name], before[state], after[state])
        else:
            last = np.flatnonzero(~rig.continuous.A.any(axis=1))[0]  # the highest derivatives
            self._change(["motion", "noise"], before[last:], after[last:])

    def _sensor(self, number: int, first: int) -> Iterator[Change]:
        model, old, new = (
            self._parameters.model,
            self._parameters.sensors[number],
            self._tuned.sensors[number],
        )
        home: Place = (
            ["reference"] if old is model.reference else ["sensors", model.sensors.index(old)]
        )
        names = list(old.measures or (old.input.fields if old.input else ()))
        R, widened = new.R, new.correlated and not model.of_readings
        if widened:
            R = _widened(new, model.period)
        if self._text.depth([*home, "std"]) is None:
            changes = list(self._covariance(Kind.STD, number, [*home, "R"], names, old.R, R))
        else:
            stds = np.sqrt([old.R.diagonal(), R.diagonal()])
            changes = list(self._deviations(Kind.STD, number, [*home, "std"], names, *stds))
        yield from (each._replace(status=Status.WIDENED) if widened else each for each in changes)
        if old.calibrate and new.calibrate:
            for kind in (Kind.BIAS, Kind.DRIFT):
                pair = getattr(old.calibrate, kind.value), getattr(new.calibrate, kind.value)
                yield from self._deviations(
                    kind, number, [*home, "calibrate", kind.value], names, *pair
                )
        if model.of_readings:
            yield from self._correlated(number, home, names, old, new)
            yield from self._geometry(number, home, old, new)
        yield from self._input(number, first, home, names, old)

    def _correlated(
        self, number: int, home: Place, names: list[str], old: Sensor, new: Sensor
    ) -> Iterator[Change]:
        if new.correlated is None:
            return
        std, time = old.correlated or (np.zeros(len(names)), math.inf)
        after, lasts = (
            _rounded(new.correlated.std, std),
            _rounded(np.array([new.correlated.time]), np.array([time]), 2),
        )
        yield from self._listed(Kind.LASTING, number, names, std, after)
        if math.isfinite(lasts[0]):
            yield from self._listed(Kind.TIME, number, [""], np.array([time]), lasts)
        if old.correlated is None:
            lasting = {"std": after[0] if np.ptp(after) == 0 else after}
            self._text.put(
                [*home, "correlated"],
                lasting | ({"time": lasts[0]} if math.isfinite(lasts[0]) else {}),
            )
        else:
            self._change([*home, "correlated", "std"], std, after)
            self._text.change([*home, "correlated", "time"], time, lasts[0])

    def _geometry(self, number: int, home: Place, old: Sensor, new: Sensor) -> Iterator[Change]:
        before, after = np.array(old.mount), _to_millimetres(new.mount, old.mount)
        axes = AXES if len(before) == len(AXES) else ("x", "y", "yaw")
        yield from self._listed(Kind.MOUNT, number, axes, before, after)
        if (before != after).any():
            self._text.put([*home, "mount"], after)
        names = [beacon.name for beacon in old.beacons]
        if self._parameters.of(Kind.ANCHOR, sensor=number):
            before = np.array(old.biases or [0.0] * len(names))
            after = _to_millimetres(new.biases or before.tolist(), before.tolist())
            yield from self._listed(Kind.ANCHOR, number, names, before, after)
            if (before != after).any():
                self._text.put([*home, "biases"], dict(zip(names, after, strict=True)))
        if new.survey != old.survey:
            places = {}
            for beacon, (was, now) in enumerate(zip(old.beacons, new.beacons, strict=True)):
                places[was.name] = after = _to_millimetres(now[1:], was[1:])
                for axis, label in enumerate("xyz"):
                    if (
                        found := self._numbers.get((Kind.PLACE, number, (beacon, axis)))
                    ) is not None:
                        yield self._row(
                            found, f"{was.name} {label}", float(was[1 + axis]), after[axis]
                        )
            self._text.put([*home, "beacons"], places)
            self._text.change([*home, "survey"], old.survey, float(f"{new.survey:.2g}"))

    def _input(
        self, number: int, first: int, home: Place, names: list[str], sensor: Sensor
    ) -> Iterator[Change]:
        source, values, count = sensor.input, self._fit.tuning.values, len(names)
        assert source is not None
        gain, shift = (
            self._parameters.part(k, number, values, count) for k in (Kind.SCALE, Kind.OFFSET)
        )
        scale, offset = (np.broadcast_to(each, count) for each in (source.scale, source.offset))
        delay = self._parameters.part(Kind.DELAY, first, values, 1)
        for kind, owner, of, before, exact, digits in (
            (Kind.SCALE, number, names, scale, scale / (1 + gain), 5),
            (Kind.OFFSET, number, names, offset, (offset - shift) / (1 + gain), 9),
            (Kind.DELAY, first, [""], np.array([source.delay]), source.delay + delay, _DIGITS),
        ):
            after = _rounded(exact, before, digits)
            if kind is Kind.OFFSET:  # to a thousandth of its sensor's noise, however large it is
                decimals = 3 - np.floor(np.log10(np.sqrt(self._tuned.sensors[number].R.diagonal())))
                short = [
                    round(each, int(d)) for each, d in zip(after.tolist(), decimals, strict=True)
                ]
                after = np.where(after == before, before, short)
            for change in self._listed(kind, owner, of, before, after):
                yield change._replace(owner=sensor.name)
            self._change([*home, "input", kind.value], before, after)

    def _deviations(
        self, kind: Kind, sensor: int, place: Place, names: Sequence[str], old: Array, new: Array
    ) -> Iterator[Change]:
        after = _rounded(new, old)
        self._change(place, old, after)
        return self._listed(kind, sensor, names, old, after)

    def _covariance(
        self,
        kind: Kind,
        sensor: int | None,
        place: Place,
        names: Sequence[str],
        old: Array,
        new: Array,
    ) -> Iterator[Change]:
        digits = _MATRIX_DIGITS if np.count_nonzero(old - np.diag(old.diagonal())) else _DIGITS
        after = _rounded(new, old, digits)
        if self._text.depth(place) == 2:
            self._text.change(place, old, after)
        else:
            self._change(place, old.diagonal(), after.diagonal())
        for change in self._listed(kind, sensor, names, old.diagonal(), after.diagonal()):
            yield change._replace(key=str(place[-1]), deviation=2 * change.deviation)

    def _listed(
        self, kind: Kind, sensor: int | None, names: Sequence[str], before: Array, after: Array
    ) -> Iterator[Change]:
        """A row for each of these places that has a parameter."""
        for place, name in enumerate(names):
            if (number := self._numbers.get((kind, sensor, place))) is not None:
                yield self._row(number, name, float(before[place]), float(after[place]))

    def _row(self, number: int, of: str, before: float, after: float) -> Change:
        item, fit = self._parameters.items[number], self._fit
        deviation, is_factor = float(fit.tuning.deviations[number]), item.kind in FACTORS
        vague = deviation > _ROUGH * (1.0 if is_factor else item.above)
        if item.kind is Kind.BIAS:
            status = Status.ONLINE if after == before else Status.REACHED
        elif after != before:
            status = Status.ROUGH if vague and is_factor else Status.FITTED
        elif fit.fitted.values[number]:
            status = Status.KEPT
        else:
            status = Status.UNDETERMINED if vague else Status.RIGHT
        if math.isfinite(deviation) and (is_factor or item.kind is Kind.SCALE):
            deviation *= abs(after)
        owner = MOTION if item.sensor is None else self._parameters.sensors[item.sensor].name
        return Change(owner, item.kind.value, of, before, float(after), deviation, status)

    def _change(self, place: Place, given: Array, after: Array) -> None:
        """One number stands for all, unless the file has a list or they now differ."""
        if not np.array_equal(given, after):
            if self._text.depth(place) != 1 and len(set(after.tolist())) == 1:
                self._text.change(place, given[0], after[0])
            else:
                self._text.change(place, given, after)


def keep_maps_found(text: YamlText, sensors: int, source: Path, out: Path) -> None:
    """A map's path counts from the model's folder, so it changes if the tuned one is elsewhere."""
    old, new = source.resolve().parent, out.resolve().parent
    for number in range(sensors if old != new else 0):
        place: Place = ["sensors", number, "beacons"]
        if (name := text.scalar(place)) and not os.path.isabs(os.path.expanduser(name.strip())):
            text.put(place, os.path.relpath(old / name.strip(), new))


def _widened(sensor: Sensor, period: float) -> Array:
    """The white R whose mean over many readings errs as the sensor's does with its lasting error.

    The paper's local filters have no state for such an error.
    """
    assert sensor.correlated is not None
    alike = min(1 / math.tanh(period / sensor.correlated.time / 2), _MOST_ALIKE)
    factors = np.sqrt(1 + alike * sensor.correlated.std**2 / sensor.R.diagonal())
    return np.asarray(sensor.R * np.outer(factors, factors))


def _rounded(new: Array, old: Array, digits: int = _DIGITS) -> Array:
    """What has not changed keeps all its digits."""
    short = np.reshape([float(f"{value:.{digits}g}") for value in new.ravel()], new.shape)
    return np.where(np.isclose(new, old, rtol=1e-12, atol=0), old, short)


def _to_millimetres(new: Sequence[float], old: Sequence[float]) -> Array:
    return np.where(np.equal(new, old), old, np.round(new, 3))
