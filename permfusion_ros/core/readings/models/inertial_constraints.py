"""What is known of inertial motion without a reading: where down is, and that wheels roll.

Each is a Kalman update by a pseudo-measurement, ten times a second.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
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
    PLACE,
    TILT,
    TURN,
    VELOCITY,
    InertialSpace,
)
from permfusion_ros.core.readings.models.layout import Layout
from permfusion_ros.core.readings.models.motion import Constrained

FAINT_DENSITY = 0.1**2  # (m/s)² a second, of accelerations that pass for standing still

_USUAL_DENSITY = 2.0**2  # likewise of any, since no rig gains speed for ever
_WIDEST_TILT = 0.6  # radians of deviation that one filter can take
_LEVELLING = 0.1, 0.35  # the least and the most by which the force is taken to be off the vertical
_SWING = 0.5  # seconds; a rig that turns may lean by as much as it turns in this time
_TOPPLED = 0.8  # radians between the vertical and the mean force, which no motion explains
_FAINT = 0.25  # m/s²
_FAINT_TIME = 0.5  # seconds over which the acceleration is averaged
_UNHEADED = 0.25  # radians of deviation
_SKID = 9.0  # the NIS beyond which the wheels are taken to slide


class Level(NamedTuple):
    """Of a filter that knows where down is.

    An acceleration that is `faint` is mostly the IMU's noise. If it counted as motion, it would
    seem to show the heading, and in time choose one at random.
    """

    acceleration: Sequence[float] = (0.0, 0.0, 0.0)  # lately, in the plane but in the robot's axes
    faint: bool = False
    still: bool = False  # it is faint, and the heading too vague to say which way it goes


class Constraints:
    """`biases` takes the filtered vector to the accelerometer's."""

    def __init__(self, layout: Layout, to_robot: Array, biases: Array) -> None:
        assert isinstance(layout.space, InertialSpace)
        self._layout, self._space = layout, layout.space
        self._to_robot, self._biases = to_robot, to_robot.dot(biases)

    def knows_tilt(self, P: Array, within: float = _WIDEST_TILT) -> bool:
        """Whether one hypothesis knows enough of it to linearise about."""
        return max(P.item(3, 3), P.item(4, 4)) < within**2

    def apply(
        self, x: Array, P: Array, block: Block | None, level: Level | None
    ) -> tuple[Level | None, Constrained | None]:
        """With no `block`, the IMU is not to be followed. The first hypothesis decides for all."""
        old, log_likelihoods = P, None
        misled = block is None or self._is_toppled(x[0], block)
        if level and (misled or not self.knows_tilt(P[0])):
            added = self._layout.vagueness[: VELOCITY.stop].copy()
            added[PLACE], added[VELOCITY] = added[VELOCITY] * misled, added[VELOCITY] * misled
            P, level = P.copy(), None
            P[:, : len(added), : len(added)] += np.diag(added)
        if block and level:
            level, x, P = self._held_level(x, P, block, level)
        elif block:
            level, x, P = self._levelled(x, P, block)
        if level and self._layout.model.wheeled:
            x, P, log_likelihoods = self._rolled(x, P, self._layout.model.wheeled)
        return level, None if P is old else Constrained(x, P, log_likelihoods)

    def _is_toppled(self, x: Array, block: Block) -> bool:
        if block.up is None:
            return False
        vertical = self._space.attitude(math, x[: ATTITUDE.stop].tolist())[2]
        return bool(self._to_robot.dot(block.up).dot(vertical) < math.cos(_TOPPLED))

    def _force(self, x: Array, P: Array, read: Array) -> tuple[Array, Array, Array]:
        """R; the force in the world; and the Jacobian of its part in the plane."""
        R = rotations.matrices(rotations.exp(x[:, ATTITUDE]))
        size = self._layout.size
        own = self._to_robot.dot(read) - x[:, :size].dot(self._biases.T)
        H = np.zeros((len(x), 2, P.shape[1]))
        H[:, :, :size] = -R[:, :2].dot(self._biases)
        H[:, 0, 4], H[:, 1, 3] = GRAVITY, -GRAVITY
        return R, (R @ own[:, :, None])[:, :, 0], H

    def _levelled(self, x: Array, P: Array, block: Block) -> tuple[Level | None, Array, Array]:
        """The force points up, but for an acceleration that shows in its size or in a turn."""
        read, (least, most) = block.force, _LEVELLING
        variance = least**2 + 2 * abs(math.hypot(*read) / GRAVITY - 1)
        variance += _SWING**2 * block.rates.dot(block.rates) + block.variance / GRAVITY**2
        told = self.knows_tilt(P[0], most)  # by another sensor
        if variance > most**2:
            if told or block.up is None:
                return Level() if told else None, x, P
            read, variance = block.up * GRAVITY, most**2
        R, force, H = self._force(x, P, read)
        flat = np.hypot(force[:, 0], force[:, 1]) + 1e-12
        misses = -force[:, :2] * (GRAVITY * np.arctan2(flat, force[:, 2]) / flat)[:, None]
        if not told:  # then the force is believed in full
            P = P.copy()
            P[:, TILT, TILT] += 100 * np.eye(2)
        new, P, _ = self._updated(x, P, H, misses, variance * GRAVITY**2 * np.eye(2))
        if abs(R[0, 2, 0]) < 0.9:  # else it points up or down, and has no yaw to keep
            back = np.outer(self._space.headings(x) - self._space.headings(new), (0, 0, 1))
            attitudes = rotations.product(rotations.exp(back), rotations.exp(new[:, ATTITUDE]))
            new[:, ATTITUDE] = rotations.log(attitudes)
        return Level(), new, P

    def _held_level(
        self, x: Array, P: Array, block: Block, old: Level
    ) -> tuple[Level, Array, Array]:
        """The mean acceleration is small. That tells the tilt if the rig is still, or unaided."""
        R, force, H = self._force(x, P, block.force)
        pace = min(block.seconds / _FAINT_TIME, 1.0)
        mean = force[0, :2].dot(R[0, :2]) * pace + np.multiply(old.acceleration, 1 - pace)
        doubt, square = (H[0].dot(P[0]) * H[0]).sum(), mean.dot(mean)
        noise = 9 * block.variance * pace / 2
        faint = bool(square < min(9 * doubt, _FAINT**2) + noise)
        still = self._space.steered and P.item(0, HEADING, HEADING) > _UNHEADED**2
        still = bool(still and square + doubt < _FAINT**2 + noise)
        if (still and old.still) or doubt > _FAINT**2:
            density = FAINT_DENSITY if still else _USUAL_DENSITY * (1 + square / (1 + doubt))
            variance = density / block.seconds + block.variance
            x, P, _ = self._updated(x, P, H, -force[:, :2], variance * np.eye(2))
        return Level(mean.tolist(), faint, still), x, P

    def _rolled(self, x: Array, P: Array, deviation: float) -> tuple[Array, Array, Array]:
        """The robot's origin moves along one axis, whose slopes to the left and up are states."""
        slopes, arm = self._layout.parameters["askew"], self._space.arm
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
