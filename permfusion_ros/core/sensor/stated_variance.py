"""Whether the variance that a message states disowns its reading."""

from __future__ import annotations

import math
import statistics
from collections import deque
from collections.abc import Sequence

from permfusion_ros.core.rig.scatter import median_square
from permfusion_ros.core.rig.sensors import Input

_MUCH_WORSE = 3.0**2  # in variance: a reading fused as nine times better than it is misleads
_MEMORY = 32  # readings; odometry's variance grows more slowly than this, and disowns nothing
_UNKNOWN = 999.0  # drivers write 1e3, 9999 or 1e6 for a variance that they do not know
_CONFIRMATIONS = 9  # second differences of the readings, whose median tells their real noise


class StatedVariance:
    """Many drivers state a placeholder or a cautious constant, which the model's `std` overrules.

    So a variance much worse than the model's disowns a reading only where it is also much worse
    than its sensor usually states, or where the readings bear it out.
    """

    def __init__(self, name: str, variances: Sequence[float], source: Input | None) -> None:
        self.disowned = 0
        self._name = name
        self._own = list(variances)
        is_fix = source is not None and source.type.endswith("/NavSatFix")
        self._fields = [_Field(own, is_fix) for own in self._own]
        self._worst = (0.0, 0.0)  # the last disowned variance, and the model's beside it

    def disown(self, stated: Sequence[float] | None, values: Sequence[float] | None) -> bool:
        """Judge a reading by its variances, each 0 where none is stated.

        `values` is None where one reading is not of the same thing as the last.
        """
        disowned = False
        for number, field in enumerate(self._fields):
            variance = stated[number] if stated else 0.0
            if field.disowns(variance, values[number] if values else None):
                disowned, self._worst = True, (variance, self._own[number])
        self.disowned += disowned
        return disowned

    def sentence(self) -> str:
        """What was left out, and why."""
        stated, own = map(math.sqrt, self._worst)
        return (
            f"{self.disowned} reading(s) of {self._name} were left out, because their messages "
            f"state a deviation such as {stated:.3g}, where its `std` is {own:.3g}"
        )


class _Field:
    """One value of the readings.

    A poor satellite fix wanders smoothly, so a receiver is taken at its word and held to its best.
    Any other driver is forgiven a variance that its readings show to mean nothing.
    """

    def __init__(self, own: float, is_fix: bool) -> None:
        self._poor = _MUCH_WORSE * own
        self._is_fix = is_fix
        self._usual = math.inf
        self._harmless = 0.0
        self._borne_out = False
        self._unstated = 0  # readings with no variance
        self._values: deque[float] = deque(maxlen=2)  # of the latest run of poor ones
        self._squares: deque[float] = deque(maxlen=_CONFIRMATIONS)

    def disowns(self, variance: float, value: float | None) -> bool:
        if variance <= self._poor:
            if self._values:
                self._values.clear()
                self._squares.clear()
                self._borne_out = False
            self._unstated += not variance
            if variance:
                self._get_used_to(variance)
            return False
        noise = None if value is None else self._noise(value)
        if noise is not None and variance < _UNKNOWN:
            if noise < self._poor:
                self._borne_out = False
                self._harmless = 0.0 if self._is_fix else max(self._harmless, variance)
            elif self._borne_out or noise > variance / _MUCH_WORSE:
                self._borne_out = True
                return True
        lost = variance >= _UNKNOWN and self._unstated > _CONFIRMATIONS
        if lost or variance > _MUCH_WORSE * max(self._usual, self._harmless):
            return True
        self._get_used_to(variance)
        return False

    def _get_used_to(self, variance: float) -> None:
        if variance <= self._usual:
            self._usual = variance
        elif not self._is_fix:
            self._usual += (variance - self._usual) / _MEMORY

    def _noise(self, value: float) -> float | None:
        """The variance of the readings about a smooth motion, once there are enough of them."""
        if len(self._values) == 2:
            rough = self._values[0] - 2 * self._values[1] + value
            self._squares.append(rough * rough / 6)
        self._values.append(value)
        if len(self._squares) < _CONFIRMATIONS:
            return None
        return statistics.median(self._squares) / median_square(1)
