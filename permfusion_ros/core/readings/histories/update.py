"""Gives a belief a reading that names its sender, rightly or not."""

from __future__ import annotations

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.prior.succession_prior import SuccessionPrior
from permfusion_ros.core.readings.histories.belief import Belief, Entry, survivors
from permfusion_ros.core.readings.histories.inference import Inferrer
from permfusion_ros.core.readings.histories.kalman import (
    Evidence,
    Trust,
    corrected,
    evidence_of,
    gate,
    innovations,
    one_by_one,
)
from permfusion_ros.core.readings.histories.labels import Labels
from permfusion_ros.core.readings.models.layout import Layout
from permfusion_ros.core.readings.models.measurement import Candidates, Measurement, place_of

_NEGLIGIBLE = 12.0  # log odds against the best at which a history is dropped
_NEGLIGIBLE_LABELS = 18.0  # beyond those against a change of order, or none could be followed


class Updater:
    """Beliefs must be at the reading's stamp. At most `room` histories are kept."""

    def __init__(self, layout: Layout, labels: Labels, prior: SuccessionPrior) -> None:
        model = layout.model
        self._labels = labels
        self._negligible = _NEGLIGIBLE_LABELS if labels.names else _NEGLIGIBLE
        by_sensor = {sensor: Measurement(layout, sensor) for sensor in model.sensors}

        def candidates(numbers: list[int] | tuple[int, ...]) -> Candidates:
            return Candidates(by_sensor, [model.senders[number] for number in numbers])

        self._by_label = [candidates(labels.candidates(i)) for i in range(len(model.senders))]
        self._by_feed = [candidates(feed.senders) for feed in model.feeds]
        self.inferrer = Inferrer(layout, self._by_feed, prior, self._negligible)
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
            rows, choices, log_weights = survivors(scores, room, self._negligible)
            fits = inside[rows, 0]
        else:
            scores = self._with_labels(scores, inside, belief, entry.sender)
            rows, choices, log_weights = survivors(scores, room, self._negligible)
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

    def _with_labels(self, scores: Array, inside: Array, belief: Belief, sender: int) -> Array:
        """The scores with the labels' prior, and a last column for an outlier."""
        prior = self._labels.prior(belief.histories.labels, sender)
        explained = (inside & (prior > 0.5)).any(axis=1, keepdims=True)
        # An outlier's score is that of the candidates that are beyond the gate.
        outlier = np.where(explained | inside, -np.inf, scores).max(axis=1)
        return np.column_stack((scores + np.log(prior * inside + 1e-300), outlier))
