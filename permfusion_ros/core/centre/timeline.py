"""Which stamps to believe: one odd stamp is dropped, but a whole stream that jumps is followed."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from permfusion_ros.core.centre.packet import Packet
from permfusion_ros.core.counts import Counts

FAR = 1000  # steps; stamps further apart than this are unrelated
_SHORT_GAP = 20  # steps; heavy loss leaves such gaps before a lone packet
_MOST_RIVALS = 4
_LONGEST_HOLD = 64  # steps


class Verdict(NamedTuple):
    """Packets to assemble now, and whether time starts again before them."""

    packets: list[Packet]
    restart: bool = False


@dataclass
class _Rival:
    """Stamps that agree with one another, but not with the timeline."""

    step: int  # of its latest packet
    heard: float | None = None
    held: list[Packet] = field(default_factory=list)  # since the timeline's last packet
    sizes: Counter[int] = field(default_factory=Counter)  # of `held`, by step
    lead: float = 0.0  # its packets less the timeline's
    contests: int = 0  # how often the timeline spoke in between


class Timeline:
    """Follows the stamps of most packets.

    A packet whose step is closed, or more than `window` steps ahead, is held. If the stream goes
    on as before, it is dropped. If the stream goes on from there, it is released, so a gap or a
    loop costs no packet. `size` is the number of estimates in a complete set.
    """

    def __init__(self, size: int, window: int, timeout: float, counts: Counts) -> None:
        self._size = size
        self._window = window
        self._timeout = timeout
        self._patience = max(1.0, 2 * timeout)  # seconds for which a packet is held
        self._dropped = counts.dropped
        self._rivals: list[_Rival] = []
        self.reset()

    def reset(self) -> None:
        """Forget the timeline."""
        for rival in self._rivals:
            self._dropped["reset"] += len(rival.held)
        self._rivals = []
        self.head: int | None = None  # the newest step believed
        self.closed = 0  # steps up to this one take no more packets; the assembler moves it
        self._heard: float | None = None
        self._catching_up = False
        self._offset = _Offset()

    @property
    def clock_offset(self) -> int:
        """By about how many steps some sender's stamps keep differing from the rest; else 0."""
        return 0 if self.head is None else self._offset.lasting(self.head)

    @property
    def deadline(self) -> float | None:
        """When `poll` next has something to decide."""
        times = []
        for rival in self._rivals:
            if rival.held and rival.heard is not None:
                wait = self._timeout if self._stands_if_quiet(rival) else self._patience
                times.append(rival.heard + wait)
        return min(times, default=None)

    def offer(self, packet: Packet, now: float | None) -> Verdict:
        """Judge a packet that has just arrived."""
        step, head = packet.step, self.head
        if head is not None and step <= head + self._window:
            if step > self.closed:
                self._catching_up = False
                self._confirm(max(head, step), now)
                return Verdict([packet])
            if self._catching_up and step >= head - self._window:
                self._confirm(max(head, step), now)
                self._drop([packet])
                return Verdict([])
        if head is not None and step > 0:
            self._offset.note(step, head)
        rival = self._hold(packet, now)
        return self._adopt(rival, now) if self._wins(rival, now) else Verdict([])

    def poll(self, now: float | None) -> Verdict | None:
        """Decide on held packets that nothing has followed. A `now` of None is the end of input."""
        for rival in sorted(self._rivals, key=lambda rival: -len(rival.held)):
            if self._stands_if_quiet(rival) and is_over(rival.heard, self._timeout, now):
                return self._adopt(rival, now)
            if is_over(rival.heard, self._patience, now):
                self._release(rival)
        return None

    def _confirm(self, head: int, now: float | None) -> None:
        self.head, self._heard = head, now
        if self._rivals:
            for rival in self._rivals:
                rival.contests += bool(rival.held)
                rival.lead -= 1.25  # a tie goes to the timeline
                self._release(rival)
            self._rivals = [rival for rival in self._rivals if rival.lead > 0]

    def _hold(self, packet: Packet, now: float | None) -> _Rival:
        step = packet.step
        for rival in self._rivals:
            same_side = self.head is None or (step > self.head) == (rival.step > self.head)
            if same_side and abs(step - rival.step) <= FAR:
                break
        else:
            if len(self._rivals) == _MOST_RIVALS:
                weakest = min(self._rivals, key=lambda rival: rival.lead)
                self._release(weakest)
                self._rivals = [rival for rival in self._rivals if rival is not weakest]
            rival = _Rival(step)
            self._rivals.append(rival)
        rival.step, rival.heard = step, now
        if rival.sizes[step] >= 2 * self._size + 8 or len(rival.sizes) > _LONGEST_HOLD:
            self._drop([packet])
            return rival
        rival.held.append(packet)
        rival.sizes[step] += 1
        rival.lead = min(rival.lead + 1, 3 * self._size)
        return rival

    def _wins(self, rival: _Rival, now: float | None) -> bool:
        steps, complete = len(rival.sizes), rival.sizes[rival.step] >= self._size
        if self.head is None:
            stamped = len(rival.held) - rival.sizes[0]
            return stamped >= min(2, self._size) or (complete and self._size > 1)
        if rival.contests >= 5 and rival.lead >= 2 * self._size and self.clock_offset:
            return rival.step > 0  # most senders keep another time; a backlog's offset would shrink
        if rival.step - self.head > FAR:
            return steps >= 3
        if rival.step > self.head:
            # A lone sender that is known to run ahead must not take over in a short silence.
            return steps >= (8 if self.clock_offset > 0 else 2) or (complete and self._size > 1)
        # A backlog that a link delivers late is no loop: it lacks what did come in time, and it
        # comes in a burst, while the timeline is still alive.
        whole_sets = sum(size >= self._size for size in rival.sizes.values())
        if steps >= 3 and (whole_sets >= 2 or rival.step - min(rival.sizes) > FAR):
            return True
        enough = _LONGEST_HOLD if self._lags(rival) else 8 if now is None else 3
        return steps >= enough and is_over(self._heard, self._timeout, now)

    def _stands_if_quiet(self, rival: _Rival) -> bool:
        """Whether a rival is believed once nothing more arrives."""
        if self.head is None:
            return len(rival.held) > rival.sizes[0]
        gap = rival.step - self.head
        if rival.held and 0 < gap <= FAR and self.clock_offset <= 0:
            return gap <= _SHORT_GAP or len(rival.held) > 1
        return 3 <= len(rival.sizes) < len(rival.held) and not self._lags(rival)

    def _lags(self, rival: _Rival) -> bool:
        """Whether these are the packets of a sender that is known to be behind the others."""
        offset = self.clock_offset
        return (
            self.head is not None
            and 0 > offset > -FAR
            and min(rival.sizes) >= self.head + offset - 2
        )

    def _adopt(self, rival: _Rival, now: float | None) -> Verdict:
        packets, sizes = rival.held, rival.sizes
        self._rivals = [other for other in self._rivals if other is not rival]
        for other in self._rivals:
            self._release(other)
        self._rivals = []
        self._offset = _Offset()
        # Follow the latest of the fullest steps, and go on holding what is far ahead of it.
        head = max(sizes, key=lambda step: (sizes[step], step))
        while any(head < step <= head + self._window for step in sizes):
            head = max(step for step in sizes if step <= head + self._window)
        if sizes[head] == 1:
            head = max(head, rival.step)

        restart = self.head is not None and not 0 < head - self.head <= FAR
        self._catching_up = restart and rival.contests >= 5 and 0 <= self.closed - head <= 100
        if self._catching_up:
            restart = False  # most senders are a little behind: wait for them, so stamps still rise
        elif restart or self.head is None:
            # Step 0 counts only where several senders start there; else a stamp was left unset.
            first = min((step for step in sizes if step > 0), default=1)
            from_zero = sizes[0] >= min(2, self._size) and first <= self._window
            self.closed = -1 if from_zero else max(0, first - self._window - 1)
        self.head, self._heard = head, now
        self._drop([packet for packet in packets if packet.step <= self.closed])
        for packet in packets:
            if packet.step > max(head, self.closed):
                self._hold(packet, now)
        kept = [packet for packet in packets if self.closed < packet.step <= head]
        return Verdict(sorted(kept, key=lambda packet: packet.step), restart)

    def _release(self, rival: _Rival) -> None:
        self._drop(rival.held)
        rival.held, rival.sizes = [], Counter()

    def _drop(self, packets: list[Packet]) -> None:
        for packet in packets:
            late = packet.step <= self.closed
            self._dropped["zero_stamp" if packet.step <= 0 else "late" if late else "future"] += 1


class _Offset:
    """Notices packets that miss the timeline by the same amount, step after step."""

    def __init__(self) -> None:
        self._steps = 0
        self._repeats = 0
        self._head = 0

    def note(self, step: int, head: int) -> None:
        if head == self._head:
            return
        if abs(step - head - self._steps) > 2 or head - self._head > 20:
            self._steps, self._repeats = step - head, 0
        else:
            # A packet that comes first in its step is measured against the step before.
            self._steps = min(self._steps, step - head)
            self._repeats += 1
        self._head = head

    def lasting(self, head: int) -> int:
        return self._steps if self._repeats >= 4 and head - self._head <= 20 else 0


def is_over(since: float | None, wait: float, now: float | None) -> bool:
    """Whether a wait has ended, also if the clock has jumped back. `now` None ends every wait."""
    return now is None or (since is not None and not since - wait < now < since + wait)
