"""Giving packets (rows) to sensors (columns), from a cost for each pair."""

from __future__ import annotations

import numpy as np
from scipy.optimize import linear_sum_assignment

from permfusion_ros.core.linalg import Array


def best_assignment(costs: Array, log_weights: Array) -> tuple[int, Array]:
    """Of several weighted tables of costs, the one with the best assignment, and its columns."""
    found = [linear_sum_assignment(table) for table in costs]
    totals = [table[pairs].sum() for table, pairs in zip(costs, found, strict=True)]
    best = int((np.array(totals) - log_weights).argmin())
    return best, found[best][1]


def plausible_pairs(costs: Array, margin: float) -> Array:
    """A mask that holds every assignment whose cost is within `margin` of the best."""
    rows, columns = linear_sum_assignment(costs)
    excess = costs - costs.min(axis=1, keepdims=True)
    # No assignment costs less than the rows' minima, so none that is kept can exceed them by more.
    allowed = excess <= excess[rows, columns].sum() + margin
    choices = allowed.sum(axis=1)
    while choices.max() > 1:
        open_rows = choices > 1
        allowed[open_rows] &= ~allowed[~open_rows].any(axis=0)
        before, choices = choices, allowed.sum(axis=1)
        if (before == choices).all():
            break
    return allowed


def list_assignments(allowed: Array, limit: int) -> Array | None:
    """Every assignment within a mask, one a row; None if there are more than `limit`."""
    orders = np.zeros((1, 0), dtype=np.intp)
    free = np.ones((1, allowed.shape[1]), dtype=bool)
    for options in allowed:
        parents, columns = np.nonzero(free & options)
        if len(parents) > limit:
            return None
        orders, free = np.column_stack((orders[parents], columns)), free[parents]
        free[np.arange(len(free)), columns] = False
    return orders


def balance(weights: Array, passes: int = 100) -> Array:
    """Approximate probabilities of the pairs, by Sinkhorn's scaling.

    Rows sum to 1, and columns to 1 less the probability that the sensor sent nothing. For a swap
    of two packets this gives the square root of the true odds, so it errs towards doubt.
    """
    count, sensors = weights.shape
    scales = np.ones(sensors)
    for _ in range(passes):
        absent = (sensors - count) / scales.sum()
        scales = 1 / ((1 / (weights @ scales)) @ weights + absent)
    scaled = weights * scales
    return scaled / scaled.sum(axis=1, keepdims=True)


def pair_probabilities(costs: Array) -> Array:
    """`balance` for negative log weights."""
    rows, columns = linear_sum_assignment(costs)
    # Measured from the best assignment, so that clipping cannot rule that one out.
    return balance(np.exp(np.clip(costs[rows, columns, None] - costs, -100, 30)))


def order_probabilities(pairs: Array, orders: Array) -> Array:
    """Approximate probabilities of whole orders: each packet in turn takes a sensor still free."""
    free = np.ones((len(orders), pairs.shape[1]))
    probabilities = np.ones(len(orders))
    for row, taken in zip(pairs, orders.T, strict=True):
        probabilities *= row[taken] / np.maximum(free @ row, 1e-300)
        free[np.arange(len(orders)), taken] = 0
    return probabilities


def likely_orders(pairs: Array, limit: int) -> Array:
    """The best assignment, and after it those that its cheapest swaps and moves give."""
    costs = -np.log(pairs + 1e-300)
    rows, best = linear_sum_assignment(costs)
    holder = np.full(pairs.shape[1], -1)
    holder[best] = rows
    extra = costs - costs[rows, best, None]
    extra[:, best] += extra[:, best].T
    extra[holder >= rows[:, None]] = np.inf  # each swap once, and no packet with itself
    orders = [best]
    for cell in np.argsort(extra, axis=None)[: limit - 1]:
        packet, sensor = divmod(int(cell), pairs.shape[1])
        if np.isfinite(extra[packet, sensor]):
            order = np.where(best == sensor, best[packet], best)
            order[packet] = sensor
            orders.append(order)
    return np.array(orders)
