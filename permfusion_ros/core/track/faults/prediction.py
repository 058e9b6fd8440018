"""From one step's hypotheses to the next's: a mode may begin or end, and the plant may jump."""

from __future__ import annotations

import math

import numpy as np

from permfusion_ros.core.linalg import Array, symmetric
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.track.faults.hypotheses import (
    EARLIER,
    JUST_NOW,
    UNSEEN,
    Hypotheses,
    joined,
)
from permfusion_ros.core.track.faults.modes import Modes
from permfusion_ros.core.track.faults.update import JITTER

# Chances in a step:
_HEALS = 0.01
_JUMPS = 1e-5  # the plant does, and the senders' filters lag behind
_RESTARTS = 1e-6  # the past says nothing, as when they all start again
_UNSETTLED = 0.01  # and then, that they are still on their way to the plant
_MISNAMED = 0.1  # that the senders' estimates were not those of any hypothesis that was kept
_SECOND_FAULT = 6.0  # log odds against a lie while another sensor is wild, and cannot check it

_PARENTS = 6  # the likeliest hypotheses, from which new ones branch off
_KIN = 5.0  # and the log odds against the best of them, at most
_LOOSENESS = 10.0  # a jump's variance, in typical local ones, over the chi-square that suggests it
_MISSED = 64.0  # the chi-square up to which the modes' own sizes explain a packet
_DIGITS = 1e12  # the most that a variance may be, over the least of a packet's


class Prediction:
    """Makes the hypotheses that a step's estimates are to decide between.

    `level` is always the factor on the model's noise.
    """

    def __init__(self, model: Model, modes: Modes) -> None:
        self._modes, self._steady = modes, model.steady
        units = np.sqrt(model.steady.scale)
        sharpest = np.linalg.eigvalsh(model.steady.KRK / np.outer(units, units)).min()
        self._loosest = _DIGITS * max(sharpest, JITTER)

    def first(self, estimates: Array, level: float, offsets: bool) -> Hypotheses:
        """With no history, but for whether the sensors may have had `offsets` all along."""
        hypotheses = self._anew(estimates, level, self._steady.vagueness)
        chances = self._modes.at_first if offsets else self._modes.chances
        return self._with_onsets(hypotheses, chances, level)

    def later(
        self, hypotheses: Hypotheses, elapsed: int, level: float, freezes: Array
    ) -> Hypotheses:
        """So many steps on, with each sensor's odds of having just frozen."""
        modes = self._modes
        healed = hypotheses.take(_likeliest(hypotheses, hypotheses.modes > 0, 2 * _PARENTS))
        healed.log_weights[:] += math.log(_HEALS)
        healed.modes[:] = healed.means[:, modes.biases] = 0
        healed.covariances[:, modes.biases] = healed.covariances[:, :, modes.biases] = 0
        hypotheses = joined([hypotheses, healed])
        hypotheses.places[:], hypotheses.wild[:] = -1, False
        hypotheses.jumps[:] = np.minimum(hypotheses.jumps, EARLIER)

        means, covariances = hypotheses.means[:, :, None], hypotheses.covariances
        T, noises = modes.transitions[hypotheses.modes], level * modes.noises[hypotheses.modes]
        for _ in range(elapsed):
            means, covariances = T @ means, T @ covariances @ T.swapaxes(1, 2) + noises
        hypotheses = hypotheses._replace(means=means[:, :, 0], covariances=symmetric(covariances))

        chances = np.where(modes.stuck, freezes[modes.liars], modes.chances)
        return self._with_onsets(hypotheses, chances, level)

    def with_jumps(
        self, hypotheses: Hypotheses, estimates: Array, elapsed: int, surprise: float, level: float
    ) -> Hypotheses:
        """These predicted hypotheses, and those of a jump that gives a chi-square of `surprise`."""
        looseness = min(_LOOSENESS * surprise, self._loosest)
        variances = looseness * self._steady.scale
        # These are put where the estimates are, so they have yet to pay for how far away that is.
        fresh = self._anew(estimates, level, variances)
        distance = (len(variances) + 1) / 2 * math.log(_LOOSENESS * surprise / looseness)
        fresh.log_weights[:] += math.log(_RESTARTS) - distance
        fresh.jumps[:] = JUST_NOW + UNSEEN  # the senders have had time to settle
        parts, effect = [hypotheses, fresh], self._modes.jump
        # A jump sorts the senders by their gains, and may show that the last names were wrong.
        parents = hypotheses.merged()
        parents = parents.take(np.argsort(-parents.log_weights)[:_PARENTS])
        misnamed = parents.take(np.zeros(1, dtype=np.intp))
        misnamed.covariances[:] += level * self._modes.settled
        misnamed.log_weights[:] += math.log(_MISNAMED)
        parents = joined([parents, misnamed])
        for unseen in range(min(elapsed, UNSEEN)):
            moved = parents.take(np.arange(len(parents.modes)))
            moved.covariances[:] += level * effect * variances @ effect.T
            moved.log_weights[:] += math.log(_JUMPS)
            moved.spells[:], moved.jumps[:] = 0, JUST_NOW + unseen
            parts.append(moved)
            effect = self._modes.transitions[0] @ effect
        return joined(parts)

    def _with_onsets(self, hypotheses: Hypotheses, chances: Array, level: float) -> Hypotheses:
        """These hypotheses, and those in which another mode begins where the model has held."""
        modes, parents = self._modes, _likeliest(hypotheses, hypotheses.modes == 0, _PARENTS)
        possible = 1 + np.flatnonzero(chances[1:])
        new = np.repeat(possible, len(parents))
        begun = hypotheses.take(np.tile(parents, len(possible)))
        # A lie has no scale: after a packet that was far off, it is tried at that size.
        missed = begun.squares[np.arange(len(new)), modes.liars[new]] * (modes.liars[new] >= 0)
        looseness = np.clip(missed, _MISSED, self._loosest) / _MISSED
        begun.log_weights[:] += np.log(chances[new] / np.sqrt(looseness))
        others = modes.liars[new, None] != np.arange(len(modes.rows))
        begun.log_weights[:] -= _SECOND_FAULT * (begun.spells * others).max(axis=1)
        begun.covariances[:] += level * looseness[:, None, None] * modes.onsets[new]
        begun.modes[:] = new
        return joined([hypotheses, begun])

    def _anew(self, estimates: Array, level: float, variances: Array) -> Hypotheses:
        """x is about the estimates. The senders' filters have settled there, or are anywhere."""
        modes, sensors = self._modes, (2, len(self._modes.rows))
        centre = np.median(estimates, axis=0)
        settled = level * (modes.settled + modes.shift * variances @ modes.shift.T)
        spread = ((estimates - centre) ** 2 / self._steady.scale).max()
        unsettled = settled + modes.apart * min(_LOOSENESS * spread, self._loosest)
        return Hypotheses(
            log_weights=np.log([1.0, _UNSETTLED]),
            means=np.tile(modes.shift @ centre, (2, 1)),
            covariances=np.array([settled, unsettled]),
            spells=np.zeros(sensors),
            squares=np.zeros(sensors),
            modes=np.zeros(2, dtype=np.intp),
            jumps=np.zeros(2, dtype=np.intp),
            places=np.full(sensors, -1),
            wild=np.zeros(sensors, dtype=bool),
        )


def _likeliest(hypotheses: Hypotheses, mask: Array, limit: int) -> Array:
    rows = np.flatnonzero(mask)
    log_weights = hypotheses.log_weights[rows]
    best = np.argsort(-log_weights)[:limit]
    return rows[best[log_weights[best] > log_weights.max(initial=-np.inf) - _KIN]]
