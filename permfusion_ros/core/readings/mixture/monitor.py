"""Tests whether a sender's innovations are still white, as they are while all is sound.

It decides nothing about faults. It only says when they are worth the cost of weighing.
"""

from __future__ import annotations

import math

FALSE_ALARM = 1e-6  # of each test, at a reading
_DEVIATIONS = 4.9  # which a normal variable exceeds so seldom
_FAST, _SLOW, _POOLED = (
    1 / 8,
    1 / 50,
    1 / 100,
)  # the weights of a new innovation in the moving averages
_FAST_LIMIT, _SLOW_LIMIT = (_DEVIATIONS * math.sqrt(each / (2 - each)) for each in (_FAST, _SLOW))
_SQUARE_LIMIT = 2.0  # of the slow mean of squares, which a deviation of 1.4 would give
_SLIGHT = 0.25  # a serial correlation that leaves the variance of a mean within a factor of two
_MARGIN, _RELAPSE = 1.5, 1e-3  # over what has proved harmless; and its decay at each reading


class SerialCorrelation:
    """That of successive normalised innovations, pooled over a feed's senders and values."""

    __slots__ = ("_count", "_lagged", "_slight", "_square")

    def __init__(self, of_sightings: bool) -> None:
        self._slight = _SLIGHT * of_sightings  # a pose's is the first sign of a slow error
        self._lagged, self._square, self._count = 0.0, 1e-300, 1.0

    @property
    def odds(self) -> float:
        """Rough odds that it matters: none up to two deviations, then as their square."""
        deviations = max(self._excess(), 0.0) * math.sqrt(self._count)
        return max(deviations**2 / 4 - 1, 0.0)

    def level(self, z: float, last: float) -> float:
        """Take an innovation and its sender's last. Gives the correlation over its limit."""
        self._lagged += (z * last - self._lagged) * _POOLED
        self._square += ((z * z + last * last) / 2 + 1e-300 - self._square) * _POOLED
        self._count += 1 - self._count * _POOLED / 2
        return self._excess() / math.tanh(_DEVIATIONS / math.sqrt(self._count))

    def _excess(self) -> float:
        return (self._lagged / self._square - self._slight) / (1 - self._slight)


class Monitor:
    """One value's moving averages of its normalised innovation, and of the square of that."""

    __slots__ = ("_correlation", "_fast", "_last", "_slow", "_square", "_usual")

    def __init__(self, correlation: SerialCorrelation | None) -> None:
        self._correlation = correlation
        self._fast = self._slow = self._square = self._last = 0.0
        self._usual = 1.0  # the factor on the limits

    def is_alarming(self, z: float, cleared: bool) -> bool:
        """Take an innovation. `cleared` says that the fault modes were weighed, and none holds.

        Real innovations are never quite white. What has been cleared is no alarm the next time.
        """
        z = z if abs(z) < _DEVIATIONS else math.copysign(_DEVIATIONS, z)
        self._fast = fast = self._fast + (z - self._fast) * _FAST
        self._slow = slow = self._slow + (z - self._slow) * _SLOW
        self._square = square = self._square + (z * z - self._square) * _SLOW
        level = max(abs(fast) / _FAST_LIMIT, abs(slow) / _SLOW_LIMIT, square / _SQUARE_LIMIT)
        if self._correlation:
            level, self._last = max(level, self._correlation.level(z, self._last)), z
        usual = self._usual
        if cleared and level * _MARGIN > usual:
            self._usual = level * _MARGIN
        elif usual > 1:
            self._usual -= (usual - 1) * _RELAPSE
        return level > usual
