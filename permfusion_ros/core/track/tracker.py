"""The method `track`: identity and state from the packets' history."""

from __future__ import annotations

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.naming.result import CERTAIN, GREAT_MISFIT, Naming, Result
from permfusion_ros.core.prior.order_prior import OrderPrior
from permfusion_ros.core.prior.place_prior import PlacePrior
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.track.amends import second_moment
from permfusion_ros.core.track.appeal.appeal import SMALL, Appeal, Case, Grounds, has_appeal
from permfusion_ros.core.track.history import History
from permfusion_ros.core.track.lean import Lean
from permfusion_ros.core.track.links import Links
from permfusion_ros.core.track.lock import Lock
from permfusion_ros.core.track.residuals import Innovations
from permfusion_ros.core.track.twins import Twins

_LONGEST_DOUBT = 200  # steps for which a history is kept that no exact test can refute
_LONGEST_LEAN_GAP = 4  # steps; after more, the general step asks whether history still helps
_GATE = 100.0  # the squared distance within which a packet may be a sensor's
_SURPRISE = 10 * _GATE  # the squared distance at which waiting for a better packet is worth it
_STEADY = 1e-4  # relative change of the covariance in a step


class Tracker:
    """Gives each step to the quickest of three that can take it; they differ in nothing else.

    `Lock` takes complete sets at the steady gain, `Lean` any set whose names are plain, and
    `History` the rest. The one that took the last step holds what is known. In a rig of a few
    sensors, an `Appeal` may then overrule the result.
    """

    def __init__(self, model: Model, prior: OrderPrior | PlacePrior) -> None:
        self._model = model
        self._prior = prior
        self._names = np.array([sensor.name for sensor in model.all_sensors], dtype=object)
        links = Links(model)
        self._twins = Twins(model, prior, links)
        self._history = history = History(model, prior, links, self._twins)
        self._trust, self._misfit, self._referee = history.trust, history.misfit, history.referee
        self._lean = Lean(model, self._trust.plain.noise, self._twins)
        self._lock: Lock | None = None
        self._appeal: Appeal | None = None
        if has_appeal(model, history.is_exact):
            self._appeal = Appeal(model, prior, self._trust.plain.noise[0], history.is_exact)
        self.reset()

    def reset(self) -> None:
        """Forget the history."""
        self._history.reset()
        self._holder: Lock | Lean | History = self._history
        self._age = 0
        if self._appeal is not None:
            self._appeal.reset()

    def step(self, estimates: Array, count: int, elapsed: int) -> Result:
        """Fuse `count` packets and, in a last row of `estimates` if there is one, the reference."""
        twins, trust, referee = self._twins, self._trust, self._referee
        if twins.may_exist and twins.refresh():
            self.reset()
        if not self._history.is_exact:
            self._age += 1
        result, level = None, trust.level
        if level < GREAT_MISFIT and not referee.bars and self._age <= _LONGEST_DOUBT:
            most = self._misfit.alarm * (referee.leniency(level) if level > 1 else 1)
            if self._holder is self._lock and elapsed == 1:
                result = self._locked_step(estimates, most)
            if result is None and self._holder is not self._history:
                result = self._lean_step(estimates, count, elapsed, most)
        doubt = None
        if result is None:
            result, doubt = self._full_step(estimates, count, elapsed)

        trust.note_misfit(result.misfit)
        if result.left_out or result.disputed or referee.is_due(trust.level):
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
        surprises = distances[:sensors].T / (_SURPRISE * max(1.0, self._trust.level))
        if self._holder is self._history:  # from a sensor that lies, nothing is a surprise
            liars = (self._referee.barred | self._history.jury.suspects)[:sensors]
            surprises[:, liars] = 1 - 1 / (1 + np.log1p(surprises[:, liars]))
        return surprises

    def innovations(self, since: int) -> Innovations | None:
        """The senders' latest, where names are exact enough to give them away."""
        return self._referee.residuals.innovations(since) if self._history.is_exact else None

    def _distances(self, packets: Array, elapsed: int) -> Array | None:
        if self._lock is not None and self._holder is self._lock and elapsed == 1:
            return self._lock.distances(packets).reshape(-1, len(packets))
        if self._holder is self._lean and elapsed == 1:
            return self._lean.distances(packets)
        self._resume_history()
        belief = self._history.predicted(elapsed)
        if belief is None:
            return None
        noise = self._trust.conditions(packets, history=True).noise
        return belief.distances(packets, np.arange(len(self._model.sensors)), noise)[0].min(axis=0)

    def _locked_step(self, estimates: Array, most: float) -> Result | None:
        lock = self._lock
        if lock is None or len(estimates) != lock.size:
            return None
        quick = lock.step(estimates, _GATE, most)
        if quick is None:
            return None
        state, naming, chi_square = quick
        self._referee.residuals.note(lock.means)
        misfit = chi_square / self._misfit.freedom
        return Result(state, lock.covariance.copy(), self._model.names, naming, misfit)

    def _lean_step(self, estimates: Array, count: int, elapsed: int, most: float) -> Result | None:
        if elapsed > _LONGEST_LEAN_GAP or not self._trust.is_plain(estimates):
            return None
        self._unlock()
        lean, n = self._lean, estimates.shape[1]
        before = lean.covariance if lean.is_pinned else None
        try:
            quick = lean.step(estimates, count, elapsed, self._trust.temper, most)
        except np.linalg.LinAlgError:
            return None
        if quick is None:
            return None
        senders, heard, chi_square = quick
        self._referee.residuals.note(lean.means)
        self._referee.residuals.qualify(heard, elapsed)
        if before is not None and lean.is_pinned:
            self._try_to_lock(before)
        state, covariance = lean.means[-1].copy(), lean.covariance[:n, :n].copy()
        misfit = self._misfit.measure_plain(chi_square, heard, elapsed)
        return Result(state, covariance, self._model.names, Naming(senders[None], CERTAIN), misfit)

    def _full_step(self, estimates: Array, count: int, elapsed: int) -> tuple[Result, Array | None]:
        """The result, and offsets from its state that its covariance has yet to cover."""
        self._resume_history()
        report = self._history.step(estimates, count, elapsed, self._age > _LONGEST_DOUBT)
        ruling, senders, named, doubt, misfit, fresh, degraded = report
        outcome, self._age = ruling.outcome, 0 if fresh else self._age
        result = Result(
            outcome.state, outcome.covariance, self._model.names, outcome.naming, misfit, degraded
        )
        result.left_out = tuple(self._names[senders[ruling.out & ~ruling.doubted]])
        if ruling.doubted.any() and len(estimates) > 1:
            result.disputed = tuple(self._names[np.sort(senders)])

        means = np.tile(outcome.state, (len(self._names) + 1, 1))
        heard, unused = np.zeros((2, len(self._names)), dtype=bool)
        means[senders], heard[senders], unused[senders] = estimates, named, ruling.out
        log = self._referee.residuals
        log.note(means)
        log.qualify(heard, 0 if fresh or ruling.jumped else elapsed)
        log.note_ruling(unused, 2 * ruling.doubted.sum() <= len(estimates))

        self._holder = self._history
        quiet = self._history.is_plain and not (ruling.out.any() or self._referee.bars)
        if quiet and self._trust.plain.pin.all() and self._trust.is_plain(estimates):
            self._lean.adopt(outcome.belief)
            self._holder = self._lean
        return result, doubt

    def _review(self, result: Result) -> None:
        """Have the referee look back, and allow in the result for whom it suspects."""
        referee = self._referee
        referee.review(result.covariance, self._history.is_exact)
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
        referee, level = self._referee, self._trust.level
        if self._holder is self._history and self._trust.strained:
            return Grounds.BARRED
        blames = result.left_out or result.disputed
        grave = result.misfit > self._misfit.grave * max(1.0, level / 2)
        upset = in_doubt or result.disputed or result.degraded
        if self._history.is_exact:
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

    def _try_to_lock(self, before: Array) -> None:
        covariance = self._lean.covariance
        if self._lock is None and _agree(before, covariance, _STEADY):
            self._lock = Lock(self._model, covariance, self._trust.plain.noise)
        if self._lock is not None and _agree(self._lock.covariance, covariance, 10 * _STEADY):
            self._lock.means[...], self._holder = self._lean.means, self._lock

    def _unlock(self) -> None:
        if self._lock is not None and self._holder is self._lock:
            self._lean.pin(self._lock.means.copy(), self._lock.covariance)
            self._holder = self._lean

    def _resume_history(self) -> None:
        """Give the general step what a quicker one knows."""
        self._unlock()
        if self._holder is self._lean:
            self._history.resume(self._lean.belief())


def _agree(first: Array, second: Array, tolerance: float) -> bool:
    if abs(first[0, 0] - second[0, 0]) > tolerance * abs(second[0, 0]):  # the usual answer, quickly
        return False
    deviations = np.sqrt(np.abs(second.diagonal()))
    return bool((np.abs(first - second) <= tolerance * np.outer(deviations, deviations)).all())
