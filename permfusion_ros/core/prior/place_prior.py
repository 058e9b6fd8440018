"""The prior over the order of arrival, for rigs whose N! orders cannot be listed."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import gammaln

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.naming.matching import balance, order_probabilities
from permfusion_ros.core.naming.orders import Arrangement
from permfusion_ros.core.naming.result import Naming, likeliest
from permfusion_ros.core.paper.stepwise import StepwiseEM, with_floor
from permfusion_ros.core.prior.order_prior import PriorSnapshot
from permfusion_ros.core.rig.model import Model

_PASSES = 3
_COUNTS_CACHED = 24  # of packets; about as many as loss gives in a rig of 64 sensors


class PlacePrior(StepwiseEM):
    """The probability that each place in the order is taken by each sensor."""

    def __init__(self, model: Model, learn: bool, batch_size: int, forgetting: float) -> None:
        self._names = model.names
        size = len(model.names)
        number = {name: index for index, name in enumerate(model.names)}
        start = np.full((size, size), 0.0 if model.arrangements else 1 / size)
        for order, probability in model.arrangements:
            start[np.arange(size), [number[name] for name in order]] += probability
        self._listed = () if learn else model.arrangements
        self._sums: dict[int, Array] = {}  # by packet count, the batch's summed posteriors
        self._log_pairs: tuple[int, Array] | None = None
        super().__init__(model.steady.memory, start, learn, batch_size, forgetting)

    @property
    def places(self) -> Array:
        """Places by sensors."""
        return self._table

    def orders(self, limit: int | None = None) -> tuple[Arrangement, ...]:
        """The model's orders while they are the prior, and otherwise the one likeliest order."""
        if self._listed and self._table is self._start:
            return tuple(sorted(self._listed, key=lambda entry: -entry.probability)[:limit])
        best = linear_sum_assignment(-np.log(self._table + 1e-300))[1][None]
        return likeliest(self._names, best, order_probabilities(self._table, best), limit)

    def log_pairs(self, count: int) -> Array:
        """Log weights, packets by sensors, whose sum over an order is its log prior.

        They are halved because a swap changes two places at once: the plain product of the
        places' probabilities would count its evidence twice.
        """
        if self._log_pairs is None or self._log_pairs[0] != count:
            pairs = _survivors(len(self._names), count) @ self._table
            self._log_pairs = count, np.log(with_floor(pairs, 1e-6)) / 2
        return self._log_pairs[1]

    def log_prior(self, orders: Array) -> Array:
        """The log prior of each of these orders, up to a shared constant; always finite."""
        count = orders.shape[1]
        return self.log_pairs(count)[np.arange(count), orders].sum(axis=1)

    def observe(self, naming: Naming) -> None:
        """Learn from a step's posterior under the prior in use."""
        size, count = len(self._names), naming.orders.shape[1]
        if not self.learns or count < 2:
            return
        if count not in self._sums:
            self._sums[count] = np.zeros((count, size), dtype=np.float32)
        if naming.pairs is None and len(naming.orders) == 1:
            self._sums[count][np.arange(count), naming.orders[0]] += 1
            self._count_sample(0.0)
        else:
            pairs = naming.by_pair(size)
            self._sums[count] += pairs
            self._count_sample(1 - pairs.max(axis=1).mean())

    def snapshot(self) -> PriorSnapshot:
        """The prior in use, and how much it has learned from."""
        return PriorSnapshot(self._names, self._batches, places=self._table)

    def restore(self, snapshot: PriorSnapshot) -> None:
        """Go on from a snapshot."""
        snapshot.check_sensors(self._names)
        if snapshot.places is None:
            raise PermfusionError(
                f"a saved prior for {len(self._names)} sensors needs places, but this one lists "
                "orders; put those in the model's arrangements instead"
            )
        columns = [snapshot.sensors.index(name) for name in self._names]
        self._resume(snapshot.places[:, columns], snapshot.batches)

    def _take_batch(self) -> Iterator[Array]:
        sums, self._sums = self._sums, {}
        return _em_iterates(sums, with_floor(self._table, 1e-3))

    def _changed(self) -> None:
        self._log_pairs = None


def _em_iterates(sums: dict[int, Array], places: Array) -> Iterator[Array]:
    """EM for the places, where loss hides which place each packet had."""
    size = len(places)
    for _ in range(1 if set(sums) == {size} else _PASSES):
        gains = np.zeros((size, size))
        for done, (count, posteriors) in enumerate(sums.items(), start=1):
            survivors = _survivors(size, count)
            gains += survivors.T @ (posteriors / (survivors @ places))
            if done % (len(sums) // 12 + 1) == 0:
                yield places
        places = balance(places * gains + 1e-9, passes=10)
        yield places


@lru_cache(maxsize=_COUNTS_CACHED)
def _survivors(size: int, count: int) -> Array:
    """The probability that packet a of `count` survivors had place r of `size`."""
    if count == size:
        return np.eye(size)
    log_factorial = gammaln(np.arange(size + 1) + 1)
    packet, lost = np.ogrid[:count, : size - count + 1]  # the packets lost before this one
    ahead = log_factorial[packet + lost] - log_factorial[lost]
    behind = log_factorial[size - 1 - packet - lost] - log_factorial[size - count - lost]
    ways = ahead + behind
    chances = np.zeros((count, size))
    chances[packet, packet + lost] = np.exp(ways - ways.max(axis=1, keepdims=True))
    return chances / chances.sum(axis=1, keepdims=True)
