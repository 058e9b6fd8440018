"""What a step that does not fit the history means: a wrong reading, or a plant that jumped."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.naming.result import CERTAIN, GREAT_MISFIT, Naming
from permfusion_ros.core.prior.order_prior import OrderPrior
from permfusion_ros.core.prior.place_prior import PlacePrior
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.track.association import Association, Outcome, Step
from permfusion_ros.core.track.identical import IdenticalSensors
from permfusion_ros.core.track.mixture import Mixture
from permfusion_ros.core.track.nis import Nis
from permfusion_ros.core.track.outlier_test import Guess, OutlierTest, Tested, identify, strays

_OUTLIER = 2e-10  # the chance of a sound reading's miss: 6.4 deviations, as real tails are heavy
_AGAIN = 1e-3  # that chance for a sensor that has just had an outlier, as they come in spells
_SPELL = 10  # steps
_PROBATION = 30  # steps for which that chance holds after a sensor has been barred
_SIDES_WITH = 6.0  # chi-square by which the others must prefer a lone miss to the prediction
_PATIENCE = 0.5  # seconds for which the prediction stands against all that is heard
_PATIENCE_STEPS = (2, 5)  # at least, since one step may be an outlier; and at most
_LOOSENESS = (1e2, 1e5)  # of typical local variances: how unknown a jump leaves the state
_MOST_ORDERS = 50_000  # beyond these, a packet that is left out gets its likeliest name only


class Gated(NamedTuple):
    """A fused step, and what was held against its estimates."""

    outcome: Outcome
    out: Array  # a mask of the estimates that were left out
    doubted: Array  # those of them that may yet be right
    chi_square: float  # for the level of misfit: of them all, where most were contradicted
    jumped: bool = False
    strayed: bool = False  # a packet that was left out did not follow from its sender's last


class InnovationGate:
    """Fuses a step on a predicted mixture, without the estimates that the rest contradict.

    A packet that is left out still shows what its sender's filter holds. So that sender's next
    reading can be told from its next packet, and is used if it agrees.
    """

    def __init__(
        self, model: Model, prior: OrderPrior | PlacePrior, twins: IdenticalSensors, misfit: Nis
    ) -> None:
        self._model, self._prior, self._twins, self._misfit = model, prior, twins, misfit
        self._gates = chdtri(np.maximum(misfit.ranks, 1), _OUTLIER)
        self._wary_gates = chdtri(np.maximum(misfit.ranks, 1), _AGAIN)
        self._patience = int(np.clip(_PATIENCE / model.period, *_PATIENCE_STEPS))
        self.reset()

    def reset(self) -> None:
        """Start on a new history."""
        self._wary = np.zeros(len(self._gates), dtype=int)  # steps until an outlier is forgotten
        self._missed = np.zeros(len(self._gates), dtype=bool)  # their last packet was left out
        self._unsupported = 0  # steps since most estimates agreed with the prediction

    @property
    def suspects(self) -> Array:
        """A mask of the sensors that the others have lately contradicted."""
        return self._wary > 0

    @property
    def is_at_ease(self) -> bool:
        """Whether nothing is held against any sensor, or against the history."""
        return not (self._unsupported or self._missed.any() or self._wary.any())

    @property
    def has_lost_patience(self) -> bool:
        """Whether the history has been contradicted for too long to be kept."""
        return self._unsupported >= self._patience

    def rule(
        self, mixture: Mixture, step: Step, barred: Array, far: Array, elapsed: int
    ) -> Gated | None:
        """Fuse a step; None if it is the history that is wrong.

        `barred` is a mask of sensors, and `far` of estimates that are left out whoever sent them.
        """
        out, guess = far, None
        self._wary = np.maximum(self._wary - elapsed, _PROBATION * barred)
        if barred.any() or far.any():
            guess = identify(mixture, step, self._twins, self.suspects)
            guess.sure[: step.count] &= ~far[: step.count]
            guess.costs[far[: step.count]] = 0
            out = far if far.any() else barred[guess.senders]
        outcome = self.fuse(mixture.copy(), step, out, guess)
        gated: Gated | None = Gated(outcome, out, np.zeros_like(out), outcome.chi_square)
        alarm = self._misfit.alarm * step.leniency
        if (wary := self.suspects & ~barred).any():
            alarm = self._gates_for(step)[wary].min()
        if not outcome.chi_square <= alarm:
            guess = guess or identify(mixture, step, self._twins, self.suspects)
            return self._deliberate(mixture, step, guess, outcome, out, elapsed)
        if not out.all() and not self.is_at_ease:
            self._acquit(outcome, out)
        return gated

    def refound(self, mixture: Mixture, step: Step, barred: Array) -> Gated | None:
        """Fuse by the readings alone, on a mixture that knows nothing but its senders' filters."""
        guess = identify(mixture, step, self._twins, self.suspects)
        sieve = OutlierTest(guess, step, self._gates_for(step))
        moved = sieve.sift(barred[guess.senders], may_jump=True)
        if 2 * moved.out.sum() >= len(moved.out):
            return None
        return self._follow(mixture, step, guess, moved)

    def fuse(self, mixture: Mixture, step: Step, out: Array, guess: Guess | None) -> Outcome:
        """The step without the estimates `out`. They are named, but only pinned if that is sure."""
        if not out.any():
            return Association(mixture, step, self._prior, self._twins).run()
        count, anonymous = step.count, len(self._model.sensors)
        known, senders = np.zeros_like(out), np.zeros(len(out), dtype=np.intp)
        if guess is not None:
            known, senders = out & guess.sure, guess.senders
            mixture.pin(senders[known], step.estimates[known], step.conditions.noise)
        used = ~out[:count]
        rest = step._replace(
            estimates=step.estimates[~out], count=int(used.sum()), evidence=step.evidence[used]
        )
        free = np.setdiff1d(np.arange(anonymous), senders[known])
        outcome = Association(mixture, rest, self._prior, self._twins, free).run()

        orders = np.tile(np.where(known, senders, -1)[:count], (len(outcome.naming.orders), 1))
        orders[:, used] = outcome.naming.orders
        naming = Naming(orders, outcome.naming.weights, outcome.naming.choice)
        unknown = np.flatnonzero((out & ~known)[:count])
        for row in unknown.tolist():
            naming = _with_name(
                naming, row, np.zeros(anonymous) if guess is None else guess.costs[row]
            )
        if outcome.naming.pairs is not None:
            chosen = Naming(naming.orders[naming.choice, None], CERTAIN)
            naming.pairs = chosen.by_pair(anonymous)
            naming.pairs[used] = outcome.naming.pairs
            spare = np.maximum(1 - naming.pairs[~out[:count] | known[:count]].sum(axis=0), 1e-12)
            naming.pairs[unknown] = spare / spare.sum()
        loose = np.concatenate((np.flatnonzero(used)[outcome.loose], unknown))
        return outcome._replace(naming=naming, loose=loose)

    def _deliberate(
        self,
        mixture: Mixture,
        step: Step,
        guess: Guess,
        whole: Outcome,
        barred: Array,
        elapsed: int,
    ) -> Gated | None:
        """`whole` has all the estimates but the `barred` ones, and does not fit."""
        gates, nobody = self._gates_for(step), np.zeros_like(barred)
        as_it_is = None
        if whole.chi_square <= self._misfit.allowance * step.level:
            as_it_is = Gated(whole, barred, nobody, whole.chi_square)
        sieve = OutlierTest(guess, step, gates)
        stayed = sieve.sift(barred, may_jump=False)
        out, kept = stayed.out & ~barred, ~stayed.out
        if not out.any():
            self._acquit(whole, barred)
            return as_it_is
        strayed, fair = strays(guess, step, out, self._gates * step.leniency)
        again = self._missed[guess.senders[out]]
        if (strayed & fair).any() and (
            as_it_is or (strayed & fair & again).any() or out.sum() >= kept.sum()
        ):
            return as_it_is  # rounding, another gain or a wrong name, and no reading's doing

        outvoted = (out & ~self.suspects[guess.senders]).sum() > kept.sum()
        if outvoted:
            self._unsupported += elapsed if self._unsupported else 1  # silence contradicts nothing
        jumped = guess if guess.sure.all() else self._renamed(mixture, step, guess, barred, whole)
        if jumped is not guess:
            sieve = OutlierTest(jumped, step, gates)
        moved = sieve.sift(barred, may_jump=True)
        rescued, saved = out & ~moved.out, int(stayed.out.sum() - moved.out.sum())
        backed = saved > 0 and moved.chi_square + _SIDES_WITH * step.leniency < stayed.chi_square
        if as_it_is and (outvoted or saved > 1 or (backed and sieve.vouch_for_a_jump(~moved.out))):
            self._acquit(whole, barred)  # a hard manoeuvre, or more noise than modelled
            return as_it_is
        opposed = bool((kept & moved.out).any())
        if saved > 0 and self._is_a_jump(sieve, rescued, jumped.senders, outvoted, opposed):
            return self._follow(mixture, step, jumped, moved)

        outcome = self.fuse(mixture, step, stayed.out, guess)
        senders = guess.senders
        # One against one, the prediction decides, unless it has been wrong or heard this before.
        undecided = out.sum() == kept.sum() and (again.any() or step.level > GREAT_MISFIT)
        doubted = out if outvoted or undecided or saved > 1 else nobody
        self._missed[senders] = out
        if not outvoted and kept.any():
            self._unsupported, self._wary[senders[out]] = (
                0,
                np.maximum(self._wary[senders[out]], _SPELL),
            )
        chi_square = whole.chi_square if outvoted else outcome.chi_square
        return Gated(outcome, stayed.out, doubted, chi_square, strayed=bool(strayed.any()))

    def _gates_for(self, step: Step) -> Array:
        """For each sensor, the chi-square that its packet may add."""
        return np.where(self.suspects, self._wary_gates * step.usual, self._gates * step.leniency)

    def _is_a_jump(
        self, sieve: OutlierTest, rescued: Array, senders: Array, outvoted: bool, opposed: bool
    ) -> bool:
        """Whether to believe the estimates that a jump would explain.

        Two outliers may agree by chance, so they must come again if another is `opposed` to them.
        """
        insisting = self._missed[senders[rescued]].sum()
        return (
            (not opposed and sieve.vouch_for_a_jump(rescued))
            or insisting > 1
            or (outvoted and self.has_lost_patience)
        )

    def _renamed(
        self, mixture: Mixture, step: Step, guess: Guess, barred: Array, whole: Outcome
    ) -> Guess:
        """The names if the plant has jumped, where the gains' directions do not give them away."""
        loose, scale = mixture.copy(), self._model.steady.scale
        loose.loosen(np.diag(scale) * np.clip(whole.chi_square, *_LOOSENESS))
        naming = self.fuse(loose, step, barred, guess).naming
        senders = guess.senders.copy()
        senders[: step.count] = naming.orders[naming.choice]
        if (senders != guess.senders)[guess.sure].any() and not self._twins.exist:
            return guess
        return guess._replace(senders=senders)

    def _follow(self, mixture: Mixture, step: Step, guess: Guess, moved: Tested) -> Gated:
        """Put the state where the readings are, and take its rates as unknown."""
        scale = self._model.steady.scale
        looseness = np.clip(10 * (moved.jump**2 / scale).sum(), *_LOOSENESS)
        mixture.loosen(np.diag(scale) * looseness, moved.jump)
        outcome = self.fuse(mixture, step, moved.out, guess)
        self.reset()
        return Gated(outcome, moved.out, np.zeros_like(moved.out), outcome.chi_square, True)

    def _acquit(self, outcome: Outcome, out: Array) -> None:
        senders = senders_of(outcome, len(out), len(self._model.sensors))[~out]
        self._unsupported, self._missed[senders] = 0, False


def senders_of(outcome: Outcome, size: int, reference: int) -> Array:
    """The likeliest sender of each of `size` estimates, given the reference's number."""
    order = outcome.naming.orders[outcome.naming.choice]
    return np.concatenate((order, np.full(size - len(order), reference)))


def _with_name(naming: Naming, row: int, costs: Array) -> Naming:
    """Give packet `row`, in each order, the names that the order leaves over, by their costs."""
    orders = naming.orders
    table = np.tile(np.append(costs, np.inf), (len(orders), 1))  # the last is "no name yet"
    np.put_along_axis(table, orders, np.inf, axis=1)
    odds = np.exp(table.min(axis=1, keepdims=True) - table)
    likely = odds > 1e-7
    if likely.sum() > _MOST_ORDERS:
        likely = np.arange(odds.shape[1]) == odds.argmax(axis=1)[:, None]
    parents, names = np.nonzero(likely)
    weights = (odds / (odds * likely).sum(axis=1, keepdims=True))[likely] * naming.weights[parents]
    orders = orders[parents]
    orders[:, row] = names
    return Naming(orders, weights, int(weights.argmax()))
