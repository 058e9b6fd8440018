"""The general step of `track`: any names, any loss, and packets that may refute the history."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.naming.result import Result
from permfusion_ros.core.prior.order_prior import OrderPrior
from permfusion_ros.core.prior.place_prior import PlacePrior
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.track.association import Step
from permfusion_ros.core.track.gate import Gated, InnovationGate
from permfusion_ros.core.track.identical import IdenticalSensors
from permfusion_ros.core.track.links import Links
from permfusion_ros.core.track.mixture import Mixture
from permfusion_ros.core.track.nis import Nis
from permfusion_ros.core.track.noise import NoiseEstimate

LONGEST_GAP = 50  # steps with no estimate at all; after more, history is dropped
_MISNAMED = 0.1  # the chance given to the last names being wrong, once the history is dropped
_NAMED = 0.9  # the probability from which a packet is taken to show its sender's noise
_APART = 6.0  # deviations of the worst local filter, between the estimates of sound sensors


class _Past(NamedTuple):
    """The last step."""

    estimates: Array
    owners: Array  # the probability that each estimate was each of `all_sensors`'
    loose: Array  # the rows that the mixture has not been given


class GeneralStep:
    """Carries a mixture from step to step, and drops it whenever the packets refute it.

    A step without history is the paper's `bayes`, with the evidence of `Links` added. So the worst
    that a wrong name, a restart or a wrong model can do is to cost the history.
    """

    def __init__(
        self, model: Model, prior: OrderPrior | PlacePrior, links: Links, alike: IdenticalSensors
    ) -> None:
        self.noise, self.nis = NoiseEstimate(model, links), Nis(model, links)
        self._gate = InnovationGate(model, prior, alike, self.nis)
        self._model, self._links, self._alike = model, links, alike
        self._sensors, self._n = len(model.sensors), len(model.states)
        self._names = np.array([sensor.name for sensor in model.all_sensors], dtype=object)
        worst = np.diagonal(model.steady.P, axis1=1, axis2=2).max(axis=0)
        self._apart = _APART * np.sqrt(worst + self.noise.plain.noise[0])
        self.reset()

    def reset(self) -> None:
        """Forget the past steps."""
        self.mixture: Mixture | None = None
        self._past: _Past | None = None
        self.is_exact = self._links.tell_apart(self._alike.kinds)  # a wrong name would be refuted
        self.is_new = True  # in the last step the history began, or the plant jumped
        self.alarmed = False  # the last step did not fit
        self.noise.reset()
        self.nis.reset()

    @property
    def is_plain(self) -> bool:
        """Whether the mixture is one Kalman filter that holds every packet, as the model has it."""
        if self.mixture is None or self._past is None or self.alarmed or self.noise.has_extra:
            return False
        return len(self.mixture.mean) == 1 and not len(self._past.loose)

    def resume(self, mixture: Mixture) -> None:
        """Go on from another step's mixture."""
        heard = ~mixture.awaited
        heard[mixture.carried] = False
        owners, estimates = np.eye(len(heard))[heard], mixture.values[heard]
        self.mixture, self._gate.refusals = mixture, 0
        self._past = _Past(estimates, owners, np.zeros(0, dtype=np.intp)) if len(owners) else None

    def predicted(self, elapsed: int) -> Mixture | None:
        """The mixture `elapsed` steps on; None if it would say nothing."""
        mixture = self.mixture
        if mixture is None or elapsed > LONGEST_GAP or self.noise.is_excessive:
            return None
        for _ in range(elapsed):
            mixture = mixture.predicted()
            variances = mixture.covariance[0].diagonal()[: self._n]
            if elapsed > 1 and (variances > self._model.steady.vagueness).any():
                return None
        return mixture

    def step(
        self, estimates: Array, count: int, elapsed: int, excluded: Array, renew: bool
    ) -> Result:
        """Fuse with the history if the packets bear it out, else without.

        With `renew`, the history is dropped if this step does well without it.
        """
        past, mixture, gated = self._past if elapsed == 1 else None, self.predicted(elapsed), None
        if mixture is not None:
            # Where names are only probable, a wild estimate could pass for another's reading.
            far = np.zeros(len(estimates), dtype=bool) if self.is_exact else self._far(estimates)
            with suppress(np.linalg.LinAlgError):  # wild values leave a covariance no digits
                gated = self._gate.apply(mixture, self._step(estimates, count, past), excluded, far)
        refuted, fresh = mixture is not None and gated is None, gated is None
        if gated is None or (renew and len(estimates) > 1 and not gated.alarmed):
            anew = self._without_history(estimates, count, past)
            if gated is None or not anew.alarmed:
                gated, fresh = anew, True

        outcome, used = gated.outcome, ~gated.out
        owners = np.zeros((len(estimates), len(self._names)))
        owners[:count, : self._sensors] = outcome.naming.by_pair(self._sensors)
        owners[count:, -1] = 1
        misfit = self.nis.measure(outcome, owners, used, elapsed, fresh)
        if fresh or self.noise.doubts(misfit):
            self._measure_noise(past, estimates, owners * used[:, None], fresh)
        self.means = outcome.mixture.marginal_means()
        self.mixture, self._past = outcome.mixture, _Past(estimates, owners, outcome.loose)
        self.is_new = fresh or gated.jumped
        self.alarmed = gated.alarmed
        degraded = refuted or gated.strayed or self.noise.has_extra
        result = Result(*outcome[:2], self._model.names, outcome.naming, misfit, degraded)
        if self.alarmed:
            self._report(result, gated, estimates)
        return result

    def _report(self, result: Result, gated: Gated, estimates: Array) -> None:
        senders = np.array([*result.senders, self._names[-1]][: len(estimates)], dtype=object)
        if not gated.doubted:
            result.left_out = tuple(senders[gated.out])
            return
        offsets = estimates - result.state
        spread = offsets.T @ offsets
        result.covariance = result.covariance + spread * (1 + 1e-12 * np.eye(self._n))
        if len(estimates) > 1:
            result.disputed = tuple([name for name in self._names if name in senders])

    def _step(self, estimates: Array, count: int, past: _Past | None) -> Step:
        evidence = np.zeros((count, self._sensors))
        if past is not None and len(past.loose) and count:
            owners = past.owners[past.loose]
            sensors = np.flatnonzero(owners.any(axis=0))
            earlier, later = past.estimates[past.loose], estimates[:count]
            evidence[:, sensors] = self._links.log_evidence(earlier, owners, later, sensors)
        conditions = self.noise.conditions(estimates, history=True)
        return Step(estimates, count, evidence, conditions, max(1.0, self.noise.level))

    def _without_history(self, estimates: Array, count: int, past: _Past | None) -> Gated:
        evidence, level = np.zeros((count, self._sensors)), max(1.0, self.noise.level)
        if past is not None and count:
            # The last names may be what was wrong, so any packet may have been anyone's.
            anonymous = past.owners[:, : self._sensors].any(axis=1)
            owners = (1 - _MISNAMED) * past.owners[anonymous] + _MISNAMED / self._sensors
            earlier, everyone = past.estimates[anonymous], np.arange(self._sensors)
            evidence = self._links.log_evidence(earlier, owners, estimates[:count], everyone)
        out = self._far(estimates)
        conditions = self.noise.conditions(estimates[~out], history=False)
        mixture = Mixture.vague(self._model, estimates[~out].mean(axis=0))
        outcome = self._gate.fuse(mixture, Step(estimates, count, evidence, conditions, level), out)
        disagree = not outcome.chi_square <= self.nis.alarm * min(level, _APART)
        return Gated(outcome, out, disagree or bool(out.any()), disagree)

    def _far(self, estimates: Array) -> Array:
        """A mask of the estimates that are far from a majority."""
        offsets = np.abs(estimates - np.median(estimates, axis=0))
        far = (offsets > self._apart * np.sqrt(max(1.0, self.noise.level))).any(axis=1)
        return far & (2 * far.sum() < len(far))

    def _measure_noise(
        self, past: _Past | None, estimates: Array, owners: Array, fresh: bool
    ) -> None:
        twice = np.zeros(owners.shape[1], dtype=bool)
        if past is not None:
            twice = (past.owners.max(axis=0) > _NAMED) & (owners.max(axis=0) > _NAMED)
            earlier = past.estimates[past.owners.argmax(axis=0)[twice]]
            rows = owners.argmax(axis=0)[twice]
            # A packet that follows exactly from another has a wrong name if it misses its own.
            # So may one whose last was lost, unless three or more packets all miss.
            exact = self._links.continues(past.estimates, estimates)
            short = len(past.estimates) < len(twice) and (exact.any() or len(exact) < 3)
            doubtful = exact[rows] | (fresh and short)
            self.noise.note_links(np.flatnonzero(twice), earlier, estimates[rows], doubtful)
        self.noise.note_absence(~twice)
