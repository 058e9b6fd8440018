"""A rig: the plant, its sensors and the prior over their order of arrival."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.steady import SteadyState, solve_steady_state


class Arrangement(NamedTuple):
    """Senders' names in order of arrival, and how probable that order is."""

    order: tuple[str, ...]
    probability: float


@dataclass(frozen=True)
class Input:
    """Where a sensor's readings come from, live or in a bag."""

    topic: str
    type: str
    fields: tuple[str, ...]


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
