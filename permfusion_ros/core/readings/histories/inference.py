"""Gives a belief a reading that names no sender: every history branches by who may have sent it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.prior.succession_prior import SuccessionPrior
from permfusion_ros.core.readings.histories.belief import Belief, Entry, Histories, survivors
from permfusion_ros.core.readings.histories.kalman import (
    LOG_TAU,
    Innovations,
    corrected,
    innovations,
)
from permfusion_ros.core.readings.histories.strangers import Strangers
from permfusion_ros.core.readings.histories.strays import Strays
from permfusion_ros.core.readings.models.drift import Drift
from permfusion_ros.core.readings.models.layout import Layout
from permfusion_ros.core.readings.models.measurement import Candidates


class Liar(NamedTuple):
    """A sender that is taken to lie, among others from which its readings cannot be picked out."""

    sender: int
    wild: bool  # its readings are anywhere; else they have the belief's offset


class Inference(NamedTuple):
    """What a reading that names no sender said."""

    sender: int  # the likeliest, nobody aside
    nobody: float  # the probability that it is nobody's
    newcomer: float  # the same, but not of a stranger that has just been seen
    white: list[float]  # the whitened innovation, as that sender's
    square: float
    surprise: float  # the log of a stranger's density over the belief's
    strangeness: float  # the same, over the senders' density alone; 0 if seen before
    successions: Array  # the posterior of the feed's last sender (row) and this one (column)
    log_likelihood: float


class Inferrer:
    """Scores are log densities over a new stranger's, by history and then by sender and nobody."""

    def __init__(
        self, layout: Layout, by_feed: list[Candidates], prior: SuccessionPrior, negligible: float
    ) -> None:
        self._model = model = layout.model
        self._by_feed = by_feed
        self._prior = prior
        self._negligible = negligible
        self._members = [np.array(feed.senders) for feed in model.feeds]
        self.greedy = False  # then every order of arrival is as likely
        self.strangers = Strangers(model)
        self.strays = Strays(model)
        self.drift = Drift(layout)

    def inferred(
        self, belief: Belief, entry: Entry, room: int, liar: Liar | None, burst: float, news: float
    ) -> tuple[Belief, Inference]:
        """The belief, which must be at the reading's stamp, with at most `room` histories.

        `burst` is the share of the latest readings that were new strangers'. `news` is the weight
        of this one between the histories.
        """
        members, old = self._members[entry.feed], belief.histories
        count, feed = len(members), self._model.feeds[entry.feed].senders
        following = (
            np.full((count, count), 1 / count) if self.greedy else self._prior.following(feed)
        )
        before = old.last[:, members]
        expected = before.dot(following)
        fit, over_flat, flat, wild = self._fit(belief, entry, liar)
        rate = self.strangers.rate(entry.feed, burst)
        strays = self.strays.densities(belief, entry)
        if strays is not None:
            strays *= self.strangers.again(entry.feed) * math.exp(-flat) / rate
        crowding = 1.0 if strays is None else 1 + strays.sum(axis=1)

        scores = np.empty((len(belief.x), count + 1))
        prior = (1 - rate) * self._without_taken(belief, entry, expected)
        scores[:, :count] = np.log(prior + 1e-300) + over_flat
        scores[:, count] = np.log(rate * crowding)
        weights = old.log_weights if news == 1 else _tempered(old.log_weights, scores, news)
        scores += weights[:, None]
        rows, choices, log_weights = survivors(scores, room, self._negligible)

        posterior = np.exp(scores - log_weights[0])
        total = posterior.sum()
        posterior /= total
        by_sender = posterior.sum(axis=0)
        nobody, likeliest = by_sender.item(count), int(by_sender[:count].argmax())
        newcomer = nobody if strays is None else float(posterior[:, count].dot(1 / crowding))
        surprise = math.log(np.exp(old.log_weights).sum() / total) - log_weights.item(0)
        strangeness = surprise + math.log((1 - rate) / max(1 - nobody, 1e-300))
        inference = Inference(
            members.item(likeliest),
            nobody,
            newcomer,
            fit.white[rows[0], likeliest].tolist(),
            fit.squares.item(rows[0], likeliest),
            surprise,
            strangeness if nobody - newcomer < 0.5 else 0.0,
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
        seen = self.strays.after(belief, entry, rows, ~named, strays)
        histories = Histories(log_weights - log_weights[0], last, old.labels[rows], seen, trail)
        fused = named if wild is None else named & (choices != wild)
        x, P = corrected(belief, fit, rows, choices, fused)
        return Belief(belief.stamp, x, P, histories, (*belief.batch, entry), belief.due), inference

    def _fit(
        self, belief: Belief, entry: Entry, liar: Liar | None
    ) -> tuple[Innovations, Array, float, int | None]:
        """The innovations; their scores; a new stranger's log density; a wild liar's column."""
        candidates, feed = self._by_feed[entry.feed], self._model.feeds[entry.feed].senders
        expected = candidates.linearise(belief.x, belief.P)
        drifting = wild = None
        if liar and liar.sender in feed:
            column = feed.index(liar.sender)
            drifting, wild = (None, column) if liar.wild else (column, None)
        if drifting is not None:
            self.drift.add(expected, belief.x, entry.feed, drifting)
        fit = innovations(belief, entry, candidates, expected, 1.0)
        variances = (
            fit.variances[0] if drifting is None else np.delete(fit.variances[0], drifting, 0)
        )
        flat = self.strangers.log_density(entry, variances)
        scores = (fit.squares + fit.log_dets + (len(entry.values) * LOG_TAU + 2 * flat)) / -2
        if wild is not None:
            scores[:, wild] = 0
        return fit, scores, flat, wild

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


def _tempered(log_weights: Array, scores: Array, news: float) -> Array:
    """Weights that take back all but `news` of what the scores say between the histories.

    The reading's likelihood stays as it is.
    """
    likelihoods = np.logaddexp.reduce(scores, axis=1)
    tempered = log_weights + (news - 1) * likelihoods
    totals = np.logaddexp.reduce(np.array((log_weights, tempered)) + likelihoods, axis=1)
    return np.asarray(tempered + totals[0] - totals[1])
