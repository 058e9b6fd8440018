"""Keeps out the sensors that the others have contradicted for a while, and takes them back."""

from __future__ import annotations

import math

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.track.amends import FAINT, NOTHING, Amends, Repair
from permfusion_ros.core.track.bias import BiasTest, Verdict
from permfusion_ros.core.track.inquest import MOST_SENSORS, Inquest
from permfusion_ros.core.track.noise import LEVEL_STEPS
from permfusion_ros.core.track.residuals import BLOCK, Residuals
from permfusion_ros.core.track.scatter import ScatterTest

# Steps between reviews: `BLOCK` while all is calm, one while a sensor is under suspicion, and
_ALERT = 2  # while something may be building up
_WARY = 6  # while the level of misfit is a standard deviation high, as a slow drift leaves it
_CLOSELY = 8  # at most, in a small rig where one sensor may drag the state from two that check it
_LEARNING = 16  # while the rig is new, or its sensors are not quite calm

_RAISED = 3.0  # standard deviations of the level of misfit, from which something may be
_BIAS_IN_LEVEL = 8.0  # times the usual bias, by which the level of real sensors comes and goes
_TRACE = 3e-5  # a chance of bias that is worth following
_SUSPECT = 0.01  # and one that opens an inquest
_MOST_LENIENCY = 2.5  # over the scatter that most sensors show: one may have a rough spell
_ONSET = 8  # reviews
_OVERTURNS = 1.5  # the odds for another sensor being the liar, at which a conviction falls


class Referee:
    """Reviews the residuals now and then, and at every step while a sensor is under suspicion.

    `freedom` is that of a step's chi-square, and `noise` is as for `Mixture`.
    """

    def __init__(self, model: Model, noise: Array, freedom: int) -> None:
        self.residuals = Residuals(model, noise)
        self._bias = BiasTest(model, self.residuals)
        self.scatter = ScatterTest(model, self.residuals)
        self._repair = Repair(model, noise, self.residuals)
        self._count = len(model.all_sensors)
        self._inquest = Inquest(model, self.residuals) if self._count <= MOST_SENSORS else None
        close = self._bias.checked and 2 < self._count <= MOST_SENSORS
        self._longest = _CLOSELY if close else BLOCK
        self._deviation = math.sqrt(2 / freedom / LEVEL_STEPS)  # of the level
        self._high = 1 + self._deviation
        self._raised = 1 + _RAISED * self._deviation
        self.reset()

    def reset(self) -> None:
        """Trust every sensor again."""
        self.residuals.reset()
        self._biased = self._noisy = self._cleared = np.zeros(self._count, dtype=bool)
        self.barred = self.disputed = self._biased
        self.bars = False  # whether any is barred
        self.watchful = self._inquiring = False
        self.suspicious = False  # some sensor is barred, or may well be biased
        self._reviews = 0  # in a row, in which some sensor was suspected
        self.amends: Amends = NOTHING
        self._block = _LEARNING
        self.expects_offsets = not self._bias.usual.is_slight  # of sound sensors

    def take_correction(self) -> tuple[Array, Array | None] | None:
        """`Amends.correction`, once."""
        correction = self.amends.correction
        if correction is not None:
            self.amends = self.amends._replace(correction=None)
        return correction

    def leniency(self, level: float) -> float:
        """By how much to widen the gates, at this level of misfit.

        A liar raises the level too, so that counts only as far as most sensors share in it.
        """
        if level <= _MOST_LENIENCY:
            return max(1.0, level)
        return min(level, _MOST_LENIENCY * self.scatter.lately())

    @property
    def finds_noise(self) -> bool:
        """Whether some sensor is barred for its scatter alone."""
        return self.bars and bool((self._noisy & ~self._biased).any())

    def is_raised(self, level: float) -> bool:
        """Whether this level of misfit is more than chance and the rig's usual offsets give."""
        return level > self._raised

    def is_due(self, level: float) -> bool:
        """Whether the step that `residuals` has just noted needs a review."""
        waiting = self.residuals.waiting
        if waiting >= self._block or waiting >= self._longest:
            return True
        return level > self._high and waiting >= (_ALERT if self.is_raised(level) else _WARY)

    def review(self, covariance: Array, exact: bool) -> None:
        """Judge the sensors anew, given the last step's covariance and whether names are exact."""
        waiting = self.residuals.waiting
        self.residuals.digest()
        usual = self._bias.usual
        usual.learn(waiting, ~self.barred & (self.amends.shift is None or self.bars))
        self.expects_offsets = not usual.is_slight
        level = 1 + _BIAS_IN_LEVEL * float(usual.variances[-1])
        self._high, self._raised = level + self._deviation, level + _RAISED * self._deviation
        if not self.watchful and self._bias.is_calm() and self.scatter.is_calm():
            self._block = _LEARNING if usual.is_learning else BLOCK
            return
        verdict, inquest = self._judge(covariance, self._inquest if exact else None)
        self._inquiring = inquest is not None and verdict.chances.max() > FAINT
        self._keep_onset(verdict)
        self.residuals.pardoned[:, verdict.healed] = True
        self._noisy, restless = self.scatter.judge(self._noisy)
        self._biased = verdict.convicted | (self._biased & _stands(verdict, restless))
        self.disputed = verdict.disputed & ~(verdict.disputed & self._biased).any()
        barred = self._biased | self._noisy
        if 2 * barred.sum() > len(barred):  # then it is the model that is wrong
            barred = self._noisy = self._biased = verdict.convicted

        chances, masks = verdict.chances, (self._biased, barred, self.barred)
        if inquest is None:
            self.amends = self._repair.by_estimates(chances, *masks, self.disputed)
        else:
            self.amends = self._repair.by_inquest(inquest, chances, *masks)
        self.barred, self.bars = barred, bool(barred.any())
        self.watchful = self.bars or self.amends.doubt is not None
        self.suspicious = self.bars or bool(chances.max() > _SUSPECT)
        self._block = 1 if self.watchful else _ALERT if chances.max() > _TRACE else _LEARNING

    def _keep_onset(self, verdict: Verdict) -> None:
        """How a lie began may be all that tells two sensors apart, and the windows forget it."""
        self._reviews += 1
        if verdict.healed.any() or not (self.bars or verdict.chances.max() > FAINT):
            self._reviews, self._cleared = 0, np.zeros_like(self._cleared)
        elif self._reviews <= _ONSET:
            self._cleared = verdict.cleared

    def _judge(self, covariance: Array, inquest: Inquest | None) -> tuple[Verdict, Inquest | None]:
        """The verdict, and the inquest if it rests on that. Only a suspicion opens one."""
        bias, lately, verdict = self._bias, self.scatter.lately(), None
        if inquest is None or not (self.bars or self._inquiring):
            verdict = bias.judge(covariance, self._biased, lately)
            if inquest is None or verdict.chances.max() <= _SUSPECT:
                return verdict, None
        if found := bias.inquire(
            inquest, covariance, self._biased, self._noisy, self._cleared, lately
        ):
            return found, inquest
        return verdict or bias.judge(covariance, self._biased, lately), None


def _stands(verdict: Verdict, restless: Array) -> Array:
    """Whose conviction would stand: the sensor still misses, and no other has taken the blame."""
    overturned = _OVERTURNS * verdict.chances < verdict.chances.max() - FAINT
    overturned &= verdict.convicted.any() or verdict.disputed.any()
    return (restless | verdict.disputed) & ~verdict.healed & ~overturned
