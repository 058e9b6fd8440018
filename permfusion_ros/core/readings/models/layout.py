"""The vector that is filtered: the model's states, then what is estimated of the sensors."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.readings.models.inertial_space import InertialSpace
from permfusion_ros.core.readings.models.spaces import PlanarSpace, VectorSpace
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.rig.sensors import MAX_SURVEYED, POINT, SIGHTINGS, WORLD_VELOCITY, Sensor


class Slots(NamedTuple):
    """Where a sensor's calibration is in the vector, for each reading; None where it is fixed."""

    gain: tuple[int | None, ...]
    bias: tuple[int | None, ...]


class Layout:
    """`mean` and `covariance` are the vector's at the start, and `density` is its process noise.

    After the model's `n` states come each sensor's gains and biases (`slots`), its senders'
    `correlated` errors, and how far its beacons are from their stated places (`surveyed`). The
    motion's own `parameters` are last.
    """

    def __init__(self, model: Model) -> None:
        assert model.continuous is not None
        self.model = model
        kind = PlanarSpace if model.planar else InertialSpace if model.inertial else VectorSpace
        self.space = space = kind(model)
        self.n = n = len(model.states)
        self.reads = {sensor: self._read_by(sensor) for sensor in model.sensors}  # by value
        self.sees = {sensor: frozenset().union(*reads) for sensor, reads in self.reads.items()}
        # Entry (i, j) is true where state j moves state i, directly or through others.
        self.drives = np.linalg.matrix_power(space.moves | np.eye(n, dtype=bool), n)
        self.rates = (self.drives & ~np.eye(n, dtype=bool)).any(axis=0)  # they move other states
        self.rates[space.angles] = False
        self.pose = np.flatnonzero(~self.rates)
        self.places = {  # of each sensor's senders
            sensor: np.array([beacon[1:] for beacon in sensor.beacons] or [(0.0, 0.0, 0.0)])
            for sensor in model.sensors
        }
        self.middle, self.radius = self._field()
        self.vagueness = space.vagueness() ** 2
        if self.radius:
            # Nothing crosses its beacons' field in a second. A vaguer speed would lose a known
            # start between two readings.
            self.vagueness[self.rates] = np.minimum(self.vagueness[self.rates], self.radius**2)

        mean, variance = self._start()
        drift, times = [0.0] * n, [math.inf] * n

        def add(centre: float, deviation: float, walk: float = 0.0, time: float = math.inf) -> int:
            mean.append(centre)
            variance.append(deviation**2)
            drift.append(walk**2)
            times.append(time)
            return len(mean) - 1

        self.slots: dict[Sensor, Slots] = {}
        self.correlated: dict[Sensor, int] = {}  # the first place; by sender, then by value
        self.surveyed: dict[Sensor, int] = {}  # likewise, by beacon and then by axis
        for sensor in model.sensors:
            gain, bias, walk = sensor.calibrate or np.zeros((3, len(sensor.C)))
            self.slots[sensor] = Slots(
                tuple(add(1.0, deviation) if deviation else None for deviation in gain),
                tuple(add(0.0, *two) if any(two) else None for two in zip(bias, walk, strict=True)),
            )
            senders = len(self.places[sensor])
            if sensor.correlated and senders <= MAX_SURVEYED:  # else it counts as white noise
                self.correlated[sensor] = len(mean)
                for deviation in np.tile(sensor.correlated.std, senders):
                    add(0.0, deviation, time=sensor.correlated.time)
            if sensor.survey:
                self.surveyed[sensor] = len(mean)
                for _ in range(senders * len(space.position)):
                    add(0.0, sensor.survey)
        self.parameters = {
            name: [add(0.0, *two) for two in own] for name, own in space.parameters.items()
        }
        self.mean, self.covariance = space.filtered(np.array(mean), np.diag(variance))
        self.variance, self.size = self.covariance.diagonal().copy(), len(mean)
        self.density = np.diag(drift)
        self.density[:n, :n] = model.continuous.Q
        self.fading = np.flatnonzero(np.isfinite(times))  # first-order Gauss-Markov states
        self.fading_times = np.array(times)[self.fading]

    def is_rate(self, states: frozenset[int]) -> bool:
        """Whether a value that reads these states reads only rates."""
        return bool(states) and bool(self.rates[list(states)].all())

    def sees_course(self, sensor: Sensor) -> bool:
        """Whether a sensor tells which way the rig goes in the world."""
        places = self.sees[sensor].intersection(self.space.position[:2])
        return bool(places or set(sensor.measures).intersection(WORLD_VELOCITY[:2]))

    def _read_by(self, sensor: Sensor) -> list[frozenset[int]]:
        space = self.space

        def states(name: str, row: Array) -> list[int]:
            if name not in (*SIGHTINGS, *POINT) or row.any():
                return space.reads(name, row)
            turns = name != "range" and space.heading is not None
            return [*space.position, *([space.heading or 0] if turns else [])]

        names = sensor.measures or [""] * len(sensor.C)
        return [frozenset(states(*pair)) for pair in zip(names, sensor.C, strict=True)]

    def _field(self) -> tuple[complex, float]:
        """The middle of all beacons, and how far from it they reach."""
        maps = [places for sensor, places in self.places.items() if sensor.beacons]
        if not maps:
            return 0j, 0.0
        places = np.concatenate(maps).dot([1, 1j, 0])
        return complex(places.mean()), float(np.abs(places - places.mean()).max())

    def _start(self) -> tuple[list[float], list[float]]:
        model = self.model
        assert model.start is not None
        variance = model.start.deviation**2
        unknown = np.isinf(variance)
        variance[unknown] = self.vagueness[unknown]
        # A state that no reading will ever tell of counts from where the rig starts, as odometry
        # does. That cannot be said of one that only drives others, such as a speed.
        told: Array = np.asarray(self.drives[sorted(set().union(*self.sees.values()))].any(axis=0))
        if self.space.steers and any(map(self.sees_course, model.sensors)):
            told[self.space.heading] = True
        variance[unknown & ~told & ~self.rates] = 0.0
        return model.start.mean.tolist(), variance.tolist()
