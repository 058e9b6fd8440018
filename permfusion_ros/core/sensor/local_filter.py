"""The paper's local filter: a reading a step in, an estimate fit to send out."""

from __future__ import annotations

import numpy as np
from scipy.linalg import orth

from permfusion_ros.core.linalg import Array, whitener
from permfusion_ros.core.paper import kalman
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.rig.sensors import Sensor

_SETTLED = 0.25  # the most that the error variance may exceed the steady one, in any direction
# The same after a jump, on average over the directions: silence leaves the output at the old place.
_AFTER_A_JUMP = 1.5
_UNKNOWN = 1e10  # times the steady variance


class LocalFilter:
    """A Kalman filter that speaks only while its error is the one that the centre assumes.

    A packet carries no covariance, so the centre takes each for a steady-state estimate. Before
    the filter has settled, and from a missed reading until it has settled again, it gives nothing:
    the centre sees a lost packet, and its covariance stays honest.
    """

    def __init__(self, model: Model, sensor: Sensor) -> None:
        index = model.all_sensors.index(sensor)
        steady, n = model.steady, len(model.states)
        self._A, self._Q, self._C, self._R = model.A, model.Q, sensor.C, sensor.R
        self._K, self._steady_P = steady.K[index], steady.P[index]
        noise = np.diag(steady.packet_noise(0.0))
        self._whitener = whitener(self._steady_P + noise)
        # What the sensor cannot observe, it will never learn: that part starts settled.
        units = np.sqrt(steady.scale)
        rows = np.vstack([sensor.C @ np.linalg.matrix_power(model.A, k) for k in range(n)]) * units
        rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
        observable = units[:, None] * orth(rows.T)
        self.unknown: Array = self._steady_P + _UNKNOWN * observable @ observable.T
        self.reset()

    def reset(self) -> None:
        """Start again, knowing nothing."""
        self.settled = False
        self._x: Array | None = None
        self._P: Array | None = self.unknown  # None once it has reached the steady state
        self._silent_steps = len(self._A)
        self._hurried = False

    def resume(self, x: Array, P: Array) -> Array | None:
        """Start again from another filter's estimate of this step, and return it if it is fit."""
        self.reset()
        self._x, self._P, self._hurried = x, P, True
        self.settled = bool(self._excesses(P).mean() < _AFTER_A_JUMP)
        if self.settled:
            self._silent_steps = 0
        return x if self.settled else None

    def step(self, reading: Array | None, *, best: Array | None = None) -> Array | None:
        """Advance one step, with a reading or without, and return the estimate to send, if any.

        `best` is a better estimate of this step, which is taken over in a long silence.
        """
        A, C, R = self._A, self._C, self._R
        if self._x is not None:
            x = kalman.predicted_state(A, self._x)
        elif reading is not None:
            x = np.linalg.lstsq(C, reading, rcond=None)[0]
        else:
            return None
        if reading is not None and self._P is None:
            self._x = kalman.corrected_state(C, self._K, x, reading)
            return self._x

        P = kalman.predicted_covariance(A, self._Q, self._steady_P if self._P is None else self._P)
        self.settled = False
        if reading is not None:
            K, after = self._K, kalman.corrected_covariance(C, R, self._K, P)
            excesses = self._excesses(after)
            excess = float(excesses[-1])
            self._hurried &= excess >= _SETTLED
            near_enough = self._hurried and bool(excesses.mean() < _AFTER_A_JUMP)
            self.settled = excess < _SETTLED or near_enough
            # The steady gain keeps packets recognisable across a short silence. After n steps
            # nothing is left to recognise, and the optimal gain settles sooner.
            if not self.settled and self._silent_steps >= len(A):
                K = kalman.gain(C, R, P)
                after = kalman.corrected_covariance(C, R, K, P)
            else:
                best = None
            x, P = kalman.corrected_state(C, K, x, reading) if best is None else best, after
        self._x, self._P = x, None if self.settled and excess < 1e-3 else P
        self._silent_steps = 0 if self.settled else self._silent_steps + 1
        if reading is None and self._excesses(P)[-1] > 100 * _UNKNOWN:
            self.reset()  # an unstable plant has run away from the prediction
        return x if self.settled else None

    def _excesses(self, P: Array) -> Array:
        """By how much P exceeds the steady covariance, relatively, in rising order."""
        relative = self._whitener @ (P - self._steady_P) @ self._whitener.T
        return np.linalg.eigvalsh(relative)
