"""Tests whether a sender's innovations are still white, as they are while all is sound.

It decides nothing about faults. It only says when they are worth the cost of weighing.
"""

from __future__ import annotations

import math

FALSE_ALARM = 1e-6  # of each test, at a reading
_DEVIATIONS = 4.9  # which a normal variable exceeds so seldom
_FAST, _SLOW = 1 / 8, 1 / 50  # the weights of a new innovation in the moving averages
_FAST_LIMIT, _SLOW_LIMIT = (_DEVIATIONS * math.sqrt(each / (2 - each)) for each in (_FAST, _SLOW))
_SQUARE_LIMIT = 2.0  # of the slow mean of squares, which a deviation of 1.4 would give
_MARGIN, _RELAPSE = 1.5, 1e-3  # over what has proved harmless; and its decay at each reading


class Monitor:
    """One value's moving averages: of its normalised innovation, its square, and its lag."""

    __slots__ = ("_count", "_fast", "_lagged", "_last", "_slow", "_square", "_tests_lag", "_usual")

    def __init__(self, tests_lag: bool) -> None:
        self._tests_lag = tests_lag
        self._fast = self._slow = self._square = self._lagged = self._last = self._count = 0.0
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
        if self._tests_lag and square:
            self._lagged += (z * self._last - self._lagged) * _SLOW
            self._last, self._count = z, min(self._count + 1, 2 / _SLOW)
            limit = math.tanh(_DEVIATIONS / math.sqrt(self._count))
            level = max(level, self._lagged / square / limit)
        usual = self._usual
        if cleared and level * _MARGIN > usual:
            self._usual = level * _MARGIN
        elif usual > 1:
            self._usual -= (usual - 1) * _RELAPSE
        return level > usual
