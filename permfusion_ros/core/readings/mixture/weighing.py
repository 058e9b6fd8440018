"""Fuses one reading into one mixture, by the cheapest way that gives the mixture's answer."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from permfusion_ros.core import kalman
from permfusion_ros.core.fault_modes import FROZEN
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.prior.succession_prior import SuccessionPrior
from permfusion_ros.core.readings.mixture import update
from permfusion_ros.core.readings.mixture.adaptation import NoiseLevels
from permfusion_ros.core.readings.mixture.association import Candidates
from permfusion_ros.core.readings.mixture.channels import Roster
from permfusion_ros.core.readings.mixture.events import Event, Odds
from permfusion_ros.core.readings.mixture.hypotheses import Hypotheses, log_sum
from permfusion_ros.core.readings.mixture.labels import Labels
from permfusion_ros.core.readings.mixture.reduce import reduced, without_idle_offsets
from permfusion_ros.core.readings.mixture.single import Outcome, updated_alone
from permfusion_ros.core.readings.mixture.sources import Source
from permfusion_ros.core.readings.models.layout import Layout
from permfusion_ros.core.readings.reading import Entry

_SURPRISE = 1e-3  # a reading that is so rare for a likely hypothesis makes the mixture branch
_SURPRISE_ALONE = 1e-5  # likewise where there is one hypothesis, and faults are not weighed
_LIKELY = 6.0  # nats below the best
_RARE_REPEAT = 0.1
_ONES = [1.0] * 64


class Weighed(NamedTuple):
    """What a reading has done."""

    hypotheses: Hypotheses
    outcome: Outcome
    branched: bool = False  # the modes have had their chance to change
    cut: float = 0.0  # the share of the weight for which there was no room
    successions: Array | None = None  # the posterior over the last sender and this one
    news: float = 1.0  # the power to which the likelihood has counted


class Weigher:
    """Events are weighed when they are due or a reading surprises; else it is taken as it is."""

    def __init__(
        self, layout: Layout, roster: Roster, labels: Labels, prior: SuccessionPrior
    ) -> None:
        self._layout, self._roster, self._labels, self._prior = layout, roster, labels, prior
        self.noise = NoiseLevels(roster)
        self.greedy = False  # then every order of arrival is as likely

    def alone(
        self, old: Hypotheses, entry: Entry, source: Source
    ) -> tuple[Hypotheses, Outcome] | None:
        """The plain update of a single hypothesis, if the sender is known and the reading fits."""
        sender, roster = entry.sender, self._roster
        if source.label >= 0:
            owner = old.labels.item(source.label)
            if owner < 0:
                return None
            sender = source.senders.item(self._labels.place_in_group(owner))
        measurement = roster.measurements[sensor := roster.sensor.item(sender)]
        if not measurement.is_independent and entry.variances is None:
            return None
        noise = self.noise.scaled.get(sensor, _ONES)
        done = updated_alone(old, entry, sender, measurement, roster.number.item(sender), noise)
        return done if done[1].nis < kalman.gate(len(entry.values), _SURPRISE_ALONE) else None

    def weigh(
        self,
        old: Hypotheses,
        entry: Entry,
        source: Source,
        odds: Odds,
        due: bool,
        room: int,
        learn: bool = False,
        news: float = 1.0,
    ) -> Weighed:
        """With no `odds.seconds`, only an outlier or a manoeuvre can happen.

        `news` is the power to which the reading's likelihood counts between the hypotheses.
        """
        channel, association, faults = source.channel, source.association, bool(odds.seconds)
        branches = faults and (due or any(0 < each < _RARE_REPEAT for each in entry.repeats or ()))
        prior = None if self.greedy else self._prior
        if association:
            candidates = association.candidates(
                old, entry, prior, source.statistics.reach, odds.outlier
            )
        elif source.label >= 0:
            priors = self._labels.prior(old.labels, entry.sender)
            candidates = Candidates(source.senders[None], np.log(priors + 1e-300))
        else:
            candidates = Candidates(source.senders[None], np.zeros((old.count, 1)))
        fit = update.fitted(old, entry, channel, candidates.senders)
        crowded = channel.places_beacons and source.statistics.is_crowded
        if not (branches or crowded) and (faults or source.events.has_noise_events):
            branches = _surprises(old, entry, candidates, fit)
        if len(source.senders) == 1 and not branches:
            new = update.plainly_updated(old, self._layout, entry, fit)
            parts = self._parts(entry.sender, fit, 0, 0)
            outcome = Outcome(entry.sender, *parts, log_sum(new.log_weights))
            new, cut = reduced(new.ordered(), self._layout, room) if due else (new.ordered(), 0.0)
            return Weighed(new, outcome, cut=cut)

        spans = channel.first.clutter_spans(source.statistics.reach)
        asked = update.Question(
            entry, channel, source.events, candidates, spans, max(room, update.CHILDREN)
        )
        if association:
            newcomer = association.newcomer(old) if faults and branches and not crowded else None
            asked = asked._replace(nobody=self._roster.nobody, newcomer=newcomer)
        children = update.updated(old, self._layout, asked, fit, odds if branches else None)

        if news < 1:
            children = update.tempered(children, old.log_weights, news)
        new, senders, successions = children.hypotheses, children.senders, None
        weights = np.exp(new.log_weights)
        if source.label >= 0:
            self._labels.assign(new.labels, entry.sender, children.choices)
        if association and candidates.expected is not None:
            expected = candidates.expected[children.parents]
            if learn:
                successions = association.successions(
                    new.last, expected, senders, weights, self._prior
                )
            association.pass_turn(new, expected, senders)
        if association:
            fresh = children.events != Event.NONE
            association.note_clutter(new, candidates, children.parents, senders, fresh)
            new = self.named(new, entry, senders)
        outcome = self._outcome(fit, candidates, children, weights)
        if new.modes.size:
            heard = (new.offsets.senders[:, None] == children.senders).dot(weights) > 0.01
            heard |= not association and new.offsets.senders == entry.sender
            stamps = np.where(heard, entry.stamp, new.offsets.heard)
            new = new._replace(offsets=new.offsets._replace(heard=stamps))
        new, cut = reduced(new, self._layout, room)
        new = without_idle_offsets(new, entry.stamp, self._roster.nobody)
        return Weighed(new, outcome, branches and faults, cut + children.cut, successions, news)

    def named(self, new: Hypotheses, entry: Entry, senders: Array) -> Hypotheses:
        """With the reading added to the step's."""
        named = np.minimum(senders, self._roster.nobody)
        candidates = np.array(sorted(set(named.tolist())))
        return new._replace(
            trail=np.concatenate((new.trail, senders[:, None]), axis=1),
            shares=np.concatenate((new.shares, named[:, None] == candidates), axis=1),
            batch=(*new.batch, (entry, candidates)),
        )

    def _outcome(
        self,
        fit: update.Fit,
        candidates: Candidates,
        children: update.Children,
        weights: Array,
    ) -> Outcome:
        senders, events, nobody = children.senders, children.events, self._roster.nobody
        parent, choice, sender = children.parents.item(0), children.choices.item(0), senders.item(0)
        if len(senders) == 1 and sender < nobody and events.item() == Event.NONE:
            return Outcome(
                sender, *self._parts(sender, fit, parent, choice), children.log_likelihood
            )
        if sender >= nobody:
            choice = int((candidates.log_priors[parent] + fit.log_likelihoods[parent]).argmax())
        outlier = weights.dot(
            (events == Event.OUTLIER) | ((events == Event.MOVE) & (senders > nobody))
        )
        return Outcome(
            min(sender, nobody),
            *self._parts(sender, fit, parent, choice),
            children.log_likelihood,
            float(outlier),
            float(weights.dot(events == Event.MANOEUVRE)),
            float(weights.dot(senders != sender)) if sender < nobody else 1.0,
            float(weights.dot((events == Event.OUTLIER) | (senders >= nobody))),
        )

    def _parts(
        self, sender: int, fit: update.Fit, row: int, choice: int
    ) -> tuple[list[float], list[float], list[float], list[float], float]:
        """What an `Outcome` says of the innovations."""
        roster, units, variances = self._roster, fit.residuals.units, fit.variances[row, choice]
        stated = units[row % len(units), choice % units.shape[1]] ** 2
        own = np.maximum(variances - roster.noise[roster.sensor[sender], : len(stated)] * stated, 0)
        misses = fit.residuals.values[row, choice].tolist()
        return misses, variances.tolist(), own.tolist(), stated.tolist(), fit.nis.item(row, choice)


def _surprises(old: Hypotheses, entry: Entry, candidates: Candidates, fit: update.Fit) -> bool:
    """Whether some likely hypothesis needs an event to explain the reading."""
    likely = int((old.log_weights > old.log_weights.item(0) - _LIKELY).sum())
    nis, modes = fit.nis[:likely], fit.residuals.modes[:likely]
    if nis.shape[1] > 1:
        chosen = np.arange(likely), (candidates.log_priors + fit.log_likelihoods)[:likely].argmax(1)
        nis, modes = nis[chosen], modes[chosen]
    if nis.max() > kalman.gate(modes.shape[-1], _SURPRISE):
        return True
    return fit.unused is not None and bool(((modes == FROZEN) > np.sign(entry.repeats or 0)).any())
