"""The states of inertial motion, and what sensors read of them.

The filtered vector has the IMU's place and velocity in the world, the robot's attitude as a
rotation vector, and its rates of turn. The attitude's error δθ is in the world's frame,
R = Exp(δθ) R̂, so it has no singularity, and its third entry is the heading's.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from permfusion_ros.core.linalg import Array, symmetric
from permfusion_ros.core.readings.models import rotations
from permfusion_ros.core.readings.models.rotations import LEAST_COSINE, cross, dot
from permfusion_ros.core.readings.models.spaces import (
    Curvature,
    Formula,
    Joint,
    Slopes,
    Vector,
    VectorSpace,
)
from permfusion_ros.core.rig.model import INERTIAL_STATES, Model
from permfusion_ros.core.rig.sensors import SPECIFIC_FORCE, WORLD_VELOCITY, Sensor

PLACE, ATTITUDE, VELOCITY, TURN = (slice(first, first + 3) for first in range(0, 12, 3))
TILT, HEADING, STATES = slice(3, 5), 5, 12
GRAVITY = 9.80665  # m/s²

_ANGLES, _SPEEDS, _TURNS = range(3, 6), range(6, 9), range(9, 12)
_VAGUENESS = (*[1e3] * 3, 1.0, 1.0, math.pi / math.sqrt(3), *[30.0] * 3, *[2.0] * 3)
_ASKEW = 0.15  # radians between the robot's x axis and the way that it rolls
_SLIGHT = 0.1  # radians
_LAG = 0.05, 0.002  # seconds by which the IMU's stamps are later than the others'; the drift
_AXES = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)


class InertialSpace(VectorSpace):
    """`published` and `assigned` convert to and from the model's states."""

    steers, adds, manoeuvres = True, False, False

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        assert model.imu is not None
        self.imu = model.sensors[model.imu]
        self.arm = np.array(self.imu.mount[:3])
        self.steered = any(_tells_course(sensor) for sensor in model.sensors)
        self.parameters = {
            "lag": [_LAG] * self.steered,
            "askew": [(_ASKEW, 0.0)] * 2 * bool(model.wheeled),
            "first velocity": [(1.0, 0.0)] * 2 * (not self.steered),  # the vector's last two
        }
        self.moves[PLACE, VELOCITY] = self.moves[:2, HEADING] = True
        self.moves[ATTITUDE, TURN] = self.moves[VELOCITY, TILT] = True

    def plus(self, x: Array, step: Array) -> Array:
        """Filtered vectors after a small step."""
        moved = x + step
        turns = rotations.exp(step[..., ATTITUDE]), rotations.exp(x[..., ATTITUDE])
        moved[..., ATTITUDE] = rotations.log(rotations.product(*turns))
        return moved

    def minus(self, x: Array, origin: Array) -> Array:
        """The step from `origin` to `x`."""
        gaps = x - origin
        turns = rotations.exp(x[..., ATTITUDE]), rotations.exp(-origin[..., ATTITUDE])
        gaps[..., ATTITUDE] = rotations.log(rotations.product(*turns))
        return gaps

    def published(self, x: Array, P: Array) -> tuple[Array, Array]:
        """The model's states and their covariance, as new arrays, from one filtered vector's."""
        state, J = self._states(x)
        covariance = symmetric(J.dot(P[:STATES, :STATES]).dot(J.T))
        if (heading := P.item(HEADING, HEADING)) > _SLIGHT**2:
            # To second order, the heading's error shortens a velocity that is known in the world.
            swing = J[VELOCITY].dot(P[:STATES, HEADING]) / heading
            along = np.cross(swing, J[VELOCITY, VELOCITY][:, 2])
            covariance[VELOCITY, VELOCITY] += np.outer(along, along) * min(heading**2 * 0.75, 1.5)
        return state, covariance

    def filtered(self, x: Array, P: Array) -> tuple[Array, Array]:
        """The reverse of `published`, for a vector that may go on after the model's states."""
        x, J = x.copy(), np.eye(len(x))
        turn = rotations.from_euler(*x[ATTITUDE])
        R, axes = rotations.matrices(turn), rotations.euler_axes(*x[4:6])
        arm, velocity = R.dot(self.arm), R.dot(x[VELOCITY] + np.cross(x[TURN], self.arm))
        x[PLACE], x[ATTITUDE], x[VELOCITY] = x[PLACE] + arm, rotations.log(turn), velocity
        J[PLACE, ATTITUDE], J[ATTITUDE, ATTITUDE] = -rotations.skew(arm).dot(axes), axes
        J[VELOCITY, ATTITUDE], J[VELOCITY, VELOCITY] = -rotations.skew(velocity).dot(axes), R
        J[VELOCITY, TURN] = -R.dot(rotations.skew(self.arm))
        if len(x) > STATES and not self.steered:
            x[-2:] = velocity[:2]
        return x, symmetric(J.dot(P).dot(J.T))

    def assigned(
        self, x: Array, P: Array, states: list[int], values: Array, covariance: Array
    ) -> tuple[Array, Array]:
        """One filtered vector and its covariance, with some of the model's states replaced."""
        x, J = x.copy(), np.eye(len(x))
        x[:STATES], J[:STATES, :STATES] = self._states(x)
        return self.filtered(*super().assigned(x, J.dot(P).dot(J.T), states, values, covariance))

    def headings(self, x: Array) -> Array:
        """Those of stacked filtered vectors."""
        R = rotations.matrices(rotations.exp(x[:, ATTITUDE]))
        return np.asarray(np.arctan2(R[:, 1, 0], R[:, 0, 0]))

    def turn(self, x: Array, P: Array, angles: Array) -> None:
        """Turn stacked filtered vectors about the vertical where they stand, in place.

        Of the velocity, only that part turns which is known in the robot's frame and not in the
        world's: the part u whose slope by the heading, z × u, the covariance shows.
        """
        turns = rotations.exp(np.outer(angles, _AXES[2]))
        R = rotations.matrices(turns)
        x[:, ATTITUDE] = rotations.log(rotations.product(turns, rotations.exp(x[:, ATTITUDE])))
        slopes = P[:, VELOCITY, HEADING] / (P[:, HEADING, HEADING, None] + 1e-12)
        part = np.cross(slopes, _AXES[2])
        x[:, VELOCITY] += (R @ part[:, :, None])[:, :, 0] - part
        for block in (PLACE, ATTITUDE, VELOCITY):
            P[:, block] = R @ P[:, block]
            P[:, :, block] = P[:, :, block] @ R.swapaxes(1, 2)

    def vagueness(self) -> Array:
        """For each state, the deviation that stands for "unknown"."""
        return np.array(_VAGUENESS)

    def reads(self, name: str, row: Array) -> list[int]:
        """The states that a value is there to measure. `row` is its row of C."""
        if name in SPECIFIC_FORCE or row[VELOCITY].any():
            return [*_SPEEDS]
        if name in WORLD_VELOCITY:
            return [_SPEEDS[WORLD_VELOCITY.index(name)]]
        return [*_ANGLES[:2]] if row[TILT].any() else super().reads(name, row)

    def formula(self, sensor: Sensor, name: str, row: Array) -> Formula:
        """The sensor's own pose in the world, or its own rates along its or the world's axes."""
        arm, axes = self.frame_of(sensor)
        if name in SPECIFIC_FORCE:  # at rest; it drives the motion, and is never an update
            axis = axes[SPECIFIC_FORCE.index(name)]
            return lambda xp, x: (GRAVITY * dot(self.attitude(xp, x)[2], axis), [])
        if name in WORLD_VELOCITY:
            number = WORLD_VELOCITY.index(name)
            return lambda xp, x: self._world_velocity(xp, x, arm, number)
        if not name:
            terms = [
                (float(row[i]), self.formula(sensor, INERTIAL_STATES[i], row))
                for i in np.flatnonzero(row)
            ]
            return lambda xp, x: _combined([(factor, each(xp, x)) for factor, each in terms])
        kind, number = divmod(INERTIAL_STATES.index(name), 3)
        axis = axes[number]
        formulas: list[Formula] = [
            lambda xp, x: self._place(xp, x, arm, number),
            lambda xp, x: self._angle(xp, x, axes, number),
            lambda xp, x: self.speed(xp, x, arm, axis),
            lambda _xp, x: (dot([x[i] for i in _TURNS], axis), [*zip(_TURNS, axis, strict=True)]),
        ]
        return formulas[kind]

    def curvature(self, sensor: Sensor, name: str, variance: float) -> Curvature | None:
        """Near a pitch of 90°, a small turn is a large change of roll and yaw."""
        if name not in INERTIAL_STATES[ATTITUDE]:
            return None
        forward = self.frame_of(sensor)[1][0]

        def added(xp: Any, x: Any, P: Any) -> Any:
            square = dot(self.attitude(xp, x)[2], forward) ** 2
            steep = square / (1 - square + LEAST_COSINE**2)  # tan² of the pitch
            tilt = P[3, 3] + P[4, 4] + variance
            bend = tilt * steep
            if name == "pitch":
                return tilt * bend / (1 + bend)
            return variance * steep + bend * bend

        return added

    def joint(self, sensor: Sensor) -> Joint | None:
        """A whole attitude is off by one small turn, which has no singularity.

        Its parts are about the level axes ahead and to the left, and the vertical: near the level,
        they are the errors of roll, pitch and yaw.
        """
        if not {*INERTIAL_STATES[ATTITUDE]} <= {*sensor.measures}:
            return None
        numbers = [sensor.measures.index(name) for name in INERTIAL_STATES[ATTITUDE]]
        own: Array = np.array(self.frame_of(sensor)[1])

        def values(xp: Any, x: Any, read: Vector) -> dict[int, tuple[Any, Slopes]]:
            angles = [read[number] for number in numbers]
            told = rotations.matrices(rotations.from_euler(*angles)).dot(own).tolist()
            R = self.attitude(xp, x)
            turn = rotations.vector_of(xp, [[dot(one, other) for other in R] for one in told])
            c, s = math.cos(angles[2]), math.sin(angles[2])
            parts = zip(numbers, angles, ((c, s, 0.0), (-s, c, 0.0), _AXES[2]), strict=True)
            return {
                number: (angle - dot(axis, turn), [*zip(_ANGLES, axis, strict=True)])
                for number, angle, axis in parts
            }

        return values

    def frame_of(self, sensor: Sensor) -> tuple[Vector, list[Vector]]:
        """A sensor's place from the IMU's, and its forward, left and up axes on the robot."""
        R = rotations.matrices(rotations.from_euler(*sensor.mount[3:]))
        return (sensor.mount[:3] - self.arm).tolist(), R.T.tolist()

    def attitude(self, xp: Any, x: Any) -> Any:
        """What `to_world` needs: the rows of R."""
        return rotations.rows_of(xp, x[3], x[4], x[5])

    def to_world(self, attitude: Any, vector: Vector) -> Vector:
        """A vector of the robot's frame, in the world's axes."""
        return dot(attitude[0], vector), dot(attitude[1], vector), dot(attitude[2], vector)

    def turn_slopes(self, gradient: Vector, arm: Vector) -> Slopes:
        """Those of `gradient` · `arm`, where the arm turns with the robot."""
        return list(zip(_ANGLES, cross(arm, gradient), strict=True))

    def speed(self, xp: Any, x: Any, arm: Vector, axis: Vector) -> tuple[Any, Slopes]:
        """That of a place on the robot, along an axis of the robot: R' v + ω × arm."""
        along, velocity = self.to_world(self.attitude(xp, x), axis), [x[i] for i in _SPEEDS]
        lever = cross(arm, axis)
        slopes = [*zip(_SPEEDS, along, strict=True), *zip(_TURNS, lever, strict=True)]
        value = dot(along, velocity) + dot(lever, [x[i] for i in _TURNS])
        return value, slopes + self.turn_slopes(velocity, along)

    def _place(self, xp: Any, x: Any, arm: Vector, number: int) -> tuple[Any, Slopes]:
        if not any(arm):
            return x[number], [(number, 1.0)]
        turned = self.to_world(self.attitude(xp, x), arm)
        return x[number] + turned[number], [(number, 1.0), *self.turn_slopes(_AXES[number], turned)]

    def _world_velocity(self, xp: Any, x: Any, arm: Vector, number: int) -> tuple[Any, Slopes]:
        R, place = self.attitude(xp, x), _SPEEDS[number]
        swing = self.to_world(R, cross([x[i] for i in _TURNS], arm))
        slopes = [(place, 1.0), *zip(_TURNS, cross(arm, R[number]), strict=True)]
        return x[place] + swing[number], slopes + self.turn_slopes(_AXES[number], swing)

    def _angle(self, xp: Any, x: Any, axes: list[Vector], number: int) -> tuple[Any, Slopes]:
        R, atan2 = self.attitude(xp, x), math.atan2 if xp is math else np.arctan2
        east, north, up = self.to_world(R, axes[0])
        square = east * east + north * north + LEAST_COSINE**2
        if number == 0:
            roll = atan2(dot(R[2], axes[1]), dot(R[2], axes[2]))
            return roll, [(3, east / square), (4, north / square)]
        if number == 1:
            level = xp.sqrt(square)
            return atan2(-up, level), [(3, -north / level), (4, east / level)]
        return atan2(north, east), [(5, 1.0), (3, -up * east / square), (4, -up * north / square)]

    def _states(self, x: Array) -> tuple[Array, Array]:
        """The model's states, and their Jacobian."""
        state, J = x[:STATES].copy(), np.eye(STATES)
        rows = self.attitude(math, state.tolist())
        state[ATTITUDE] = _, pitch, yaw = rotations.to_euler(rows)
        R = np.array(rows)
        state[VELOCITY] = x[VELOCITY].dot(R)
        J[ATTITUDE, ATTITUDE] = np.linalg.inv(rotations.euler_axes(pitch, yaw))
        J[VELOCITY, ATTITUDE], J[VELOCITY, VELOCITY] = R.T.dot(rotations.skew(x[VELOCITY])), R.T
        if any(self.imu.mount[:3]):
            arm, J[VELOCITY, TURN] = R.dot(self.arm), rotations.skew(self.arm)
            state[PLACE] -= arm
            state[VELOCITY] += J[VELOCITY, TURN].dot(x[TURN])
            J[PLACE, ATTITUDE] = rotations.skew(arm)
        return state, J


def _tells_course(sensor: Sensor) -> bool:
    """Whether it reads a place or a velocity in the world's plane."""
    return bool(
        sensor.beacons or sensor.C[:, :2].any() or {*sensor.measures} & {*WORLD_VELOCITY[:2]}
    )


def _combined(terms: list[tuple[float, tuple[Any, Slopes]]]) -> tuple[Any, Slopes]:
    """The value and slopes of a weighted sum."""
    slopes: dict[int, Any] = {}
    for factor, (_, own) in terms:
        for place, slope in own:
            slopes[place] = slopes.get(place, 0.0) + factor * slope
    return sum(factor * value for factor, (value, _) in terms), list(slopes.items())
