"""Leaves out the readings that a sensor's own history refutes, and follows those that last."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.rig.sensors import Sensor
from permfusion_ros.core.sensor.follower import Belief, Follower, Trial
from permfusion_ros.core.sensor.freeze import Freeze
from permfusion_ros.core.sensor.gate import Gate

_LASTING_STEPS = 4  # at a new place; a shorter stay is a burst of outliers
_LASTING_TIME = 0.5  # seconds, where that is fewer steps: a real jump is followed within a second
_SAME_MOTION = 1e-2  # the chance of doubting that a plant moves on as before, when it does
_NOISY = 0.25  # of the scatter that `std` says; a quieter sensor may repeat itself in earnest


class Judgement(NamedTuple):
    """`verdict` is passed, jumped, refuted or frozen."""

    verdict: str
    trial: Trial
    pardoned: int = 0  # readings that were refuted, and turned out to be this jump's first


class _Rival(NamedTuple):
    """A belief that began at a refuted reading, and has explained each since."""

    trial: Trial
    same_motion: bool  # whether only the measured states jumped
    since: int  # the number of that refusal
    steps: int = 1
    squares: float = 0.0


class Critic:
    """One sensor cannot tell its own restart from a robot that was moved.

    So it starts again from any place where its readings stay, and the centre decides.
    """

    def __init__(self, model: Model, sensor: Sensor, unknown: Array) -> None:
        self.follower = Follower(model, sensor, unknown)
        self._size = size = len(sensor.C)
        self._gate = Gate(size)
        offset = sensor.input.offset if sensor.input else 0.0
        self.freeze = Freeze(np.broadcast_to(offset, size).tolist())
        self._lasting = max(2, min(_LASTING_STEPS, 1 + int(_LASTING_TIME / model.period)))
        # With nothing known, the first readings fit whatever they are.
        self._lasting_afresh = max(self._lasting, 1 - (-len(model.states) // size))
        self._refusals = 0
        self._refused = np.zeros(size)  # the innovation that the newest rivals began with
        self.reset()

    def reset(self) -> None:
        """Forget where the plant is, but not what the sensor is like."""
        self._belief: Belief | None = None
        self._rivals: list[_Rival] = []

    def judge(self, step: int, offset: float, reading: Array) -> Judgement:
        """Take a reading from `offset` periods after a step that no reading has passed for yet."""
        belief, follower = self._belief, self.follower
        trial = belief and follower.follow(belief, step, offset, reading)
        if belief is None or trial is None:
            return self._accept("passed", follower.start(step, offset, reading))
        refuted = trial.square > self._gate.bound
        if self._is_frozen(belief, refuted):
            self._rivals = []
            return Judgement("frozen", trial)

        if self._rivals and self._rivals[-1].trial.belief.step >= step:
            # A fast sensor's next reading may stand in for an outlier; rivals take one a step.
            nearer = np.linalg.norm(trial.white) < np.linalg.norm(trial.white - self._refused)
            if not refuted and nearer:
                return self._accept("passed", trial)
            self._refusals += 1
            return Judgement("refuted", trial)
        rivals = self._advanced(step, offset, reading)
        # After a refusal the gate is wider, and must not let in a jump that it has just kept out.
        if not refuted and all(trial.cost <= rival.trial.cost for rival in rivals):
            self._gate.note(trial.square, passed=True)
            return self._accept("passed", trial)
        if winner := next(filter(self._has_lasted, rivals), None):
            return self._accept("jumped", winner.trial, self._refusals - winner.since)
        self._gate.note(trial.square, passed=False)
        self._refused = trial.white
        self._rivals = [
            *rivals,
            _Rival(follower.jump(belief, step, offset, reading), True, self._refusals),
            _Rival(follower.start(step, offset, reading), False, self._refusals),
        ]
        self._refusals += 1
        return Judgement("refuted", trial)

    def _accept(self, verdict: str, trial: Trial, pardoned: int = 0) -> Judgement:
        self._belief, self._rivals = trial.belief, []
        return Judgement(verdict, trial, pardoned)

    def _is_frozen(self, belief: Belief, refuted: bool) -> bool:
        freeze = self.freeze
        if not freeze.repeats:
            return False
        if freeze.unexpected is None:
            freeze.unexpected = self._gate.level > _NOISY and self.follower.is_moving(belief)
        return freeze.judge(refuted)

    def _advanced(self, step: int, offset: float, reading: Array) -> list[_Rival]:
        """The rivals that explain this reading too, oldest first."""
        return [
            rival._replace(trial=trial, steps=rival.steps + 1, squares=rival.squares + trial.square)
            for rival in self._rivals
            if rival.steps < self._lasting_afresh
            and (trial := self.follower.follow(rival.trial.belief, step, offset, reading))
            and trial.square <= self._gate.bound
        ]

    def _has_lasted(self, rival: _Rival) -> bool:
        if not rival.same_motion:
            return rival.steps >= self._lasting_afresh
        usual = chdtri((rival.steps - 1) * self._size, _SAME_MOTION) * max(1.0, self._gate.level)
        return bool(rival.steps >= self._lasting and rival.squares <= usual)
