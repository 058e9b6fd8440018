"""The exact posterior over a list of namings, each tried on every association hypothesis."""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy

import numpy as np

from permfusion_ros.core import kalman, reduction
from permfusion_ros.core.linalg import Array, normalised, symmetric
from permfusion_ros.core.track.mixture import Mixture

_NEGLIGIBLE = 1e-7  # of the likeliest naming's probability
_TIE = 1e-4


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
        self._groups = []  # namings with the same senders share their gains
        chi_squares = np.empty((len(mixture.mean), len(orders)))
        log_weights = np.empty_like(chi_squares)
        for namings in sender_sets(orders):
            sensors = np.sort(orders[namings[0]])
            rows = mixture.rows(sensors).ravel()
            cross = mixture.covariance[:, rows]
            inverses, log_dets = kalman.whiteners(
                cross[:, :, rows] + np.diag(noise[sensors].ravel())
            )
            stacked = packets.take(orders[namings].argsort(axis=1), 0).reshape(len(namings), -1)
            white = (stacked - mixture.mean[:, None, rows]) @ inverses.swapaxes(1, 2)
            chi_squares[:, namings] = nis = np.einsum("chr,chr->ch", white, white)
            log_weights[:, namings] = (mixture.log_weights - log_dets / 2)[:, None]
            fit = kalman.Innovation(white, (inverses @ cross)[:, None], nis, log_dets)
            self._groups.append((namings, fit))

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

        Hypotheses that agree on this step's names are merged, so old doubts cannot crowd out new.
        """
        new, merged = copy(self._mixture), {}
        for namings, gaps, P in self._updated(size):
            for naming, own in zip(namings.tolist(), gaps.swapaxes(0, 1), strict=True):
                shares = self._joint[:, naming]
                merged[naming] = reduction.moments(shares / shares.sum(), own, P)
        shifts, covariances = zip(*[merged[naming] for naming in self.kept.tolist()], strict=True)
        new.mean, new.covariance = new.mean[0, :size] + shifts, np.array(covariances)
        new.log_weights, new.chi_square = np.log(self.weights), np.zeros(len(self.kept))
        return new

    def moments(self, n: int) -> tuple[Array, Array]:
        """The state's mean and covariance over all kept namings."""
        parts = [
            (self._joint[:, namings].ravel(), gaps.reshape(-1, n), P.repeat(len(namings), axis=0))
            for namings, gaps, P in self._updated(n)
        ]
        weights, gaps, P = map(np.concatenate, zip(*parts, strict=True))
        shift, covariance = reduction.moments(weights / weights.sum(), gaps, P)
        return self._mixture.mean[0, :n] + shift, symmetric(covariance)

    def _updated(self, size: int) -> Iterator[tuple[Array, Array, Array]]:
        """By group: the kept namings, the means by component and naming, and the covariances.

        The means are measured from the first component's prediction.
        """
        old, kept = self._mixture, np.zeros(self._joint.shape[1], dtype=bool)
        kept[self.kept], gaps = True, old.mean[:, None, :size] - old.mean[0, :size]
        for namings, fit in self._groups:
            fit = fit._replace(white=fit.white[:, kept[namings]], gain=fit.gain[..., :size])
            corrections, P = kalman.update(old.covariance[:, None, :size, :size], fit)
            yield namings[kept[namings]], gaps + corrections, P[:, 0]
