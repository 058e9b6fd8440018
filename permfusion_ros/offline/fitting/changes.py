"""A fit's values as the model file has them: for the file's text, and for the user."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.sensors import Sensor
from permfusion_ros.offline.fitting.unknowns import Kind, Unknowns
from permfusion_ros.offline.fitting.verdicts import Status, Verdict
from permfusion_ros.offline.fitting.yaml_text import Place, YamlText

MOTION = "motion"

_DIGITS = 3  # of a noise; no recording tells more
_MATRIX_DIGITS = 9  # of a matrix with correlations, which must stay definite

_Found = list[Verdict | None]  # by state or reading; None where nothing is tuned


class Change(NamedTuple):
    """One number of the file. `deviation` is infinite where nothing is known."""

    owner: str  # a sensor's name, or MOTION
    key: str
    of: str  # the state or the reading
    before: float
    after: float
    deviation: float
    status: Status


class Writer:
    """Writes verdicts into the text of the model that they are about."""

    def __init__(self, unknowns: Unknowns, verdicts: list[Verdict], text: YamlText) -> None:
        self._unknowns, self._text = unknowns, text
        self._verdicts = {
            (item.kind, item.sensor, place): verdict
            for item, verdict in zip(unknowns.items, verdicts, strict=True)
            for place in item.places or (0,)
        }

    def write(self) -> list[Change]:
        """Change the text, and list every value that was looked at."""
        changes = list(self._motion())
        for group in self._unknowns.groups:
            for number in group:
                changes += self._sensor(number, group[0])
        return changes

    def _found(self, kind: Kind, sensor: int | None, count: int) -> _Found:
        return [self._verdicts.get((kind, sensor, place)) for place in range(count)]

    def _motion(self) -> Iterator[Change]:
        rig = self._unknowns.rig
        assert rig.continuous is not None
        Q, found = rig.continuous.Q, self._found(Kind.NOISE, None, len(rig.states))
        if self._text.depth(["motion"]) is None:
            place = ["Q"] if self._unknowns.stepwise else ["continuous", "Q"]
            yield from self._covariance(MOTION, place, rig.states, Q, found)
        elif rig.planar:
            for state, name in enumerate(rig.states):
                own = slice(state, state + 1)
                place, given = ["motion", "noise", name], np.sqrt(Q.diagonal()[own])
                yield from self._deviations(MOTION, place, [name], given, found[own])
        else:
            last = np.flatnonzero(~rig.continuous.A.any(axis=1))[0]  # the highest derivatives
            names, given = rig.states[last:], np.sqrt(Q.diagonal()[last:])
            yield from self._deviations(MOTION, ["motion", "noise"], names, given, found[last:])

    def _sensor(self, number: int, first: int) -> Iterator[Change]:
        model, sensor = self._unknowns.model, self._unknowns.rig.sensors[number]
        home: Place = ["reference"] if sensor is model.reference else ["sensors", number]
        count, source = len(sensor.C), sensor.input
        assert source is not None
        names = _reading_names(sensor)
        scales, offsets = (self._found(kind, number, count) for kind in (Kind.SCALE, Kind.OFFSET))
        gains = np.array([each.value if each else 1.0 for each in scales])

        # A noise was fitted to the readings as they came, and is written for the corrected ones.
        noises = [
            each._replace(value=each.value * gain**2, deviation=each.deviation * gain**2)
            if each and each.status is not Status.UNDETERMINED
            else each
            for each, gain in zip(self._found(Kind.STD, number, count), gains, strict=True)
        ]
        if self._text.depth([*home, "std"]) is None:
            yield from self._covariance(sensor.name, [*home, "R"], names, sensor.R, noises)
        else:
            given = np.sqrt(sensor.R.diagonal())
            yield from self._deviations(sensor.name, [*home, "std"], names, given, noises)
        if sensor.calibrate:
            for kind in (Kind.BIAS, Kind.DRIFT):
                place, own = [*home, "calibrate", kind.value], self._found(kind, number, count)
                given = getattr(sensor.calibrate, kind.value)
                yield from self._deviations(sensor.name, place, names, given, own)

        scale, offset = (np.broadcast_to(each, count) for each in (source.scale, source.offset))
        delay = self._found(Kind.DELAY, first, 1)
        shifts = np.array([each.value if each else 0.0 for each in (*offsets, *delay)])
        for key, of, olds, new, found, units in (
            ("scale", names, scale, scale * gains, scales, np.abs(scale)),
            ("offset", names, offset, offset * gains + shifts[:-1], offsets, np.ones(count)),
            ("delay", [""], [source.delay], source.delay + shifts[-1:], delay, [1.0]),
        ):
            after: list[float] = []
            for name, old, value, verdict, unit in zip(of, olds, new, found, units, strict=True):
                deviation = verdict.deviation * unit if verdict else math.inf
                fitted = verdict is not None and verdict.status is Status.FITTED
                after.append(_to_its_deviation(value, deviation) if fitted else float(value))
                if verdict:
                    status = Status.FITTED if after[-1] != old else verdict.status
                    yield Change(sensor.name, key, name, float(old), after[-1], deviation, status)
            self._change([*home, "input", key], np.array(olds), np.array(after))

    def _deviations(
        self, owner: str, place: Place, names: Sequence[str], given: Array, found: _Found
    ) -> Iterator[Change]:
        key = "noise" if "noise" in place else str(place[-1])
        after = given.copy()
        for number, verdict in enumerate(found):
            if verdict:
                factor = math.sqrt(verdict.value)
                if verdict.status not in (Status.UNDETERMINED, Status.ONLINE):
                    after[number] = _rounded(given[number] * factor, _DIGITS)
                deviation = given[number] * verdict.deviation / (2 * factor)
                values = float(given[number]), float(after[number]), deviation
                yield Change(owner, key, names[number], *values, verdict.status)
        self._change(place, given, after)

    def _covariance(
        self, owner: str, place: Place, names: Sequence[str], given: Array, found: _Found
    ) -> Iterator[Change]:
        factors = np.sqrt([each.value if each else 1.0 for each in found])
        after = given * np.outer(factors, factors)
        digits = _MATRIX_DIGITS if np.count_nonzero(given - np.diag(given.diagonal())) else _DIGITS
        after[after != given] = [_rounded(value, digits) for value in after[after != given]]
        for n, verdict in enumerate(found):
            if verdict:
                values = float(given[n, n]), float(after[n, n]), given[n, n] * verdict.deviation
                yield Change(owner, str(place[-1]), names[n], *values, verdict.status)
        if self._text.depth(place) == 2:
            self._text.change(place, given, after)
        else:
            self._change(place, given.diagonal(), after.diagonal())

    def _change(self, place: Place, given: Array, after: Array) -> None:
        """One number stands for all, unless the file has a list or they now differ."""
        if not np.array_equal(given, after):
            if self._text.depth(place) != 1 and len(set(after.tolist())) == 1:
                self._text.change(place, given[0], after[0])
            else:
                self._text.change(place, given, after)


def _reading_names(sensor: Sensor) -> list[str]:
    fields = sensor.input.fields if sensor.input else ()
    return list(sensor.measures or fields)


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def _to_its_deviation(value: float, deviation: float) -> float:
    """Rounded to within a twentieth of its deviation, or better."""
    if not 0 < deviation < math.inf:
        return _rounded(value, _DIGITS)
    return round(float(value), 1 - math.floor(math.log10(deviation)))
