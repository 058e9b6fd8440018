"""`differential: true`: a sensor of poses whose origin drifts is fused as a sensor of rates.

The change between two poses, over the time between them, is a reading at the middle of that time.
With a heading it is along the sensor's own axes, so the origin of its frame does not matter.
"""

from __future__ import annotations

import cmath
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from permfusion_ros.core.readings.reading import SECOND
from permfusion_ros.core.rig.model import AXES, Model
from permfusion_ros.core.rig.sensors import WORLD_VELOCITY, Sensor

_HARDEST = 50.0  # m/s² or rad/s²; a rate that changes faster shows that the pose has jumped
_DEVIATIONS = 10.0  # of a rate's noise, which are allowed beside that
_GAP = 5.0  # times the last interval; the mean over a longer one is not the rate at its middle


class Rates(NamedTuple):
    """A reading of the sensor that `with_rates` puts in a differential one's place."""

    stamp: int
    values: list[float]
    variances: list[float]


def with_rates(model: Model) -> Model:
    """The model that is filtered. A rate's `R` is nominal: each reading brings its own."""
    if not any(sensor.differential for sensor in model.sensors):
        return model
    sensors = (_of_rates(each, model) if each.differential else each for each in model.sensors)
    return replace(model, sensors=tuple(sensors))


def _of_rates(sensor: Sensor, model: Model) -> Sensor:
    R = 2 * sensor.R / model.period**2
    if not (model.planar or model.inertial):
        assert model.continuous is not None
        return replace(sensor, C=sensor.C @ model.continuous.A, R=R, measures=())
    names = tuple(_rate_of(name, sensor.measures) for name in sensor.measures)
    C = np.array([[float(state == name) for state in model.states] for name in names])
    return replace(sensor, C=C, R=R, measures=names)


def _rate_of(name: str, measures: tuple[str, ...]) -> str:
    """A step is along the world's axes unless the sensor says how it was turned."""
    needed = {"x", "y", "yaw"} if name in "xy" else {*AXES} if name == "z" else set()
    return f"v{name}" if needed <= {*measures} else WORLD_VELOCITY[AXES.index(name)]


class Differentiator:
    """Turns one sender's poses into rates. Give it them in the order of their stamps."""

    def __init__(self, sensor: Sensor, model: Model) -> None:
        self._names = sensor.measures
        self._is_body = model.planar or model.inertial
        self._wraps = [model.states.index(name) in model.angles for name in self._names]
        self._own = sensor.R.diagonal().tolist()
        self._last: tuple[int, list[float], list[float]] | None = None
        self._rates: list[float] | None = None
        self._interval = math.inf

    def rates(self, stamp: int, pose: list[float], stated: list[float] | None) -> Rates | None:
        """None for the first pose, and for the first after a gap or a restart of the source."""
        last, self._last = self._last, (stamp, pose, stated or self._own)
        if last is None or stamp <= last[0]:
            return None
        seconds = (stamp - last[0]) / SECOND
        # Odometry states the variance of its whole path. Only the growth of that is this step's.
        growth = (max(now - then, 0.0) for now, then in zip(self._last[2], last[2], strict=True))
        variances = [(2 * R + more) / seconds**2 for R, more in zip(self._own, growth, strict=True)]
        rates = [change / seconds for change in self._change(last[1], pose)]
        restarted = any(last[1]) and not any(pose)
        jumped = self._rates is not None and any(
            abs(now - then) > _HARDEST * seconds + _DEVIATIONS * math.sqrt(variance)
            for now, then, variance in zip(rates, self._rates, variances, strict=True)
        )
        usable = not (restarted or jumped or seconds > _GAP * self._interval)
        # Messages that come in a burst do not make the usual interval look like a gap.
        self._interval = seconds if math.isinf(self._interval) else max(seconds, self._interval / 2)
        self._rates = rates if usable else None
        return Rates((stamp + last[0]) // 2, rates, variances) if usable else None

    def _change(self, before: list[float], after: list[float]) -> list[float]:
        names = self._names
        change = [
            math.remainder(now - then, math.tau) if wraps else now - then
            for now, then, wraps in zip(after, before, self._wraps, strict=True)
        ]
        if not self._is_body or not {"x", "y", "yaw"} <= {*names}:
            return change
        own, start = dict(zip(names, change, strict=True)), dict(zip(names, before, strict=True))
        if len(own) == len(AXES):
            end = dict(zip(names, after, strict=True))
            first, second = (
                Rotation.from_euler("xyz", [each[name] for name in AXES[3:]])
                for each in (start, end)
            )
            turn = (first.inv() * second).as_rotvec()
            middle = first * Rotation.from_rotvec(turn / 2)
            step = middle.apply([own[name] for name in AXES[:3]], inverse=True)
            own = dict(zip(AXES, [*step.tolist(), *turn.tolist()], strict=True))
        else:
            chord = complex(own["x"], own["y"]) * cmath.exp(-1j * (start["yaw"] + own["yaw"] / 2))
            arc = chord * (1 + own["yaw"] ** 2 / 24)
            own |= {"x": arc.real, "y": arc.imag}
        return [own[name] for name in names]
