"""What simulated time it was when a message came, for a node that takes it later."""

from __future__ import annotations

from bisect import bisect_right
from itertools import pairwise
from operator import itemgetter

_STALL = 500_000_000  # nanoseconds with no note, which show that the node stood still


class ClockHistory:
    """Pairs of the system's time and ROS time, in nanoseconds. A running node notes them often."""

    def __init__(self) -> None:
        self._notes: list[tuple[int, int]] = []

    @property
    def went_back(self) -> bool:
        """Whether ROS time did, between two notes."""
        return any(later[1] < earlier[1] for earlier, later in pairwise(self._notes))

    def note(self, system: int, ros: int) -> None:
        """The two clocks as they are now."""
        self._notes.append((system, ros))

    def keep_last(self) -> None:
        """Nothing that came before the last note will be asked about."""
        del self._notes[:-1]

    def at(self, system: int) -> int:
        """The last /clock before this time. Those that were missed in a stall are made up."""
        index = max(bisect_right(self._notes, system, key=itemgetter(0)) - 1, 0)
        (began, before), (ended, after) = (self._notes[index : index + 2] * 2)[:2]
        if ended - began > _STALL and 0 < before < after and system > began:
            return before + (after - before) * (system - began) // (ended - began)
        return before
