"""Rival hypotheses of what has happened, each a Gaussian over the stack of `Modes`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array

EARLIER, JUST_NOW = 1, 2
UNSEEN = 4  # of the steps since the last estimates, those in which a jump is tried


class Hypotheses(NamedTuple):
    """Each array has a row for each hypothesis. Those from `modes` on tell the hypotheses apart."""

    log_weights: Array
    means: Array
    covariances: Array
    spells: Array  # for each sensor, the share of its last few packets that were wild
    squares: Array  # and the chi-square of its packet in this step, for each degree of freedom
    modes: Array
    jumps: Array  # `JUST_NOW` plus the steps that it went unseen, `EARLIER` while in doubt, or 0
    places: Array  # for each sensor, the row of its estimate in this step, or -1
    wild: Array  # and whether that estimate is

    @property
    def kinds(self) -> Array:
        """A number for each mode and age of a jump."""
        return (JUST_NOW + UNSEEN + 1) * self.modes + self.jumps

    def take(self, rows: Array) -> Hypotheses:
        """A copy of these rows."""
        return Hypotheses(*[column.take(rows, axis=0) for column in self])

    def merged(self) -> Hypotheses:
        """Those that say the same of this step become one, with their mean and covariance.

        Before its first estimate, that is those of a kind.
        """
        keys = as_keys(np.column_stack((self.kinds, 2 * self.places + self.wild)))
        ranking = np.argsort(-self.log_weights)
        _, first, groups = np.unique(keys[ranking], return_index=True, return_inverse=True)
        first, groups[ranking] = ranking[first], groups.copy()
        tops, origins = self.log_weights[first], self.means[first]
        weights = np.exp(self.log_weights - tops[groups])
        totals = np.bincount(groups, weights)
        shares = np.zeros((len(first), len(keys)))
        shares[groups, np.arange(len(keys))] = weights / totals[groups]
        means = origins + shares @ (self.means - origins[groups])
        gaps = self.means - means[groups]
        moments = self.covariances + gaps[:, :, None] * gaps[:, None, :]
        covariances = (shares @ moments.reshape(len(keys), -1)).reshape(-1, *moments.shape[1:])
        return Hypotheses(
            tops + np.log(totals),
            means,
            covariances,
            shares @ self.spells,
            *[column[first] for column in self[4:]],
        )


def as_keys(rows: Array) -> Array:
    """One sortable item for each row of small whole numbers."""
    padded = np.zeros((len(rows), 1 + rows.shape[1]), dtype=np.int16)  # a row may be empty
    padded[:, 1:] = rows
    return padded.view(f"V{padded.strides[0]}")[:, 0]


def joined(parts: list[Hypotheses]) -> Hypotheses:
    """All these hypotheses."""
    return Hypotheses(*[np.concatenate(columns) for columns in zip(*parts, strict=True)])
