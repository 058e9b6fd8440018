"""A rig: the plant, its sensors and the prior over their order of arrival."""

from __future__ import annotations

import re
import zlib
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.naming.orders import Arrangement
from permfusion_ros.core.paper.steady import SteadyState, solve_steady_state
from permfusion_ros.core.rig.sensors import (
    IMU,
    NOBODY,
    Feed,
    Sender,
    Sensor,
    list_feeds,
    list_senders,
)

MAX_SENSORS = 512
MAX_STATES = 32
MAX_JOINT_SIZE = 2100  # (N + 1) n, the side of the local filters' joint covariance

# For rigs of readings.
MAX_SENDERS = 500_000  # beacons, counted for each sensor that sees them, and other sensors
MAX_FILTERED = 64  # states, and the gains and biases that are estimated with them
MAX_GROUP = 8  # interchangeable labels
MIN_PERIOD = 1e-3  # seconds

PACKETS = ("estimates", "readings")
PLANAR_STATES = ("x", "y", "yaw", "vx", "vy", "vyaw")
INERTIAL_STATES = (
    *("x", "y", "z", "roll", "pitch", "yaw"),  # in the world
    *("vx", "vy", "vz", "vroll", "vpitch", "vyaw"),  # in the robot's own frame
)
FEW_SENDERS = 256  # up to here, outputs list every sender

# The rows of a pose's or a twist's covariance in ROS.
AXES = ("x", "y", "z", "roll", "pitch", "yaw")


class Continuous(NamedTuple):
    """dx/dt = A x + w, where w is white with the spectral density Q.

    Planar and inertial motion have only their linear part here: no speed moves the position.
    """

    A: Array
    Q: Array


class Start(NamedTuple):
    """What is known of the state before the first reading. An infinite deviation is "unknown"."""

    mean: Array
    deviation: Array


@dataclass(frozen=True)
class OdometryMapping:
    """The number of the state that fills each of `AXES`, or None where the axis is unused."""

    frame_id: str
    child_frame_id: str
    pose: tuple[int | None, ...]
    twist: tuple[int | None, ...]
    twist_in_parent: bool  # the twist's states are the pose's derivatives, not the body's rates
    unused_variance: float
    about_fixed_axes: bool = False  # the attitude's covariance is of turns about the frame's axes


@dataclass(frozen=True, eq=False)
class Model:
    """x' = A x + w, with w ~ N(0, Q), seen by anonymous sensors and perhaps a reference.

    In a rig of *estimates* each sensor sends what its own filter makes of the whole state. In a rig
    of *readings* it sends what it read, and the plant is `continuous`.
    """

    period: float
    states: tuple[str, ...]
    A: Array
    Q: Array
    sensors: tuple[Sensor, ...]
    reference: Sensor | None = None
    arrangements: tuple[Arrangement, ...] = ()
    resolution: float = 0.0
    frame_id: str = ""
    odometry: OdometryMapping | None = None
    angles: tuple[int, ...] = ()  # the numbers of the states that wrap at ±π
    continuous: Continuous | None = None  # None where the file gave one step
    packets: str = "estimates"
    planar: bool = False  # then the states are `PLANAR_STATES`
    start: Start | None = None
    interchangeable: tuple[tuple[str, ...], ...] = ()  # groups of senders' labels
    inertial: bool = False  # then the states are `INERTIAL_STATES`, and `imu` drives them
    wheeled: float | None = None  # the deviation of the speed across the direction of travel
    fault_detection: bool = True
    stepwise: bool = False  # readings come only at steps, and `continuous` has A - I and a step's Q
    frame_is_stated: bool = True  # or else the odometry's frame is only the default

    @property
    def of_readings(self) -> bool:
        """Whether the sensors send readings, and not estimates."""
        return self.packets == "readings"

    @cached_property
    def imu(self) -> int | None:
        """The number of the sensor that drives inertial motion."""
        imus = (number for number, sensor in enumerate(self.sensors) if sensor.measures == IMU)
        return next(imus, None) if self.inertial else None

    @cached_property
    def senders(self) -> tuple[Sender, ...]:
        """Everyone whose reading one may be."""
        return list_senders(self.all_sensors)

    @cached_property
    def sender_names(self) -> tuple[str, ...]:
        """Every name that a step may give to a packet or a reading, by its number."""
        return (*(each.name for each in self.senders), NOBODY) if self.of_readings else self.names

    @property
    def filtered_sensors(self) -> tuple[Sensor, ...]:
        """Those that run a filter of their own: all in a rig of estimates, and else none."""
        return () if self.of_readings else self.all_sensors

    @cached_property
    def readers(self) -> tuple[tuple[Sensor, ...], ...]:
        """Each takes one reading from a message: a sensor's own filter, or else a whole feed."""
        own = tuple((sensor,) for sensor in self.filtered_sensors)
        return own or tuple(feed.sensors for feed in self.feeds)

    @property
    def has_large_map(self) -> bool:
        """Whether it has too many beacons to list: outputs then show those near or heard."""
        return self.of_readings and len(self.senders) > FEW_SENDERS

    @cached_property
    def feeds(self) -> tuple[Feed, ...]:
        """The streams of readings."""
        return list_feeds(self.all_sensors)

    @cached_property
    def cautions(self) -> tuple[str, ...]:
        """What the user should know of a model that can be used, but is probably not as meant."""
        return tuple(
            f"{' and '.join(sensor.name for sensor in feed.sensors)} read the same fields of "
            f"{feed.input.topic}, so each reading counts {len(feed.sensors)} times and the "
            "covariance is too small; if several devices publish there, set `packets: readings`"
            for feed in self.feeds
            if feed.input and len(feed.sensors) > 1 and not self.of_readings
        )

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The anonymous sensors' names."""
        return tuple(sensor.name for sensor in self.sensors)

    @cached_property
    def all_sensors(self) -> tuple[Sensor, ...]:
        """The anonymous sensors, then the reference. Per-sensor arrays follow this order."""
        return self.sensors if self.reference is None else (*self.sensors, self.reference)

    @cached_property
    def steady(self) -> SteadyState:
        """The local filters in their steady state."""
        pairs = [(sensor.C, sensor.R) for sensor in self.all_sensors]
        return solve_steady_state(self.A, self.Q, pairs)

    @cached_property
    def topic_names(self) -> tuple[str, ...]:
        """For each anonymous sensor, a different name that ROS allows as a part of a topic."""
        return topic_tokens(self.names)

    @cached_property
    def model_id(self) -> int:
        """A checksum, never 0, of the numbers that the local filters depend on.

        Bags store it, so the recipe must never change.
        """
        sensors = [f"{_digits(sensor.C)}/{_digits(sensor.R)}" for sensor in self.all_sensors]
        count = len(self.sensors)
        plant = [_digits(matrix) for matrix in (np.array([self.period]), self.A, self.Q)]
        parts = [*plant, *sorted(sensors[:count]), "reference", *sensors[count:]]
        if self.of_readings:
            places = map(_placing, self.senders)
            if self.has_large_map:
                places = map(_map_checksum, self.sensors)
            motion = "planar" if self.planar else "inertial" if self.inertial else "readings"
            parts += [motion, *sorted(places)]
        return zlib.crc32(";".join(parts).encode()) or 1


def topic_tokens(names: tuple[str, ...]) -> tuple[str, ...]:
    """For each name, a different one that ROS allows as a part of a topic."""
    tokens: list[str] = []
    for name in names:
        token = "_".join(re.findall("[A-Za-z0-9]+", name)) or "sensor"
        token = f"sensor_{token}" if token[0].isdigit() else token
        while token != name and (token in tokens or token in names):
            token += f"_{len(tokens)}"
        tokens.append(token)
    return tuple(tokens)


def _placing(sender: Sender) -> str:
    return _digits(np.array([*sender.sensor.mount, *(sender.beacon[1:] if sender.beacon else ())]))


def _map_checksum(sensor: Sensor) -> str:
    """Of its mount and its beacons' places, to a micrometre and in any order."""
    places = np.round(np.reshape([each[1:] for each in sensor.beacons], (-1, 3)), 6) + 0.0
    ordered = places[np.lexsort(places.T)].astype("<f8")
    return f"{_digits(np.array(sensor.mount))}/{zlib.crc32(ordered.tobytes())}"


def _digits(matrix: Array) -> str:
    """Nine digits of each entry, the same whatever a machine's rounding left in the last bits."""
    cleaned = np.where(np.abs(matrix) > 1e-13 * np.abs(matrix).max(), matrix, 0.0)
    # Rounding twice sends a value that lies on a tie the same way from either side of it.
    return ",".join(f"{float(f'{value:.11e}'):.8e}" for value in cleaned.ravel().tolist())
