"""What scores, summaries and reports say differently of the two kinds of rig."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar

from permfusion_ros.analysis.wording import MEANINGS, SHOWN_ORDERS, counted
from permfusion_ros.core.counts import DROP_CAUSES
from permfusion_ros.core.naming.orders import Arrangement
from permfusion_ros.core.prior.succession_prior import MAX_ORDERED
from permfusion_ros.core.readings.reading import READING_CAUSES
from permfusion_ros.core.rig.model import Model

_EVEN = 1.35  # the factor from uniform within which learning leaves a prior that is uniform
_NEAR = 2.0  # the factor within which its range says as much as a list of its orders


def kind_of(model: Model) -> RigKind:
    """The analysis asks here alone which kind of rig a model is."""
    return _Readings(model) if model.of_readings else _Estimates(model)


class RigKind(ABC):
    """A rig, as the analysis speaks of it."""

    noun: ClassVar[str]  # what its sensors send
    orders: ClassVar[str]  # what its prior is over
    meanings: ClassVar[Mapping[str, str]]  # of each method
    drop_causes: ClassVar[Mapping[str, str]]
    degraded: ClassVar[str]  # what has happened in a degraded step
    degraded_is_lost: ClassVar[bool]  # then such a step's state is only a guess
    # Whether a step is one packet from each sensor, as in the paper. Then the paper's methods
    # apply, a step can be short, and it lists all that was heard.
    synchronous: ClassVar[bool]

    def __init__(self, model: Model) -> None:
        self.model = model

    @abstractmethod
    def sensors(self) -> str:
        """What the rig has beside its states, to end a sentence."""

    @abstractmethod
    def order_count(self) -> int:
        """How many of its `orders` there are."""

    def even_prior(self, orders: Sequence[Arrangement]) -> str | None:
        """One sentence for a prior that favours no order, given its likeliest; else None."""
        count, chances = self.order_count(), [probability for _, probability in orders]
        if not chances or not 1 / _EVEN < min(chances) * count <= max(chances) * count < _EVEN:
            return None
        if count == 1:
            return "One sensor has only one order of arrival, so there is no prior to learn."
        return f"The prior is about uniform over the {count:,} {self.orders}."

    def prior_lines(self, orders: Sequence[Arrangement]) -> list[str]:
        """A prior's likeliest orders, for a terminal or a log."""
        if sentence := self.even_prior(orders):
            return [sentence]
        return self._uneven_prior(orders)

    def _uneven_prior(self, orders: Sequence[Arrangement], what: str = "") -> list[str]:
        return [f"Likeliest {what or self.orders} in the learned prior:"] + [
            f"  {chance:.3f}  {', '.join(order)}" for order, chance in orders[:SHOWN_ORDERS]
        ]


class _Estimates(RigKind):
    noun = "packet"
    orders = "orders of arrival"
    meanings = MEANINGS
    drop_causes = DROP_CAUSES
    degraded = (
        "packets did not move as their senders' filters should, and track gave their history less"
        " weight"
    )
    degraded_is_lost = False
    synchronous = True

    def sensors(self) -> str:
        reference = "no reference" if self.model.reference is None else "a reference"
        return f"{counted(len(self.model.sensors), 'anonymous sensor')} and {reference}"

    def order_count(self) -> int:
        return math.factorial(len(self.model.sensors))

    def _uneven_prior(self, orders: Sequence[Arrangement], what: str = "orders") -> list[str]:
        count, chances = self.order_count(), [probability for _, probability in orders]
        if len(chances) == count and all(1 / _NEAR < p * count < _NEAR for p in chances):
            span = f"{min(chances):.2f} to {max(chances):.2f}"
            return [f"The prior is near uniform: each of the {count} orders has {span}."]
        return super()._uneven_prior(orders, what)


class _Readings(RigKind):
    noun = "reading"
    orders = "pairs of a sender and the next"
    meanings: ClassVar[Mapping[str, str]] = {
        "track": "several hypotheses of who sent what",
        "greedy": "the likeliest sender of each reading",
    }
    drop_causes = READING_CAUSES
    degraded = "the filter was lost, or had not yet found itself"
    degraded_is_lost = True
    synchronous = False

    def sensors(self) -> str:
        beacons = {beacon for sensor in self.model.sensors for beacon in sensor.beacons}
        among = f" and {counted(len(beacons), 'beacon')}" if beacons else ""
        return f"and readings of {counted(len(self.model.sensors), 'sensor')}{among}"

    def order_count(self) -> int:
        sizes = (len(feed.senders) for feed in self.model.feeds)
        return sum(size**2 for size in sizes if 1 < size <= MAX_ORDERED)
