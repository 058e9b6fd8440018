"""Tells a sensor's own scatter from that of the motion."""

from __future__ import annotations

import math

from permfusion_ros.core.readings.mixture.single import Outcome
from permfusion_ros.core.rig.scatter import Scatter

_MEMORY = 40  # readings
_MOSTLY_MOTION = 0.5  # of an innovation's variance
_BACK_AND_FORTH = -0.2  # the correlation of successive innovations; noise alone gives -1/2


class OwnScatter(Scatter):
    """The innovations of wheels or a gyro are mostly the motion's, and say little of their `std`.

    Small ones bound the sensor's scatter only by the whole innovation's. Large ones are the
    sensor's only if they swing back and forth, as the motion's do not.
    """

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self._last: list[float] = []
        self._level = 1.0  # the mean square for each value
        self._square = self._steps = 0.0  # of `white`, and of its changes

    def weigh(self, outcome: Outcome) -> None:
        """Like `add`, for a reading's innovations as they would be with the stated noise."""
        white, shares, square = [], [], 0.0  # shares: the state's part of each variance
        for miss, own, stated in zip(
            outcome.residuals, outcome.predicted, outcome.noises, strict=True
        ):
            white.append(z := miss / math.sqrt(own + stated))
            shares.append(own / (own + stated))
            square += z * z
        freedom, last, self._last = len(white), self._last, white
        if shares[0] > _MOSTLY_MOTION and min(shares) > _MOSTLY_MOTION:
            # The mean squared step between successive ones is 2 (1 - their correlation) squares.
            steps = math.dist(white, last) ** 2 if last else 2 * square
            self._steps += (steps - self._steps) / _MEMORY
            self._square += (square - self._square) / _MEMORY
            self._level += (square / freedom - self._level) / _MEMORY
            if self._level < 1:
                square = min(square / max(1 - max(shares), 1e-12), freedom)
            elif self._steps < 2 * (1 - _BACK_AND_FORTH) * self._square:
                square = freedom
        self.add(square, freedom)
