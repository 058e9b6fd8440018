"""Which of its beacons a simulated sensor can see, and where it sees clutter."""

from __future__ import annotations

import cmath
import math
import statistics

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.rig.sensors import INDEX, MAX_DETECTIONS, NOBODY, Beacon, Sensor

_USUAL_COUNT = 15  # beacons in view, where no reach is given
_SAMPLES = 200  # of the map's beacons, around which its density is taken
_LEAST_REACH = 10.0  # metres, for a few beacons that stand close together


class FieldOfView:
    """A disc about the robot. With no `reach`, a sensor of a few beacons sees them all."""

    def __init__(self, model: Model, sensor: Sensor, reach: float | None) -> None:
        self._sensor = sensor
        self._axes = [model.states.index(axis) for axis in "xy"]
        beacons = sensor.beacons
        samples = [each[1:3] for each in beacons[:: 1 + len(beacons) // _SAMPLES]]
        farthest = [
            math.dist(place, beacons[sensor.nearest(*place, _USUAL_COUNT + 1)[-1]][1:3])
            for place in samples
        ]
        is_indexed = sensor.input is not None and sensor.input.id == INDEX
        if reach is None and (len(beacons) <= _USUAL_COUNT or is_indexed):
            self._reach, self._radius = math.inf, max(*farthest, _LEAST_REACH)
        else:
            self._reach = self._radius = reach or statistics.median(farthest) or _LEAST_REACH
        counts = [len(sensor.nearest(*place, MAX_DETECTIONS, self._reach)) for place in samples]
        # A disc about a beacon holds one more than a disc about any other place.
        self.usual_count = max(statistics.fmean(counts) - math.isfinite(self._reach), 1.0)

    def beacons(self, state: Array) -> list[int]:
        """The numbers of those in view."""
        x, y = state[self._axes].tolist()
        return self._sensor.nearest(x, y, MAX_DETECTIONS, self._reach)

    def anywhere(self, state: Array, random: np.random.Generator) -> Beacon:
        """Something in view that the map does not have, as high as one of its beacons."""
        way = cmath.rect(self._radius * math.sqrt(random.random()), math.tau * random.random())
        x, y = state[self._axes].tolist()
        height = self._sensor.beacons[random.integers(len(self._sensor.beacons))].height
        return Beacon(NOBODY, x + way.real, y + way.imag, height)
