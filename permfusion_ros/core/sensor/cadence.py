"""Which of a sensor's stamps to believe, and which step each reading is for."""

from __future__ import annotations

from collections import Counter

from permfusion_ros.core.rig.grid import StepGrid

_SLACK = 0.75  # periods by which a reading may miss its step's time
_EARLY, _LATE = 0.3, 0.85  # the same before and after it, for a sensor that had better look back
_LONGEST_GAP = 1000  # steps without a reading; after more, the filter starts again
_NEAR_STEPS, _NEAR_TIME = 5, 1e9  # a stamp within these steps or nanoseconds is no jump
_SAME_PACE = 2.5  # times; two gaps within this of each other are one rate, with a message lost
_SMOOTHING = 8  # intervals
_SLOW = 1.05  # periods between readings; at less, jitter and the rare missed step do no harm
_CONFIRMATIONS = 3  # long intervals in a row that make a sensor slow, and not just interrupted


class Cadence:
    """Each step uses one reading: the first that is about as near to it as the rate allows."""

    def __init__(self, period: float, counts: Counter[str], looks_back: bool) -> None:
        self.grid = StepGrid(period)
        self.step = 0  # the last one that had a reading; the caller moves it
        self._counts = counts
        self._period = period * 1e9
        early, late = (_EARLY, _LATE) if looks_back else (_SLACK, _SLACK)
        self._early, self._late = early * self._period, late * self._period
        self._lean = round(max(0.0, self._period / 2 - self._early))  # of the nearest step
        self._interval = self._period  # between readings, smoothed
        self._gap = 0  # the last interval
        self._intervals = self._long = self._long_time = self._long_run = self._run_time = 0
        self.reset()

    def reset(self) -> None:
        """Believe the next stamp, whatever it is."""
        self._stamp: int | None = None  # of the last reading on the present timeline
        self._first: int | None = None  # of its first
        self._stray: int | None = None  # of the last reading, if it was not
        self._arrival: int | None = None  # of the former

    @property
    def slow_now(self) -> float | None:
        """The seconds between the latest readings, if that is more than the period."""
        long_enough = self._long_run >= _CONFIRMATIONS and self._run_time >= _NEAR_TIME
        return self._run_time / self._long_run / 1e9 if long_enough else None

    @property
    def slow_overall(self) -> float | None:
        """Likewise for most of the run. Jitter alone makes at most half of the intervals long."""
        mostly = self._long >= _CONFIRMATIONS and 3 * self._long > 2 * self._intervals
        return self._long_time / self._long / 1e9 if mostly else None

    def take(self, stamp: int, arrival: int | None) -> str:
        """Whether a stamp is next, stray, or a start for the filter.

        One that jumps is believed once the next follows it, or if its arrival bears it out.
        So is the very stamp that its timeline began with: that is a recording's next lap.
        """
        last, stray = self._stamp, self._stray
        near = max(_NEAR_STEPS * self._period, _NEAR_TIME, _SAME_PACE * self._gap)
        if last is None or (stamp == self._first and last - stamp > near):
            pass
        elif 0 <= stamp - last <= near or self._came_so(stamp - last, arrival):
            self._note(stamp - last)
        elif stray is not None and stamp - stray > near and _agree(stray - last, stamp - stray):
            self._counts["bad_stamp"] -= 1  # that was no stray, but a slow sensor's next
            self._counts["unused"] += 1
            self._note(stamp - stray)
        elif stray is None or not 0 < stamp - stray <= near or 0 < last - stamp <= self._period:
            self._stray = stamp
            self._counts["bad_stamp"] += 1
            return "stray"
        self._stamp, self._stray, self._arrival = stamp, None, arrival
        if last is not None and 0 <= stamp - last < _LONGEST_GAP * self._period:
            return "next"
        if last is not None:
            self._counts["restarts"] += 1
        self._first = stray if stray is not None and 0 < stamp - stray <= near else stamp
        self.step = self.grid.step(stamp - self._lean) - 1
        return "start"

    def place(self, stamp: int) -> tuple[int, float] | None:
        """A reading's step and the periods since that step's time; None if it is too early."""
        step = self.step + 1
        if stamp - self.grid.stamp(step) > self._late:
            step = self.grid.step(stamp - self._lean)
        offset = stamp - self.grid.stamp(step)
        if -offset > min(_SLACK * self._interval, self._early):
            return None
        return step, offset / self._period

    def _came_so(self, gap: int, arrival: int | None) -> bool:
        if arrival is None or self._arrival is None:
            return False
        return gap > 0 and abs(arrival - self._arrival - gap) <= _NEAR_TIME / 2

    def _note(self, gap: int) -> None:
        self._interval += (min(gap, 2 * self._period) - self._interval) / _SMOOTHING
        self._gap = gap
        self._intervals += 1
        if gap > _SLOW * self._period:
            self._long, self._long_time = self._long + 1, self._long_time + gap
            self._long_run, self._run_time = self._long_run + 1, self._run_time + gap
        else:
            self._long_run = self._run_time = 0


def _agree(first: int, second: int) -> bool:
    return first / _SAME_PACE <= second <= first * _SAME_PACE
