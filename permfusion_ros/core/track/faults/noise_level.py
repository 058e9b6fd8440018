"""How noisy a rig's sound sensors really are, and how often their packets are wild."""

from __future__ import annotations

import math

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.track.faults.hypotheses import Hypotheses

_RARE = 1e-3  # the chance of a wild packet, in a rig that has shown none
_OFTEN = 0.1  # and the most that is taken for usual
_PACKETS = 100  # of a sensor, over which that is measured
_SUSPECT = 0.1  # the spell from which a sensor no longer speaks for the rig
_PACE = 0.03  # of the level's logarithm, for each packet
_MOST_SQUARE = 4.0  # that one packet counts for
_SLACK = 1.3  # the level that chance gives where the model fits


class NoiseLevel:
    """`level` multiplies all of the model noise; `outlier_rate` is a chance for each packet."""

    def __init__(self, sensors: int) -> None:
        self.level, self.outlier_rate = 1.0, _RARE
        self._log_level = 0.0
        self._rates = np.zeros(sensors)
        self.unheard = np.zeros(sensors)  # the steps since each sensor's last packet, on average

    def learn(self, hypotheses: Hypotheses, weights: Array, biased: Array) -> None:
        """Take a step's hypotheses, their weights, and a mask of the sensor biased in each.

        What one sensor does is no habit of the rig.
        """
        heard = hypotheses.places >= 0
        presence = weights @ heard
        self.unheard *= 1 - presence
        self._rates += (weights @ hypotheses.wild - presence * self._rates) / _PACKETS
        self.outlier_rate = min(_RARE + float(np.sort(self._rates)[-2]), _OFTEN)

        spells = weights @ hypotheses.spells
        excess = weights @ ((np.minimum(hypotheses.squares, _MOST_SQUARE) - 1) * (heard & ~biased))
        excess[spells.argmax()] *= spells.max() < _SUSPECT
        self._log_level = max(self._log_level + _PACE * float(excess.sum()), 0.0)
        self.level = max(1.0, math.exp(self._log_level) / _SLACK)
