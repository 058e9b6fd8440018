"""A rig as it is being drafted, with the reason for each choice."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from permfusion_ros.core.rig.sensors import Datum
from permfusion_ros.offline.drafting.streams import Stream

Mount = tuple[float, ...]  # x, y and yaw on the robot; in space x, y, z, roll, pitch and yaw
CENTRE: Mount = (0.0, 0.0, 0.0)


class DraftReading(NamedTuple):
    """One number of a sensor. `gain`, `bias` and `drift` are the deviations of `calibrate`."""

    measures: str
    field: str
    std: float
    scale: float = 1.0
    offset: float = 0.0
    gain: float = 0.0
    bias: float = 0.0
    drift: float = 0.0
    correlated: float = 0.0  # the deviation of its lasting error


@dataclass
class DraftSensor:
    """What is fused of one topic, or the part of that which may fail by itself."""

    stream: Stream
    readings: list[DraftReading] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    mount: Mount = CENTRE
    own_covariance: bool = False
    beacons: dict[str, tuple[float, ...] | None] = field(default_factory=dict)  # None is unknown
    on_map: bool = False  # its beacons are those of the draft's `map_file`
    id_field: str = ""
    valid: tuple[float, float] | None = None
    correlation_time: float = math.inf  # seconds
    role: str = ""  # tells it from the topic's main sensor, if it is not that
    name: str = ""

    @property
    def measures(self) -> list[str]:
        return [reading.measures for reading in self.readings]

    @property
    def complete(self) -> bool:
        """Whether it can be fused as it is."""
        return bool(self.readings) and None not in self.beacons.values()


@dataclass
class Draft:
    """All that goes into the model file. Sentences are for the user, in the file and outside it."""

    source: str  # the recording's name
    by_role: dict[tuple[str, str], DraftSensor] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)  # why, by topic
    other_types: dict[str, str] = field(default_factory=dict)  # by topic
    unknown: list[str] = field(default_factory=list)  # what the recording cannot tell
    period: float = 0.0
    noise: dict[str, float] = field(default_factory=dict)
    slides: bool = False  # whether the robot was seen to move sideways
    may_slide: bool = False  # whether its sensors say that it can
    inertial: bool = False
    wheeled: float = 0.0  # m/s, as in the model file
    map: tuple[str, ...] = ()  # the names of the beacons in the user's map
    map_file: str = ""  # as the model file is to name it
    first_speed: float = 0.0  # m/s, where only that tells ahead from astern
    datum: Datum | None = None
    world_frame: str = ""  # empty while no sensor tells where the robot is
    base_frame: str = ""

    def sensor(self, stream: Stream, role: str = "") -> DraftSensor:
        """The stream's sensor, which has no readings at first."""
        return self.by_role.setdefault((stream.topic, role), DraftSensor(stream, role=role))

    def leave_out(self, stream: Stream, reason: str) -> None:
        self.left_out[stream.topic] = reason

    @property
    def sensors(self) -> list[DraftSensor]:
        """Those that are fused."""
        return [sensor for _, sensor in sorted(self.by_role.items()) if sensor.complete]

    @property
    def incomplete(self) -> list[DraftSensor]:
        """Those that wait for what only the user knows."""
        return [each for each in self.by_role.values() if each.readings and not each.complete]

    @property
    def planar(self) -> bool:
        """Whether the robot's heading matters. Positions alone do not tell ahead from astern."""
        return self.measures("yaw", "vx", "vyaw", "forward", "bearing") or bool(self.incomplete)

    @property
    def moves_sideways(self) -> bool:
        """Whether vy is free, and not held at 0."""
        return self.slides or self.may_slide

    @property
    def has_differential(self) -> bool:
        return any(sensor.stream.differential for sensor in self.sensors)

    @property
    def has_compass(self) -> bool:
        """Whether something tells the heading in the world."""
        absolute = (each for each in self.sensors if not each.stream.differential)
        return any({"yaw", "vel_east"} & {*each.measures} for each in absolute)

    def measures(self, *states: str) -> bool:
        """Whether some sensor reads one of these."""
        return any(state in sensor.measures for sensor in self.sensors for state in states)
