"""Gives one reading to a belief: every history branches by who may have sent it."""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from permfusion_ros.core.linalg import Array, factorise_each
from permfusion_ros.core.prior.succession_prior import SuccessionPrior
from permfusion_ros.core.readings.belief import Belief, Entry, Histories
from permfusion_ros.core.readings.labels import Labels
from permfusion_ros.core.readings.layout import Layout, wrapped
from permfusion_ros.core.readings.measurement import Candidates, Measurement, place_of
from permfusion_ros.core.readings.strangers import Strangers

_FALSE_ALARM = 1e-5  # the share of a healthy sensor's readings that are taken for outliers
_NEGLIGIBLE = 12.0  # log odds against the best at which a history is dropped
_NEGLIGIBLE_LABELS = 18.0  # beyond those against a change of order, or none could be followed
_LOG_TAU = math.log(math.tau)


class Trust(NamedTuple):
    """How a sender's reading is to be taken."""

    noise: float  # the factor on its variances
    fuse: bool
    leeway: list[float] | None  # for each value, the factor by which its gate is wider


class Evidence(NamedTuple):
    """How a reading fitted the best history."""

    white: list[float]  # the innovation, whitened, and divided by its leeway
    shares: list[float]  # of each innovation's variance, the part that is the state's
    square: float
    fits: bool  # it is no outlier
    log_likelihood: float


class Inference(NamedTuple):
    """What a reading that names no sender said."""

    sender: int  # the likeliest, nobody aside
    nobody: float  # the probability that it is nobody's
    square: float  # of the whitened innovation, as that sender's
    surprise: float  # the log of a stranger's density over the belief's
    strangeness: float  # the same, over the senders' density alone
    successions: Array  # the posterior of the feed's last sender (row) and this one (column)
    log_likelihood: float


class _Innovations(NamedTuple):
    """Arrays run over histories, then candidates."""

    white: Array
    gains: Array  # L⁻¹ J P, for the innovation's covariance L L'
    squares: Array
    log_dets: Array
    variances: Array  # the diagonal of L L'
    noises: Array  # the part of that which is the sensor's


@cache
def gate(freedom: int) -> float:
    """The squared whitened innovation beyond which a reading is an outlier."""
    return float(chdtri(freedom, _FALSE_ALARM))


class Updater:
    """Beliefs must be at the reading's stamp. At most `room` histories are kept."""

    def __init__(self, layout: Layout, labels: Labels, prior: SuccessionPrior) -> None:
        self._model = model = layout.model
        self.greedy = False  # then every order of arrival is as likely
        self._labels = labels
        self._prior = prior
        self.strangers = Strangers(model)
        self._size = layout.size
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
        noise, fuse, leeway = trust
        plain = self._plain[entry.sender]
        if plain and len(belief.x) == 1:
            return self._one_by_one(belief, entry, trust, *plain)
        candidates = self._by_label[entry.sender]
        count, limit = len(candidates.senders), gate(len(entry.values))
        fit = self._innovations(belief, entry, candidates, noise)
        prior = self._labels.prior(belief.histories.labels, entry.sender) if count > 1 else 1.0
        squares = ((fit.white / leeway) ** 2).sum(axis=2) if leeway else fit.squares
        inside = squares < limit
        scores = np.empty((len(belief.x), count + 1))
        scores[:, :count] = np.log(prior * inside + 1e-300) - (fit.squares + fit.log_dets) / 2
        # An outlier is as likely as a reading at the gate, and is no rival to one within it.
        outlier = -(limit + fit.log_dets.mean(axis=1)) / 2
        explained = (inside & (prior > 0.5)).any(axis=1)
        scores[:, count] = np.where(explained, -np.inf, outlier)
        scores += belief.histories.log_weights[:, None]
        rows, choices, log_weights = self._survivors(scores, room)

        fits = bool(choices[0] < count)
        best = rows[0], choices[0] if fits else fit.squares[rows[0]].argmin()
        shares = 1 - fit.noises[best] / fit.variances[best]
        white, square = fit.white[best].tolist(), fit.squares.item(best)
        evidence = _evidence(white, shares.tolist(), square, fit.log_dets.item(best), leeway)
        if count == 1 and not fuse:
            return belief, evidence
        histories = belief.histories.take(rows, log_weights)
        if count > 1:
            self._labels.assign(histories.labels, entry.sender, choices)
        x, P = _corrected(belief, fit, rows, choices, (choices < count) & fuse)
        return Belief(belief.stamp, x, P, histories, belief.batch, belief.due), evidence

    def inferred(self, belief: Belief, entry: Entry, room: int) -> tuple[Belief, Inference]:
        """A reading that may be from any sender of its feed, or nobody's."""
        members, old = self._members[entry.feed], belief.histories
        count = len(members)
        fit = self._innovations(belief, entry, self._by_feed[entry.feed], 1.0)
        following = self._prior.following(self._model.feeds[entry.feed].senders)
        if self.greedy:
            following = np.full((count, count), 1 / count)
        before = old.last[:, members]
        expected = before.dot(following)
        prior = self._without_taken(belief, entry, expected)

        rate = self.strangers.rate(entry.feed)
        flat = self.strangers.log_density(entry, fit.variances[0])
        scores = np.empty((len(belief.x), count + 1))
        scores[:, :count] = np.log((1 - rate) * prior + 1e-300) - (fit.squares + fit.log_dets) / 2
        scores[:, :count] -= len(entry.values) * _LOG_TAU / 2 + flat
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
        x, P = _corrected(belief, fit, rows, choices, named)
        return Belief(belief.stamp, x, P, histories, (*belief.batch, entry), belief.due), inference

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

    def _innovations(
        self, belief: Belief, entry: Entry, candidates: Candidates, noise: float
    ) -> _Innovations:
        values, J, curvature = candidates.linearise(belief.x, belief.P)
        misses = entry.values - values
        if candidates.any_wraps:
            misses = np.where(candidates.wraps, wrapped(misses), misses)
        identity = np.eye(len(entry.values))
        R = noise * (candidates.R if entry.variances is None else identity * entry.variances)
        R = R + curvature[..., None] * identity
        JP = (J.reshape(len(J), -1, self._size) @ belief.P).reshape(J.shape)
        S = JP @ J.swapaxes(2, 3) + R
        if len(identity) == 1:
            whiteners, log_dets = S**-0.5, np.log(S[:, :, 0, 0])
        else:
            factors, log_dets = factorise_each(S)
            whiteners = np.linalg.inv(factors)
        white = (whiteners @ misses[..., None])[..., 0]
        squares = (white * white).sum(axis=2)
        return _Innovations(
            white, whiteners @ JP, squares, log_dets, S.diagonal(0, 2, 3), R.diagonal(0, 2, 3)
        )

    def _one_by_one(
        self,
        belief: Belief,
        entry: Entry,
        trust: Trust,
        measurement: Measurement,
        beacon: tuple[float, ...],
        variances: list[float],
    ) -> tuple[Belief, Evidence]:
        """`labelled` for one history and one sender, a value at a time: the usual case, quickly."""
        x, P = belief.x[0], belief.P[0]
        (noise, fuse, leeway), shift = trust, None
        white, shares, square, log_det = [], [], 0.0, 0.0
        for (expected, slopes, curvature), value, variance, wraps in zip(
            measurement.rows(math, x.tolist(), P, beacon),
            entry.values,
            entry.variances or variances,
            measurement.wraps,
            strict=False,
        ):
            miss = math.remainder(value - expected, math.tau) if wraps else value - expected
            if len(slopes) == 1 and slopes[0][1] == 1:
                place = slopes[0][0]
                cross = P[place]
                own = cross.item(place)
                miss -= 0.0 if shift is None else shift.item(place)
            else:
                h = np.zeros(self._size)
                for place, slope in slopes:
                    h[place] = slope
                cross = P.dot(h)
                own = float(cross.dot(h))
                miss -= 0.0 if shift is None else float(shift.dot(h))
            spread = max(own, 0.0) + noise * variance + curvature
            scale = spread**-0.5
            gain, z = cross * scale, miss * scale
            P = P - gain[:, None] * gain
            shift = gain * z if shift is None else shift + gain * z
            white.append(z)
            shares.append(own / spread)
            square += z * z
            log_det += math.log(spread)
        evidence = _evidence(white, shares, square, log_det, leeway)
        if evidence.fits and fuse:
            x = belief.x + shift
            belief = Belief(belief.stamp, x, P[None], belief.histories, belief.batch, belief.due)
        return belief, evidence


def _evidence(
    white: list[float],
    shares: list[float],
    square: float,
    log_det: float,
    leeway: list[float] | None,
) -> Evidence:
    limit, judged = gate(len(white)), square
    if leeway:
        white = [z / factor for z, factor in zip(white, leeway, strict=True)]
        judged = sum([z * z for z in white])
    counted = square if judged < limit else square * limit / judged
    log_likelihood = -(counted + log_det + len(white) * _LOG_TAU) / 2
    return Evidence(white, shares, square, judged < limit, log_likelihood)


def _corrected(
    belief: Belief, fit: _Innovations, rows: Array, choices: Array, fused: Array
) -> tuple[Array, Array]:
    """The Kalman update of each branch; those that are not `fused` stay as they were."""
    choices = choices * fused
    gains = fit.gains[rows, choices] * fused[:, None, None]
    shifts = (fit.white[rows, choices][:, None] @ gains)[:, 0]
    return belief.x[rows] + shifts, belief.P[rows] - gains.swapaxes(1, 2) @ gains
