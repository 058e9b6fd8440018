"""The method `track`: identity and state from the packets' history."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.naming.result import GREAT_MISFIT, Result
from permfusion_ros.core.prior.order_prior import OrderPrior
from permfusion_ros.core.prior.place_prior import PlacePrior
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.track.association import Association, Outcome
from permfusion_ros.core.track.belief import Belief
from permfusion_ros.core.track.links import Links
from permfusion_ros.core.track.lock import Lock
from permfusion_ros.core.track.misfit import Misfit
from permfusion_ros.core.track.trust import Trust

_LONGEST_GAP = 50  # steps with no estimate at all; after more, history is dropped
_LONGEST_DOUBT = 200  # steps for which a history is kept that no exact test can refute
_GATE = 100.0  # the squared distance within which a packet may be a sensor's
_STEADY = 1e-4  # relative change of the covariance in a step
_SURPRISE = 10 * _GATE  # the squared distance at which waiting for a better packet is worth it
_MISNAMED = 0.1  # the chance given to the last names being wrong, once the history is dropped
_NAMED = 0.9  # the probability from which a packet is taken to show its sender's slack


class _Past(NamedTuple):
    """The last step."""

    estimates: Array
    owners: Array  # the probability that each estimate was each of `all_sensors`'
    loose: Array  # the rows that the belief has not been given


class Tracker:
    """Carries a belief from step to step, and drops it whenever the packets refute it.

    A step without history is the paper's `bayes`, with the evidence of `Links` added. So the worst
    that a wrong name, a restart or a wrong model can do is to cost the history.
    """

    def __init__(self, model: Model, prior: OrderPrior | PlacePrior) -> None:
        self._model = model
        self._prior = prior
        self._links = Links(model)
        self._trust = Trust(model, self._links)
        self._distinct = self._links.tell_all_apart()
        self._sensors, self._n = len(model.sensors), len(model.states)
        self._misfit = Misfit(model, self._links)
        self._lock: Lock | None = None
        self.reset()

    def reset(self) -> None:
        """Forget the history."""
        self._belief: Belief | None = None
        self._past: _Past | None = None
        self._locked = False  # then the lock has the history, and the two above are stale
        self._age = 0
        self._misfit.reset()
        self._trust.reset()

    def step(self, estimates: Array, count: int, elapsed: int) -> Result:
        """Fuse `count` packets and, in a last row of `estimates` if there is one, the reference."""
        result = None
        if not self._distinct:
            self._age += 1
            if self._age > _LONGEST_DOUBT:
                self._unlock()
                self._belief, self._age = None, 0
        lock = self._lock
        if self._locked and lock is not None and elapsed == 1 and len(estimates) == lock.size:
            quick = self._trust.level < GREAT_MISFIT and lock.step(
                estimates, _GATE, self._misfit.allowance
            )
            if quick:
                state, naming, chi_square = quick
                misfit = chi_square / self._misfit.freedom
                result = Result(state, lock.covariance.copy(), self._model.names, naming, misfit)
        if result is None:
            result = self._full_step(estimates, count, elapsed)
        self._trust.note_misfit(result.misfit)
        self._prior.observe(result.naming)
        return result

    def surprises(self, packets: Array, elapsed: int) -> Array | None:
        """Packets by sensors: 1 or more where history all but rules the pair out."""
        most = _SURPRISE * max(1.0, self._trust.level)
        if self._locked and self._lock is not None and elapsed == 1:
            return self._lock.distances(packets).reshape(-1, len(packets))[: self._sensors].T / most
        self._unlock()
        try:
            belief = self._predicted(elapsed)
            if belief is None:
                return None
            noise = self._trust.conditions(packets, history=True).noise
            distances, _ = belief.distances(packets, np.arange(self._sensors), noise)
        except np.linalg.LinAlgError:
            return None
        return distances.min(axis=0).T / most

    def _full_step(self, estimates: Array, count: int, elapsed: int) -> Result:
        """Fuse with the history if the packets bear it out, else without; then keep the books."""
        self._unlock()
        past, before = self._past if elapsed == 1 else None, self._belief
        belief = self._predicted(elapsed)
        outcome = None if belief is None else self._with_history(belief, estimates, count, past)
        refuted, fresh = belief is not None and outcome is None, outcome is None
        if outcome is None:
            outcome = self._without_history(estimates, count, past)

        owners = self._owners(outcome, len(estimates), count)
        misfit = self._misfit.measure(outcome, owners, elapsed, fresh)
        if fresh or self._trust.doubts(misfit):
            self._measure_slack(past, estimates, owners)
        self._belief, self._past = outcome.belief, _Past(estimates, owners, outcome.loose)
        degraded = refuted or self._trust.strained
        if before is not None and not (fresh or degraded):
            self._try_to_lock(before, outcome)
        names = self._model.names
        return Result(outcome.state, outcome.covariance, names, outcome.naming, misfit, degraded)

    def _owners(self, outcome: Outcome, size: int, count: int) -> Array:
        """The probability that each of `size` estimates is each of `all_sensors`'."""
        owners = np.zeros((size, len(self._model.all_sensors)))
        owners[:count, : self._sensors] = outcome.naming.by_pair(self._sensors)
        owners[count:, -1] = 1
        return owners

    def _predicted(self, elapsed: int) -> Belief | None:
        belief = self._belief
        if belief is None or elapsed > _LONGEST_GAP or self._trust.broken:
            return None
        for _ in range(elapsed):
            belief = belief.predicted()
            if (belief.covariance[0].diagonal()[: self._n] > self._model.steady.vagueness).any():
                return None
        return belief

    def _with_history(
        self, belief: Belief, estimates: Array, count: int, past: _Past | None
    ) -> Outcome | None:
        """The step on a predicted belief; None if the packets refute that belief."""
        evidence = np.zeros((count, self._sensors))
        if past is not None and len(past.loose) and count:
            owners = past.owners[past.loose]
            sensors = np.flatnonzero(owners.any(axis=0))
            earlier, later = past.estimates[past.loose], estimates[:count]
            evidence[:, sensors] = self._links.log_evidence(earlier, owners, later, sensors)
        conditions = self._trust.conditions(estimates, history=True)
        try:
            outcome = Association(belief, estimates, count, evidence, self._prior, conditions).run()
        except np.linalg.LinAlgError:
            return None  # wild values can leave a covariance that rounding has made indefinite
        fits = outcome.chi_square <= self._misfit.allowance * max(1.0, self._trust.level)
        return outcome if fits else None

    def _without_history(self, estimates: Array, count: int, past: _Past | None) -> Outcome:
        evidence = np.zeros((count, self._sensors))
        if past is not None and count:
            # The last names may be what was wrong, so any packet may have been anyone's.
            anonymous = past.owners[:, : self._sensors].any(axis=1)
            owners = (1 - _MISNAMED) * past.owners[anonymous] + _MISNAMED / self._sensors
            earlier, everyone = past.estimates[anonymous], np.arange(self._sensors)
            evidence = self._links.log_evidence(earlier, owners, estimates[:count], everyone)
        belief = Belief.vague(self._model, estimates.mean(axis=0))
        conditions = self._trust.conditions(estimates, history=False)
        return Association(belief, estimates, count, evidence, self._prior, conditions).run()

    def _measure_slack(self, past: _Past | None, estimates: Array, owners: Array) -> None:
        twice = np.zeros(owners.shape[1], dtype=bool)
        if past is not None:
            twice = (past.owners.max(axis=0) > _NAMED) & (owners.max(axis=0) > _NAMED)
            earlier = past.estimates[past.owners.argmax(axis=0)[twice]]
            later = estimates[owners.argmax(axis=0)[twice]]
            self._trust.note_links(np.flatnonzero(twice), earlier, later)
        self._trust.note_absence(~twice)

    def _try_to_lock(self, before: Belief, outcome: Outcome) -> None:
        belief = outcome.belief
        if not belief.is_pinned:
            return
        plain = self._trust.plain
        if self._trust.conditions(belief.values, history=True).noise is not plain.noise:
            return
        if (
            self._lock is None
            and before.is_pinned
            and _agree(before.covariance[0], outcome.covariance, _STEADY)
        ):
            self._lock = Lock(self._model, outcome.covariance, plain.noise)
        if self._lock is not None and _agree(
            self._lock.covariance, outcome.covariance, 10 * _STEADY
        ):
            self._lock.estimates[...], self._lock.state[...] = belief.values, outcome.state
            self._locked = True

    def _unlock(self) -> None:
        if self._locked and self._lock is not None:
            lock, noise = self._lock, self._trust.plain.noise
            state, estimates = lock.state.copy(), lock.estimates.copy()
            self._belief = Belief.pinned(self._model, state, lock.covariance, estimates, noise)
            self._past = _Past(estimates, np.eye(lock.size), np.zeros(0, dtype=np.intp))
            self._locked = False


def _agree(first: Array, second: Array, tolerance: float) -> bool:
    deviations = np.sqrt(np.abs(second.diagonal()))
    return bool((np.abs(first - second) <= tolerance * np.outer(deviations, deviations)).all())
