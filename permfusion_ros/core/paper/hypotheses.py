"""The likelihood and the fusion of one step's estimates, under every order of senders at once."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from permfusion_ros.core.linalg import Array, block_rows
from permfusion_ros.core.naming.orders import all_orders, order_index
from permfusion_ros.core.paper.gls import fit
from permfusion_ros.core.paper.system import System

_DENSE_ENTRIES = 300_000  # up to here, one stacked matrix is quicker than a table of pairs


class Hypotheses:
    """All orders of `count` packets, for a step with or without the reference.

    Row i of `orders` is the gᵢ of (11): the event Hᵢ that the packets arrive as Γᵢ x̂. With fewer
    packets than sensors, each set of senders has its own W, as in Remark 3.3.

    Methods take `offsets`: the packets and then the reference as rows, less any common point,
    which keeps large coordinates from costing accuracy. Where that point is the reference, the
    packets' rows are -θ*, of (12).
    """

    def __init__(self, model: System, count: int, reference: bool) -> None:
        sensors, n = len(model.sensors), len(model.states)
        size = count + reference
        subsets = np.array(list(combinations(range(sensors), count)), dtype=np.intp)
        fits = [fit(model, [*subset, *[sensors] * reference]) for subset in subsets]
        weights, covariances, residuals, log_dets = map(np.array, zip(*fits, strict=True))

        self.orders = all_orders(sensors, count)
        self.freedom = (size - 1) * n
        # Each order is a set of senders, and a place in that set's fit for each estimate.
        ascending = order_index(sensors, np.sort(self.orders, axis=1))
        subset = np.searchsorted(order_index(sensors, subsets), ascending)
        places = np.full((len(subset), size), count)
        places[:, :count] = self.orders.argsort(axis=1).argsort(axis=1)

        self._offset = -log_dets[subset] / 2
        self._subset = subset
        self._covariances = covariances
        self._dense = len(subset) * (size * n) ** 2 <= _DENSE_ENTRIES
        self._residuals: Array
        self._weights: Array
        if self._dense:
            columns = block_rows(places, n)[:, None, :]
            stacked = np.take_along_axis(residuals[subset], columns, axis=2) / np.sqrt(2)
            self._residuals = stacked.reshape(-1, size * n)
            self._weights = np.take_along_axis(weights[subset], columns, 2).reshape(-1, size * n)
            self._ones = np.ones(size * n)
        else:
            self._residuals = residuals.reshape(len(fits), size * n, size, n)
            self._weights = weights.reshape(len(fits), n, size, n)
            cells = places * size + np.arange(size)  # (place, estimate) pairs
            self._cells = (subset[:, None] * size**2 + cells).T.copy()
            first, second = np.triu_indices(size)
            self._pairs = self._cells[first] * size**2 + cells.T[second]
            self._halves = np.where(first == second, 0.5, 1.0)

    def log_likelihoods(self, offsets: Array) -> Array:
        """Each order's term of (13), log N(θ*; 0, Γᵢ Ψ Γᵢ'), up to a shared constant."""
        if self._dense:
            white = self._residuals.dot(offsets.ravel())
            white *= white
            return self._offset - white.reshape(len(self._offset), -1).dot(self._ones)
        # The quadratic form is a sum over pairs of estimates, of terms that orders share.
        parts = (self._residuals @ offsets.T).reshape(*self._residuals.shape[:2], -1)
        terms = parts.swapaxes(1, 2) @ parts
        return self._offset - self._halves @ terms.take(self._pairs)

    def fusions(self, offsets: Array) -> Array:
        """(15): x̄ᵢ = W₀ x̂₀ + W Γᵢ' x̂* for each order, as rows of offsets."""
        if self._dense:
            return self._weights.dot(offsets.ravel()).reshape(len(self._offset), -1)
        terms = np.moveaxis(self._weights @ offsets.T, 1, -1).reshape(-1, offsets.shape[1])
        return terms.take(self._cells, axis=0).sum(axis=0)

    def covariance(self, weights: Array) -> Array:
        """The weighted mean of the orders' own covariances."""
        if len(self._covariances) == 1:
            return self._covariances[0]
        return np.bincount(self._subset, weights).dot(self._covariances.swapaxes(0, 1))

    def misfit(self, log_likelihoods: Array, weights: Array) -> float:
        """The orders' weighted mean squared residual, for each degree of freedom."""
        if not self.freedom:
            return 0.0
        return max(0.0, 2 * float((self._offset - log_likelihoods).dot(weights)) / self.freedom)
