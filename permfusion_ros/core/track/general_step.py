"""The general step of `track`: any names, any loss, and packets that may refute the history."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.prior.order_prior import OrderPrior
from permfusion_ros.core.prior.place_prior import PlacePrior
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.track.association import Outcome, Step
from permfusion_ros.core.track.gate import Gated, InnovationGate, senders_of
from permfusion_ros.core.track.identical import IdenticalSensors
from permfusion_ros.core.track.links import Links
from permfusion_ros.core.track.mixture import Mixture
from permfusion_ros.core.track.nis import Nis
from permfusion_ros.core.track.noise import NoiseEstimate
from permfusion_ros.core.track.outcasts import Outcasts, outvoted
from permfusion_ros.core.track.referee import Referee
from permfusion_ros.core.track.turmoil import Turmoil

LONGEST_GAP = 50  # steps with no estimate at all; after more, history is dropped
_MISNAMED = 0.1  # the chance given to the last names being wrong, once the history is dropped
_NAMED = 0.9  # the probability from which a packet is taken to show its sender's slack
_CONTEST = 3  # lone packets that bear a history out as well as one step with a majority
_MANY = 3  # packets
_APART = 6.0  # deviations of the worst local filter, between the estimates of sound sensors


class _Past(NamedTuple):
    """The last step."""

    estimates: Array
    owners: Array  # the probability that each estimate was each of `all_sensors`'
    loose: Array  # the rows that the mixture has not been given


class Report(NamedTuple):
    """A step's gated, and how it came about."""

    gated: Gated
    senders: Array  # of all the estimates, the likeliest
    named: Array  # whether that is all but sure
    doubt: Array | None  # offsets from the state that its covariance must also cover
    misfit: float
    fresh: bool  # it was fused with no history
    degraded: bool


class GeneralStep:
    """Carries a mixture from step to step, and drops it whenever the packets refute it.

    A step without history is the paper's `bayes`, with the evidence of `Links` added. So the worst
    that a wrong name, a restart or a wrong model can do is to cost the history.
    """

    def __init__(
        self, model: Model, prior: OrderPrior | PlacePrior, links: Links, twins: IdenticalSensors
    ) -> None:
        self.noise = NoiseEstimate(model, links)
        self.misfit = Nis(model, links)
        self.gate = InnovationGate(model, prior, twins, self.misfit)
        self.referee = Referee(model, self.noise.plain.noise, self.misfit.freedom)
        self._model, self._links, self._twins = model, links, twins
        self._sensors, self._n = len(model.sensors), len(model.states)
        worst = np.diagonal(model.steady.P, axis1=1, axis2=2).max(axis=0)
        self._apart = _APART * np.sqrt(worst + self.noise.plain.noise[0])
        self._outcasts, self._turmoil = Outcasts(), Turmoil(self._apart / 2)
        self.reset()

    def reset(self) -> None:
        """Forget the past steps."""
        self.mixture: Mixture | None = None
        self._past: _Past | None = None
        self.is_exact = self._links.tell_apart(self._twins.kinds)  # a wrong name would be refuted
        self._keeps_names = self.is_exact and not self._twins.exist  # from one history to the next
        self._contested = 0  # lone packets that the mixture has yet to be borne out by
        self._rivals = np.zeros((0, self._n))  # the offsets of the dispute that it began in
        for part in (
            self.noise,
            self.misfit,
            self.gate,
            self.referee,
            self._outcasts,
            self._turmoil,
        ):
            part.reset()

    @property
    def is_plain(self) -> bool:
        """Whether the mixture is one Kalman filter that holds every packet, as the model has it."""
        return (
            self.mixture is not None
            and self._past is not None
            and len(self.mixture.mean) == 1
            and not (len(self._past.loose) or self._contested or self.noise.strained)
            and self.gate.is_at_ease
        )

    def resume(self, mixture: Mixture) -> None:
        """Go on from the mixture of a quicker step."""
        heard = ~mixture.awaited
        heard[mixture.carried] = False
        owners, estimates = np.eye(len(heard))[heard], mixture.values[heard]
        self.mixture = mixture
        self._past = _Past(estimates, owners, np.zeros(0, dtype=np.intp)) if len(owners) else None

    def predicted(self, elapsed: int) -> Mixture | None:
        """The mixture `elapsed` steps on; None if it would say nothing."""
        mixture = self.mixture
        if mixture is None or elapsed > LONGEST_GAP or self.noise.broken:
            return None
        for _ in range(elapsed):
            mixture = mixture.predicted()
            variances = mixture.covariance[0].diagonal()[: self._n]
            if elapsed > 1 and (variances > self._model.steady.vagueness).any():
                return None
        return mixture

    def step(self, estimates: Array, count: int, elapsed: int, renew: bool) -> Report:
        """Fuse with the history if the packets bear it out, else without; then keep the books.

        With `renew`, the history is dropped as soon as a step can do well without it.
        """
        past, mixture = self._past if elapsed == 1 else None, self.predicted(elapsed)
        gated = predicted = None
        far = np.zeros(len(estimates), dtype=bool)
        if mixture is not None:
            predicted = mixture.mean[0, : self._n].copy()
            try:
                gated = self._with_history(mixture, estimates, count, past, elapsed, far)
            except np.linalg.LinAlgError:
                gated = None  # wild values can leave a covariance that rounding made indefinite
        refuted, fresh = mixture is not None and gated is None, gated is None
        if gated is None:
            gated = self._without_history(estimates, count, past)
            self.gate.reset()
        elif renew and self._is_calm(gated):
            anew = self._without_history(estimates, count, past)
            if not (anew.out | anew.doubted).any():
                gated, fresh = anew, True
        if fresh and not self._keeps_names:
            self.referee.reset()
        left = None if predicted is None or not refuted else self._if_left(predicted, gated)
        self._contest(gated, fresh, left is not None)
        doubt = self._doubt(gated, estimates, left)
        if not self.is_exact and predicted is not None:
            more = self._turmoil.doubt(gated, estimates, predicted)
            doubt = doubt if more is None else more if doubt is None else np.vstack((doubt, more))

        outcome, used = gated.outcome, ~gated.out
        owners = self._owners(outcome, len(estimates), count)
        misfit = self.misfit.measure(gated.chi_square, outcome, owners, used, elapsed, fresh)
        if fresh or self.noise.doubts(misfit):
            self._measure_slack(past, estimates, owners * used[:, None], fresh)
        self.mixture, self._past = outcome.mixture, _Past(estimates, owners, outcome.loose)
        senders = senders_of(outcome, len(estimates), self._sensors)
        named = (owners[np.arange(len(senders)), senders] > _NAMED) & ~far
        degraded = refuted or gated.strayed or self.noise.strained
        return Report(gated, senders, named, doubt, misfit, fresh, degraded)

    def _is_calm(self, gated: Gated) -> bool:
        """Whether the history protects against no sensor."""
        wary = gated.out.any() or self.referee.watchful or self._contested
        return self.gate.is_at_ease and not wary

    def _with_history(
        self,
        mixture: Mixture,
        estimates: Array,
        count: int,
        past: _Past | None,
        elapsed: int,
        far: Array,
    ) -> Gated | None:
        """The step on a predicted mixture; None if the packets refute that mixture.

        The outcasts are marked in `far`.
        """
        evidence = np.zeros((count, self._sensors))
        if past is not None and len(past.loose) and count:
            owners = past.owners[past.loose]
            sensors = np.flatnonzero(owners.any(axis=0))
            earlier, later = past.estimates[past.loose], estimates[:count]
            evidence[:, sensors] = self._links.log_evidence(earlier, owners, later, sensors)
        step = self._step(estimates, count, evidence, history=True)
        if (correction := self.referee.take_correction()) is not None:
            mixture.loosen(*correction)
            self.gate.reset()  # whom it has held against the dragged state is no suspect
        if not self.is_exact:
            apart = self._apart * np.sqrt(step.leniency)
            far[:] = self._outcasts.find(estimates, mixture.mean[0, : self._n], apart)
        gated = self.gate.rule(mixture, step, self.referee.barred, far, elapsed)
        if gated is not None and 2 * gated.doubted.sum() <= len(estimates):
            return self._unless_alone(gated)
        if self._contested and past is not None and (found := self._refound(step, past)):
            return found
        if gated is None or self.gate.has_lost_patience or self._agree(estimates, count, past):
            return None
        return gated

    def _unless_alone(self, gated: Gated) -> Gated:
        """A prediction that only one sensor has fed cannot side with it against a second."""
        if gated.out.sum() != 1 or len(gated.out) != 2 or self.referee.bars:
            return gated
        log = self.referee.residuals
        if ((log.known & ~log.unused).sum(axis=1) > 1).any():
            return gated
        return gated._replace(doubted=gated.out)

    def _refound(self, step: Step, past: _Past) -> Gated | None:
        """Where the estimates disagree but their readings do not, as soon after a jump."""
        anonymous = past.owners[:, : self._sensors].any(axis=1)
        earlier = past.estimates[anonymous]
        rows, senders = self._links.chains(earlier, step.estimates[: step.count])
        if not len(rows):
            return None
        mixture = Mixture.vague(self._model, past.estimates.mean(axis=0))
        mixture.pin(senders, earlier[rows], step.conditions.noise)
        if not anonymous.all():
            mixture.pin(np.array([self._sensors]), past.estimates[-1:], step.conditions.noise)
        return self.gate.refound(mixture.predicted(), step, self.referee.barred)

    def _agree(self, estimates: Array, count: int, past: _Past | None) -> bool:
        """Whether most of several estimates make a good step without the history.

        A filter that has gone on as before does not count, as it lags behind any jump.
        """
        if len(estimates) < 2 or (past is not None and self._continue(past, estimates[:count])):
            return False
        gated = self._without_history(estimates, count, past)
        return gated.outcome.chi_square <= self.misfit.alarm * max(1.0, self.noise.level)

    def _continue(self, past: _Past, packets: Array) -> bool:
        """Whether some packet follows exactly from the last step's."""
        return bool(self._links.continues(past.estimates, packets).any())

    def _without_history(self, estimates: Array, count: int, past: _Past | None) -> Gated:
        evidence = np.zeros((count, self._sensors))
        if past is not None and count:
            # The last names may be what was wrong, so any packet may have been anyone's.
            anonymous = past.owners[:, : self._sensors].any(axis=1)
            owners = (1 - _MISNAMED) * past.owners[anonymous] + _MISNAMED / self._sensors
            earlier, everyone = past.estimates[anonymous], np.arange(self._sensors)
            evidence = self._links.log_evidence(earlier, owners, estimates[:count], everyone)
        out = outvoted(estimates, self._apart * np.sqrt(max(1.0, self.noise.level)))
        step = self._step(estimates, count, evidence, history=False, used=~out)
        mixture = Mixture.vague(self._model, estimates[~out].mean(axis=0))
        outcome = self.gate.fuse(mixture, step, out, None)
        agree = outcome.chi_square <= self.misfit.alarm * min(step.level, _APART)
        return Gated(outcome, out, ~out & (not agree), outcome.chi_square)

    def _doubt(self, gated: Gated, estimates: Array, left: Array | None) -> Array | None:
        """Offsets from the state at which the plant may be, for all that the covariance says.

        A history that began in a dispute is no witness until a majority has borne it out. Nor is
        one that began by leaving a prediction, as its senders' filters may lag behind a jump.
        """
        offsets = estimates - gated.outcome.state
        if not self._contested:
            self._rivals = offsets[:0]
            return offsets[gated.doubted] if gated.doubted.any() else None
        if left is not None:
            self._rivals = np.vstack((offsets, left - gated.outcome.state))
        elif not len(self._rivals):
            self._rivals = offsets
        return np.vstack((offsets, self._rivals))

    def _if_left(self, predicted: Array, gated: Gated) -> Array | None:
        """The prediction, if the state has gone far from it."""
        return predicted if (np.abs(predicted - gated.outcome.state) > self._apart).any() else None

    def _contest(self, gated: Gated, fresh: bool, has_left: bool) -> None:
        used, out = int((~gated.out).sum()), int(gated.out.sum())
        if fresh:
            unsettled = has_left or gated.doubted.any() or (self._contested and used == 1)
            self._contested = _CONTEST if unsettled else 0
        elif self._contested and used > out:
            usual = self.referee.scatter.lately() if used >= _MANY else 1.0
            if gated.outcome.chi_square <= self.misfit.alarm * usual:
                self._contested = self._contested - 1 if used == 1 else 0

    def _step(
        self,
        estimates: Array,
        count: int,
        evidence: Array,
        history: bool,
        used: Array | None = None,
    ) -> Step:
        conditions = self.noise.conditions(estimates if used is None else estimates[used], history)
        level = max(1.0, self.noise.level)
        usual = 1.0 if self.gate.is_at_ease else min(level, self.referee.scatter.lately())
        return Step(
            estimates, count, evidence, conditions, level, usual, self.referee.leniency(level)
        )

    def _owners(self, outcome: Outcome, size: int, count: int) -> Array:
        """The probability that each of `size` estimates is each of `all_sensors`'."""
        owners = np.zeros((size, len(self._model.all_sensors)))
        owners[:count, : self._sensors] = outcome.naming.by_pair(self._sensors)
        owners[count:, -1] = 1
        return owners

    def _measure_slack(
        self, past: _Past | None, estimates: Array, owners: Array, fresh: bool
    ) -> None:
        twice = np.zeros(owners.shape[1], dtype=bool)
        if past is not None:
            twice = (past.owners.max(axis=0) > _NAMED) & (owners.max(axis=0) > _NAMED)
            earlier = past.estimates[past.owners.argmax(axis=0)[twice]]
            rows = owners.argmax(axis=0)[twice]
            # A packet that follows exactly from another has a wrong name if it misses its own.
            # So may one whose last was lost, unless many packets all miss.
            exact = self._links.continues(past.estimates, estimates)
            short = len(past.estimates) < len(twice) and (exact.any() or len(exact) < _MANY)
            doubtful = exact[rows] | (fresh and short)
            self.noise.note_links(np.flatnonzero(twice), earlier, estimates[rows], doubtful)
        self.noise.note_absence(~twice)
