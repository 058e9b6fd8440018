"""The exact posterior over a list of namings, each tried on every rival history."""

from __future__ import annotations

from copy import copy
from typing import NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array, factorise_each, normalised, symmetric, whiten_each
from permfusion_ros.core.track.mixture import Mixture

_NEGLIGIBLE = 1e-7  # of the likeliest naming's probability
_TIE = 1e-4


class _Group(NamedTuple):
    """Namings with the same set of senders, which share their gains."""

    namings: Array  # numbers in the list
    gains: Array  # components, whitened residuals, stack
    residuals: Array  # components, whitened residuals, namings


def sender_sets(orders: Array) -> list[Array]:
    """The numbers of the rows that have the same senders, set by set."""
    if np.count_nonzero(np.bincount(orders.ravel())) == orders.shape[1]:
        return [np.arange(len(orders))]
    ascending = np.sort(orders, axis=1)
    rows = np.lexsort(ascending.T)
    changes = (ascending[rows[1:]] != ascending[rows[:-1]]).any(axis=1)
    return np.split(rows, np.flatnonzero(changes) + 1)


class AssociationHypotheses:
    """Weighs `orders` as the senders of `packets`, on a mixture that has yet to see them.

    `kept` numbers the orders that are not negligible, and `weights` are their probabilities.
    """

    def __init__(
        self,
        mixture: Mixture,
        packets: Array,
        orders: Array,
        log_priors: Array,
        noise: Array,
        temper: float,
    ) -> None:
        mixture.carry(np.flatnonzero(np.bincount(orders.ravel())))
        self._mixture = mixture
        self._groups = []
        chi_squares = np.empty((len(mixture.mean), len(orders)))
        log_weights = np.empty_like(chi_squares)
        for namings in sender_sets(orders):
            sensors = np.sort(orders[namings[0]])
            rows = mixture.rows(sensors).ravel()
            cross = mixture.covariance[:, rows]
            factors, log_dets = factorise_each(cross[:, :, rows] + np.diag(noise[sensors].ravel()))
            stacked = packets.take(orders[namings].argsort(axis=1), 0).reshape(len(namings), -1)
            residuals = whiten_each(factors, stacked.T - mixture.mean[:, rows, None])
            self._groups.append(_Group(namings, whiten_each(factors, cross), residuals))
            chi_squares[:, namings] = np.einsum("crh,crh->ch", residuals, residuals)
            log_weights[:, namings] = (mixture.log_weights - log_dets / 2)[:, None]

        chi_squares += mixture.chi_square[:, None]
        # Where even the best naming fits badly, the model is wrong, and its evidence counts less.
        size = len(mixture.values) * mixture.n
        temper = max(temper, chi_squares.min() / (3 * size + 10))
        self._joint = normalised(log_weights + log_priors - chi_squares / (2 * temper))
        self.chi_square = float(np.vdot(chi_squares, self._joint))
        weights = self._joint.sum(axis=0)
        self.kept = np.flatnonzero(weights > _NEGLIGIBLE * weights.max())
        self.weights = weights[self.kept] / weights[self.kept].sum()
        # Rounding errors must not make a favourite among namings that nothing tells apart.
        tied = self.weights > (1 - _TIE) * self.weights.max()
        self.weights[tied] = self.weights[tied].mean()

    def merged(self, size: int) -> Mixture:
        """One component for each kept naming, over the first `size` entries of the stack.

        Histories that agree on this step's names are merged, so old doubts cannot crowd out new.
        """
        old, new = self._mixture, copy(self._mixture)
        new.mean = np.empty((len(self.kept), size))
        new.covariance = np.empty((len(self.kept), size, size))
        places = np.full(self._joint.shape[1], -1)
        places[self.kept] = np.arange(len(self.kept))
        for namings, gains, residuals in self._groups:
            columns = np.flatnonzero(places[namings] >= 0)
            if not len(columns):
                continue
            shares = self._joint[:, namings[columns]].T
            shares /= shares.sum(axis=1, keepdims=True)
            gains = gains[:, :, :size]
            origin = old.mean[0, :size]
            means = (residuals.swapaxes(1, 2) @ gains)[:, columns]
            means = (means + (old.mean[:, None, :size] - origin)).swapaxes(0, 1)
            mean = (shares[:, None] @ means)[:, 0]
            gaps = (means - mean[:, None]) * np.sqrt(shares)[:, :, None]
            own = old.covariance[:, :size, :size] - gains.swapaxes(1, 2) @ gains
            rows = places[namings[columns]]
            new.mean[rows] = origin + mean
            new.covariance[rows] = np.tensordot(shares, own, 1) + gaps.swapaxes(1, 2) @ gaps
        new.log_weights = np.log(self.weights)
        new.chi_square = np.zeros(len(self.kept))
        return new

    def moments(self, n: int) -> tuple[Array, Array]:
        """The state's mean and covariance over all kept namings, with no covariance for each."""
        old = self._mixture
        origin = old.mean[0, :n]
        scale = np.zeros(self._joint.shape[1])
        scale[self.kept] = self.weights / self._joint[:, self.kept].sum(axis=0)
        weights, means, covariance = [], [], np.zeros((n, n))
        for namings, gains, residuals in self._groups:
            shares, gains = self._joint[:, namings] * scale[namings], gains[:, :, :n]
            own = old.covariance[:, :n, :n] - gains.swapaxes(1, 2) @ gains
            covariance += np.tensordot(shares.sum(axis=1), own, 1)
            moved = residuals.swapaxes(1, 2) @ gains + (old.mean[:, None, :n] - origin)
            means.append(moved.reshape(-1, n))
            weights.append(shares.ravel())
        weight, gaps = np.concatenate(weights), np.concatenate(means)
        mean = weight @ gaps
        gaps = (gaps - mean) * np.sqrt(weight)[:, None]
        return origin + mean, symmetric(covariance + gaps.T @ gaps)
