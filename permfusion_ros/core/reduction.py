"""Reduces a Gaussian mixture: prunes it, and merges components by matching their moments.

This is the reduction of Vo and Ma, "The Gaussian Mixture Probability Hypothesis Density Filter"
(2006), table II. Means come as `gaps` from a common origin, so they may lie on a manifold.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array

MERGE_WITHIN = 0.5  # deviations, in every state


class Merged(NamedTuple):
    """One row for each group of components."""

    leaders: Array  # the component that heads it
    shares: Array  # groups by components: each one's part in its group's weight
    log_weights: Array
    shifts: Array  # of its mean from its leader's
    P: Array


def prune(log_weights: Array, room: int, negligible: float) -> Array:
    """The numbers of at most `room` components within `negligible` of the best, heaviest first."""
    kept = (log_weights > log_weights.max() - negligible).nonzero()[0]
    return kept[(-log_weights[kept]).argsort(kind="stable")[:room]]


def moments(weights: Array, gaps: Array, P: Array) -> tuple[Array, Array]:
    """The mean and covariance of a whole mixture, whose weights sum to 1."""
    mean = weights.dot(gaps)
    gaps = gaps - mean
    own = weights.dot(P.reshape(len(P), -1)).reshape(P.shape[1:])
    return mean, own + (gaps.T * weights).dot(gaps)


def leaders_of(close: Array) -> Array:
    """For components in order of weight, the one that each merges into, or itself.

    `close` says which pairs may be merged.
    """
    leaders = close.argmax(axis=1)
    return np.where(leaders[leaders] == leaders, leaders, np.arange(len(close)))


def are_close(gaps: Array, variances: Array) -> Array:
    """Which pairs lie within `MERGE_WITHIN`, for the `gaps` between all pairs."""
    limits = MERGE_WITHIN**2 * np.minimum(variances[:, None], variances)
    return np.asarray((gaps * gaps <= limits + 1e-30).all(axis=2))


def merge(leader_of: Array, log_weights: Array, gaps: Array, P: Array) -> Merged:
    """Each group as one Gaussian. `gaps` are the components' means less their leaders'."""
    count = len(leader_of)
    leaders = np.flatnonzero(leader_of == np.arange(count))
    shares = (leader_of == leaders[:, None]) * np.exp(log_weights - log_weights[leader_of])
    totals = shares.sum(axis=1)
    shares /= totals[:, None]
    shifts = shares.dot(gaps)
    squares = shares.dot((P + gaps[:, :, None] * gaps[:, None]).reshape(count, -1))
    merged = squares.reshape(-1, *P.shape[1:]) - shifts[:, :, None] * shifts[:, None]
    return Merged(leaders, shares, log_weights[leaders] + np.log(totals), shifts, merged)
