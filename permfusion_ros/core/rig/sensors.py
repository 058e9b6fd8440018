"""A rig's sensors, where their readings come from, and who may have sent one."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from permfusion_ros.core.linalg import Array

SIGHTINGS = ("range", "bearing")  # what a sensor can measure of a beacon
NOBODY = "nobody"  # the sender of an outlier, or of a stranger's reading


class Datum(NamedTuple):
    """The origin of east, north and up: WGS 84 degrees, and metres above the ellipsoid."""

    latitude: float
    longitude: float
    altitude: float = 0.0


@dataclass(frozen=True)
class Input:
    """Where a sensor's readings come from, live or in a recording: scale * field + offset."""

    topic: str
    type: str  # spelt package/msg/Name; empty where the recording is to say
    fields: tuple[str, ...]
    scale: tuple[float, ...] = (1.0,)  # one for all fields, or one for each
    offset: tuple[float, ...] = (0.0,)
    datum: Datum | None = None  # None also where the first fix is to give it
    id: str = ""  # the field that names the sender
    delay: float = 0.0  # seconds by which a reading is older than its stamp
    covariance: bool = False  # the messages' own variances replace the sensor's


class Beacon(NamedTuple):
    """A place in the world. `height` is above the sensor."""

    name: str
    x: float
    y: float
    height: float = 0.0


class Calibration(NamedTuple):
    """A reading is gain * value + bias. These are deviations, one for each reading; 0 is fixed."""

    gain: Array  # about 1
    bias: Array  # about 0
    drift: Array  # of the bias, in one second


@dataclass(frozen=True, eq=False)
class Sensor:
    """y = C x + v, with v ~ N(0, R). A range or a bearing has a row of zeros in C."""

    name: str
    C: Array
    R: Array
    input: Input | None = None
    measures: tuple[str, ...] = ()  # empty where the file gave C
    mount: tuple[float, float, float] = (0.0, 0.0, 0.0)  # x, y and yaw on the robot
    beacons: tuple[Beacon, ...] = ()
    calibrate: Calibration | None = None

    @property
    def places_beacons(self) -> bool:
        """Whether it reads both a range and a bearing."""
        return bool(self.beacons) and {*SIGHTINGS} <= {*self.measures}


class Sender(NamedTuple):
    """One answer to "whose is this reading?": a sensor, or one of a sensor's beacons."""

    name: str  # different for each of a rig's senders
    label: str  # what an `id` calls it: the beacon's name, or else the sensor's
    sensor: Sensor
    beacon: Beacon | None


class Feed(NamedTuple):
    """One stream of readings: a sensor's, or that of several which share an input."""

    sensors: tuple[Sensor, ...]
    senders: tuple[int, ...]  # numbers in the rig's senders

    @property
    def name(self) -> str:
        """What a reading gives as its `sensor`: the name of the first."""
        return self.sensors[0].name

    @property
    def input(self) -> Input | None:
        """The input that the sensors have in common."""
        return self.sensors[0].input


def list_senders(sensors: Sequence[Sensor]) -> tuple[Sender, ...]:
    """A beacon that several sensors see is named `sensor/beacon`."""
    pairs = [(sensor, beacon) for sensor in sensors for beacon in sensor.beacons or (None,)]
    labels = [(beacon or sensor).name for sensor, beacon in pairs]
    uses = Counter(labels)
    return tuple(
        Sender(f"{sensor.name}/{label}" if beacon and uses[label] > 1 else label, label, *pair)
        for label, pair in zip(labels, pairs, strict=True)
        for sensor, beacon in [pair]
    )


def list_feeds(sensors: Sequence[Sensor]) -> tuple[Feed, ...]:
    """Sensors share an input if they read the same fields of the same topic."""
    sharing: dict[Hashable, list[Sensor]] = {}
    for sensor in sensors:
        source = sensor.input
        sharing.setdefault((source.topic, source.fields) if source else sensor, []).append(sensor)
    senders = list_senders(sensors)
    return tuple(
        Feed(tuple(group), tuple(i for i, each in enumerate(senders) if each.sensor in group))
        for group in sharing.values()
    )
