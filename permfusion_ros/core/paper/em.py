"""Expectation-maximisation for the probabilities of the orders, also from steps with loss."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import islice

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.naming.orders import marginalise, order_index, spread


class Batch:
    """What some steps say about their order of arrival."""

    def __init__(self, sensors: int) -> None:
        self.sensors = sensors
        # By packet count: the log likelihood of each row of `all_orders`, for each step.
        self.log_likelihoods: defaultdict[int, list[Array]] = defaultdict(list)
        self.certain: Counter[tuple[int, ...]] = Counter()  # steps whose order is beyond doubt


def em_iterates(batch: Batch, start: Array, tolerance: float) -> Iterator[Array]:
    """The E and M steps from `start`, until no probability moves by `tolerance`.

    (39), (41): βᵢⱼ = αⱼ fⱼ(θᵢ) / Σₙ αₙ fₙ(θᵢ), for step i and order j
    (40), (42): αⱼ ← Σᵢ βᵢⱼ / L

    A step's responsibilities go to every whole order that contains its partial one. Each item
    takes one pass over the batch, so that a caller can spread the work.
    """
    sensors = batch.sensors
    likelihoods = {}
    for count, rows in batch.log_likelihoods.items():
        table = np.array(rows)
        table -= table.max(axis=1, keepdims=True)
        likelihoods[count] = np.exp(table, out=table)
        yield start
    certain = {}
    for count in {len(order) for order in batch.certain}:
        orders = [order for order in batch.certain if len(order) == count]
        repeats = np.array([batch.certain[order] for order in orders])
        certain[count] = order_index(sensors, np.array(orders)), repeats

    current, change = start, np.inf
    while change >= tolerance and (likelihoods or certain):
        gains = {}  # the E step (41), summed over the batch: Σᵢ βᵢⱼ / αⱼ
        for count in {*likelihoods, *certain}:
            partial = marginalise(current, sensors, count) + 1e-300
            gains[count] = np.zeros(len(partial))
            if count in likelihoods:
                gains[count] += (1 / likelihoods[count].dot(partial)).dot(likelihoods[count])
            if count in certain:
                index, repeats = certain[count]
                gains[count][index] += repeats / partial[index]
        following = current * spread(gains, sensors)  # the M step (42)
        following /= following.sum()
        current, change = following, np.abs(following - current).max()
        yield current


def batch_em(batch: Batch, start: Array, tolerance: float = 1e-9, passes: int = 10_000) -> Array:
    """The maximum-likelihood probabilities of the whole orders. `start` must have no zero.

    This is the limit over t in (43) and (51), which tends to the true α as the batch grows.
    """
    estimate = start
    for iterate in islice(em_iterates(batch, start, tolerance), passes):
        estimate = iterate
    return estimate
