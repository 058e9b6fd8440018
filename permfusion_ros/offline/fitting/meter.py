"""One progress bar for a fit, whose number of runs is not known beforehand."""

from __future__ import annotations

import math

from permfusion_ros.offline.arrivals import Progress


class Meter:
    """It nears its end as the runs pass the number that is expected."""

    def __init__(self, progress: Progress, expected: int) -> None:
        self._bar = iter(progress(range(100), 100, "% fitted"))
        self._expected = expected
        self._shown = self._done = 0

    def tick(self) -> None:
        """One more run has been made."""
        self._done += 1
        while self._shown < 100 * math.tanh(self._done / self._expected):
            next(self._bar, None)
            self._shown += 1

    def close(self) -> None:
        """Remove the bar."""
        for _ in self._bar:
            pass
