"""The method `track`: identity and state from the packets' history."""

from __future__ import annotations

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.naming.result import CERTAIN, GREAT_MISFIT, Naming, Result
from permfusion_ros.core.prior.order_prior import OrderPrior
from permfusion_ros.core.prior.place_prior import PlacePrior
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.track.amends import second_moment
from permfusion_ros.core.track.cached_step import CachedStep
from permfusion_ros.core.track.faults.monitor import SMALL, Case, FaultMonitor, Grounds, has_appeal
from permfusion_ros.core.track.general_step import GeneralStep
from permfusion_ros.core.track.identical import IdenticalSensors
from permfusion_ros.core.track.links import Links
from permfusion_ros.core.track.residuals import Innovations
from permfusion_ros.core.track.steady_step import SteadyStep

_LONGEST_DOUBT = 200  # steps for which a history is kept that no exact test can refute
_LONGEST_CACHED_GAP = 4  # steps; after more, the general step asks whether history still helps
_GATE = 100.0  # the squared distance within which a packet may be a sensor's
_SURPRISE = 10 * _GATE  # the squared distance at which waiting for a better packet is worth it
_STEADY = 1e-4  # relative change of the covariance in a step


class Tracker:
    """Gives each step to the quickest of three that can take it; they differ in nothing else.

    `SteadyStep` takes complete sets at the steady gain, `CachedStep` any set with plain names, and
    `GeneralStep` the rest. The one that took the last step holds what is known. In a rig of a few
    sensors, a `FaultMonitor` may then overrule the result.
    """

    def __init__(self, model: Model, prior: OrderPrior | PlacePrior) -> None:
        self._model = model
        self._prior = prior
        self._names = np.array([sensor.name for sensor in model.all_sensors], dtype=object)
        links = Links(model)
        self._twins = IdenticalSensors(model, prior, links)
        self._general = history = GeneralStep(model, prior, links, self._twins)
        self._noise, self._misfit, self._referee = history.noise, history.misfit, history.referee
        self._cached = CachedStep(model, self._noise.plain.noise, self._twins)
        self._steady: SteadyStep | None = None
        self._appeal: FaultMonitor | None = None
        if has_appeal(model, history.is_exact):
            self._appeal = FaultMonitor(model, prior, self._noise.plain.noise[0], history.is_exact)
        self.reset()

    def reset(self) -> None:
        """Forget the history."""
        self._general.reset()
        self._holder: SteadyStep | CachedStep | GeneralStep = self._general
        self._age = 0
        if self._appeal is not None:
            self._appeal.reset()

    def step(self, estimates: Array, count: int, elapsed: int) -> Result:
        """Fuse `count` packets and, in a last row of `estimates` if there is one, the reference."""
        twins, noise, referee = self._twins, self._noise, self._referee
        if twins.may_exist and twins.refresh():
            self.reset()
        if not self._general.is_exact:
            self._age += 1
        result, level = None, noise.level
        if level < GREAT_MISFIT and not referee.bars and self._age <= _LONGEST_DOUBT:
            most = self._misfit.alarm * (referee.leniency(level) if level > 1 else 1)
            if self._holder is self._steady and elapsed == 1:
                result = self._steady_step(estimates, most)
            if result is None and self._holder is not self._general:
                result = self._cached_step(estimates, count, elapsed, most)
        doubt = None
        if result is None:
            result, doubt = self._general_step(estimates, count, elapsed)

        noise.note_misfit(result.misfit)
        if result.left_out or result.disputed or referee.is_due(noise.level):
            self._review(result)
        if doubt is not None:
            result.covariance = result.covariance + second_moment(doubt)
        if self._appeal is not None:
            case = Case(estimates, count, elapsed, referee.expects_offsets)
            self._appeal.hear(result, case, self._grounds(result, doubt is not None))
        if twins.exist:
            self._spread(result)
        if not twins.are_all:  # or no order could be told from another
            self._prior.observe(result.naming)
        return result

    def surprises(self, packets: Array, elapsed: int) -> Array | None:
        """Packets by sensors: 1 or more where history all but rules the pair out."""
        try:
            distances = self._distances(packets, elapsed)
        except np.linalg.LinAlgError:
            return None
        if distances is None:
            return None
        sensors = len(self._model.sensors)
        surprises = distances[:sensors].T / (_SURPRISE * max(1.0, self._noise.level))
        if self._holder is self._general:  # from a sensor that lies, nothing is a surprise
            liars = (self._referee.barred | self._general.gate.suspects)[:sensors]
            surprises[:, liars] = 1 - 1 / (1 + np.log1p(surprises[:, liars]))
        return surprises

    def innovations(self, since: int) -> Innovations | None:
        """The senders' latest, where names are exact enough to give them away."""
        return self._referee.residuals.innovations(since) if self._general.is_exact else None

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
        self._referee.residuals.note(steady.means)
        misfit = chi_square / self._misfit.freedom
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
        self._referee.residuals.note(cached.means)
        self._referee.residuals.qualify(heard, elapsed)
        if before is not None and cached.is_pinned:
            self._try_steady(before)
        state, covariance = cached.means[-1].copy(), cached.covariance[:n, :n].copy()
        misfit = self._misfit.measure_plain(chi_square, heard, elapsed)
        return Result(state, covariance, self._model.names, Naming(senders[None], CERTAIN), misfit)

    def _general_step(
        self, estimates: Array, count: int, elapsed: int
    ) -> tuple[Result, Array | None]:
        """The result, and offsets from its state that its covariance has yet to cover."""
        self._resume_general()
        report = self._general.step(estimates, count, elapsed, self._age > _LONGEST_DOUBT)
        gated, senders, named, doubt, misfit, fresh, degraded = report
        outcome, self._age = gated.outcome, 0 if fresh else self._age
        result = Result(
            outcome.state, outcome.covariance, self._model.names, outcome.naming, misfit, degraded
        )
        result.left_out = tuple(self._names[senders[gated.out & ~gated.doubted]])
        if gated.doubted.any() and len(estimates) > 1:
            result.disputed = tuple(self._names[np.sort(senders)])

        means = np.tile(outcome.state, (len(self._names) + 1, 1))
        heard, unused = np.zeros((2, len(self._names)), dtype=bool)
        means[senders], heard[senders], unused[senders] = estimates, named, gated.out
        log = self._referee.residuals
        log.note(means)
        log.qualify(heard, 0 if fresh or gated.jumped else elapsed)
        log.note_gated(unused, 2 * gated.doubted.sum() <= len(estimates))

        self._holder = self._general
        quiet = self._general.is_plain and not (gated.out.any() or self._referee.bars)
        if quiet and self._noise.plain.pin.all() and self._noise.is_plain(estimates):
            self._cached.adopt(outcome.mixture)
            self._holder = self._cached
        return result, doubt

    def _review(self, result: Result) -> None:
        """Have the referee look back, and allow in the result for whom it suspects."""
        referee = self._referee
        referee.review(result.covariance, self._general.is_exact)
        shift, doubt, _ = referee.amends
        if doubt is not None:
            result.covariance = result.covariance + doubt
            disputed = tuple(self._names[referee.disputed])
            result.left_out = tuple([name for name in result.left_out if name not in disputed])
            result.disputed = result.disputed or disputed
        if shift is not None:
            result.state = result.state + shift

    def _grounds(self, result: Result, in_doubt: bool) -> Grounds:
        """What calls for a second opinion of a step, which may leave the plant's place in doubt."""
        referee, level = self._referee, self._noise.level
        if self._holder is self._general and self._noise.strained:
            return Grounds.BARRED
        blames = result.left_out or result.disputed
        grave = result.misfit > self._misfit.grave * max(1.0, level / 2)
        upset = in_doubt or result.disputed or result.degraded
        if self._general.is_exact:
            if referee.finds_noise:
                return Grounds.BARRED
            if grave and not blames:
                return Grounds.SUDDEN
        elif len(self._names) not in SMALL:  # one liar is outvoted; or, of two, nothing would tell
            return Grounds.SUDDEN if upset or grave or len(result.left_out) > 1 else Grounds.NONE
        elif not self._twins.are_all:  # a liar's readings can hide under others' names
            return Grounds.SERIOUS
        elif upset or blames or result.misfit > self._misfit.notable:
            return Grounds.SUDDEN
        elif referee.is_raised(level):
            return Grounds.SERIOUS
        if not referee.suspicious:
            return Grounds.NONE
        acted = referee.bars or referee.amends.shift is not None
        return Grounds.SERIOUS if acted else Grounds.SLIGHT

    def _spread(self, result: Result) -> None:
        """Give twins' names their equal chances. A packet left out goes by its new name."""
        followed = result.senders if result.left_out else ()
        result.naming = self._twins.spread(result.naming)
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
