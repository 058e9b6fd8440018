"""A sensor's side: readings in when they like, estimates fit to send out on the steps."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.rig.sensors import Sensor
from permfusion_ros.core.sensor.cadence import Cadence
from permfusion_ros.core.sensor.flow import DIGITS
from permfusion_ros.core.sensor.gate import ReadingGate
from permfusion_ros.core.sensor.health import SensorHealth
from permfusion_ros.core.sensor.local_filter import LocalFilter

_LARGEST = 1e90  # squares must not overflow


class SensorFilter:
    """A `LocalFilter` on the model's steps, behind the tests that a reading must pass.

    `counts` tells what became of the readings and of the steps. `timeout` is the centre's, if it
    is not the usual one: readings that take longer to arrive are reported.
    """

    def __init__(self, model: Model, sensor: Sensor, timeout: float | None = None) -> None:
        if model.of_readings:
            raise PermfusionError("in a rig of readings, a sensor has no filter of its own")
        self.counts: Counter[str] = Counter()
        self._sensor = sensor
        self._delay = round(sensor.input.delay * 1e9) if sensor.input else 0
        self._filter = LocalFilter(model, sensor)
        self._gate = ReadingGate(model, sensor, self._filter.unknown)
        steady = model.steady.P[model.all_sensors.index(sensor)]
        looks_back = self._gate.timed.is_better_looking_back(steady)
        self._cadence = Cadence(model.period, self.counts, looks_back)
        self._health = SensorHealth(model, sensor, timeout, self._cadence, self.counts)

    @property
    def settled(self) -> bool:
        """Whether the last step's estimate was fit to send."""
        return self._filter.settled

    def alerts(self) -> dict[str, str]:
        """What is wrong with the readings now, by a stable key."""
        return self._health.alerts()

    def findings(self) -> list[str]:
        """What was wrong with them in the whole run."""
        return self._health.findings()

    def reset(self) -> None:
        """Forget where the plant was, keeping the counts."""
        self.counts["resets"] += 1
        self._cadence.reset()
        self._filter.reset()
        self._gate.reset()

    def read(
        self,
        stamp: int,
        reading: ArrayLike,
        *,
        variances: Sequence[float] | Array | None = None,
        arrival: int | None = None,
    ) -> tuple[int, Array] | None:
        """Take a reading, and return a step's stamp and estimate if there is one to send.

        `variances` are what its message states, and `arrival` is when it came, in nanoseconds.
        """
        values = np.atleast_1d(np.array(reading, dtype=float))
        if values.shape != (len(self._sensor.C),):
            raise PermfusionError(
                f"a reading of {self._sensor.name} must have {len(self._sensor.C)} values, "
                f"not the shape {values.shape}"
            )
        self.counts["readings"] += 1
        stamp -= self._delay
        if not self._admit(stamp, values.tolist(), variances, arrival):
            return None
        place = self._cadence.place(stamp)
        if place is None:
            stuck = self._health.stamps.fault == "stuck_stamp"
            self.counts["stuck_stamp" if stuck else "unused"] += 1
            return None
        estimate = self._step(*place, values)
        return None if estimate is None else (self._cadence.grid.stamp(place[0]), estimate)

    def _admit(
        self,
        stamp: int,
        values: list[float],
        variances: Sequence[float] | Array | None,
        arrival: int | None,
    ) -> bool:
        """Whether the message owns its reading, and its stamp can be believed."""
        health = self._health
        health.note_message(stamp, arrival)
        if not math.hypot(*values) < _LARGEST:
            health.leave_out("not_finite")
            return False
        stated = None if variances is None else list(variances)
        if health.stated_variance.disown(stated, values):
            health.leave_out("disowned")
            return False
        kind = self._cadence.take(stamp, arrival)
        if kind == "stray":
            return False
        if kind == "start":
            self._filter.reset()
            self._gate.reset()
        health.wraps.note(values)
        self._gate.freeze.note(stamp, values)
        return True

    def _step(self, step: int, offset: float, values: Array) -> Array | None:
        """Judge a reading and, if it passes, make it the step's."""
        timed = self._gate.timed.flow.divisible
        outcome, update, reclassified = self._gate.test(step, round(offset, DIGITS) * timed, values)
        if not self._gate.freeze.repeats:
            self._health.note_innovation(step, update.white)
        if outcome in ("refuted", "frozen"):
            self._health.leave_out(outcome)
            return None

        missed, self._cadence.step = step - self._cadence.step - 1, step
        if missed:
            self.counts["missed_steps"] += missed
        if outcome == "jumped":
            self._health.note_jump(reclassified)
            estimate = self._filter.resume(update.state, update.estimate.P)
        else:
            for _ in range(missed):
                self._filter.step(None)
            estimate = self._filter.step(update.on_step, best=update.state)
        if estimate is None:
            self.counts["unsettled"] += 1
        else:
            self._health.note_sent(update.blur, 0.0 if timed else offset)
        return estimate
