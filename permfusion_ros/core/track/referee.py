"""Keeps out the sensors that the others have contradicted for a while, and takes them back."""

from __future__ import annotations

import math

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.track.bias import BiasTest, Verdict
from permfusion_ros.core.track.residuals import BLOCK, Residuals
from permfusion_ros.core.track.scatter import ScatterTest
from permfusion_ros.core.track.trust import LEVEL_STEPS

# Steps between reviews: `BLOCK` while all is calm, one while a sensor is under suspicion, and
_ALERT = 2  # while something may be building up
_LEARNING = 16  # while the rig is new, or its sensors are not quite calm

_RAISED = 3.0  # standard deviations of the level of misfit, from which something may be
_BIAS_IN_LEVEL = 8.0  # times the usual bias, by which the level of real sensors comes and goes
_FAINT = 1e-4  # a chance of bias that is worth following
_NEGLIGIBLE = 0.01  # a chance of bias that does not widen the covariance
_MOST_LENIENCY = 2.5  # over the scatter that most sensors show: one may have a rough spell
_OVERTURNS = 1.5  # the odds for another sensor being the liar, at which a conviction falls
_RECENT = 8  # steps for which a sensor's last estimate speaks for it


class Referee:
    """Reviews the residuals now and then, and at every step while a sensor is under suspicion.

    `freedom` is that of a step's chi-square, and `noise` is as for `Belief`.
    """

    def __init__(self, model: Model, noise: Array, freedom: int) -> None:
        self.residuals = Residuals(model, noise)
        self._bias = BiasTest(model, self.residuals)
        self.scatter = ScatterTest(model, self.residuals)
        self._information = np.linalg.inv(model.steady.P + np.diag(noise[0]))
        self._raised = self._unusual = 1 + _RAISED * math.sqrt(2 / freedom / LEVEL_STEPS)
        self.reset()

    def reset(self) -> None:
        """Trust every sensor again."""
        self.residuals.reset()
        self._biased = self._noisy = np.zeros(len(self._information), dtype=bool)
        self.barred = self.disputed = self._biased
        self.bars = False  # whether any is barred
        self.watchful = False
        self.doubt: Array | None = None  # what the last step's covariance lacks
        self.shift: Array | None = None  # and what its state does
        self._correction: Array | None = None
        self._block = _LEARNING

    def take_correction(self) -> Array | None:
        """Once after a conviction: the covariance of how far the sensor may have dragged x."""
        correction, self._correction = self._correction, None
        return correction

    def leniency(self, level: float) -> float:
        """By how much to widen the gates, at this level of misfit.

        A liar raises the level too, so that counts only as far as most sensors share in it.
        """
        if level <= _MOST_LENIENCY:
            return max(1.0, level)
        return min(level, _MOST_LENIENCY * self.scatter.lately())

    def is_due(self, level: float) -> bool:
        """Whether the step that `residuals` has just noted needs a review."""
        waiting = self.residuals.waiting
        return waiting >= self._block or (level > self._raised and waiting >= _ALERT)

    def review(self, covariance: Array) -> None:
        """Judge the sensors anew. `covariance` is the last step's."""
        waiting = self.residuals.waiting
        self.residuals.digest()
        usual = self._bias.usual
        usual.learn(waiting, ~self.barred & (not self.watchful or self.bars))
        self._raised = self._unusual + _BIAS_IN_LEVEL * float(usual.variances[-1])
        if not self.watchful and self._bias.is_calm() and self.scatter.is_calm():
            self._block = _LEARNING if usual.is_learning else BLOCK
            return
        verdict = self._bias.judge(covariance, self._biased, self.scatter.lately())
        self.residuals.pardoned[:, verdict.healed] = True
        self._noisy, restless = self.scatter.judge(self._noisy)
        self._biased = verdict.convicted | (self._biased & _stands(verdict, restless))
        self.disputed = verdict.disputed & ~(verdict.disputed & self._biased).any()
        barred = self._biased | self._noisy
        if 2 * barred.sum() > len(barred):  # then it is the model that is wrong
            barred = self._noisy = self._biased = verdict.convicted

        unused = self.residuals.unused[-1] | self.barred
        suspects = np.flatnonzero((verdict.chances > _NEGLIGIBLE) & ~(barred & unused)).tolist()
        errors = {sensor: self._error_if_biased(sensor, barred) for sensor in suspects}
        chances = verdict.chances
        self.doubt = np.sum([chances[s] * errors[s][1] for s in suspects], 0) if errors else None
        dragged = [errors[sensor][1] for sensor in suspects if self._biased[sensor]]
        self._correction = np.sum(dragged, 0) if dragged else None
        self.shift = None
        if errors and (dragged or self._is_being_decided(barred)):
            self.shift = np.sum([chances[s] * errors[s][0] for s in suspects], 0)
        self.barred, self.bars = barred, bool(barred.any())
        self.watchful = self.bars or bool(errors)
        self._block = 1 if self.watchful else _ALERT if chances.max() > _FAINT else _LEARNING

    def _is_being_decided(self, barred: Array) -> bool:
        """Whether a third sensor weighs in on a dispute, and no single step has taken a side."""
        log = self.residuals
        third = (~barred & (log.ages <= _RECENT)).sum() > 2
        return bool(self.disputed.any() and third and not log.unused[-_RECENT:, ~barred].any())

    def _error_if_biased(self, sensor: int, barred: Array) -> tuple[Array, Array]:
        """Where the other sensors' own filters put the state, less itself; and a second moment."""
        log = self.residuals
        others = ~barred & (np.arange(len(barred)) != sensor)
        if not others.any():
            others = np.arange(len(barred)) != sensor
        others &= log.ages <= max(_RECENT, log.ages[others].min())
        information = self._information[others]
        covariance = np.linalg.inv(information.sum(axis=0))
        error = covariance @ np.einsum("sij,sj->i", information, log.offsets[others])
        return error, (covariance + covariance.T) / 2 + second_moment(error[None])


def _stands(verdict: Verdict, restless: Array) -> Array:
    """Whose conviction would stand: the sensor still misses, and no other has taken the blame."""
    overturned = _OVERTURNS * verdict.chances < verdict.chances.max() - _NEGLIGIBLE
    overturned &= verdict.convicted.any() or verdict.disputed.any()
    return (restless | verdict.disputed) & ~verdict.healed & ~overturned


def second_moment(offsets: Array) -> Array:
    """A covariance that covers these offsets, whose states may each be further on or behind."""
    moment = offsets.T @ offsets / len(offsets)
    return moment + np.diag(moment.diagonal())
