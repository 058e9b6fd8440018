"""When stamps that disagree with the timeline are believed: one rule for each way time can jump.

The rules only judge. `Timeline` holds the packets, and acts on what they say.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from permfusion_ros.core.centre.packet import Packet

FAR = 1000  # steps; stamps further apart than this are unrelated
LONGEST_HOLD = 64  # steps of a candidate that are kept; it bounds the memory
OFFSET_JITTER = 2  # steps by which delays move a sender's apparent offset

_CONFIRMATIONS = 2  # packets or steps that agree: one alone may be a slip
_JUMP_STEPS = 3  # a restart costs the history, so it takes one step more
_LONG_RUN = 8  # steps; longer than a short silence of the others, or a burst from one link
_SHORT_GAP = 20  # steps; heavy loss leaves such gaps before a lone packet
_ALTERNATIONS = 5  # turns that two streams must take to be two clocks, and not one that jumped
_MAJORITY_SETS = 2  # complete sets by which a candidate must lead, so that loss does not decide
_HOME_VOTE = 1.25  # for a packet on the timeline, against 1 for any other: a tie changes nothing
_NEARER = 2  # times nearer to the clock; a bag that is played again is far from it for all
_CATCH_UP = 100  # steps; waiting longer for slow clocks would cost more than a restart


@dataclass
class Candidate:
    """Stamps that agree with one another, but not with the timeline."""

    step: int  # of its latest packet
    heard: float | None = None
    held: list[Packet] = field(default_factory=list)  # since the timeline's last packet
    sizes: Counter[int] = field(default_factory=Counter)  # of `held`, by step
    lead: float = 0.0  # its packets less the timeline's
    alternations: int = 0  # how often the timeline spoke in between

    @property
    def stamped(self) -> int:
        """How many of the held packets have a stamp that was set."""
        return len(self.held) - self.sizes[0]


class Current(NamedTuple):
    """The timeline that a candidate is judged against."""

    size: int  # estimates in a complete set
    head: int  # the newest step believed
    offset: int  # steps by which some sender is known to differ from it; else 0


def starts(candidate: Candidate, size: int, nearer: list[Candidate]) -> bool:
    """The first timeline takes two packets, lest one bad stamp begin the output.

    It waits for a candidate that is `nearer` to the clock, while that one keeps up with it.
    """
    fullest = max(candidate.sizes.values(), default=0)
    for other in nearer:
        if other.stamped >= max(fullest, candidate.stamped - fullest):
            return False
    return candidate.stamped >= min(_CONFIRMATIONS, size) or _has_full_set(candidate, size)


def is_nearer(distance: int, other: int) -> bool:
    """Whether the first of two distances from the clock, in steps, is clearly the smaller."""
    return _NEARER * distance + OFFSET_JITTER <= other


def home_vote(size: int, own_distance: int, candidates_distance: int) -> float:
    """What a packet on the timeline takes from a candidate's lead.

    Between equal numbers of senders, the stamps near the clock win. The margin is half a sender,
    so that a majority always outweighs it.
    """
    margin = 1 / max(size, 2)
    if is_nearer(candidates_distance, own_distance):
        return 1 - margin
    return 1 + margin if is_nearer(own_distance, candidates_distance) else _HOME_VOTE


def takes_over(candidate: Candidate, current: Current, silent: bool, timed: bool) -> bool:
    """Whether a candidate's latest packet makes it the timeline.

    `silent` is whether the timeline has had no packet for a timeout, and `timed` whether packets
    come with a time of arrival at all.
    """
    if _outvotes(candidate, current):
        return candidate.step > 0  # stamps that were left unset are no clock
    if candidate.step - current.head > FAR:
        return _leaps(candidate)
    if candidate.step > current.head:
        return _skips(candidate, current)
    return _loops(candidate, current) or (silent and _outlasts(candidate, current, timed))


def stands_if_quiet(candidate: Candidate, current: Current) -> bool:
    """Whether a candidate is believed once nothing more arrives, and so nothing contradicts it."""
    gap = candidate.step - current.head
    if candidate.held and 0 < gap <= FAR and current.offset <= 0:
        return gap <= _SHORT_GAP or len(candidate.held) >= _CONFIRMATIONS
    several_senders = len(candidate.sizes) < len(candidate.held)
    return len(candidate.sizes) >= _JUMP_STEPS and several_senders and not _lags(candidate, current)


def is_worth_waiting_for(candidate: Candidate, behind: int) -> bool:
    """Most senders are a little behind: waiting for them, unlike a restart, keeps stamps rising."""
    return candidate.alternations >= _ALTERNATIONS and 0 <= behind <= _CATCH_UP


def newest_step(candidate: Candidate, window: int) -> int:
    """The head of the winner: the latest of its fullest steps, and what follows closely.

    What is further ahead may be one sender's fast clock, and has to win on its own.
    """
    sizes = candidate.sizes
    head = max(sizes, key=lambda step: (sizes[step], step))
    while any(head < step <= head + window for step in sizes):
        head = max(step for step in sizes if step <= head + window)
    return max(head, candidate.step) if sizes[head] == 1 else head


def last_closed_step(candidate: Candidate, size: int, window: int) -> int:
    """Where a new timeline begins. Step 0 is an unset stamp, unless several senders start there."""
    first = min((step for step in candidate.sizes if step > 0), default=1)
    from_zero = candidate.sizes[0] >= min(_CONFIRMATIONS, size) and first <= window
    return -1 if from_zero else max(0, first - window - 1)


def _outvotes(candidate: Candidate, current: Current) -> bool:
    """Most senders keep another time. A backlog is no such thing: its offset would shrink."""
    leads = candidate.lead >= _MAJORITY_SETS * current.size
    return candidate.alternations >= _ALTERNATIONS and leads and current.offset != 0


def _leaps(candidate: Candidate) -> bool:
    """The clock was stepped far ahead, and the stream goes on from there."""
    return len(candidate.sizes) >= _JUMP_STEPS


def _skips(candidate: Candidate, current: Current) -> bool:
    """The stream goes on after a gap. A sender known to run ahead must not pass for that."""
    enough = _LONG_RUN if current.offset > 0 else _CONFIRMATIONS
    return len(candidate.sizes) >= enough or _has_full_set(candidate, current.size)


def _loops(candidate: Candidate, current: Current) -> bool:
    """Time went back for every sender. A late backlog lacks the packets that did come in time."""
    whole_sets = sum(size >= current.size for size in candidate.sizes.values())
    longer_than_a_backlog = candidate.step - min(candidate.sizes) > FAR
    return len(candidate.sizes) >= _JUMP_STEPS and (
        whole_sets >= _CONFIRMATIONS or longer_than_a_backlog
    )


def _outlasts(candidate: Candidate, current: Current, timed: bool) -> bool:
    """Time went back, under loss. A backlog comes in a burst, while the timeline is still alive."""
    enough = LONGEST_HOLD if _lags(candidate, current) else _JUMP_STEPS if timed else _LONG_RUN
    return len(candidate.sizes) >= enough


def _lags(candidate: Candidate, current: Current) -> bool:
    """Whether these are the packets of a sender that is known to be behind the others."""
    expected = current.head + current.offset
    return 0 > current.offset > -FAR and min(candidate.sizes) >= expected - OFFSET_JITTER


def _has_full_set(candidate: Candidate, size: int) -> bool:
    """Whether every one of several senders has named the candidate's latest step."""
    return candidate.sizes[candidate.step] >= size > 1
