"""Tells a sensor's own scatter from that of the motion."""

from __future__ import annotations

from operator import mul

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
        self._square = self._product = 0.0  # of `white`, and of successive ones

    def weigh(self, square: float, white: list[float], shares: list[float]) -> None:
        """Like `add`, with the whitened innovation and the state's part of each one's variance."""
        freedom, share, last, self._last = len(white), min(shares), self._last, white
        if share > _MOSTLY_MOTION:
            product, own = sum(map(mul, white, last)), sum(map(mul, white, white))
            self._product += (product - self._product) / _MEMORY
            self._square += (own - self._square) / _MEMORY
            self._level += (square / freedom - self._level) / _MEMORY
            if self._level < 1:
                square = min(square / max(1 - max(shares), 1e-12), freedom)
            elif self._product > _BACK_AND_FORTH * self._square:
                square = freedom
        self.add(square, freedom)
