"""Tells a driver that repeats its last reading from a sensor that has nothing new to say."""

from __future__ import annotations

import math

_CHANCE = 1e-6  # that a live sensor repeats itself so often, before it is taken to be frozen
_SELDOM = 0.1  # a sensor that repeats itself more often than this may do so at length


class Freeze:
    """Quantised and noiseless sensors repeat themselves, and so do wheels at rest.

    So repeats count only where they are rare for this sensor, and the caller finds them
    `unexpected`. The sensor is then `frozen` until its reading changes.
    """

    def __init__(self, at_rest: list[float]) -> None:
        self.repeats = 0  # of the latest reading
        self.frozen = False
        self.unexpected: bool | None = None  # None until the caller has judged this run
        self._at_rest = at_rest  # the reading of a message of zeros
        self._last: list[float] = []
        self._stamp = self._readings = 0
        self._equal = [0] * len(at_rest)  # how often each value was the one before it

    def note(self, stamp: int, values: list[float]) -> None:
        """Take every valid reading. A copy of a message, stamp and all, is no repeat."""
        if stamp == self._stamp and values == self._last:
            return
        self._stamp = stamp
        if values == self._last:
            self.repeats += 1
            return
        harmless = 0 if self.frozen else self.repeats
        self._readings += 1 + harmless
        for field, (value, last) in enumerate(zip(values, self._last, strict=False)):
            self._equal[field] += harmless + (value == last)
        self._last, self.repeats, self.frozen, self.unexpected = values, 0, False, None

    def test(self, refuted: bool) -> bool:
        """Whether the latest reading, a repeat, is frozen."""
        if self.unexpected and not self.frozen and self._last != self._at_rest:
            chance = math.prod((equal + 1) / (self._readings + 2) for equal in self._equal)
            self.frozen = chance < _SELDOM and (refuted or chance**self.repeats < _CHANCE)
        return self.frozen
