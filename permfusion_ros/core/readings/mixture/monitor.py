"""Tests whether a sender's innovations are still white, as they are while all is sound.

It decides nothing about faults. It only says when they are worth the cost of weighing.
"""

from __future__ import annotations

import math

from permfusion_ros.core.readings.mixture.single import Outcome

FALSE_ALARM = 1e-6  # of each test, at a reading
_DEVIATIONS = 4.9  # which a normal variable exceeds so seldom
_FAST, _SLOW = 1 / 8, 1 / 50  # the weights of a new innovation in the moving averages
_FAST_LIMIT, _SLOW_LIMIT = (_DEVIATIONS * math.sqrt(each / (2 - each)) for each in (_FAST, _SLOW))
_SQUARE_LIMIT = 2.0  # of the slow mean of squares, which a deviation of 1.4 would give


class Monitor:
    """One value's moving averages: of its normalised innovation, its square, and its lag."""

    __slots__ = ("_count", "_fast", "_lagged", "_last", "_slow", "_square", "_tests_lag")

    def __init__(self, tests_lag: bool) -> None:
        self._tests_lag = tests_lag
        self._fast = self._slow = self._square = self._lagged = self._last = self._count = 0.0

    def is_alarming(self, z: float, drifts: bool) -> bool:
        """Take an innovation. Those of a sender that `drifts` are expected to be correlated."""
        self._fast = fast = self._fast + (z - self._fast) * _FAST
        self._slow = slow = self._slow + (z - self._slow) * _SLOW
        self._square = square = self._square + (z * z - self._square) * _SLOW
        if self._tests_lag:
            self._lagged += (z * self._last - self._lagged) * _SLOW
            self._last, self._count = z, min(self._count + 1, 2 / _SLOW)
            limit = math.tanh(_DEVIATIONS / math.sqrt(self._count))
            if self._lagged > limit * square and not drifts:
                return True
        return abs(fast) > _FAST_LIMIT or abs(slow) > _SLOW_LIMIT or square > _SQUARE_LIMIT


def is_alarming(monitors: list[Monitor | None], outcome: Outcome, drifts: bool) -> bool:
    """Let each value's monitor take its innovation."""
    alarming = False
    for monitor, miss, variance in zip(monitors, outcome.residuals, outcome.variances, strict=True):
        if monitor is not None:
            z = miss / math.sqrt(variance)
            if abs(z) > _DEVIATIONS:
                z, alarming = math.copysign(_DEVIATIONS, z), True
            alarming |= monitor.is_alarming(z, drifts)
    return alarming
