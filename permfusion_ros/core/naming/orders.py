"""Every order in which some of N sensors' packets can arrive."""

from __future__ import annotations

from functools import cache
from itertools import permutations
from typing import NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array

MAX_ENUMERATED = 8  # sensors; 8! is 40,320 orders


class Arrangement(NamedTuple):
    """Senders' names in order of arrival, and how probable that order is."""

    order: tuple[str, ...]
    probability: float


@cache
def all_orders(sensors: int, count: int) -> Array:
    """One row for each order of `count` of the sensors, in lexicographic order."""
    orders = np.array(list(permutations(range(sensors), count)), dtype=np.intp)
    orders.flags.writeable = False
    return orders


def order_index(sensors: int, orders: Array) -> Array:
    """The row of `all_orders` that each of `orders` is in."""
    digits, codes = _codes(sensors, orders.shape[-1])
    return np.searchsorted(codes, orders @ digits)


def marginalise(full: Array, sensors: int, count: int) -> Array:
    """For each order of `count` packets, the sum of `full` over the whole orders containing it."""
    for longer in range(sensors, count, -1):
        # A whole order leads to the shorter one through each of the sensors that it lacks.
        ways = sensors - longer + 1
        full = np.bincount(_shortened(sensors, longer).ravel(), np.tile(full, longer)) / ways
    return full


def spread(partial: dict[int, Array], sensors: int) -> Array:
    """The transpose of `marginalise`, summed over the packet counts that are `partial`'s keys."""
    total = partial[min(partial)]
    for longer in range(min(partial) + 1, sensors + 1):
        total = total[_shortened(sensors, longer)].sum(axis=0) / (sensors - longer + 1)
        total += partial.get(longer, 0.0)
    return total


@cache
def _codes(sensors: int, count: int) -> tuple[Array, Array]:
    digits = sensors ** np.arange(count - 1, -1, -1)
    return digits, all_orders(sensors, count) @ digits


@cache
def _shortened(sensors: int, count: int) -> Array:
    """Entry (a, h) is the index of what is left of order h without its packet a."""
    orders = all_orders(sensors, count)
    return np.array([order_index(sensors, np.delete(orders, a, axis=1)) for a in range(count)])
