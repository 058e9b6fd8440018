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
from permfusion_ros.core.readings.differential import with_rates
from permfusion_ros.core.readings.mixture.filter import Belief, Filter
from permfusion_ros.core.readings.mixture.senders import StepSenders
from permfusion_ros.core.readings.mixture.single import Outcome
from permfusion_ros.core.readings.mixture.summary import Estimate, SenderFault, Summary
from permfusion_ros.core.readings.mixture.supervisor import AFTER, BEFORE, Supervisor
from permfusion_ros.core.readings.models.layout import Layout
from permfusion_ros.core.readings.reading import SECOND, STAMP, Entry
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.rig.sensors import NOBODY

READING_METHODS = ("track", "greedy")
_MOST_AGAIN = 400  # readings that are fused again when the fault modes are first weighed
_CHECKPOINT = SECOND // 20  # between the beliefs that are kept, where they are large
_LONGEST_DOUBT = 10 * SECOND  # nanoseconds of motion that a jump forward in time adds doubt for


class ReadingFuser:
    """The filter of a rig of readings, which a `ReadingCentre` feeds. Its settings are `Fuser`'s.

    `track` keeps rival association hypotheses and learns the order of arrival. `greedy` keeps
    the likeliest senders alone.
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
        self.layout = Layout(with_rates(model))
        self.filter = Filter(self.layout, self.prior)
        self.labels = self.filter.labels
        self.senders = StepSenders(self.names)
        self._summary = Summary(self.filter)
        self._supervisor = Supervisor(self.filter, self._summary)
        self._sightings = [
            self.filter.roster.measurements[model.sensors.index(feed.sensors[0])].sightings
            for feed in model.feeds
        ]
        self.method = method
        self._log: list[Entry] = []  # by stamp
        self._done = 0  # how many of them `belief` has heard
        self._serial = self._checkpoint = 0
        self._thinned = 0  # how many of the log's first readings are too old for latecomers
        self.reached = 0  # the stamp of the newest reading that has been fused
        self._driver = self.filter.driven.feed if self.filter.driven else None
        self._inputs = 0  # how many of the readings that have been heard and kept are its
        self.belief = self.filter.start(0, self.layout.mean, self.layout.covariance)
        self._coasted = self.belief, self.belief

    @property
    def method(self) -> str:
        """One of `READING_METHODS`. It may be changed between steps; the prior is kept."""
        return "greedy" if self.filter.weigher.greedy else "track"

    @method.setter
    def method(self, method: str) -> None:
        if method not in READING_METHODS:
            methods = " or ".join(READING_METHODS)
            raise PermfusionError(f"a rig of readings has no method {method!r}; use {methods}")
        self.filter.weigher.greedy = method == "greedy"

    @property
    def waiting(self) -> list[Entry]:
        """The readings that have never been fused."""
        return [entry for entry in self._log[self._done :] if not entry.heard]

    @property
    def kept(self) -> int:
        """How many readings are waiting, or kept for latecomers."""
        return len(self._log) - self._thinned

    def clear(self) -> None:
        """Forget the belief and every reading."""
        self._log = []
        self.restart(0, keep_state=False)

    def restart(self, stamp: int, keep_state: bool, unheard: bool = False) -> None:
        """Go on from another time, with the state as it is or from the model's start.

        `unheard` says that the time between may really have passed.
        """
        old, layout, self._inputs = self._caught_up(), self.layout, 0
        self._log, self._done, self._thinned, self.reached = self.waiting, 0, 0, stamp
        self._supervisor.reset()
        if not keep_state:
            self.belief = self.filter.start(stamp, layout.mean, layout.covariance)
            return
        passed = min(max(stamp - old.stamp, 0), _LONGEST_DOUBT) if unheard else 0
        x = self._summary.moments(old)[0]
        P = self._summary.moments(self.filter.at(old, old.stamp + passed))[1]
        lost = old.lost._replace(stamp=None, search=None, odds=-math.inf)
        self.belief = self.filter.start(stamp, x, P, old)._replace(lost=lost)

    def add(self, entry: Entry) -> bool:
        """Put a reading in its place; False if it is a copy of one that is there."""
        log = self._log
        entry.serial = self._serial = self._serial + 1
        if not log or entry.stamp > log[-1].stamp:
            log.append(entry)
            return True
        place = bisect_right(log, entry.stamp, key=STAMP)
        if entry.sender >= 0 or len(self.model.feeds[entry.feed].sensors) == 1:
            first = bisect_left(log, entry.stamp, key=STAMP)
            same = [i for i in range(first, place) if log[i].feed == entry.feed]
            if any(log[i].values == entry.values and log[i].sender == entry.sender for i in same):
                return False
            if same and self._sightings[entry.feed] and self.model.feeds[entry.feed].is_unordered:
                later = bisect_right(same, self._rank(entry), key=lambda i: self._rank(log[i]))
                place = same[later] if later < len(same) else place
        if place < self._done:
            self._rewind(place)
        log.insert(max(place, self._done), entry)
        return True

    def fuse(self, until: int, keep: int, note: Callable[[Entry, Outcome | None], None]) -> None:
        """Fuse the readings up to a stamp, and `note` those that are fused for the first time.

        Readings are kept for `keep` nanoseconds, to be fused again after a latecomer.
        """
        log, supervisor, again = self._log, self._supervisor, None
        while self._done < len(log) and (entry := log[self._done]).stamp <= until:
            before, new, source = self.belief, not entry.heard, self.filter.sources.of(entry)
            if entry.stamp > before.due:
                self.senders.gather(before.main)
            entry.before = None
            if len(before.main.x) == 1 or not 0 <= entry.stamp - self._checkpoint < _CHECKPOINT:
                entry.before, self._checkpoint = before, entry.stamp
            if entry.feed == self._driver:
                self.belief, self._done = self.filter.drive(before, entry), self._done + 1
                if new:
                    entry.heard, self._inputs = True, self._inputs + 1
                    self.reached = max(self.reached, entry.stamp)
                    note(entry, None)
                continue
            alarmed = new and entry is not again and supervisor.prepare(entry, source)
            faults = supervisor.since <= entry.stamp <= supervisor.until
            try:
                self.belief, outcome = self.filter.step(before, entry, faults)
            except np.linalg.LinAlgError:
                self.belief, outcome = self.filter.step(self._blank(before), entry, False)
            self._done += 1
            if (
                new
                and entry is not again
                and (supervisor.is_alarmed(self.belief, source, outcome) or alarmed)
            ):
                supervisor.until = max(supervisor.until, entry.stamp + AFTER)
                if not faults:
                    again = entry
                    self._weigh_faults_since(entry.stamp - BEFORE)
                    continue
            if new or (faults and not entry.weighed):
                supervisor.learn(self.belief, entry, source, outcome)
                entry.heard, entry.weighed = True, faults
            if new:
                self.reached = max(self.reached, entry.stamp)
                note(entry, outcome)
        self.senders.gather(self.belief.main)
        if self.filter.weigher.greedy and self.belief.main.batch:
            self.belief = self.filter.settled(self.belief)
        self._forget(self.reached - keep)

    def estimate(self, stamp: int) -> Estimate:
        """The states at a stamp, with a covariance that covers all hypotheses."""
        coasted, later = self._coasted
        goes_on = self.belief is coasted and later.stamp <= stamp
        later = self.filter.at(later if goes_on else self.belief, stamp)
        self._coasted = self.belief, later  # so that an outage costs one period a step
        variances = later.main.P[0].diagonal().tolist()
        total = sum(variances)
        if not -1e-9 * total <= min(variances) <= total < math.inf:
            self._begin(self._blank(self.belief))
            later = self.belief
        return self._summary.estimate(later)

    def faulty(self) -> dict[int, float]:
        """By sender, the probability of a fault, where that is not zero."""
        return self._summary.faulty(self.belief.main)

    def faults(self) -> dict[int, SenderFault]:
        """Likewise with the offsets."""
        return self._summary.faults(self.belief.main)

    def slipping(self) -> float:
        """The probability that the rig does not move as its rate sensors say."""
        return self._summary.slipping(self.belief.main)

    def move(self, states: Sequence[int], values: Array, covariance: Array) -> None:
        """Take these states to be so, as of the last reading fused."""
        self.belief = self._caught_up()
        x, P = self.calibrated()
        x, P = self.layout.space.assigned(x, P, list(states), values, covariance)
        self._begin(self.filter.start(self.belief.stamp, x, P, self.belief))

    def calibrated(self) -> tuple[Array, Array]:
        """The whole filtered vector, and its covariance."""
        return self._summary.moments(self.belief)[:2]

    def calibration(self) -> tuple[Array, Array]:
        """The whole filtered vector, and its standard deviations."""
        x, P = self.calibrated()
        return x, np.sqrt(np.maximum(P.diagonal(), 0))

    def _rank(self, entry: Entry) -> tuple[float, list[float]]:
        """A set is fused nearest first, whatever its order: those depend least on the heading."""
        sightings = self._sightings[entry.feed]
        return (sightings and sightings.distance(entry.values)) or 0.0, entry.values

    def _caught_up(self) -> Belief:
        """The belief, with the motion's input that has only been summed so far."""
        return self.filter.at(self.belief, self.reached) if self.filter.driven else self.belief

    def _begin(self, belief: Belief) -> None:
        self._inputs = 0
        self._log, self._done, self._thinned = self._log[self._done :], 0, 0
        self._supervisor.reset()
        self.belief = belief

    def _blank(self, old: Belief) -> Belief:
        """Absurd readings have taken the belief beyond what floats can hold: all is unknown."""
        layout = self.layout
        variances, n = layout.variance.copy(), layout.n
        fixed = layout.rates & (variances[:n] + layout.density.diagonal()[:n] == 0)
        variances[:n] = layout.vagueness * ~fixed
        return self.filter.start(old.stamp, layout.mean, np.diag(variances), old)

    def _rewind(self, place: int) -> None:
        """Go back to the last belief that was kept from before a place in the log."""
        log = self._log
        for earlier in (*range(place, -1, -1), *range(place, self._done)):
            if log[earlier].before is not None:
                self.belief, self._done = log[earlier].before, earlier
                self._checkpoint, self._thinned = -SECOND, min(self._thinned, earlier)
                return

    def _weigh_faults_since(self, stamp: int) -> None:
        log, last = self._log, self._done - 1
        first = max(bisect_left(log, stamp, key=STAMP), last - _MOST_AGAIN - self._inputs)
        self._rewind(next((i for i in range(first, last) if log[i].before is not None), last))
        self._supervisor.since = log[min(self._done, last)].stamp

    def _forget(self, oldest: int) -> None:
        """Older readings are only kept for when the fault modes are first weighed."""
        log, thinned = self._log, self._thinned
        while thinned + 1 < self._done and log[thinned + 1].stamp < oldest - _CHECKPOINT:
            if (before := log[thinned].before) is not None and before.faults:
                log[thinned].before = None
            thinned += 1
        stale = 0
        while stale < thinned and (
            log[stale].stamp < self.reached - BEFORE
            or stale < self._done - _MOST_AGAIN - self._inputs
        ):
            if log[stale].feed == self._driver:
                self._inputs = max(self._inputs - 1, 0)
            log[stale].before = None  # or its batch would keep every earlier belief alive
            stale += 1
        del log[:stale]
        self._done, self._thinned = self._done - stale, thinned - stale
