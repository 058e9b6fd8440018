"""One progress bar for a fit, whose number of steps is not known beforehand."""

from __future__ import annotations

import math

from permfusion_ros.offline.arrivals import Progress


class Meter:
    """Each stage has a share of the bar, and nears its end as its readings are filtered."""

    def __init__(self, progress: Progress) -> None:
        self._bar = iter(progress(range(100), 100, "% fitted"))
        self._shown = self._start = self._end = self._done = 0
        self._expected = 1

    def stage(self, end: int, expected: int) -> None:
        """The next stage ends at `end` percent, after about so many readings."""
        self._start, self._end = self._shown, end
        self._done, self._expected = 0, max(expected, 1)

    def tick(self, readings: int) -> None:
        """So many more have been filtered."""
        self._done += readings
        share = math.tanh(self._done / self._expected)
        while self._shown < self._start + share * (self._end - self._start):
            next(self._bar, None)
            self._shown += 1

    def close(self) -> None:
        """Remove the bar."""
        for _ in self._bar:
            pass
