"""Fuses readings in the order of their stamps, and puts a late one in its place."""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence

import numpy as np

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.fuser import DEFAULT_BATCH_SIZE, DEFAULT_METHOD, check_learning
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.prior.succession_prior import SuccessionPrior
from permfusion_ros.core.readings.disputes.jury import Jury, Verdict
from permfusion_ros.core.readings.disputes.lookout import Lookout
from permfusion_ros.core.readings.disputes.review import Review
from permfusion_ros.core.readings.disputes.standing import Standing
from permfusion_ros.core.readings.disputes.theory import Theory, weights
from permfusion_ros.core.readings.disputes.unease import Unease
from permfusion_ros.core.readings.disputes.witnesses import Witnesses
from permfusion_ros.core.readings.estimate import Estimator
from permfusion_ros.core.readings.histories.belief import (
    INFERRED,
    STAMP,
    Belief,
    Entry,
    Histories,
    merged,
)
from permfusion_ros.core.readings.histories.inference import Inference
from permfusion_ros.core.readings.histories.labels import Labels
from permfusion_ros.core.readings.histories.search import Search
from permfusion_ros.core.readings.histories.senders import StepSenders
from permfusion_ros.core.readings.histories.update import Updater
from permfusion_ros.core.readings.models.drift import spare_states
from permfusion_ros.core.readings.models.layout import Layout
from permfusion_ros.core.readings.reading import SECOND
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.rig.sensors import NOBODY

READING_METHODS = ("track", "greedy")
_SERIOUS = 0.2  # the probability of a search from which the rig counts as lost
_DISPUTED = 0.05  # the probability from which a rival theory is worth a mention
_LONGEST_DOUBT = 10 * SECOND  # nanoseconds of motion that a jump forward in time adds doubt for


class ReadingFuser:
    """The filter of a rig of readings, which a `ReadingCentre` feeds. Its settings are `Fuser`'s.

    `track` keeps rival histories and learns the order of arrival. `greedy` keeps the likeliest
    senders alone.
    """

    def __init__(
        self,
        model: Model,
        method: str = DEFAULT_METHOD,
        prior: str = "learn",
        *,
        batch_size: int = DEFAULT_BATCH_SIZE,
        forgetting: float = 0.0,
    ) -> None:
        if not model.of_readings:
            raise PermfusionError("this is a rig of estimates, which `Fuser` and `Centre` fuse")
        check_learning(prior, batch_size, forgetting)
        self.model: Model = model
        self.names = (*(sender.name for sender in model.senders), NOBODY)
        self.prior = SuccessionPrior(model, prior == "learn", batch_size, forgetting)
        self.layout = layout = Layout(model, spare_states(model))
        self.labels = Labels(model)
        self.senders = StepSenders(len(self.names))
        self._search = Search(layout)
        self._lookout = Lookout(layout)
        witnesses = Witnesses(layout)
        self._estimator = Estimator(layout, self._search, witnesses)
        updater = Updater(layout, self.labels, self.prior)
        self._inferrer = updater.inferrer
        self._jury = Jury(layout, updater, self._search, witnesses)
        self._review = Review(layout, updater, self._search, witnesses)
        self.method = method
        self._log: list[Entry] = []  # by stamp
        self._done = 0  # how many of them `theories` has heard
        self.reached = 0  # the stamp of the newest reading that has been fused
        self.theories: list[Theory] = []  # the leader first; none before the first reading
        self._coasted: tuple[list[Theory], list[Belief]] = [], []

    @property
    def method(self) -> str:
        """One of `READING_METHODS`. It may be changed between steps; the prior is kept."""
        return "greedy" if self._inferrer.greedy else "track"

    @method.setter
    def method(self, method: str) -> None:
        if method not in READING_METHODS:
            methods = " or ".join(READING_METHODS)
            raise PermfusionError(f"a rig of readings has no method {method!r}; use {methods}")
        self._inferrer.greedy = method == "greedy"

    @property
    def waiting(self) -> list[Entry]:
        """The readings that have never been fused."""
        return [entry for entry in self._log[self._done :] if entry.before is None]

    @property
    def kept(self) -> int:
        """How many readings are waiting, or kept for latecomers."""
        return len(self._log)

    def clear(self) -> None:
        """Forget the belief and every reading."""
        self._log, self._done, self.theories = [], 0, []

    def restart(self, stamp: int, keep_state: bool, unheard: bool = False) -> None:
        """Go on from another time, with the state as it is or from the model's start.

        `unheard` says that the time between may really have passed.
        """
        self._log, self._done, self.reached = self.waiting, 0, stamp
        if keep_state and self.theories:
            belief = self._settled()
            passed = min(max(stamp - belief.stamp, 0), _LONGEST_DOUBT) if unheard else 0
            P = self._jury.at(belief, belief.stamp + passed).P
            self._begin(belief._replace(stamp=stamp, P=P), self.theories[0])
            return
        layout, model = self.layout, self.model
        last = np.zeros((1, len(model.senders)))
        for feed in model.feeds:
            last[:, feed.senders] = 1 / len(feed.senders)
        labels = np.full((1, len(self.labels.names)), -1)
        strays, trail = self._inferrer.strays.none(), np.zeros((1, 0), dtype=np.intp)
        histories = Histories(np.zeros(1), last, labels, strays, trail)
        self._begin(Belief(stamp, layout.mean[None], np.diag(layout.variance)[None], histories))

    def add(self, entry: Entry) -> bool:
        """Put a reading in its place; False if it is a copy of one that is there."""
        log = self._log
        if not log or entry.stamp > log[-1].stamp:
            log.append(entry)
            return True
        place = bisect_right(log, entry.stamp, key=STAMP)
        feed = self.model.feeds[entry.feed]
        if entry.sender >= 0 or len(feed.sensors) == 1:  # else two sensors may read the same
            for other in log[bisect_left(log, entry.stamp, key=STAMP) : place]:
                same_source = (other.feed, other.sender) == (entry.feed, entry.sender)
                if same_source and other.values == entry.values:
                    return False
        if place < self._done:
            self.theories, self._done = log[place].before, place
            self._review.rewind(entry.stamp)
        log.insert(place, entry)
        return True

    def fuse(self, until: int, keep: int, note: Callable[[Entry, Verdict], None]) -> None:
        """Fuse the readings up to a stamp, and `note` those that are fused for the first time.

        Readings are kept for `keep` nanoseconds, to be fused again after a latecomer.
        """
        log = self._log
        while self._done < len(log) and (entry := log[self._done]).stamp <= until:
            belief = self.theories[0].belief
            if entry.stamp > belief.due:
                self.senders.gather(belief)
            first_time, entry.before = entry.before is None, self.theories
            if first_time and entry.sender == INFERRED:
                entry.repeat = self._lookout.has_seen(entry, self.theories[0])
            verdict = self._jury.hear(self.theories, entry)
            self.theories = entry.ruling or verdict.theories
            self._done += 1
            if first_time:
                if entry.stamp > self.reached:
                    self.reached = entry.stamp
                if isinstance(verdict.outcome, Inference):
                    self._lookout.note(entry, verdict.outcome.nobody)
                    self._learn(entry, verdict.outcome)
                note(entry, verdict)
        self.senders.gather(self.theories[0].belief)
        backlog = self._review.backlog
        if backlog and (ruling := self._review.step(log, self._done, self.theories[0])):
            self.theories = log[self._done - 1].ruling = [ruling]
        oldest, stale, spare = self.reached - keep, 0, self._done - backlog
        while stale < spare and (entry := log[stale]).stamp < oldest:
            entry.before = ()  # or its batch would keep every earlier belief alive
            stale += 1
        del log[:stale]
        self._done -= stale

    def estimate(self, stamp: int) -> tuple[Array, Array]:
        """The states at a stamp, with a covariance that covers the rival theories."""
        theories, (coasted, before) = self.theories, self._coasted
        goes_on, beliefs = theories is coasted and before[0].stamp <= stamp, []
        for number, theory in enumerate(theories):
            beliefs.append(self._jury.at(before[number] if goes_on else theory.belief, stamp))
        self._coasted = theories, beliefs  # so that an outage costs one period a step
        variances = beliefs[0].P[0].diagonal().tolist()
        total = sum(variances)
        if not -1e-9 * total <= min(variances) <= total < math.inf:
            self._begin(self._search.blank(self._settled()), theories[0])
            theories, beliefs = self.theories, [self._search.blank(beliefs[0])]
        greedy, astray = self._inferrer.greedy, self._lookout.chance
        creeps = []
        for _, probability, _, since, x, P in self._review.findings:
            belief = Belief(since, x[None], P[None], beliefs[0].histories)
            creeps.append((probability, self._jury.at(belief, stamp)))
        return self._estimator.estimate(theories, beliefs, creeps, greedy, astray)

    def whereabouts(self) -> str:
        """Empty while the rig knows where it is; else "unknown", "twinned", "lost" or "astray"."""
        leader = self.theories[0]
        if leader.origin.twinned:
            return "twinned"
        if leader.searching or self._search.is_nowhere(leader.belief):
            return "unknown"
        if leader.unease.is_lost:
            return "lost"
        if self._lookout.alarmed:
            return "astray"
        if len(self.theories) > 1:
            searches = [theory.searching for theory in self.theories]
            return "lost" if weights(self.theories).dot(searches) > _SERIOUS else ""
        return ""

    def disputed(self) -> tuple[str, ...]:
        """The senders that some likely theory doubts, where there is more than one."""
        if len(self.theories) == 1 and not self.theories[0].unease.liar:
            return ()
        suspects = self.unnamed_liar()
        if len(self.theories) > 1:
            pairs = zip(self.theories, weights(self.theories), strict=True)
            likely = [theory for theory, weight in pairs if weight > _DISPUTED]
            if len(likely) > 1:
                doubted = {sender for theory in likely for sender in self._doubted(theory)}
                return tuple([self.names[sender] for sender in sorted(doubted)])
        return tuple([self.names[sender] for sender in suspects]) if suspects[1:] else ()

    def unnamed_liar(self) -> list[int]:
        """The unnamed sender that surely lies, or all those that read like it."""
        if not (liar := self.theories[0].liar):
            return []
        others = [not each.liar or each.liar.sender != liar.sender for each in self.theories]
        if weights(self.theories).dot(others) > _DISPUTED:
            return []
        return self._jury.unnamed.of(self.theories[0])

    def move(self, states: Sequence[int], values: Array, covariance: Array) -> None:
        """Take these states to be so, as of the last reading fused."""
        belief, states = self._settled(), list(states)
        x, P = belief.x[0].copy(), belief.P[0].copy()
        x[states] = values
        P[states] = P[:, states] = 0
        P[np.ix_(states, states)] = covariance
        histories = belief.histories.take(np.zeros(1, dtype=np.intp), np.zeros(1))
        self._log, self._done = self._log[self._done :], 0
        self._begin(Belief(belief.stamp, x[None], P[None], histories))

    def calibration(self) -> tuple[Array, Array]:
        """The whole filtered vector, and its standard deviations."""
        x, P = self.layout.mean, np.diag(self.layout.variance)
        if self.theories:
            x, P = self._estimator.moments(self.theories[0].belief)
        return x, np.sqrt(np.maximum(P.diagonal(), 0))

    def _begin(self, belief: Belief, old: Theory | None = None) -> None:
        if not self._search.is_nowhere(belief):
            belief = self._search.with_headings(belief)
        theory = Theory(belief, (Standing(),) * len(self.model.senders))
        self._review.reset()
        if old is None:
            self._lookout.reset()
        if old is not None:
            origin = theory.origin._replace(twinned=old.origin.twinned)
            theory = theory._replace(
                searching=old.searching, origin=origin, unease=Unease(liar=old.liar)
            )
        self.theories = [theory]

    def _settled(self) -> Belief:
        return merged(self.theories[0].belief, self.layout, self._inferrer.greedy)

    def _doubted(self, theory: Theory) -> list[int]:
        doubted = [i for i, standing in enumerate(theory.standings) if standing.in_dispute]
        return doubted + self._jury.unnamed.of(theory)

    def _learn(self, entry: Entry, inference: Inference) -> None:
        if not self.whereabouts():  # names that are given while lost would teach nonsense
            self._inferrer.strangers.observe(entry.feed, inference.nobody, inference.newcomer)
            if not self._inferrer.greedy:
                self.prior.observe(self.model.feeds[entry.feed].senders, inference.successions)
