"""A sensor that repeats its reading is frozen, or else it is quantised and the plant is at rest."""

from __future__ import annotations

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.track.faults.modes import FREEZES
from permfusion_ros.core.track.faults.repeats import Run
from permfusion_ros.core.track.faults.update import JITTER

_ROUNDED = 3.0  # the largest squared error of a rounded value, over its variance
_REFUTES = 10.0  # chi-square beyond the number of states, from which the plant is elsewhere


class Standstills:
    """Learns which sensors repeat themselves harmlessly, and blames none until the plant leaves."""

    def __init__(self, model: Model) -> None:
        self._steady = steady = model.steady
        self._noise = np.diag(steady.packet_noise(model.resolution) + JITTER * steady.scale)
        self._harmless = np.zeros(len(steady.K))  # each sensor's runs that were never refuted
        self._steps = 0

    def freezes(self, runs: list[Run | None], elapsed: int) -> Array:
        """Take a step's runs, and return for each sensor the odds that it has just frozen.

        They are even at a first run, and then those of a freeze against the harmless runs' rate.
        """
        self._steps += elapsed
        odds, expected = np.zeros_like(self._harmless), FREEZES * self._steps
        for run in runs:
            if run and run.packets == 1:
                odds[run.senders] = expected / (expected + self._harmless[run.senders])
                self._harmless += run.senders
        return odds

    def excused(self, runs: list[Run | None], state: Array, covariance: Array) -> Array:
        """Take the step's outcome, and return a mask of the repeats that may yet be right."""
        for run in runs:
            if run and not run.refuted and self._is_elsewhere(run, state, covariance):
                run.refuted = True
                self._harmless = np.maximum(self._harmless - run.senders, 0)
        return np.array([run is not None and not run.refuted for run in runs])

    def _is_elsewhere(self, run: Run, state: Array, covariance: Array) -> bool:
        """Whether the plant is farther from a reading than any rounding within its noise gives."""
        steady, sensor = self._steady, run.senders.argmax()
        KC = steady.KC[sensor]
        miss = run.input - KC @ state
        square = miss @ np.linalg.solve(steady.KRK[sensor] + self._noise, miss)
        rounding = _ROUNDED * steady.K[sensor].shape[1]
        beyond = miss * (1 - np.sqrt(rounding / max(square, rounding)))
        spread = KC @ covariance @ KC.T + self._noise
        return bool(beyond @ np.linalg.solve(spread, beyond) > _REFUTES + len(miss))
