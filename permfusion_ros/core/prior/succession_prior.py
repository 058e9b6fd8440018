"""The prior over the order of arrival, for readings that come one by one."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.naming.orders import Arrangement
from permfusion_ros.core.naming.result import likeliest
from permfusion_ros.core.paper.stepwise import StepwiseEM
from permfusion_ros.core.prior.order_prior import PriorSnapshot
from permfusion_ros.core.rig.model import Model

MAX_ORDERED = 256  # senders of one feed; the order of more is not learned

# The share of a sender's successors that is left to chance, however regular the order has been:
# a reading can always be lost, or a landmark come into view.
_CHANCE = 0.01
_FIRST_WORTH = 2.0  # readings after each sender, that the uniform start is worth


class SuccessionPrior(StepwiseEM):
    """The probability of each pair (a sender, the next sender on the same feed).

    Radios are polled in turn, and a camera sees the same landmark again, so the sender before says
    much about the next. What is learned is one distribution over all pairs of all feeds.
    """

    places = None

    def __init__(self, model: Model, learn: bool, batch_size: int, forgetting: float) -> None:
        feeds = [feed.senders for feed in model.feeds if len(feed.senders) <= MAX_ORDERED]
        places = {sender: i for i, sender in enumerate(sorted(chain.from_iterable(feeds)))}
        self._names = tuple(model.senders[sender].name for sender in places)
        feeds = [feed for feed in feeds if len(feed) > 1]
        pairs = [(places[one], places[other]) for feed in feeds for one in feed for other in feed]
        self._pairs = np.array(pairs, dtype=np.intp).reshape(-1, 2)
        ends = np.cumsum([len(feed) ** 2 for feed in feeds]).tolist()
        self._spans = {
            feed: slice(end - len(feed) ** 2, end) for feed, end in zip(feeds, ends, strict=True)
        }
        self._sums = np.zeros(len(pairs))
        self._following: dict[tuple[int, ...], Array] = {}
        start = np.ones(len(pairs)) / max(len(pairs), 1)
        super().__init__(0.0, start, learn and bool(pairs), batch_size, forgetting)

    def following(self, senders: tuple[int, ...]) -> Array:
        """For a feed's senders, entry (i, j) is the probability that j comes next after i."""
        table = self._following.get(senders)
        if table is None:
            span = self._spans[senders]
            joint = self._table[span] + 1e-300
            if not self._batches and self._table is self._start:
                # Knowing nothing yet costs names, so the first batch is used while it fills.
                joint = self._sums[span] + _FIRST_WORTH / len(senders)
            joint = joint.reshape(len(senders), -1)
            table = (1 - _CHANCE) * joint / joint.sum(axis=1, keepdims=True)
            table = self._following[senders] = table + _CHANCE / len(senders)
        return table

    def observe(self, senders: tuple[int, ...], pairs: Array) -> None:
        """Learn from a reading's posterior over its sender (column) and the one before (row)."""
        if self.learns:
            self._sums[self._spans[senders]] += pairs.ravel()
            self._count_sample(0.0)
            if not self._batches:
                self._changed()

    def orders(self, limit: int | None = None) -> tuple[Arrangement, ...]:
        """The likeliest pairs of a sender and the next, most probable first."""
        return likeliest(self._names, self._pairs, self._table, limit)

    def snapshot(self) -> PriorSnapshot:
        """The prior in use, and how much it has learned from."""
        table = np.zeros((len(self._names), len(self._names)))
        table[tuple(self._pairs.T)] = self._table
        return PriorSnapshot(self._names, self._batches, successions=table)

    def restore(self, snapshot: PriorSnapshot) -> None:
        """Go on from a snapshot."""
        snapshot.check_sensors(self._names, of_readings=True)
        assert snapshot.successions is not None
        places = np.array([snapshot.sensors.index(name) for name in self._names], dtype=np.intp)
        table = snapshot.successions[tuple(places[self._pairs].T)]
        self._resume(table / table.sum() if table.any() else self._start, snapshot.batches)

    def _take_batch(self) -> Iterator[Array]:
        # Each reading's E step was taken when it came, so the M step is all that is left.
        sums, self._sums = self._sums, np.zeros(len(self._sums))
        return iter([sums / sums.sum() if sums.any() else self._table])

    def _changed(self) -> None:
        self._following.clear()
