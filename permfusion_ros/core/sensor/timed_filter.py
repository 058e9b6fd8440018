"""A Kalman filter at the readings' own times, which judges each before the local filter gets it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from permfusion_ros.core import kalman
from permfusion_ros.core.linalg import Array, symmetric, whitener
from permfusion_ros.core.rig.angles import reading_turns
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.rig.sensors import Sensor
from permfusion_ros.core.sensor.flow import Flow

_ANYWHERE = 1e8  # times a reading's variance: where a jump may have gone
_HOPELESS = 100.0  # times the variance that stands for "unknown"
_SHARP = 1.0  # a `blur` below this is not worth half a period's wait
_MUCH_SHARPER = 1.5  # times; in a random walk, the two ways are equal
_AT_REST = 1e-3  # the chance that a plant at rest is taken to be moving


class Estimate(NamedTuple):
    """The state and its covariance, `offset` periods after a step's time."""

    step: int
    offset: float
    x: Array
    P: Array


class Update(NamedTuple):
    """What a reading makes of an estimate."""

    estimate: Estimate
    white: Array  # the innovation, in its own deviations
    nis: float  # ν' S⁻¹ ν
    cost: float  # minus twice the log likelihood
    state: Array  # at the step's time
    on_step: Array  # what the sensor would have read at the step's time
    blur: float  # the variance that this guess adds, over the reading's own


class TimedFilter:
    """The arithmetic of that filter. It keeps no estimate, so that several can share it."""

    def __init__(self, model: Model, sensor: Sensor, unknown: Array) -> None:
        self.flow = Flow(model)
        self._C, self._R, self._unknown = sensor.C, sensor.R, unknown
        self._precision = np.linalg.inv(sensor.R)
        self._turns = reading_turns(model, sensor)
        units = np.sqrt(model.steady.scale)
        self._inverse = units[:, None] * np.linalg.pinv(sensor.C * units)
        self._hopeless = _HOPELESS * np.trace(unknown)

    def start(self, step: int, offset: float, reading: Array) -> Update:
        """The first reading, with nothing known before."""
        x = np.linalg.lstsq(self._C, reading, rcond=None)[0]
        correct = self._correct if offset <= 0 else self._correct_after
        return correct(step, offset, x, self._unknown, reading)

    def jump(self, estimate: Estimate, step: int, offset: float, reading: Array) -> Update:
        """A reading of a plant that was put somewhere else, and moves on as it did."""
        x, P = self._predict(estimate, step, offset)
        reading = self._unwrapped(reading, self._C @ x)
        x = x + self._inverse @ (reading - self._C @ x)
        P = P + _ANYWHERE * self._inverse @ self._R @ self._inverse.T
        return self._correct(step, offset, x, P, reading)

    def follow(self, estimate: Estimate, step: int, offset: float, reading: Array) -> Update | None:
        """A later step's reading. None if the estimate is too old to say anything."""
        with np.errstate(over="ignore", invalid="ignore"):
            x, P = self._predict(estimate, step, min(offset, 0.0))
        if not P.trace() < self._hopeless:
            return None
        if offset <= 0:
            return self._correct(step, offset, x, P, reading)
        return self._correct_after(step, offset, x, P, reading)

    def is_better_looking_back(self, steady: Array) -> bool:
        """Whether a reading from midway between two steps says far more of the earlier one.

        So it is for a precise sensor on an agile plant, given its steady covariance.
        """
        if not self.flow.divisible:
            return False
        x, nothing = np.zeros(len(steady)), np.zeros(len(self._C))
        estimate = Estimate(0, 0.5, x, steady)
        ahead, back = (
            self.follow(estimate, 2, -0.5, nothing),
            self.follow(estimate, 1, 0.5, nothing),
        )
        return bool(ahead and back and ahead.blur > max(_SHARP, _MUCH_SHARPER * back.blur))

    def is_moving(self, estimate: Estimate) -> bool:
        """Whether the readings should surely change from one step to the next."""
        A, Q = self.flow.over(1)
        change = self._C @ A - self._C
        spread = change @ estimate.P @ change.T + self._C @ Q @ self._C.T + self._R / _ANYWHERE
        move = change @ estimate.x
        return bool(move @ np.linalg.solve(spread, move) > kalman.gate(len(move), _AT_REST))

    def _predict(self, estimate: Estimate, step: int, offset: float) -> tuple[Array, Array]:
        A, Q = self.flow.over(step - estimate.step + offset - estimate.offset)
        return A @ estimate.x, kalman.predict(estimate.P, A, Q)

    def _correct(self, step: int, offset: float, x: Array, P: Array, reading: Array) -> Update:
        """Update x and P of the reading's time, and go on to the step's if that is later."""
        C = self._C
        expected = C @ x
        reading = self._unwrapped(reading, expected)
        fit = kalman.innovation(P, C, reading - expected, self._R)
        correction, P = kalman.update(P, fit)
        estimate, white = Estimate(step, offset, x + correction, symmetric(P)), fit.white
        nis, cost = float(fit.nis), float(fit.nis + fit.log_det)
        if offset >= 0:
            return Update(estimate, white, nis, cost, estimate.x, reading, 0.0)
        A, Q = self.flow.over(-offset)
        change = C @ A - C
        blur = self._relative(change @ estimate.P @ change.T + C @ Q @ C.T)
        return Update(
            estimate, white, nis, cost, A @ estimate.x, reading + change @ estimate.x, blur
        )

    def _correct_after(
        self, step: int, offset: float, x: Array, P: Array, reading: Array
    ) -> Update:
        """Likewise for x and P of the step's time, and a reading from after it."""
        C, (A, Q) = self._C, self.flow.over(offset)
        later = symmetric(kalman.predict(P, A, Q))
        update = self._correct(step, offset, A @ x, later, reading)
        H, noise = C @ A, C @ Q @ C.T
        W = whitener(kalman.predict(later, C, self._R))
        # Both the step's state and the change since then are smoothed by the innovation.
        change = H - C
        shared = P @ H.T @ W.T
        explained = change @ shared + noise @ W.T
        return update._replace(
            state=x + shared @ update.white,
            on_step=update.on_step - change @ x - explained @ update.white,
            blur=self._relative(change @ P @ change.T + noise - explained @ explained.T),
        )

    def _relative(self, covariance: Array) -> float:
        return float(np.vdot(self._precision, covariance)) / len(covariance)

    def _unwrapped(self, reading: Array, expected: Array) -> Array:
        if self._turns:
            reading = reading.copy()
            for row, turn in self._turns.items():
                reading[row] += turn * round((expected[row] - reading[row]) / turn)
        return reading
