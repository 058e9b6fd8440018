"""A sensor's side: readings in, estimates fit to send out."""

from __future__ import annotations

from collections import Counter

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import orth

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.linalg import Array, cholesky, whiten
from permfusion_ros.core.paper import kalman
from permfusion_ros.core.rig.grid import StepGrid
from permfusion_ros.core.rig.model import Model, Sensor

_SETTLED = 0.25  # the most that the error variance may exceed the steady one, in any direction
_UNKNOWN = 1e10  # times the steady variance
_SLACK = 0.75  # periods by which a reading may miss its step's time
_LONGEST_GAP = 1000  # steps without a reading; after more, the filter starts again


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
        self._whitener = whiten(cholesky(self._steady_P + noise), np.eye(n))
        # What the sensor cannot observe, it will never learn: that part starts settled.
        units = np.sqrt(steady.scale)
        rows = np.vstack([sensor.C @ np.linalg.matrix_power(model.A, k) for k in range(n)]) * units
        rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
        observable = units[:, None] * orth(rows.T)
        self._start_P = self._steady_P + _UNKNOWN * observable @ observable.T
        self.reset()

    def reset(self) -> None:
        """Start again, knowing nothing."""
        self.settled = False
        self._x: Array | None = None
        self._P: Array | None = self._start_P  # None once it has reached the steady state
        self._silent_steps = len(self._A)

    def step(self, reading: Array | None) -> Array | None:
        """Advance one step, with a reading or without, and return the estimate to send, if any."""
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
            excess = self._excess(after)
            self.settled = excess < _SETTLED
            # The steady gain keeps packets recognisable across a short silence. After n steps
            # nothing is left to recognise, and the optimal gain settles sooner.
            if not self.settled and self._silent_steps >= len(A):
                K = kalman.gain(C, R, P)
                after = kalman.corrected_covariance(C, R, K, P)
            x, P = kalman.corrected_state(C, K, x, reading), after
        self._x, self._P = x, None if self.settled and excess < 1e-3 else P
        self._silent_steps = 0 if self.settled else self._silent_steps + 1
        if reading is None and self._excess(P) > 100 * _UNKNOWN:
            self.reset()  # an unstable plant has run away from the prediction
        return x if self.settled else None

    def _excess(self, P: Array) -> float:
        relative = self._whitener @ (P - self._steady_P) @ self._whitener.T
        return float(np.linalg.eigvalsh(relative)[-1])


class SensorFilter:
    """A `LocalFilter` on the model's step grid, for readings that come when they like.

    Each step uses one reading: the first that is about as near to the step's time as the
    readings' rate allows. `counts` tells what became of the readings and of the steps.
    """

    def __init__(self, model: Model, sensor: Sensor) -> None:
        self.counts: Counter[str] = Counter()
        self._filter = LocalFilter(model, sensor)
        self._sensor = sensor
        self._grid = StepGrid(model.period)
        self._period = model.period * 1e9
        self._interval = self._period  # between readings, smoothed
        self._step = 0  # the last one that had a reading
        self._stamp: int | None = None  # of the last reading on the present timeline
        self._stray: int | None = None  # of the last reading, if it was not

    @property
    def settled(self) -> bool:
        """Whether the last step's estimate was fit to send."""
        return self._filter.settled

    def read(self, stamp: int, reading: ArrayLike) -> tuple[int, Array] | None:
        """Take a reading, and return a step's stamp and estimate if there is one to send."""
        values = np.atleast_1d(np.asarray(reading, dtype=float))
        if values.shape != (len(self._sensor.C),):
            raise PermfusionError(
                f"a reading of {self._sensor.name} must have {len(self._sensor.C)} values, "
                f"not the shape {values.shape}"
            )
        self.counts["readings"] += 1
        if not np.abs(values).max() < 1e90:
            self.counts["not_finite"] += 1
            return None
        if not self._on_timeline(stamp):
            self.counts["bad_stamp"] += 1
            return None

        step = self._step + 1
        if stamp - self._grid.stamp(step) > _SLACK * self._period:
            step = self._grid.step(stamp)
        if self._grid.stamp(step) - stamp > _SLACK * min(self._interval, self._period):
            self.counts["unused"] += 1
            return None
        for _ in range(step - self._step - 1):
            self.counts["missed_steps"] += 1
            self._filter.step(None)
        self._step = step
        estimate = self._filter.step(values)
        self.counts["unsettled" if estimate is None else "sent"] += 1
        return None if estimate is None else (self._grid.stamp(step), estimate)

    def _on_timeline(self, stamp: int) -> bool:
        """Whether to use a stamp. One that jumps is believed once the next one follows it."""
        near = max(5 * self._period, 1e9)
        if self._stamp is not None and 0 <= stamp - self._stamp <= near:
            self._interval += (min(stamp - self._stamp, 2 * self._period) - self._interval) / 8
        elif self._stamp is not None and (
            self._stray is None
            or not 0 < stamp - self._stray <= near
            or 0 < self._stamp - stamp <= self._period
        ):
            self._stray = stamp
            return False
        elif self._stamp is None or not 0 < stamp - self._stamp < _LONGEST_GAP * self._period:
            if self._stamp is not None:
                self.counts["restarts"] += 1
            self._filter.reset()
            self._step = self._grid.step(stamp) - 1
        self._stamp, self._stray = stamp, None
        return True
