"""The method `track`: identity and state from the packets' history."""

from __future__ import annotations

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.naming.result import CERTAIN, GREAT_MISFIT, Naming, Result
from permfusion_ros.core.prior.order_prior import OrderPrior
from permfusion_ros.core.prior.place_prior import PlacePrior
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.track.cached_step import CachedStep
from permfusion_ros.core.track.faults.monitor import FaultMonitor, has_fault_filter
from permfusion_ros.core.track.general_step import GeneralStep
from permfusion_ros.core.track.identical import IdenticalSensors
from permfusion_ros.core.track.links import Links
from permfusion_ros.core.track.residuals import ResidualTest
from permfusion_ros.core.track.steady_step import SteadyStep

_LONGEST_DOUBT = 200  # steps for which a history is kept that no exact test can refute
_LONGEST_CACHED_GAP = 4  # steps; after more, the general step asks whether history still helps
_GATE = 100.0  # the squared distance within which a packet may be a sensor's
_STEADY = 1e-4  # relative change of the covariance in a step


class Tracker:
    """A plain filter while the innovations pass their test, and the fault filter when they fail.

    A plain step goes to the quickest of three that can take it; they differ in nothing else.
    `SteadyStep` takes complete sets at the steady gain, `CachedStep` any set with plain names, and
    `GeneralStep` the rest. The one that took the last step holds what is known.
    """

    def __init__(self, model: Model, prior: OrderPrior | PlacePrior) -> None:
        self._model, self._prior, links = model, prior, Links(model)
        self._alike = IdenticalSensors(model, prior, links)
        self._general = general = GeneralStep(model, prior, links, self._alike)
        self._noise, self._nis = general.noise, general.nis
        self._cached = CachedStep(model, self._noise.plain.noise, self._alike)
        self._steady: SteadyStep | None = None
        self._test = ResidualTest(model, self._noise.plain.noise)
        self._faults = FaultMonitor(model, prior) if has_fault_filter(model) else None
        self.reset()

    @property
    def is_exact(self) -> bool:
        """Whether a wrong name would be refuted, so that packets give their readings away."""
        return self._general.is_exact

    def reset(self) -> None:
        """Forget the history."""
        self._reset_plain()
        if self._faults is not None:
            self._faults.reset(self._general.is_exact)

    def step(self, estimates: Array, count: int, elapsed: int) -> Result:
        """Fuse `count` packets and, in a last row of `estimates` if there is one, the reference."""
        alike = self._alike
        if alike.may_exist and alike.refresh():
            self.reset()
        if self._faults is not None:
            result = self._monitored_step(self._faults, estimates, count, elapsed)
        else:
            level = max(1.0, self._noise.level)
            result, drifts = self._plain_step(estimates, count, elapsed, level)
            if (drifts or self._test.excludes) and self._model.fault_detection:
                self._test.exclude()
        if alike.exist:
            self._spread(result)
        if not alike.are_all:  # or no order could be told from another
            self._prior.observe(result.naming)
        return result

    def surprises(self, packets: Array, elapsed: int) -> Array | None:
        """Packets by sensors: 1 or more where history all but rules the pair out."""
        running, faulty = self._faults and self._faults.running, self._test.excluded
        if running:
            self._general.resume(running.mixture())
            faulty = running.faulty > 0.5
        try:
            distances = self._distances(packets, elapsed)
        except np.linalg.LinAlgError:
            return None
        if distances is None:
            return None
        sensors = len(self._model.sensors)
        surprises = distances[:sensors].T / (10 * _GATE * max(1.0, self._noise.level))
        if self._holder is self._general:  # from a faulty sensor, nothing is a surprise
            faulty = faulty[:sensors]
            surprises[:, faulty] = 1 - 1 / (1 + np.log1p(surprises[:, faulty]))
        return surprises

    def _reset_plain(self) -> None:
        self._general.reset()
        self._test.reset(self._general.is_exact)
        self._holder: SteadyStep | CachedStep | GeneralStep = self._general
        self._age = 0

    def _monitored_step(
        self, faults: FaultMonitor, estimates: Array, count: int, elapsed: int
    ) -> Result:
        general, noise, running = self._general, self._noise, faults.running
        step = estimates, count, elapsed
        if running is not None:
            if (result := faults.run([step])) is not None:
                faults.note(step, result.naming)
                noise.note_misfit(result.misfit)
                result.degraded |= noise.has_extra
                if faults.running is None:
                    general.resume(running.mixture())
                    self._test.reset(general.is_exact, running.has_lasting_errors)
                return result
            self._reset_plain()
        # A fault raises the plain filter's mean NIS, so the fault filter's measure of it counts.
        result, drifts = self._plain_step(estimates, count, elapsed, faults.level)
        sudden = faults.note(step, result.naming) or (self._holder is general and general.alarmed)
        if not (drifts or sudden) or noise.is_excessive:
            return result
        variances = noise.conditions(result.state, history=True).noise.max(axis=0)
        if (found := faults.open(not drifts, variances)) is None:
            return result
        self._holder, self._age, noise.level = general, 0, faults.level
        found.degraded |= noise.has_extra
        return found

    def _plain_step(
        self, estimates: Array, count: int, elapsed: int, usual: float
    ) -> tuple[Result, bool]:
        """The result, and whether the innovations fail their test, at this `usual` mean NIS."""
        general, test, level = self._general, self._test, self._noise.level
        self._age += not general.is_exact
        result, follows = None, elapsed == 1
        # Before the level fails the test, the general step looks for noise on the packets.
        usual_level = level < GREAT_MISFIT and (
            level < 1.5 or level < 0.8 * usual * self._nis.raised
        )
        if usual_level and not test.excludes and self._age <= _LONGEST_DOUBT:
            most = self._nis.alarm * (level if level > 1 else 1)
            if self._holder is self._steady and follows:
                result = self._steady_step(estimates, most)
            if result is None and self._holder is not general:
                result = self._cached_step(estimates, count, elapsed, most)
        is_general = result is None
        if result is None:
            result = self._general_step(estimates, count, elapsed)
            follows &= not general.is_new
        self._noise.note_misfit(result.misfit)
        drifts = test.fails(self._holder.means, follows, usual, clip=is_general)
        return result, drifts or self._noise.level > usual * self._nis.raised

    def _distances(self, packets: Array, elapsed: int) -> Array | None:
        if self._steady is not None and self._holder is self._steady and elapsed == 1:
            return self._steady.distances(packets).reshape(-1, len(packets))
        if self._holder is self._cached and elapsed == 1:
            return self._cached.distances(packets)
        self._resume_general()
        mixture = self._general.predicted(elapsed)
        if mixture is None:
            return None
        noise = self._noise.conditions(packets, history=True).noise
        return mixture.distances(packets, np.arange(len(self._model.sensors)), noise)[0].min(axis=0)

    def _steady_step(self, estimates: Array, most: float) -> Result | None:
        steady = self._steady
        if steady is None or len(estimates) != steady.size:
            return None
        quick = steady.step(estimates, _GATE, most)
        if quick is None:
            return None
        state, naming, chi_square = quick
        misfit = chi_square / self._nis.freedom
        return Result(state, steady.covariance.copy(), self._model.names, naming, misfit)

    def _cached_step(
        self, estimates: Array, count: int, elapsed: int, most: float
    ) -> Result | None:
        if elapsed > _LONGEST_CACHED_GAP or not self._noise.is_plain(estimates):
            return None
        self._leave_steady()
        cached, n = self._cached, estimates.shape[1]
        before = cached.covariance if cached.is_pinned else None
        try:
            quick = cached.step(estimates, count, elapsed, self._noise.temper, most)
        except np.linalg.LinAlgError:
            return None
        if quick is None:
            return None
        senders, heard, chi_square = quick
        if before is not None and cached.is_pinned:
            self._try_steady(before)
        state, covariance = cached.means[-1].copy(), cached.covariance[:n, :n].copy()
        misfit = self._nis.measure_plain(chi_square, heard, elapsed)
        return Result(state, covariance, self._model.names, Naming(senders[None], CERTAIN), misfit)

    def _general_step(self, estimates: Array, count: int, elapsed: int) -> Result:
        self._resume_general()
        general, renew = self._general, self._age > _LONGEST_DOUBT
        result = general.step(estimates, count, elapsed, self._test.excluded, renew)
        self._holder, self._age = general, 0 if general.is_new else self._age
        plain = general.is_plain and self._noise.plain.pin.all() and self._noise.is_plain(estimates)
        if plain and general.mixture is not None:
            self._cached.adopt(general.mixture)
            self._holder = self._cached
        return result

    def _spread(self, result: Result) -> None:
        """Give identical sensors equal chances. A packet left out goes by its new name."""
        followed = result.senders if result.left_out else ()
        naming, result.naming = result.naming, self._alike.spread(result.naming)
        result.naming.followed = naming.orders[naming.choice]
        if followed:
            names = dict(zip(followed, result.senders, strict=True))
            result.left_out = tuple([names.get(name, name) for name in result.left_out])

    def _try_steady(self, before: Array) -> None:
        covariance = self._cached.covariance
        if self._steady is None and _agree(before, covariance, _STEADY):
            self._steady = SteadyStep(self._model, covariance, self._noise.plain.noise)
        if self._steady is not None and _agree(self._steady.covariance, covariance, 10 * _STEADY):
            self._steady.means[...], self._holder = self._cached.means, self._steady

    def _leave_steady(self) -> None:
        if self._steady is not None and self._holder is self._steady:
            self._cached.pin(self._steady.means.copy(), self._steady.covariance)
            self._holder = self._cached

    def _resume_general(self) -> None:
        """Give the general step what a quicker one knows."""
        self._leave_steady()
        if self._holder is self._cached:
            self._general.resume(self._cached.mixture())


def _agree(first: Array, second: Array, tolerance: float) -> bool:
    if abs(first[0, 0] - second[0, 0]) > tolerance * abs(second[0, 0]):  # the usual answer, quickly
        return False
    deviations = np.sqrt(np.abs(second.diagonal()))
    return bool((np.abs(first - second) <= tolerance * np.outer(deviations, deviations)).all())
