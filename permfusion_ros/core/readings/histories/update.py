"""Gives one reading to a belief: every history branches by who may have sent it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.prior.succession_prior import SuccessionPrior
from permfusion_ros.core.readings.histories.belief import Belief, Entry, Histories
from permfusion_ros.core.readings.histories.kalman import (
    LOG_TAU,
    Evidence,
    Innovations,
    Trust,
    corrected,
    evidence_of,
    gate,
    innovations,
    one_by_one,
)
from permfusion_ros.core.readings.histories.labels import Labels
from permfusion_ros.core.readings.histories.strangers import Strangers
from permfusion_ros.core.readings.models.drift import Drift
from permfusion_ros.core.readings.models.layout import Layout
from permfusion_ros.core.readings.models.measurement import Candidates, Measurement, place_of

_NEGLIGIBLE = 12.0  # log odds against the best at which a history is dropped
_NEGLIGIBLE_LABELS = 18.0  # beyond those against a change of order, or none could be followed


class Liar(NamedTuple):
    """A sender that is taken to lie, among others from which its readings cannot be picked out."""

    sender: int
    wild: bool  # its readings are anywhere; else they have the belief's offset


class Inference(NamedTuple):
    """What a reading that names no sender said."""

    sender: int  # the likeliest, nobody aside
    nobody: float  # the probability that it is nobody's
    white: list[float]  # the whitened innovation, as that sender's
    square: float
    surprise: float  # the log of a stranger's density over the belief's
    strangeness: float  # the same, over the senders' density alone
    successions: Array  # the posterior of the feed's last sender (row) and this one (column)
    log_likelihood: float


class Updater:
    """Beliefs must be at the reading's stamp. At most `room` histories are kept."""

    def __init__(self, layout: Layout, labels: Labels, prior: SuccessionPrior) -> None:
        self._model = model = layout.model
        self.greedy = False  # then every order of arrival is as likely
        self._labels = labels
        self._prior = prior
        self.strangers = Strangers(model)
        self.drift = Drift(layout)
        self._negligible = _NEGLIGIBLE_LABELS if labels.names else _NEGLIGIBLE
        by_sensor = {sensor: Measurement(layout, sensor) for sensor in model.sensors}

        def candidates(numbers: list[int] | tuple[int, ...]) -> Candidates:
            return Candidates(by_sensor, [model.senders[number] for number in numbers])

        self._by_label = [candidates(labels.candidates(i)) for i in range(len(model.senders))]
        self._by_feed = [candidates(feed.senders) for feed in model.feeds]
        self._members = [np.array(feed.senders) for feed in model.feeds]
        self._plain = [
            (by_sensor[sender.sensor], place_of(sender), R.diagonal().tolist())
            if len(each.senders) == 1 and np.count_nonzero(R := sender.sensor.R) == len(R)
            else None
            for sender, each in zip(model.senders, self._by_label, strict=True)
        ]

    def candidates(self, entry: Entry) -> Candidates:
        """Who may have sent a reading."""
        return self._by_feed[entry.feed] if entry.sender < 0 else self._by_label[entry.sender]

    def labelled(
        self, belief: Belief, entry: Entry, trust: Trust, room: int
    ) -> tuple[Belief, Evidence]:
        """A reading that names its sender. Even unfused, it may show its label to be wrong."""
        plain = self._plain[entry.sender]
        if plain and len(belief.x) == 1:
            return one_by_one(belief, entry, trust, *plain)
        candidates, limit = self._by_label[entry.sender], gate(len(entry.values))
        expected = candidates.linearise(belief.x, belief.P)
        fit = innovations(belief, entry, candidates, expected, trust.noise)
        leeway, count = trust.leeway, len(candidates.senders)
        inside = (((fit.white / leeway) ** 2).sum(axis=2) if leeway else fit.squares) < limit
        # An outlier is as likely as a reading at the gate.
        scores = belief.histories.log_weights[:, None]
        scores = scores - (np.minimum(fit.squares, limit) + fit.log_dets) / 2
        if count == 1:
            rows, choices, log_weights = self._survivors(scores, room)
            fits = inside[rows, 0]
        else:
            scores = self._with_labels(scores, inside, belief, entry.sender)
            rows, choices, log_weights = self._survivors(scores, room)
            fits = choices < count
        best = rows[0], choices[0] if fits[0] else fit.squares[rows[0]].argmin()
        shares = (1 - fit.noises[best] / fit.variances[best]).tolist()
        white, square = fit.white[best].tolist(), fit.squares.item(best)
        evidence = evidence_of(white, shares, square, fit.log_dets.item(best), leeway)
        if count == 1 and not trust.fuse:
            return belief, evidence
        histories = belief.histories.take(rows, log_weights)
        if count > 1:
            self._labels.assign(histories.labels, entry.sender, choices)
        x, P = corrected(belief, fit, rows, choices, fits & trust.fuse)
        return Belief(belief.stamp, x, P, histories, belief.batch, belief.due), evidence

    def inferred(
        self, belief: Belief, entry: Entry, room: int, liar: Liar | None
    ) -> tuple[Belief, Inference]:
        """A reading that may be from any sender of its feed, or nobody's."""
        members, old = self._members[entry.feed], belief.histories
        count, feed = len(members), self._model.feeds[entry.feed].senders
        drifting = wild = None
        if liar and liar.sender in feed:
            column = feed.index(liar.sender)
            drifting, wild = (None, column) if liar.wild else (column, None)
        fit, variances = self._fit(belief, entry, drifting)
        following = self._prior.following(feed)
        if self.greedy:
            following = np.full((count, count), 1 / count)
        before = old.last[:, members]
        expected = before.dot(following)
        prior = self._without_taken(belief, entry, expected)

        rate = self.strangers.rate(entry.feed)
        flat = self.strangers.log_density(entry, variances)
        scores = np.empty((len(belief.x), count + 1))
        over_flat = -(fit.squares + fit.log_dets + (len(entry.values) * LOG_TAU + 2 * flat)) / 2
        if wild is not None:
            over_flat[:, wild] = 0
        scores[:, :count] = np.log((1 - rate) * prior + 1e-300) + over_flat
        scores[:, count] = math.log(rate)
        scores += old.log_weights[:, None]
        rows, choices, log_weights = self._survivors(scores, room)

        posterior = np.exp(scores - log_weights[0])
        total = posterior.sum()
        posterior /= total
        by_sender = posterior.sum(axis=0)
        nobody, likeliest = by_sender.item(count), int(by_sender[:count].argmax())
        surprise = math.log(np.exp(old.log_weights).sum() / total) - log_weights.item(0)
        inference = Inference(
            members.item(likeliest),
            nobody,
            fit.white[rows[0], likeliest].tolist(),
            fit.squares.item(rows[0], likeliest),
            surprise,
            surprise + math.log((1 - rate) / max(1 - nobody, 1e-300)),
            following * before.T.dot(posterior[:, :count] / expected),
            flat - surprise,
        )

        named = choices < count
        last = old.last[rows]
        # A stranger leaves the turn where it was, and an outlier uses it up.
        passed = (before[rows] + expected[rows]) / 2
        last[:, members] = np.where(named[:, None], choices[:, None] == np.arange(count), passed)
        senders = np.where(named, members.take(choices, mode="clip"), last.shape[1])
        trail = np.concatenate((old.trail[rows], senders[:, None]), axis=1)
        histories = Histories(log_weights - log_weights[0], last, old.labels[rows], trail)
        x, P = corrected(
            belief, fit, rows, choices, named if wild is None else named & (choices != wild)
        )
        return Belief(belief.stamp, x, P, histories, (*belief.batch, entry), belief.due), inference

    def _fit(self, belief: Belief, entry: Entry, drifting: int | None) -> tuple[Innovations, Array]:
        """The innovations, and the best history's variances of those that have no offset."""
        candidates = self._by_feed[entry.feed]
        expected = candidates.linearise(belief.x, belief.P)
        if drifting is None:
            fit = innovations(belief, entry, candidates, expected, 1.0)
            return fit, fit.variances[0]
        self.drift.add(expected, belief.x, entry.feed, drifting)
        fit = innovations(belief, entry, candidates, expected, 1.0)
        return fit, np.delete(fit.variances[0], drifting, axis=0)

    def _with_labels(self, scores: Array, inside: Array, belief: Belief, sender: int) -> Array:
        """The scores with the labels' prior, and a last column for an outlier."""
        prior = self._labels.prior(belief.histories.labels, sender)
        explained = (inside & (prior > 0.5)).any(axis=1, keepdims=True)
        # An outlier's score is that of the candidates that are beyond the gate.
        outlier = np.where(explained | inside, -np.inf, scores).max(axis=1)
        return np.column_stack((scores + np.log(prior * inside + 1e-300), outlier))

    def _without_taken(self, belief: Belief, entry: Entry, prior: Array) -> Array:
        """Readings of one feed with one stamp are from different senders."""
        same = [
            column
            for column, other in enumerate(belief.batch)
            if other.stamp == entry.stamp and other.feed == entry.feed
        ]
        if not same:
            return prior
        taken = (belief.histories.trail[:, same, None] == self._members[entry.feed]).any(axis=1)
        prior = prior * ~taken
        return prior / (prior.sum(axis=1, keepdims=True) + 1e-300)

    def _survivors(self, scores: Array, room: int) -> tuple[Array, Array, Array]:
        """The history, the choice and the score of each branch that is kept, best first."""
        flat = scores.ravel()
        cells = (flat > flat.max() - self._negligible).nonzero()[0]
        cells = cells[(-flat[cells]).argsort(kind="stable")[:room]]
        rows, choices = np.divmod(cells, scores.shape[1])
        return rows, choices, flat[cells]
