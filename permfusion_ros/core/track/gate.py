"""The innovation gate: a packet far from the prediction is an outlier, or the plant has jumped."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.naming.matching import best_assignment, plausible_pairs
from permfusion_ros.core.naming.result import CERTAIN, Naming
from permfusion_ros.core.prior.order_prior import OrderPrior
from permfusion_ros.core.prior.place_prior import PlacePrior
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.track.association import Association, Outcome, Step
from permfusion_ros.core.track.identical import IdenticalSensors
from permfusion_ros.core.track.mixture import Mixture
from permfusion_ros.core.track.nis import Nis

_OUTLIER = 2e-10  # the chance of a sound reading's miss: 6.4 deviations, as real tails are heavy
_FAR = 25.0  # the NIS that a name must make up for, if it takes an outlier; twice for a stray
_SURE = 8.0  # log odds for an outlier's name, from which it stands for its sender's estimate
_PATIENCE = 0.5  # seconds, and from 2 to 5 steps, for which the prediction stands against all
_MANY = 3  # packets that confirm one another
_LOOSENESS = 1e5  # typical local variances: how unknown a jump leaves the state


class Gated(NamedTuple):
    """A fused step, and what was held against its estimates."""

    outcome: Outcome
    out: Array  # a mask of the estimates that were left out
    alarmed: bool = False  # the readings did not fit
    doubted: bool = False  # the plant may yet be at any of the estimates
    jumped: bool = False
    strayed: bool = False  # a packet that was left out did not follow from its sender's last


class _Fit(NamedTuple):
    """For each estimate, as that of its likeliest sender, if any of them may be far off."""

    senders: Array
    sure: Array
    nis: Array
    strayed: Array  # its sender's filter cannot give it


class InnovationGate:
    """Fuses a step on a predicted mixture, without the estimates that contradict the prediction.

    A packet that is left out still shows what its sender's filter holds. So that sender's next
    reading can be told from its next packet, and is used if it agrees.
    """

    def __init__(
        self, model: Model, prior: OrderPrior | PlacePrior, alike: IdenticalSensors, nis: Nis
    ) -> None:
        self._model, self._prior, self._alike, self._nis = model, prior, alike, nis
        self._gates = chdtri(np.maximum(nis.ranks, 1), _OUTLIER)
        self._patience = int(np.clip(_PATIENCE / model.period, 2, 5))
        self.refusals = 0  # steps running in which most estimates were left out

    def apply(self, mixture: Mixture, step: Step, excluded: Array, far: Array) -> Gated | None:
        """Fuse without the `excluded` sensors and `far` estimates; None if the history is wrong."""
        refusals, self.refusals = self.refusals + 1, 0
        whole, allowance = None, self._nis.allowance * step.level
        if not (excluded.any() or far.any()):
            out = np.zeros(len(step.estimates), dtype=bool)
            whole = Gated(self.fuse(mixture.copy(), step, out), out)
            if whole.outcome.chi_square <= self._nis.alarm * step.level:
                return whole
        fit = self._identify(mixture, step)
        fit.sure[far] = False
        banned, gates = excluded[fit.senders] | far, self._gates[fit.senders] * step.level
        out = banned | (fit.nis > gates)
        near = self._distances(mixture, step, fit) < gates
        if (fit.strayed & near & (fit.nis > gates / 2)).any():
            # Rounding, another gain or a wrong name, and no reading's doing.
            return whole if whole and whole.outcome.chi_square <= allowance else None
        most_out = 2 * (out & ~banned).sum() > (~banned).sum()
        jumped = self._after_jump(mixture, step, banned, fit) if most_out else None
        if jumped and (refusals >= self._patience or (out & ~banned).sum() >= _MANY):
            if jumped.chi_square <= self._nis.alarm * step.level:
                return Gated(jumped, banned, alarmed=True, jumped=True)
            if refusals >= self._patience or (fit.strayed & out).sum() >= _MANY:
                return None
        outcome, self.refusals = self.fuse(mixture, step, out, fit), refusals * most_out
        if jumped:  # the covariance covers the jump
            gap = jumped.state - outcome.state
            outcome = outcome._replace(covariance=jumped.covariance + np.outer(gap, gap))
        doubted = (out & ~banned).any() and 2 * out.sum() >= len(out)
        gated = Gated(outcome, out, True, bool(doubted), strayed=bool((fit.strayed & out).any()))
        return gated if outcome.chi_square <= allowance else None

    def fuse(self, mixture: Mixture, step: Step, out: Array, fit: _Fit | None = None) -> Outcome:
        """The step without the estimates `out`, which get the names that the others leave."""
        if not out.any():
            return Association(mixture, step, self._prior, self._alike).run()
        count, sensors = step.count, np.arange(len(self._model.sensors))
        known, senders = (out & fit.sure, fit.senders) if fit else (out & False, 0 * out)
        mixture.pin(senders[known], step.estimates[known], step.conditions.noise)
        used, free = ~out[:count], np.setdiff1d(sensors, senders[known])
        rest = step._replace(
            estimates=step.estimates[~out], count=int(used.sum()), evidence=step.evidence[used]
        )
        outcome = Association(mixture, rest, self._prior, self._alike, free).run()

        naming, unknown = outcome.naming, np.flatnonzero((out & ~known)[:count])
        orders = np.tile(senders[:count], (len(naming.orders), 1))
        orders[:, used] = naming.orders
        taken = (naming.orders[:, :, None] == free).any(axis=1)
        orders[:, unknown] = free[taken.argsort(axis=1, kind="stable")[:, : len(unknown)]]
        pairs = Naming(orders[:1], CERTAIN).by_pair(len(sensors))
        pairs[used], pairs[unknown] = naming.by_pair(len(sensors)), 0
        spare = np.maximum(1 - pairs.sum(axis=0), 1e-12)
        pairs[unknown] = spare / spare.sum()
        loose = np.concatenate((np.flatnonzero(used)[outcome.loose], unknown))
        naming = Naming(orders, naming.weights, naming.choice, pairs)
        return outcome._replace(naming=naming, loose=loose)

    def _identify(self, mixture: Mixture, step: Step) -> _Fit:
        """A wrong reading moves a packet along its sender's gain only, so the rest names it."""
        count, anonymous, noise = step.count, len(self._model.sensors), step.conditions.noise
        everyone, each = np.arange(len(noise)), np.arange(len(step.estimates))
        white, log_dets = mixture.whitened(step.estimates, everyone, noise)
        squares = white**2
        nis = squares.sum(axis=2)
        # Only a miss where the gain cannot reach shrinks when more noise on packets is allowed.
        strayed = mixture.distances(step.estimates, everyone, 9 * noise)[0] < nis / 2
        # How far a wrong reading is off has no scale, so only its logarithm counts.
        far = np.log1p(squares / step.conditions.temper).sum(axis=2) + _FAR * (1 + strayed)
        costs = np.minimum(nis / step.conditions.temper, far) + log_dets[:, :, None]
        costs = costs[:, :anonymous, :count].swapaxes(1, 2) / 2 - step.evidence
        senders, sure = np.full(len(each), anonymous), np.ones(len(each), dtype=bool)
        best, senders[:count] = best_assignment(costs, mixture.log_weights)
        if count:
            others = self._alike.kinds != self._alike.kinds[senders[:count], None]
            costs = (costs - mixture.log_weights[:, None, None]).min(axis=0)
            sure[:count] = ~(plausible_pairs(costs, _SURE) & others).any(axis=1)
        return _Fit(senders, sure, nis[best, senders, each], strayed[best, senders, each])

    def _distances(self, mixture: Mixture, step: Step, fit: _Fit) -> Array:
        """Of each estimate from the predicted state: squared, by its own filter's error."""
        n, noise = mixture.n, np.diag(step.conditions.noise[0])
        spreads = self._model.steady.P[fit.senders] + mixture.covariance[0, :n, :n] + noise
        errors = step.estimates - mixture.mean[0, :n]
        return (errors * np.linalg.solve(spreads, errors[:, :, None])[:, :, 0]).sum(axis=1)

    def _after_jump(self, mixture: Mixture, step: Step, out: Array, fit: _Fit) -> Outcome:
        """The step if x is unknown. It is fused twice, as a jump may be far beyond `_LOOSENESS`."""
        jump, variances = np.zeros(mixture.n), _LOOSENESS * self._model.steady.scale
        for _ in range(2):
            moved = mixture.copy()
            moved.loosen(variances, jump)
            outcome = self.fuse(moved, step, out, fit)
            jump = outcome.state - mixture.mean[0, : mixture.n]
        return outcome
