"""The true state at a step's time, from a truth that has times of its own."""

from __future__ import annotations

import math
from bisect import bisect_left, insort
from collections.abc import Callable

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.grid import StepGrid
from permfusion_ros.core.rig.model import Model

_KEPT = 8192  # samples: eight seconds of the fastest motion capture
_SAME_TIME = 1e-3  # of a period: a stamp that is this near to a step's was rounded
_LONGEST_BRIDGE = 0.3  # seconds over which a robot's path is near enough to a straight line
_BRIDGED_PERIODS = 2.5  # or this, for a rig that is slower still


class TruthTrack:
    """Holds the latest samples, which may come in any order. NaN marks a state that one lacks."""

    def __init__(self, model: Model) -> None:
        self._angles = model.angles
        self._grid = StepGrid(model.period)
        self._period = model.period * 1e9
        self._bridge = max(_LONGEST_BRIDGE * 1e9, _BRIDGED_PERIODS * self._period)
        self._samples: dict[int, Array] = {}  # by stamp, in order of arrival
        self._stamps: list[int] = []  # sorted
        self._passed: int | None = None

    def add(self, stamp: int, values: Array) -> None:
        """Take a sample, in place of any other with its stamp."""
        step = self._grid.stamp(self._grid.step(stamp))
        stamp = step if abs(stamp - step) <= _SAME_TIME * self._period else stamp
        if self._samples.pop(stamp, None) is None:
            insort(self._stamps, stamp)
        self._samples[stamp] = values
        if len(self._samples) > _KEPT:
            oldest = next(iter(self._samples))
            del self._samples[oldest], self._stamps[bisect_left(self._stamps, oldest)]

    def covers(self, stamp: int) -> bool:
        """Whether the truth has come that far, so that a step need not wait for more."""
        after = bisect_left(self._stamps, stamp)
        return after < len(self._stamps) and self._stamps[after] - stamp <= self._bridge

    def at(self, stamp: int, pace: Callable[[], Array | None] = lambda: None) -> Array | None:
        """The truth at a step's time, or None in a gap. An angle may be a little beyond ±π.

        Samples that are too far apart to join are each moved to their nearest step, at the
        estimate's own `pace` in a nanosecond.
        """
        if stamp in self._samples:
            return self._samples[stamp]
        place = bisect_left(self._stamps, stamp)
        around = self._stamps[max(place - 1, 0) : place + 1]
        if len(around) == 2 and self._may_join(*around):
            first, last = (self._samples[each] for each in around)
            share = (stamp - around[0]) / (around[1] - around[0])
            change = last - first
            for angle in self._angles:
                change[angle] = math.remainder(change.item(angle), math.tau)
            return first + share * change
        nearest = min(around, key=lambda each: abs(each - stamp), default=None)
        if nearest is None or self._grid.stamp(self._grid.step(nearest)) != stamp:
            return None
        rate = pace()
        return None if rate is None else self._samples[nearest] + rate * (stamp - nearest)

    def pass_by(self, stamp: int) -> None:
        """Forget what lies between the last step and this, so that a loop finds none of it."""
        end = bisect_left(self._stamps, stamp - self._bridge)
        start = 0 if self._passed is None else bisect_left(self._stamps, self._passed)
        for each in self._stamps[start:end]:
            del self._samples[each]
        del self._stamps[start:end]
        self._passed = stamp - round(self._bridge)

    def _may_join(self, first: int, last: int) -> bool:
        """A truth that keeps to the steps has nothing to say of those that it leaves out."""
        on_steps = all(self._grid.stamp(self._grid.step(each)) == each for each in (first, last))
        return last - first <= self._bridge and not on_steps
