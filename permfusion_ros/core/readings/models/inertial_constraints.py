"""What is known of inertial motion without a reading: where down is, and that wheels roll.

Each is a Kalman update by a pseudo-measurement, ten times a second.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from permfusion_ros.core import kalman
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.readings.models import rotations
from permfusion_ros.core.readings.models.imu_samples import Block
from permfusion_ros.core.readings.models.inertial_space import (
    ATTITUDE,
    GRAVITY,
    HEADING,
    TILT,
    TURN,
    VELOCITY,
    InertialSpace,
)
from permfusion_ros.core.readings.models.layout import Layout
from permfusion_ros.core.readings.models.motion import Constrained

FAINT_DENSITY = 0.1**2  # (m/s)² a second, of accelerations that pass for standing still

_WIDEST_TILT = 0.6  # radians of deviation that one filter can take
_LEVELLING = 0.1, 0.45  # the least and the most by which the force is taken to be off the vertical
_SWING = 0.5  # seconds; a rig that turns may lean by as much as it turns in this time
_FAINT = 0.25  # m/s²
_FAINT_TIME = 0.5  # seconds over which the acceleration is averaged
_UNHEADED = 0.25  # radians of deviation
_SKID = 9.0  # the NIS beyond which the wheels are taken to slide


class Stillness(NamedTuple):
    """Whether the heading is vague and the acceleration surely faint.

    Then the IMU's noise would pass for motion, and in time choose a heading at random.
    """

    acceleration: Array  # lately, in the plane but in the robot's axes
    holds: bool


class Constraints:
    """`biases` takes the filtered vector to the accelerometer's."""

    def __init__(self, layout: Layout, to_robot: Array, biases: Array) -> None:
        assert isinstance(layout.space, InertialSpace)
        self._layout, self._space = layout, layout.space
        self._to_robot, self._biases = to_robot, to_robot.dot(biases)
        self._steers = any(map(layout.sees_course, layout.sees))

    def is_level(self, P: Array) -> Array:
        """Whether each hypothesis knows enough of its tilt to linearise about."""
        return np.asarray(np.maximum(P[:, 3, 3], P[:, 4, 4]) < _WIDEST_TILT**2)

    def apply(
        self, x: Array, P: Array, block: Block, stillness: Stillness | None
    ) -> tuple[Stillness, Constrained | None]:
        """With no `stillness`, this is the first block of samples."""
        old, log_likelihoods = x, None
        if stillness is None or not self.is_level(P).all():
            x, P = self._levelled(x, P, block, ~self.is_level(P) | (stillness is None))
            stillness = Stillness(np.zeros(3), False)
        elif self._steers and P[0, HEADING, HEADING] > _UNHEADED**2:
            stillness, x, P = self._held_level(x, P, block, stillness)
        elif stillness.holds:
            stillness = Stillness(np.zeros(3), False)
        if self._layout.model.wheeled:
            x, P, log_likelihoods = self._rolled(x, P, self._layout.model.wheeled)
        return stillness, None if x is old else Constrained(x, P, log_likelihoods)

    def unlevelled(self, x: Array, P: Array) -> Constrained:
        """The IMU has turned out to be wrong, and so is what it has said of the motion."""
        P, states = P.copy(), np.arange(ATTITUDE.start, VELOCITY.stop)
        P[:, states, states] += self._layout.vagueness[states]
        return Constrained(x, P, None)

    def _force(self, x: Array, P: Array, block: Block) -> tuple[Array, Array, Array]:
        """R; the force in the world; and the Jacobian of its part in the plane."""
        R = rotations.matrices(rotations.exp(x[:, ATTITUDE]))
        size = self._layout.size
        own = self._to_robot.dot(block.force) - x[:, :size].dot(self._biases.T)
        H = np.zeros((len(x), 2, P.shape[1]))
        H[:, :, :size] = -R[:, :2].dot(self._biases)
        H[:, 0, 4], H[:, 1, 3] = GRAVITY, -GRAVITY
        return R, (R @ own[:, :, None])[:, :, 0], H

    def _levelled(self, x: Array, P: Array, block: Block, which: Array) -> tuple[Array, Array]:
        """The force points up, but for an acceleration that shows in its size or in a turn."""
        R, force, H = self._force(x, P, block)
        flat = np.hypot(force[:, 0], force[:, 1]) + 1e-12
        misses = -force[:, :2] * (GRAVITY * np.arctan2(flat, force[:, 2]) / flat)[:, None]
        excess = abs(math.hypot(*block.force) / GRAVITY - 1)
        variance = 2 * excess + _SWING**2 * block.rates.dot(block.rates) + _LEVELLING[0] ** 2
        variance = min(variance + block.variance / GRAVITY**2, _LEVELLING[1] ** 2) * GRAVITY**2
        # Where nothing was known, the force is believed in full.
        vague, P = ~self.is_level(P), P.copy()
        P[vague, TILT, TILT] += 100 * np.eye(2)
        new, P, _ = self._updated(x, P, H * which[:, None, None], misses, variance * np.eye(2))
        if abs(R[0, 2, 0]) < 0.9:  # else it points up or down, and has no yaw to keep
            turns = rotations.exp(
                np.outer(self._space.headings(x) - self._space.headings(new), (0, 0, 1))
            )
            attitudes = rotations.product(turns, rotations.exp(new[:, ATTITUDE]))
            new[:, ATTITUDE] = rotations.log(attitudes)
        return new, P

    def _held_level(
        self, x: Array, P: Array, block: Block, old: Stillness
    ) -> tuple[Stillness, Array, Array]:
        """While the rig is still, the accelerometer tells the tilt and not the velocity."""
        R, force, H = self._force(x, P, block)
        pace = min(block.seconds / _FAINT_TIME, 1.0)
        mean = old.acceleration + (force[0, :2].dot(R[0, :2]) - old.acceleration) * pace
        doubt = (H[0].dot(P[0]) * H[0]).sum()
        holds = bool(mean.dot(mean) + doubt < _FAINT**2 + 9 * block.variance * pace / 2)
        if holds and old.holds:
            variance = FAINT_DENSITY / block.seconds + block.variance
            x, P, _ = self._updated(x, P, H, -force[:, :2], variance * np.eye(2))
        return Stillness(mean, holds), x, P

    def _rolled(self, x: Array, P: Array, deviation: float) -> tuple[Array, Array, Array]:
        """The robot's origin moves along one axis, whose slopes to the left and up are states."""
        slopes, arm = self._layout.parameters, self._space.arm
        R = rotations.matrices(rotations.exp(x[:, ATTITUDE]))
        lever = rotations.skew(arm)
        own = (x[:, None, VELOCITY] @ R)[:, 0] + x[:, TURN].dot(lever.T)
        across = np.zeros((len(x), 2, 3))
        across[:, :, 0], across[:, 0, 1], across[:, 1, 2] = -x[:, slopes], 1, 1
        H = np.zeros((len(x), 2, P.shape[1]))
        H[:, :, VELOCITY] = in_world = across @ R.swapaxes(1, 2)
        H[:, :, ATTITUDE], H[:, :, TURN] = in_world @ rotations.skew(x[:, VELOCITY]), across @ lever
        H[:, (0, 1), slopes] = -own[:, :1]
        misses = -(across @ own[:, :, None])[:, :, 0]
        # The product of the velocity's error and the direction's is not in H, and lasts a while.
        variances = P.diagonal(0, 1, 2)
        direction = variances[:, ATTITUDE].sum(axis=1) + variances[:, slopes].sum(axis=1)
        noise = deviation**2 + 10 * variances[:, VELOCITY].sum(axis=1) * direction
        noise = noise[:, None, None] * np.eye(2)
        nis = kalman.innovation(P, H, misses, noise).nis
        return self._updated(x, P, H, misses, noise * np.maximum(nis / _SKID, 1)[:, None, None])

    def _updated(
        self, x: Array, P: Array, H: Array, misses: Array, R: Array
    ) -> tuple[Array, Array, Array]:
        fit = kalman.innovation(P, H, misses, R)
        correction, P = kalman.update(P, fit)
        return self._space.plus(x, correction), P, fit.log_likelihood
