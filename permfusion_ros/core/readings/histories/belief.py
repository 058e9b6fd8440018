"""A few rival histories of who sent what, each with its own extended Kalman filter.

Nothing here is changed in place, so keeping an old belief for a late reading costs nothing.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array, normalised
from permfusion_ros.core.readings.models.layout import Layout

INFERRED = -1  # in place of the sender of a reading that names none
STAMP = attrgetter("stamp")  # by which a log of entries is sorted
_MET = 0.5  # deviations within which two histories have met again
_MOST_COMPARED = 256  # histories; comparing all pairs of more would cost more than it saves


@dataclass(slots=True, eq=False)
class Entry:
    """A checked reading, waiting for its step or kept for the sake of latecomers."""

    stamp: int
    feed: int
    sender: int  # as labelled, or INFERRED
    values: list[float]
    variances: list[float] | None
    tag: object
    before: Any = None  # what was believed before it; None until it has been fused once
    ruling: Any = None  # what is believed after it, where a review has overruled the jury
    repeat: bool = False  # it is another sighting of a thing that has just been seen
    reported: bool = False  # its inferred sender has been published


class Histories(NamedTuple):
    """What the histories differ in beside their filters. The best comes first, with weight 1."""

    log_weights: Array
    last: Array  # by sender, the probability that it sent the last reading of its feed
    labels: Array  # by interchangeable label, whose readings it carries; -1 until it is heard
    strays: Array  # the strangers that it has just seen
    trail: Array  # the senders of `Belief.batch`; the number after the last sender's is nobody

    def take(self, rows: Array, log_weights: Array) -> Histories:
        """These rows, with new weights."""
        return Histories(log_weights - log_weights[0], *(column[rows] for column in self[1:]))


class Belief(NamedTuple):
    """Histories that differ in the latest readings' senders stay apart until `due`.

    So the posterior over those senders is exact, and each profits from the readings after it.
    """

    stamp: int
    x: Array  # histories by the layout's size
    P: Array
    histories: Histories
    batch: tuple[Entry, ...] = ()  # the latest readings whose senders are inferred
    due: float = math.inf  # a reading with a later stamp finds the histories merged


def chosen(belief: Belief, rows: Array, log_weights: Array) -> Belief:
    """The histories `rows`, which may repeat, with new weights and the best first."""
    order = np.argsort(-log_weights, kind="stable")
    rows = rows[order]
    histories = belief.histories.take(rows, log_weights[order])
    return belief._replace(x=belief.x[rows], P=belief.P[rows], histories=histories)


def survivors(scores: Array, room: int, negligible: float) -> tuple[Array, Array, Array]:
    """The history, the choice and the score of each branch that is kept, best first."""
    flat = scores.ravel()
    cells = (flat > flat.max() - negligible).nonzero()[0]
    cells = cells[(-flat[cells]).argsort(kind="stable")[:room]]
    rows, choices = np.divmod(cells, scores.shape[1])
    return rows, choices, flat[cells]


def joined(parts: Sequence[tuple[float, Belief]]) -> Belief:
    """A mixture of beliefs that have seen the same readings, each with its probability."""
    beliefs = [belief for _, belief in parts]
    weights = [share * normalised(belief.histories.log_weights) for share, belief in parts]
    columns = zip(*(belief.histories for belief in beliefs), strict=True)
    whole = beliefs[0]._replace(
        x=np.concatenate([belief.x for belief in beliefs]),
        P=np.concatenate([belief.P for belief in beliefs]),
        histories=Histories(*map(np.concatenate, columns)),
    )
    return chosen(whole, np.arange(len(whole.x)), np.log(np.concatenate(weights) + 1e-300))


def merged(belief: Belief, layout: Layout, greedy: bool) -> Belief:
    """Forget the batch, and merge the histories that have met again.

    Near twins would otherwise crowd out the one true rival. `greedy` keeps only the histories
    that agree with the likeliest senders.
    """
    if greedy and belief.batch:
        trail = belief.histories.trail
        rows = np.flatnonzero((trail == trail[0]).all(axis=1))
        belief = chosen(belief, rows, belief.histories.log_weights[rows])
    x, P, (log_weights, last, labels, strays, trail) = belief.x, belief.P, belief.histories
    owners = _owners(x, P, labels, layout) if 1 < len(x) <= _MOST_COMPARED else None
    if owners is None:
        return Belief(
            belief.stamp, x, P, Histories(log_weights, last, labels, strays, trail[:, :0])
        )

    leaders = np.flatnonzero(owners == np.arange(len(x)))
    shares = (owners == leaders[:, None]) * np.exp(log_weights)
    totals = shares.sum(axis=1)
    order = np.argsort(-totals, kind="stable")
    leaders, totals, shares = leaders[order], totals[order], shares[order]
    shares /= totals[:, None]
    gaps = layout.differences(x, x[owners])
    shifts = shares.dot(gaps)
    squares = shares.dot((P + gaps[:, :, None] * gaps[:, None]).reshape(len(x), -1))
    P = squares.reshape(-1, *P.shape[1:]) - shifts[:, :, None] * shifts[:, None]
    histories = Histories(
        np.log(totals / totals[0]),
        shares.dot(last),
        labels[leaders],
        strays[leaders],
        trail[leaders, :0],
    )
    return Belief(belief.stamp, x[leaders] + shifts, P, histories)


def _owners(x: Array, P: Array, labels: Array, layout: Layout) -> Array | None:
    """For each history, the best one that it has met, or itself; None if none has met another."""
    variances = P.diagonal(0, 1, 2)
    gaps = layout.differences(x[:, None], x)
    met = (gaps * gaps <= _MET**2 * np.minimum(variances[:, None], variances) + 1e-30).all(axis=2)
    if labels.shape[1]:
        met &= (labels[:, None] == labels).all(axis=2)
    owners, everyone = met.argmax(axis=1), np.arange(len(x))
    owners = np.where(owners[owners] == owners, owners, everyone)
    return None if (owners == everyone).all() else owners


def moments(x: Array, P: Array, log_weights: Array, layout: Layout) -> tuple[Array, Array]:
    """The mean and covariance of a mixture whose best history comes first."""
    if len(x) == 1:
        return x[0], P[0]
    weights = normalised(log_weights)
    gaps = layout.differences(x, x[0])
    shift = weights.dot(gaps)
    gaps -= shift
    own = weights.dot(P.reshape(len(x), -1)).reshape(P.shape[1:])
    return x[0] + shift, own + (gaps.T * weights).dot(gaps)
