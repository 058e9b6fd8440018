"""A simulated rig's errors that last: those of `correlated`, and of a `survey`."""

from __future__ import annotations

import math

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.sensors import NOBODY, Beacon, Sender


class LastingErrors:
    """Each is drawn when it is first needed, so a map's size costs nothing."""

    def __init__(self, random: np.random.Generator) -> None:
        self._random = random
        self._errors: dict[str, tuple[int, Array]] = {}  # by sender, with their stamp
        self.places: dict[Beacon, Beacon] = {}  # the true one, by the stated

    def of(self, sender: Sender, stamp: int) -> Array:
        """A sender's Gauss-Markov error, at a stamp that is not before the last."""
        assert sender.sensor.correlated
        std, time = sender.sensor.correlated
        error: Array = std * self._random.standard_normal(len(std))
        if last := self._errors.get(sender.name):
            kept = math.exp((last[0] - stamp) / 1e9 / time)
            error = kept * last[1] + math.sqrt(1 - kept**2) * error
        self._errors[sender.name] = stamp, error
        return error

    def true_place(self, sender: Sender) -> Beacon | None:
        """Its beacon, moved in the plane as far as the `survey` allows."""
        beacon, survey = sender.beacon, sender.sensor.survey
        if beacon is None or not survey or sender.name == NOBODY:
            return beacon
        if beacon not in self.places:
            x, y = self._random.normal(beacon[1:3], survey).tolist()
            self.places[beacon] = beacon._replace(x=x, y=y)
        return self.places[beacon]
