"""The true motion of an inertial rig, and what its sensors would read.

The path is a smooth function of time, and the attitude follows from it: a quadrotor leans along
its thrust, and a rig on wheels points where it goes. Rates are differences over a short time.
"""

from __future__ import annotations

import math

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.model import INERTIAL_STATES, Model
from permfusion_ros.core.rig.sensors import POINT, SPECIFIC_FORCE, WORLD_VELOCITY, Beacon, Sensor

GRAVITY = np.array([0.0, 0.0, 9.80665])  # as an accelerometer at rest feels it
WAIT = 2.0  # seconds at rest, before a rig that starts so sets off
LOOP_EVERY, LOOP_TIME = 12.0, 3.2  # seconds

_SETTING_OFF = 5.0  # seconds
_LOOP_RADIUS = 1.5  # metres
_SPEED, _ACCELERATION = 4.0, 2.0  # m/s and m/s², about the most along one axis
_OPEN_HEIGHT = 10.0  # metres, of the flight where there is no beacon
_HILLS = 0.04  # their height, over the size of the ground
_NUDGE = 2e-3  # seconds
_AROUND = _NUDGE * np.arange(-2.0, 3.0)


class Flight:
    """From a `state` at time 0, about a `middle` and as far as `half` along each axis."""

    def __init__(
        self,
        model: Model,
        state: Array,
        middle: Array,
        half: Array,
        random: np.random.Generator,
        *,
        loops: bool = False,
    ) -> None:
        self._first, self._middle, self._half = state, middle, half
        self._wheeled, self._loops = bool(model.wheeled), loops
        self._velocity = rotation(*state[3:6]).dot(state[6:9])
        size = max(half.max(), 1.0)
        pace = min(_SPEED / size, math.sqrt(_ACCELERATION / size)) * half.any()
        self._leaving = max(_SETTING_OFF, 3 * size / _SPEED)  # seconds
        self._paces = pace * random.uniform(0.6, 1.0, 4)  # of x, y, z and the yaw
        self._phases = random.uniform(0, math.tau, 3)
        self._time = 0.0
        self.run(0.0)

    def run(self, seconds: float) -> None:
        """Move on. Then `state` is the model's, and `R` takes the robot's axes to the world's."""
        self._time += seconds
        times = self._time + _AROUND
        places, angles = self._drive(times) if self._wheeled else self._fly(times)
        before, self.R, after = (rotation(*each) for each in angles.tolist())
        turn = self.R.T.dot(after - before) / (2 * _NUDGE)
        self._swing = self.R.T.dot(after - 2 * self.R + before) / _NUDGE**2
        self._force = (_bends(places)[1] + GRAVITY).dot(self.R)
        speeds = (places[3] - places[1]).dot(self.R) / (2 * _NUDGE)
        rates = turn[2, 1], turn[0, 2], turn[1, 0]
        self.state = np.array([*places[2], *angles_of(self.R), *speeds, *rates])

    def felt(self, sensor: Sensor) -> Array:
        """What an accelerometer reads at its mount."""
        force = self._force + self._swing.dot(sensor.mount[:3])
        return np.asarray(force.dot(rotation(*sensor.mount[3:])))

    def _fly(self, times: Array) -> tuple[Array, Array]:
        """The places at five times, and the roll, pitch and yaw at the middle three."""
        first, gone = self._first, _ramp((times - WAIT) / self._leaving)[:, None]
        waves = np.sin(times[:, None] * self._paces[:3] + self._phases)
        coasted = first[:3] + self._velocity * -np.expm1(-times)[:, None]
        places = coasted + gone * (self._middle + self._half * waves - coasted)
        if self._loops and times[2] > WAIT + _SETTING_OFF:
            number, since = divmod(times[2] - WAIT - _SETTING_OFF, LOOP_EVERY)
            yaw = self._yaw(WAIT + _SETTING_OFF + (number + 0.5) * LOOP_EVERY)
            angle = math.tau * _ramp((since + _AROUND - LOOP_EVERY / 2) / LOOP_TIME + 0.5)
            places += np.outer(np.sin(angle), (math.cos(yaw), math.sin(yaw), 0)) * _LOOP_RADIUS
            places[:, 2] += _LOOP_RADIUS * (1 - np.cos(angle))
        east, north, up = (_bends(places) + GRAVITY).T
        yaw = self._yaw(times[1:4])
        c, s = np.cos(yaw), np.sin(yaw)
        ahead, left = c * east + s * north, c * north - s * east
        angles = np.array((np.arctan2(-left, np.hypot(ahead, up)), np.arctan2(ahead, up), yaw)).T
        # It is let go as `start` has it, and leans along its thrust a little later.
        angles[:, :2] += (1 - _ramp(times[1:4] / WAIT))[:, None] * (first[3:5] - angles[:, :2])
        return places, angles

    def _yaw(self, times: Array | float) -> Array:
        gone = _ramp((np.asarray(times) - WAIT) / _SETTING_OFF)
        return np.asarray(self._first[5] + gone * 2 * np.sin(times * self._paces[3] / 3))

    def _drive(self, times: Array) -> tuple[Array, Array]:
        """A figure of eight over hills, whose crossing is the start."""
        first, size = self._first, max(self._half[:2].min(), 1e-3) / 2
        since = np.maximum(times - WAIT, 0) / _SETTING_OFF
        gained = _SETTING_OFF * (since - np.tanh(since))
        cruise = max(first[6], self._half[:2].min() * self._paces[0] * 2 / 3)
        u = (first[6] * times + (cruise - first[6]) * gained) / (size * math.sqrt(2))
        turn = np.exp(1j * (first[5] - math.pi / 4)) * size
        level, way = (
            turn * (np.sin(u) + 0.5j * np.sin(2 * u)),
            turn * (np.cos(u) + 1j * np.cos(2 * u)),
        )
        height, climb = _HILLS * size * (1 - np.cos(3 * u)), 3 * _HILLS * size * np.sin(3 * u)
        gone = _ramp(since)
        roll = first[3] * (1 - gone) + gone * _HILLS * np.sin(2 * u)
        pitch = first[4] * (1 - gone) - np.arctan2(climb, np.abs(way))
        places = first[:3] + np.array((level.real, level.imag, height)).T
        return places, np.array((roll, pitch, np.angle(way))).T[1:4]


def airspace(model: Model, state: Array) -> tuple[float, float]:
    """The middle of the heights to fly at, and how far they reach from it."""
    heights = [sender.beacon.height for sender in model.senders if sender.beacon]
    if not heights:
        return state.item(2) + _OPEN_HEIGHT, _OPEN_HEIGHT / 3
    span = max(heights) - min(heights)
    return min(heights) + max(span / 2, 1.5), max(span / 4, 0.5)


def seen_in_space(sensor: Sensor, beacon: Beacon | None, state: Array) -> dict[str, float]:
    """All that a perfect sensor could read from its mount. Its accelerometer is at rest."""
    R, own, arm = rotation(*state[3:6]), rotation(*sensor.mount[3:]), sensor.mount[:3]
    frame, place, (p, q, r) = R.dot(own), state[:3] + R.dot(arm), state[9:].tolist()
    swing = q * arm[2] - r * arm[1], r * arm[0] - p * arm[2], p * arm[1] - q * arm[0]
    speeds = np.add(state[6:9], swing)
    values = [*place, *angles_of(frame), *speeds.dot(own), *state[9:].dot(own)]
    values += [*R.dot(speeds), *GRAVITY.dot(frame)]
    seen = dict(zip((*INERTIAL_STATES, *WORLD_VELOCITY, *SPECIFIC_FORCE), values, strict=True))
    if beacon:
        point = (beacon[1:] - place).dot(frame).tolist()
        seen |= zip(POINT, point, strict=True)
        seen |= {"range": math.hypot(*point), "bearing": math.atan2(point[1], point[0])}
    return seen


def rotation(roll: float, pitch: float, yaw: float) -> Array:
    """Rz(yaw) Ry(pitch) Rx(roll)."""
    sr, sp, sy = math.sin(roll), math.sin(pitch), math.sin(yaw)
    cr, cp, cy = math.cos(roll), math.cos(pitch), math.cos(yaw)
    return np.array(
        [
            [cy * cp, cy * sp * sr - sy * cr, cy * sp * cr + sy * sr],
            [sy * cp, sy * sp * sr + cy * cr, sy * sp * cr - cy * sr],
            [-sp, cp * sr, cp * cr],
        ]
    )


def angles_of(R: Array) -> tuple[float, float, float]:
    """Roll, pitch and yaw."""
    (a, _, _), (b, _, _), (c, d, e) = R.tolist()
    return math.atan2(d, e), math.atan2(-c, math.hypot(a, b)), math.atan2(b, a)


def _bends(places: Array) -> Array:
    return np.asarray((places[2:] - 2 * places[1:-1] + places[:-2]) / _NUDGE**2)


def _ramp(share: Array) -> Array:
    """From 0 to 1, with three derivatives that are zero at both ends."""
    u = np.minimum(np.maximum(share, 0.0), 1.0)
    return np.asarray(u**4 * (35 + u * (-84 + u * (70 - 20 * u))))
