"""When stamps that disagree with the timeline are believed: one rule for each way time can jump.

The rules only judge. `Timeline` holds the packets, and acts on what they say.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from permfusion_ros.core.centre.packet import Packet

FAR = 1000  # steps; stamps further apart than this are unrelated
LONGEST_HOLD = 64  # steps of a rival that are kept; it bounds the memory
OFFSET_JITTER = 2  # steps by which delays move a sender's apparent offset

_WITNESSES = 2  # packets or steps that agree: one alone may be a slip
_JUMP_STEPS = 3  # a restart costs the history, so it takes one step more
_LONG_RUN = 8  # steps; longer than a short silence of the others, or a burst from one link
_SHORT_GAP = 20  # steps; heavy loss leaves such gaps before a lone packet
_CONTESTS = 5  # turns that two streams must take to be two clocks, and not one that jumped
_MAJORITY_SETS = 2  # complete sets by which a rival must lead, so that loss does not decide
_HOME_VOTE = 1.25  # for a packet on the timeline, against 1 for a rival's: a tie changes nothing
_NEARER = 2  # times nearer to the clock; a bag that is played again is far from it for all
_CATCH_UP = 100  # steps; waiting longer for slow clocks would cost more than a restart


@dataclass
class Rival:
    """Stamps that agree with one another, but not with the timeline."""

    step: int  # of its latest packet
    heard: float | None = None
    held: list[Packet] = field(default_factory=list)  # since the timeline's last packet
    sizes: Counter[int] = field(default_factory=Counter)  # of `held`, by step
    lead: float = 0.0  # its packets less the timeline's
    contests: int = 0  # how often the timeline spoke in between

    @property
    def stamped(self) -> int:
        """How many of the held packets have a stamp that was set."""
        return len(self.held) - self.sizes[0]


class Standing(NamedTuple):
    """The timeline that a rival is judged against."""

    size: int  # estimates in a complete set
    head: int  # the newest step believed
    offset: int  # steps by which some sender is known to differ from it; else 0


def starts(rival: Rival, size: int, nearer: list[Rival]) -> bool:
    """The first timeline takes two packets, lest one bad stamp begin the output.

    It waits for a rival that is `nearer` to the clock, while that one keeps up with it.
    """
    fullest = max(rival.sizes.values(), default=0)
    for other in nearer:
        if other.stamped >= max(fullest, rival.stamped - fullest):
            return False
    return rival.stamped >= min(_WITNESSES, size) or _has_full_set(rival, size)


def is_nearer(distance: int, other: int) -> bool:
    """Whether the first of two distances from the clock, in steps, is clearly the smaller."""
    return _NEARER * distance + OFFSET_JITTER <= other


def home_vote(size: int, own_distance: int, rivals_distance: int) -> float:
    """What a packet on the timeline takes from a rival's lead.

    Between equal numbers of senders, the stamps near the clock win. The margin is half a sender,
    so that a majority always outweighs it.
    """
    margin = 1 / max(size, 2)
    if is_nearer(rivals_distance, own_distance):
        return 1 - margin
    return 1 + margin if is_nearer(own_distance, rivals_distance) else _HOME_VOTE


def takes_over(rival: Rival, standing: Standing, silent: bool, timed: bool) -> bool:
    """Whether a rival's latest packet makes it the timeline.

    `silent` is whether the timeline has had no packet for a timeout, and `timed` whether packets
    come with a time of arrival at all.
    """
    if _outvotes(rival, standing):
        return rival.step > 0  # stamps that were left unset are no clock
    if rival.step - standing.head > FAR:
        return _leaps(rival)
    if rival.step > standing.head:
        return _skips(rival, standing)
    return _loops(rival, standing) or (silent and _outlasts(rival, standing, timed))


def stands_if_quiet(rival: Rival, standing: Standing) -> bool:
    """Whether a rival is believed once nothing more arrives, and so nothing contradicts it."""
    gap = rival.step - standing.head
    if rival.held and 0 < gap <= FAR and standing.offset <= 0:
        return gap <= _SHORT_GAP or len(rival.held) >= _WITNESSES
    several_senders = len(rival.sizes) < len(rival.held)
    return len(rival.sizes) >= _JUMP_STEPS and several_senders and not _lags(rival, standing)


def is_worth_waiting_for(rival: Rival, behind: int) -> bool:
    """Most senders are a little behind: waiting for them, unlike a restart, keeps stamps rising."""
    return rival.contests >= _CONTESTS and 0 <= behind <= _CATCH_UP


def newest_step(rival: Rival, window: int) -> int:
    """The head of a rival that has won: the latest of its fullest steps, and what follows closely.

    What is further ahead may be one sender's fast clock, and has to win on its own.
    """
    sizes = rival.sizes
    head = max(sizes, key=lambda step: (sizes[step], step))
    while any(head < step <= head + window for step in sizes):
        head = max(step for step in sizes if step <= head + window)
    return max(head, rival.step) if sizes[head] == 1 else head


def last_closed_step(rival: Rival, size: int, window: int) -> int:
    """Where a new timeline begins. Step 0 is an unset stamp, unless several senders start there."""
    first = min((step for step in rival.sizes if step > 0), default=1)
    from_zero = rival.sizes[0] >= min(_WITNESSES, size) and first <= window
    return -1 if from_zero else max(0, first - window - 1)


def _outvotes(rival: Rival, standing: Standing) -> bool:
    """Most senders keep another time. A backlog is no such thing: its offset would shrink."""
    leads = rival.lead >= _MAJORITY_SETS * standing.size
    return rival.contests >= _CONTESTS and leads and standing.offset != 0


def _leaps(rival: Rival) -> bool:
    """The clock was stepped far ahead, and the stream goes on from there."""
    return len(rival.sizes) >= _JUMP_STEPS


def _skips(rival: Rival, standing: Standing) -> bool:
    """The stream goes on after a gap. A sender known to run ahead must not pass for that."""
    enough = _LONG_RUN if standing.offset > 0 else _WITNESSES
    return len(rival.sizes) >= enough or _has_full_set(rival, standing.size)


def _loops(rival: Rival, standing: Standing) -> bool:
    """Time went back for every sender. A late backlog lacks the packets that did come in time."""
    whole_sets = sum(size >= standing.size for size in rival.sizes.values())
    longer_than_a_backlog = rival.step - min(rival.sizes) > FAR
    return len(rival.sizes) >= _JUMP_STEPS and (whole_sets >= _WITNESSES or longer_than_a_backlog)


def _outlasts(rival: Rival, standing: Standing, timed: bool) -> bool:
    """Time went back, under loss. A backlog comes in a burst, while the timeline is still alive."""
    enough = LONGEST_HOLD if _lags(rival, standing) else _JUMP_STEPS if timed else _LONG_RUN
    return len(rival.sizes) >= enough


def _lags(rival: Rival, standing: Standing) -> bool:
    """Whether these are the packets of a sender that is known to be behind the others."""
    expected = standing.head + standing.offset
    return 0 > standing.offset > -FAR and min(rival.sizes) >= expected - OFFSET_JITTER


def _has_full_set(rival: Rival, size: int) -> bool:
    """Whether every one of several senders has named the rival's latest step."""
    return rival.sizes[rival.step] >= size > 1
