"""One account of which senders lie, and how rival accounts are weighed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array, normalised
from permfusion_ros.core.readings.disputes.standing import Standing
from permfusion_ros.core.readings.disputes.unease import Unease
from permfusion_ros.core.readings.histories.belief import INFERRED, Belief
from permfusion_ros.core.readings.histories.inference import Inference, Liar
from permfusion_ros.core.readings.histories.kalman import Evidence
from permfusion_ros.core.readings.models.layout import Layout
from permfusion_ros.core.readings.reading import SECOND

_MARGIN = 11.0  # the cost over the leader's at which a theory is given up
_UNPROVEN, _FAIR_TRIAL = 6.5, 5  # the same for an unnamed liar, after this many of its readings
_INCUMBENT = 1.0  # the leader's advantage, so that the output does not leap to and fro on a tie
_MOST_THEORIES = 6
_LONGEST_TRIAL = 30 * SECOND
_OPEN = 5.0  # a search that is within this of the leader goes on, however long it takes
_UNCONFIRMED = 2.5  # the cost of a jump that only the readings which it was made to fit have seen
_RETRIED = 9.0  # more than it saves by calling a lasting fault a manoeuvre
_CONFIRMATIONS = 3
_SAME = 3.0  # deviations within which two theories say the same


class Origin(NamedTuple):
    """How a theory came about."""

    stamp: int = 0
    may_explain: bool = False  # it took the state to have changed, so it may fit other senders too
    witness: int = INFERRED  # the sender whose reading suggested a jump
    probation: float = 0  # the stamp until which it is held back, as its like has failed before
    twinned: bool = False  # it was found among beacons that look the same from elsewhere


class Theory(NamedTuple):
    """A belief, with the standing of each sender that goes with it."""

    belief: Belief
    standings: tuple[Standing, ...]
    cost: float = 0.0
    searching: bool = False  # its histories are still spread over the beacons' field
    origin: Origin = Origin()
    retry: int = 0  # the stamp from which a dispute that goes on is tried again
    unease: Unease = Unease()

    @property
    def liar(self) -> Liar | None:
        """The sender that it takes to lie, of those whose readings do not name them."""
        return self.unease.liar

    @property
    def is_young(self) -> bool:
        """Whether it is a jump that has yet to be confirmed."""
        witness = self.origin.witness
        return witness != INFERRED and self.standings[witness].samples < _CONFIRMATIONS

    @property
    def price(self) -> float:
        """The cost by which it is ranked."""
        on_probation = self.belief.stamp < self.origin.probation
        return self.cost + _UNCONFIRMED * self.is_young + _RETRIED * on_probation


Outcome = Evidence | Inference
Heard = tuple[Theory, Outcome, bool]  # a theory after a reading, and whether it fused that


def ranked(theories: list[Theory], layout: Layout) -> list[int]:
    """The numbers of the theories to keep, the leader first.

    One that still searches fits any reading, so it leads only where no other is left, or near it.
    """
    prices = [theory.price for theory in theories]
    prices[0] -= _INCUMBENT
    hopeless = min(prices) + _MARGIN
    order = sorted(
        range(len(theories)), key=lambda i: (prices[i] > hopeless, theories[i].searching, prices[i])
    )
    leader, kept = theories[order[0]], order[:1]
    margin = _margin_of_liars(theories, leader)
    for number in order[1:]:
        theory = theories[number]
        age = leader.belief.stamp - max(theory.origin.stamp, leader.origin.stamp)
        age = 0 if leader.liar and not theory.searching else age  # a lie may end at any time
        if (
            theory.price - leader.price < (margin if theory.liar else _MARGIN)
            and (age < _LONGEST_TRIAL or (theory.searching and theory.price < leader.price + _OPEN))
            and not any(_say_the_same(theory, theories[other], layout) for other in kept)
        ):
            kept.append(number)
    return [i for rank, i in enumerate(kept) if rank < _MOST_THEORIES or theories[i].searching]


def weights(theories: Sequence[Theory]) -> Array:
    """Their probabilities. None is above the leader's."""
    prices = np.array([theory.price for theory in theories])
    return normalised(-np.maximum(prices, prices[0]))


def _margin_of_liars(theories: list[Theory], leader: Theory) -> float:
    """Chance often suggests unnamed liars. They go early and together, if none has made a case."""
    hopeful = any(
        each.price - leader.price < _UNPROVEN
        or each.standings[each.liar.sender].samples < _FAIR_TRIAL
        for each in theories
        if each.liar
    )
    return _MARGIN if hopeful else _UNPROVEN


def _say_the_same(first: Theory, second: Theory, layout: Layout) -> bool:
    if first.searching or second.searching or first.liar != second.liar:
        return False
    for one, other in zip(first.standings, second.standings, strict=True):
        if one.in_dispute != other.in_dispute:
            return False
    gaps = layout.differences(first.belief.x[0], second.belief.x[0])
    variances = first.belief.P[0].diagonal() + second.belief.P[0].diagonal()
    return bool((gaps * gaps <= _SAME**2 * variances + 1e-30).all())
