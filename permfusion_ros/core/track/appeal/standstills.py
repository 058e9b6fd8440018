"""A sensor that repeats its reading is frozen, or else it is quantised and the plant is at rest."""

from __future__ import annotations

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.track.appeal.modes import FREEZES
from permfusion_ros.core.track.appeal.repeats import Run

_REFUTES = 16.0  # the chi-square of a repeated reading, beyond which the plant is elsewhere


class Standstills:
    """Learns which sensors repeat themselves harmlessly, and blames none until the plant leaves."""

    def __init__(self, model: Model) -> None:
        self._sensors = model.all_sensors
        self._harmless = np.zeros(len(self._sensors))  # each one's runs that were never refuted
        self._steps = 0

    def freezes(self, runs: list[Run | None], elapsed: int) -> Array:
        """Take a step's runs, and return for each sensor the odds that it has just frozen.

        They are even at a first run, and then those of a freeze against the harmless runs' rate.
        """
        self._steps += elapsed
        odds, expected = np.zeros(len(self._sensors)), FREEZES * self._steps
        for run in runs:
            if run and run.packets == 1:
                odds[run.senders] = expected / (expected + self._harmless[run.senders])
                self._harmless += run.senders
        return odds

    def excused(self, runs: list[Run | None], state: Array, covariance: Array) -> Array:
        """Take the step's outcome, and return a mask of the repeats that may yet be right."""
        for run in runs:
            if run and not run.refuted:
                sensor = self._sensors[run.senders.argmax()]
                miss = run.reading - sensor.C @ state
                spread = sensor.R + sensor.C @ covariance @ sensor.C.T
                if miss @ np.linalg.solve(spread, miss) > _REFUTES + len(miss):
                    run.refuted = True
                    self._harmless = np.maximum(self._harmless - run.senders, 0)
        return np.array([run is not None and not run.refuted for run in runs])
