"""Leaves out the readings that a sensor's own history refutes, and follows those that last."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.rig.sensors import Sensor
from permfusion_ros.core.sensor.freeze import Freeze
from permfusion_ros.core.sensor.threshold import Threshold
from permfusion_ros.core.sensor.timed_filter import Estimate, TimedFilter, Update

_LASTING_STEPS = 4  # at a new place; a shorter stay is a burst of outliers
_LASTING_TIME = 0.5  # seconds, where that is fewer steps: a real jump is followed within a second
_SAME_MOTION = 1e-2  # the chance of doubting that a plant moves on as before, when it does
_NOISY = 0.25  # of the scatter that `std` says; a quieter sensor may repeat itself in earnest


class Decision(NamedTuple):
    """`outcome` is passed, jumped, refuted or frozen."""

    outcome: str
    update: Update
    reclassified: int = 0  # readings that were refuted, and turned out to be this jump's first


class _Jump(NamedTuple):
    """An estimate that began at a refuted reading, and has explained each since."""

    update: Update
    same_motion: bool  # whether only the measured states jumped
    since: int  # the number of that refusal
    steps: int = 1
    total_nis: float = 0.0


class ReadingGate:
    """One sensor cannot tell its own restart from a robot that was moved.

    So it starts again from any place where its readings stay, and the centre decides.
    """

    def __init__(self, model: Model, sensor: Sensor, unknown: Array) -> None:
        self.timed = TimedFilter(model, sensor, unknown)
        self._size = size = len(sensor.C)
        self._threshold = Threshold(size)
        offset = sensor.input.offset if sensor.input else 0.0
        self.freeze = Freeze(np.broadcast_to(offset, size).tolist())
        self._lasting = max(2, min(_LASTING_STEPS, 1 + int(_LASTING_TIME / model.period)))
        # With nothing known, the first readings fit whatever they are.
        self._lasting_afresh = max(self._lasting, 1 - (-len(model.states) // size))
        self._refusals = 0
        self._refused = np.zeros(size)  # the innovation that the newest jumps began with
        self.reset()

    def reset(self) -> None:
        """Forget where the plant is, but not what the sensor is like."""
        self._estimate: Estimate | None = None
        self._jumps: list[_Jump] = []

    def test(self, step: int, offset: float, reading: Array) -> Decision:
        """Take a reading from `offset` periods after a step that no reading has passed for yet."""
        estimate, timed = self._estimate, self.timed
        update = estimate and timed.follow(estimate, step, offset, reading)
        if estimate is None or update is None:
            return self._accept("passed", timed.start(step, offset, reading))
        refuted = update.nis > self._threshold.bound
        if self._is_frozen(estimate, refuted):
            self._jumps = []
            return Decision("frozen", update)

        if self._jumps and self._jumps[-1].update.estimate.step >= step:
            # A fast sensor's next reading may stand in for an outlier; jumps take one a step.
            nearer = np.linalg.norm(update.white) < np.linalg.norm(update.white - self._refused)
            if not refuted and nearer:
                return self._accept("passed", update)
            self._refusals += 1
            return Decision("refuted", update)
        jumps = self._advanced(step, offset, reading)
        # After a refusal the gate is wider, and must not let in a jump that it has just kept out.
        if not refuted and all(update.cost <= jump.update.cost for jump in jumps):
            self._threshold.note(update.nis, passed=True)
            return self._accept("passed", update)
        if winner := next(filter(self._has_lasted, jumps), None):
            return self._accept("jumped", winner.update, self._refusals - winner.since)
        self._threshold.note(update.nis, passed=False)
        self._refused = update.white
        self._jumps = [
            *jumps,
            _Jump(timed.jump(estimate, step, offset, reading), True, self._refusals),
            _Jump(timed.start(step, offset, reading), False, self._refusals),
        ]
        self._refusals += 1
        return Decision("refuted", update)

    def _accept(self, outcome: str, update: Update, reclassified: int = 0) -> Decision:
        self._estimate, self._jumps = update.estimate, []
        return Decision(outcome, update, reclassified)

    def _is_frozen(self, estimate: Estimate, refuted: bool) -> bool:
        freeze = self.freeze
        if not freeze.repeats:
            return False
        if freeze.unexpected is None:
            freeze.unexpected = self._threshold.level > _NOISY and self.timed.is_moving(estimate)
        return freeze.test(refuted)

    def _advanced(self, step: int, offset: float, reading: Array) -> list[_Jump]:
        """The jumps that explain this reading too, oldest first."""
        return [
            jump._replace(
                update=update, steps=jump.steps + 1, total_nis=jump.total_nis + update.nis
            )
            for jump in self._jumps
            if jump.steps < self._lasting_afresh
            and (update := self.timed.follow(jump.update.estimate, step, offset, reading))
            and update.nis <= self._threshold.bound
        ]

    def _has_lasted(self, jump: _Jump) -> bool:
        if not jump.same_motion:
            return jump.steps >= self._lasting_afresh
        usual = chdtri((jump.steps - 1) * self._size, _SAME_MOTION) * max(
            1.0, self._threshold.level
        )
        return bool(jump.steps >= self._lasting and jump.total_nis <= usual)
