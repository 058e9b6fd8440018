"""Names what is wrong with the stamps that miss the timeline. It does not know whose they are."""

from __future__ import annotations

from permfusion_ros.core.centre.timeline_rules import OFFSET_JITTER
from permfusion_ros.core.rig.grid import LONGEST_DELAY, StepGrid, counts_from_boot

_REPEATS = 4  # steps that must miss in the same way before that is a fault, and not a slip
_MEMORY = 20  # steps without such a miss, after which the fault is gone
_STUCK_TIME = 2.0  # seconds for which one step is named; no step's packets take so long
_STUCK_STEPS = 10  # likewise, where packets have no time of arrival


class Offset:
    """Notices packets that miss the timeline by the same amount, step after step."""

    def __init__(self) -> None:
        self._steps = 0
        self._repeats = 0
        self._head = 0

    def note(self, step: int, head: int) -> None:
        """Take a packet that missed."""
        if head == self._head:
            return
        if abs(step - head - self._steps) > OFFSET_JITTER or head - self._head > _MEMORY:
            self._steps, self._repeats = step - head, 0
        else:
            # A packet that comes first in its step is measured against the step before.
            self._steps = min(self._steps, step - head)
            self._repeats += 1
        self._head = head

    def lasting(self, head: int) -> int:
        """The amount, in steps; 0 if there is none."""
        return self._steps if self._repeats >= _REPEATS and head - self._head <= _MEMORY else 0


class Stuck:
    """Notices packets that go on naming one step while time passes."""

    def __init__(self) -> None:
        self._step = self._repeats = self._first_head = self._head = 0
        self._since: float | None = None
        self._long = False

    def note(self, step: int, head: int, now: float | None) -> None:
        """Take a packet that missed."""
        if step != self._step:
            self._step, self._repeats, self._first_head, self._since = step, 0, head, now
        self._repeats += 1
        self._head = head
        waited = now is not None and self._since is not None and now - self._since >= _STUCK_TIME
        self._long = waited or head - self._first_head >= _STUCK_STEPS

    @property
    def suspected(self) -> bool:
        """Whether the step has stood still for longer than an offset's would."""
        return self._head - self._first_head > OFFSET_JITTER

    def lasting(self, head: int) -> int:
        """The step; 0 if there is none."""
        stuck = self._long and self._repeats > 2 * _REPEATS and head - self._head <= _MEMORY
        return self._step if stuck else 0


def faults(grid: StepGrid, head: int, offset: int, stuck: int, clock: int | None) -> dict[str, str]:
    """Sentences by a stable key, given `Offset.lasting` and `Stuck.lasting`."""
    found = {}
    own, other = grid.stamp(head), grid.stamp(head + offset)
    if counts_from_boot(min(own, other), max(own, other, clock or 0)):
        whose = "some sender's" if offset else "the packets'"
        found["boot"] = (
            f"{whose} stamps count from boot or in simulated time ({min(own, other) / 1e9:.0f} s), "
            "and not from 1970; stamp in ROS time, or set use_sim_time everywhere"
        )
    if stuck:
        found["stuck_stamp"] = (
            f"some sender's stamp is stuck at {grid.stamp(stuck) / 1e9:.3f} s while its packets "
            "keep coming; stamp each with its step's time"
        )
    if offset:
        found["offset"] = (
            f"a sensor's clock is offset by {offset} steps ({(other - own) / 1e9:+.3g} s), so "
            f"some sender's stamps are {offset:+} steps off: check its clock"
        )
        if 0 < own - other <= LONGEST_DELAY:
            found["offset"] += (
                f"; if that is right, it has a delay of {(own - other) / 1e9:.2g} s, and "
                "the timeout must be longer"
            )
    return found
