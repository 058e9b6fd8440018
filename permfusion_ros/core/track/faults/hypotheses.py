"""The components of the fault filter's mixture, and which of them to keep."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from permfusion_ros.core import reduction
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.track.faults.modes import JUMPED, MODES, PLANT, SENDERS

NEGLIGIBLE = 30.0  # log odds
_DEPTH = 7.0  # log odds against the best with the same modes, from which a hypothesis is dropped
_RARITY = 0.25  # the share of the log odds against its modes that counts, where room is short
_MOST_FAULTY = 6.0  # log odds against a fault that leaves no majority of sound senders


class Hypotheses(NamedTuple):
    """Each array has a row for each hypothesis, a Gaussian over the stack of `Modes`."""

    log_weights: Array
    means: Array
    P: Array
    modes: Array
    places: Array  # for each sender, the row of its estimate in this step, or -1
    events: Array  # what happened to that estimate
    nis: Array  # and how it fitted

    def take(self, rows: Array) -> Hypotheses:
        """A copy of these rows."""
        return Hypotheses(*[column.take(rows, axis=0) for column in self])

    def merged(self, n: int) -> Hypotheses:
        """Merge those that have the same modes and senders, and much the same state x."""
        ranking = np.argsort(-self.log_weights)
        log_weights, means, P, modes, places, *_ = self.take(ranking)
        x, labels = means[:, :n], np.hstack((modes, places))
        close = reduction.are_close(x[:, None] - x, P.diagonal(0, 1, 2)[:, :n])
        leader_of = reduction.leaders_of(close & (labels[:, None] == labels).all(axis=2))
        merged = reduction.merge(leader_of, log_weights, means - means[leader_of], P)
        rest = (column[ranking[merged.leaders]] for column in self[3:])
        return Hypotheses(
            merged.log_weights, means[merged.leaders] + merged.shifts, merged.P, *rest
        )


def joined(parts: list[Hypotheses]) -> Hypotheses:
    """All these hypotheses."""
    return Hypotheses(*[np.concatenate(columns) for columns in zip(*parts, strict=True)])


def onset_penalty(before: Array, after: Array) -> Array:
    """The log odds against each change of modes, beyond its rate. Most senders are sound."""
    was, now = (np.count_nonzero(modes[:, SENDERS], axis=1) for modes in (before, after))
    return _MOST_FAULTY * ((now > was) & (2 * now > before[:, SENDERS].shape[1]))


def select(log_weights: Array, modes: Array, room: int) -> tuple[Array, Array]:
    """The candidates to go on with, and their log weights.

    A rare fault takes some steps to prove itself, so candidates compete mainly with those of the
    same modes. Those kept stand in for the rest, or modes with many namings would seem unlikely.
    The best of each mode of the plant is always kept, and jumps, new and old, have their own room.
    """
    ranking = np.argsort(-log_weights)
    log_weights, modes = log_weights[ranking], modes[ranking]
    codes = modes.dot(MODES ** np.arange(modes.shape[1]))
    _, first, kinds = np.unique(codes, return_index=True, return_inverse=True)
    tops, plant = log_weights[first][kinds], modes[:, PLANT]
    gaps = tops - log_weights
    costs = gaps + _RARITY * (tops[0] - tops)
    costs[(plant == np.arange(MODES)[:, None]).argmax(axis=1)] = 0
    kept = np.flatnonzero((gaps < _DEPTH) & (tops > tops[0] - NEGLIGIBLE))
    if len(kept) > room:
        ages = (plant[kept] - JUMPED).clip(-1, 1)
        parts = [kept[ages == age] for age in (-1, 0, 1)]
        kept = np.concatenate([part[costs[part].argsort()[:room]] for part in parts])
    shares, own = np.exp(-gaps), kinds[kept]
    lost = np.bincount(kinds, shares)[own] / np.bincount(own, shares[kept])[own]
    return ranking[kept], log_weights[kept] + np.log(lost)
