"""The vector that is filtered: the model's states, then the gains and biases to calibrate."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.rig.sensors import Sensor

X, Y, YAW, VX, VY, VYAW = range(6)  # of planar motion

# Deviations that stand for "unknown", yet are small enough to compute with. Planar motion is
# linearised, so its rates get no more than a fast vehicle has.
_PLANAR_VAGUENESS = (1e3, 1e3, math.pi / math.sqrt(3), 30.0, 30.0, 2.0)
_OVER_BEST, _OVER_WORST = 1e4, 1e2  # times a sensor's deviation, in a linear plant


class Slots(NamedTuple):
    """Where a sensor's calibration is in the vector, for each reading; None where it is fixed."""

    gain: tuple[int | None, ...]
    bias: tuple[int | None, ...]


class Layout:
    """`mean` and `variance` are the vector's at the start, and `density` is its process noise.

    It ends in `spare` states that start at zero, and that no motion or sensor touches.
    """

    def __init__(self, model: Model, spare: int = 0) -> None:
        assert model.continuous is not None
        self.model = model
        self.n = n = len(model.states)
        self.angles = list(model.angles)
        self.sees = {sensor: _seen(model, sensor) for sensor in model.sensors}
        # Entry (i, j) is true where state j moves state i, directly or through others.
        drives = (model.continuous.A != 0) | np.eye(n, dtype=bool)
        if model.planar:
            drives[:YAW, YAW:] = True
        self.drives = np.linalg.matrix_power(drives, n)
        self.rates = (self.drives & ~np.eye(n, dtype=bool)).any(axis=0)  # they move other states
        self.rates[self.angles] = False
        places = np.array([complex(*each.beacon[1:3]) for each in model.senders if each.beacon])
        self.middle = complex(places.mean()) if len(places) else 0j  # of the beacons' field
        self.radius = float(np.abs(places - self.middle).max(initial=0.0))
        self.vagueness = _vagueness(model) ** 2
        if self.radius:
            # Nothing crosses its beacons' field in a second. A vaguer speed would lose a known
            # start between two readings.
            self.vagueness[self.rates] = np.minimum(self.vagueness[self.rates], self.radius**2)

        mean, variance = self._start()
        drift = [0.0] * n

        def slot(centre: float, deviation: float, walk: float) -> int | None:
            if not (deviation or walk):
                return None
            mean.append(centre)
            variance.append(deviation**2)
            drift.append(walk**2)
            return len(mean) - 1

        self.slots: dict[Sensor, Slots] = {}
        for sensor in model.sensors:
            gain, bias, walk = sensor.calibrate or np.zeros((3, len(sensor.C)))
            self.slots[sensor] = Slots(
                tuple(slot(1.0, deviation, 0.0) for deviation in gain),
                tuple(slot(0.0, *pair) for pair in zip(bias, walk, strict=True)),
            )
        self.spare = len(mean) + np.arange(spare)
        for column in (mean, variance, drift):
            column += [0.0] * spare
        self.mean, self.variance, self.size = np.array(mean), np.array(variance), len(mean)
        self.density = np.diag(drift)
        self.density[:n, :n] = model.continuous.Q

    def differences(self, vectors: Array, origin: Array) -> Array:
        """`vectors` less `origin`, with each angle the short way round."""
        gaps = vectors - origin
        if self.angles:
            gaps[..., self.angles] = wrapped(gaps[..., self.angles])
        return gaps

    def _start(self) -> tuple[list[float], list[float]]:
        model = self.model
        assert model.start is not None
        variance = model.start.deviation**2
        unknown = np.isinf(variance)
        variance[unknown] = self.vagueness[unknown]
        # A state that no reading will ever tell of counts from where the rig starts, as odometry
        # does. That cannot be said of one that only drives others, such as a speed.
        told = self.drives[sorted(set().union(*self.sees.values()))].any(axis=0)
        variance[unknown & ~told & ~self.rates] = 0.0
        return model.start.mean.tolist(), variance.tolist()


def wrapped(angle: Array) -> Array:
    """The same direction, from -π to π."""
    return (angle + math.pi) % math.tau - math.pi


def _seen(model: Model, sensor: Sensor) -> frozenset[int]:
    """The states that a sensor is there to measure."""
    states = set(np.flatnonzero(sensor.C.any(axis=0)).tolist())
    if sensor.beacons:
        names = ("x", "y", "yaw") if "bearing" in sensor.measures else ("x", "y")
        states |= {model.states.index(name) for name in names}
    return frozenset(states)


def _vagueness(model: Model) -> Array:
    if model.planar:
        return np.array(_PLANAR_VAGUENESS)
    deviations = np.sqrt(np.concatenate([sensor.R.diagonal() for sensor in model.sensors]))
    vague = max(_OVER_BEST * deviations.min(), _OVER_WORST * deviations.max())
    return np.full(len(model.states), vague)
