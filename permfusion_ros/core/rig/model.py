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

MAX_SENSORS = 512
MAX_STATES = 32
MAX_JOINT_SIZE = 2100  # (N + 1) n, the side of the local filters' joint covariance

# The rows of a pose's or a twist's covariance in ROS.
AXES = ("x", "y", "z", "roll", "pitch", "yaw")


class Datum(NamedTuple):
    """The origin of east, north and up: WGS 84 degrees, and metres above the ellipsoid."""

    latitude: float
    longitude: float
    altitude: float = 0.0


@dataclass(frozen=True)
class Input:
    """Where a sensor's readings come from, live or in a bag: scale * field + offset."""

    topic: str
    type: str  # always spelt package/msg/Name
    fields: tuple[str, ...]
    scale: tuple[float, ...] = (1.0,)  # one for all fields, or one for each
    offset: tuple[float, ...] = (0.0,)
    datum: Datum | None = None


@dataclass(frozen=True)
class OdometryMapping:
    """The number of the state that fills each of `AXES`, or None where the axis is unused."""

    frame_id: str
    child_frame_id: str
    pose: tuple[int | None, ...]
    twist: tuple[int | None, ...]
    twist_in_parent: bool  # the twist's states are the pose's derivatives, not the body's rates
    unused_variance: float


@dataclass(frozen=True, eq=False)
class Sensor:
    """y = C x + v, with v ~ N(0, R)."""

    name: str
    C: Array
    R: Array
    input: Input | None = None


@dataclass(frozen=True, eq=False)
class Model:
    """x' = A x + w, with w ~ N(0, Q), seen by anonymous sensors and perhaps a reference."""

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
        tokens: list[str] = []
        for name in self.names:
            token = "_".join(re.findall("[A-Za-z0-9]+", name)) or "sensor"
            token = f"sensor_{token}" if token[0].isdigit() else token
            while token != name and (token in tokens or token in self.names):
                token += f"_{len(tokens)}"
            tokens.append(token)
        return tuple(tokens)

    @cached_property
    def model_id(self) -> int:
        """A checksum, never 0, of the numbers that the local filters depend on.

        Bags store it, so the recipe must never change.
        """
        sensors = [f"{_digits(sensor.C)}/{_digits(sensor.R)}" for sensor in self.all_sensors]
        count = len(self.sensors)
        plant = [_digits(matrix) for matrix in (np.array([self.period]), self.A, self.Q)]
        parts = [*plant, *sorted(sensors[:count]), "reference", *sensors[count:]]
        return zlib.crc32(";".join(parts).encode()) or 1


def _digits(matrix: Array) -> str:
    """Nine digits of each entry, the same whatever a machine's rounding left in the last bits."""
    cleaned = np.where(np.abs(matrix) > 1e-13 * np.abs(matrix).max(), matrix, 0.0)
    # Rounding twice sends a value that lies on a tie the same way from either side of it.
    return ",".join(f"{float(f'{value:.11e}'):.8e}" for value in cleaned.ravel().tolist())
