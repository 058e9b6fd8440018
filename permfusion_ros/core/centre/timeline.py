"""Which stamps to believe: one odd stamp is dropped, but a whole stream that jumps is followed."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

from permfusion_ros.core.centre import timeline_rules as rules
from permfusion_ros.core.centre.packet import Packet
from permfusion_ros.core.centre.timeline_rules import FAR, Candidate, Current
from permfusion_ros.core.centre.timeline_watch import Offset, Stuck, faults
from permfusion_ros.core.counts import Counts
from permfusion_ros.core.rig.grid import StepGrid

_MOST_CANDIDATES = 4  # bounds the work that a flood of stray stamps can cause
_LEAST_PATIENCE = 1.0  # seconds for which a packet is held, however short the timeout
_PATIENCE = 2  # timeouts; a held packet must outlast the wait for its own step
_MOST_LEAD = 3  # complete sets; a candidate's past must not outweigh what comes now


class Accepted(NamedTuple):
    """Packets to assemble now, and whether time starts again before them."""

    packets: list[Packet]
    restart: bool = False


class Timeline:
    """Follows the stamps of most packets.

    A packet whose step is closed, or more than `window` steps ahead, is held. If the stream goes
    on as before, it is dropped. If the stream goes on from there, it is released, so a gap or a
    loop costs no packet. `size` is the number of estimates in a complete set.
    `timeline_rules` says when a stream has gone on for long enough.
    """

    def __init__(
        self, size: int, window: int, timeout: float, counts: Counts, grid: StepGrid | None = None
    ) -> None:
        self.clock: int | None = None  # the node's time in nanoseconds, if the caller knows it
        self._grid = grid
        self._found: dict[str, str] = {}
        self._size = size
        self._window = window
        self._timeout = timeout
        self._patience = max(_LEAST_PATIENCE, _PATIENCE * timeout)
        self._crowd = 2 * size + 8  # packets held for one step: all sent twice, and some clutter
        self._dropped = counts.dropped
        self._candidates: list[Candidate] = []
        self.reset()

    def reset(self) -> None:
        """Forget the timeline."""
        for candidate in self._candidates:
            self._dropped["reset"] += len(candidate.held)
        self._candidates = []
        self.head: int | None = None  # the newest step believed
        self.closed = 0  # steps up to this one take no more packets; the assembler moves it
        self._heard: float | None = None
        self._catching_up = False
        self._offset, self._stuck = Offset(), Stuck()

    @property
    def clock_offset(self) -> int:
        """By about how many steps some sender's stamps keep differing from the rest; else 0."""
        return 0 if self.head is None else self._offset.lasting(self.head)

    @property
    def deadline(self) -> float | None:
        """When `poll` next has something to decide."""
        times = []
        for candidate in self._candidates:
            if candidate.held and candidate.heard is not None:
                wait = self._timeout if self._stands_if_quiet(candidate) else self._patience
                times.append(candidate.heard + wait)
        return min(times, default=None)

    def alerts(self) -> dict[str, str]:
        """What is wrong with the stamps now."""
        if self.head is None or self._grid is None:
            return {}
        offset = 0 if self._stuck.suspected else self.clock_offset
        return faults(self._grid, self.head, offset, self._stuck.lasting(self.head), self.clock)

    def findings(self) -> dict[str, str]:
        """What was wrong with them at any time."""
        return self._found | self.alerts()

    def offer(self, packet: Packet, now: float | None) -> Accepted:
        """Judge a packet that has just arrived."""
        step, head = packet.step, self.head
        if head is not None and step <= head + self._window:
            if step > self.closed:
                self._catching_up = False
                self._confirm(max(head, step), now)
                return Accepted([packet])
            if self._catching_up and step >= head - self._window:
                self._confirm(max(head, step), now)
                self._drop([packet])
                return Accepted([])
        if head is not None and step > 0:
            self._offset.note(step, head)
            self._stuck.note(step, head, now)
            self._found |= self.alerts()
        candidate = self._hold(packet, now)
        return self._adopt(candidate, now) if self._wins(candidate, now) else Accepted([])

    def poll(self, now: float | None) -> Accepted | None:
        """Decide on held packets that nothing has followed. A `now` of None is the end of input."""
        for candidate in self._candidates:
            candidate.heard = rewound(candidate.heard, now)
        for candidate in sorted(
            self._candidates, key=lambda r: (-len(r.held), self._distance(r.step))
        ):
            if self._stands_if_quiet(candidate) and is_over(candidate.heard, self._timeout, now):
                return self._adopt(candidate, now)
            if is_over(candidate.heard, self._patience, now):
                self._release(candidate)
        return None

    def _confirm(self, head: int, now: float | None) -> None:
        self.head, self._heard = head, now
        if self._candidates:
            for candidate in self._candidates:
                candidate.alternations += bool(candidate.held)
                distances = self._distance(head), self._distance(candidate.step)
                candidate.lead -= rules.home_vote(self._size, *distances)
                self._release(candidate)
            self._candidates = [candidate for candidate in self._candidates if candidate.lead > 0]

    def _hold(self, packet: Packet, now: float | None) -> Candidate:
        step = packet.step
        for candidate in self._candidates:
            same_side = self.head is None or (step > self.head) == (candidate.step > self.head)
            if same_side and abs(step - candidate.step) <= FAR:
                break
        else:
            if len(self._candidates) == _MOST_CANDIDATES:
                weakest = min(self._candidates, key=lambda candidate: candidate.lead)
                self._release(weakest)
                self._candidates = [
                    candidate for candidate in self._candidates if candidate is not weakest
                ]
            candidate = Candidate(step)
            self._candidates.append(candidate)
        candidate.step, candidate.heard = step, now
        if candidate.sizes[step] >= self._crowd or len(candidate.sizes) > rules.LONGEST_HOLD:
            self._drop([packet])
            return candidate
        candidate.held.append(packet)
        candidate.sizes[step] += 1
        candidate.lead = min(candidate.lead + 1, _MOST_LEAD * self._size)
        return candidate

    def _wins(self, candidate: Candidate, now: float | None) -> bool:
        if self.head is None:
            distance = self._distance(candidate.step)
            nearer = [
                r for r in self._candidates if rules.is_nearer(self._distance(r.step), distance)
            ]
            return rules.starts(candidate, self._size, nearer)
        silent = is_over(self._heard, self._timeout, now)
        return rules.takes_over(candidate, self._current(self.head), silent, timed=now is not None)

    def _stands_if_quiet(self, candidate: Candidate) -> bool:
        if self.head is None:
            return candidate.stamped > 0
        return rules.stands_if_quiet(candidate, self._current(self.head))

    def _distance(self, step: int) -> int:
        """How many steps lie between this one and the clock; 0 for all where that is unknown."""
        if self.clock is None or self._grid is None:
            return 0
        return abs(step - self._grid.step(self.clock))

    def _current(self, head: int) -> Current:
        return Current(self._size, head, self.clock_offset)

    def _adopt(self, candidate: Candidate, now: float | None) -> Accepted:
        packets = candidate.held
        for other in self._candidates:
            if other is not candidate:
                self._release(other)
        self._candidates = []
        self._offset, self._stuck = Offset(), Stuck()

        head = rules.newest_step(candidate, self._window)
        jumped = self.head is not None and not 0 < head - self.head <= FAR
        self._catching_up = jumped and rules.is_worth_waiting_for(candidate, self.closed - head)
        restart = jumped and not self._catching_up
        if restart or self.head is None:
            self.closed = rules.last_closed_step(candidate, self._size, self._window)
        self.head, self._heard = head, now
        self._drop([packet for packet in packets if packet.step <= self.closed])
        for packet in packets:
            if packet.step > max(head, self.closed):
                self._hold(packet, now)
        kept = [packet for packet in packets if self.closed < packet.step <= head]
        return Accepted(sorted(kept, key=lambda packet: packet.step), restart)

    def _release(self, candidate: Candidate) -> None:
        self._drop(candidate.held)
        candidate.held, candidate.sizes = [], Counter()

    def _drop(self, packets: list[Packet]) -> None:
        for packet in packets:
            late = packet.step <= self.closed
            self._dropped["zero_stamp" if packet.step <= 0 else "late" if late else "future"] += 1


def rewound(since: float | None, now: float | None) -> float | None:
    """A wait begins again if the clock goes back: a lap's first packets may come just before."""
    return since if since is None or now is None else min(since, now)


def is_over(since: float | None, wait: float, now: float | None) -> bool:
    """Whether a wait has ended, also if the clock has jumped back. `now` None ends every wait."""
    return now is None or (since is not None and not since - wait < now < since + wait)
