"""A rig as it is being drafted, with the reason for each choice."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from permfusion_ros.core.rig.sensors import Datum
from permfusion_ros.offline.drafting.streams import Stream

Mount = tuple[float, float, float]  # x, y and yaw on the robot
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


@dataclass
class DraftSensor:
    """What is fused of one topic."""

    stream: Stream
    readings: list[DraftReading] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    mount: Mount = CENTRE
    own_covariance: bool = False
    beacons: dict[str, tuple[float, ...] | None] = field(default_factory=dict)  # None is unknown
    id_field: str = ""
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
    by_topic: dict[str, DraftSensor] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)  # why, by topic
    other_types: dict[str, str] = field(default_factory=dict)  # by topic
    unknown: list[str] = field(default_factory=list)  # what the recording cannot tell
    period: float = 0.0
    noise: dict[str, float] = field(default_factory=dict)
    slides: bool = False  # whether the robot moves sideways
    first_speed: float = 0.0  # m/s, where only that tells ahead from astern
    datum: Datum | None = None
    world_frame: str = ""  # empty while no sensor tells where the robot is
    base_frame: str = ""

    def sensor(self, stream: Stream) -> DraftSensor:
        """The stream's sensor, which has no readings at first."""
        return self.by_topic.setdefault(stream.topic, DraftSensor(stream))

    def leave_out(self, stream: Stream, reason: str) -> None:
        self.left_out[stream.topic] = reason

    @property
    def sensors(self) -> list[DraftSensor]:
        """Those that are fused."""
        return [sensor for _, sensor in sorted(self.by_topic.items()) if sensor.complete]

    @property
    def incomplete(self) -> list[DraftSensor]:
        """Those that wait for what only the user knows."""
        return [each for each in self.by_topic.values() if each.readings and not each.complete]

    @property
    def planar(self) -> bool:
        """Whether the robot's heading matters. Positions alone do not tell ahead from astern."""
        return self.measures("yaw", "vx", "vyaw") or bool(self.incomplete)

    def measures(self, *states: str) -> bool:
        """Whether some sensor reads one of these."""
        return any(state in sensor.measures for sensor in self.sensors for state in states)
