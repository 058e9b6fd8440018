"""A rig's sensors, where their readings come from, and who may have sent one."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, chain
from typing import Any, NamedTuple

from permfusion_ros.core.linalg import Array

MAX_BEACONS = 100_000  # of one sensor
MAX_SURVEYED = 32  # beacons whose places are estimated
MAX_DETECTIONS = 256  # in one message

# What a sensor can measure beside the states. Each has a row of zeros in C.
SIGHTINGS = ("range", "bearing")  # of a beacon
POINT = ("forward", "left", "up")  # a beacon's place in the sensor's own frame
WORLD_VELOCITY = ("vel_east", "vel_north", "vel_up")  # along the world's x, y and z
SPECIFIC_FORCE = ("ax", "ay", "az")  # an accelerometer's, with gravity

IMU = (*SPECIFIC_FORCE, "vroll", "vpitch", "vyaw")
EACH = "[*]"  # in a field's path: every element of the array
INDEX = "index"  # as an `id`: the element's place in the array is the sender's in its feed
NOBODY = "nobody"  # the sender of an outlier, or of clutter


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
    valid: tuple[tuple[float, float], ...] = ()  # each value's least and most; empty for any
    ignores_covariance: bool = False  # else a message's variance counts where it is the larger

    @property
    def is_set(self) -> bool:
        """Whether a message holds a reading for each element of an array."""
        return any(EACH in path for path in self.fields)


class Beacon(NamedTuple):
    """A place in the world. `height` is its z if the state has one, else above the sensor."""

    name: str
    x: float
    y: float
    height: float = 0.0


class Calibration(NamedTuple):
    """A reading is gain * value + bias. These are deviations, one for each reading; 0 is fixed."""

    gain: Array  # about 1
    bias: Array  # about 0
    drift: Array  # of the bias, in one second


class Correlated(NamedTuple):
    """A lasting error beside the white noise: first-order Gauss-Markov, for each sender apart."""

    std: Array  # one for each reading
    time: float  # seconds; infinite where the error is constant


@dataclass(frozen=True, eq=False)
class Sensor:
    """y = C x + v, with v ~ N(0, R). A value that is not linear in x has a row of zeros in C."""

    name: str
    C: Array
    R: Array
    input: Input | None = None
    measures: tuple[str, ...] = ()  # empty where the file gave C
    mount: tuple[float, ...] = (0.0, 0.0, 0.0)  # x, y, yaw; if inertial x, y, z, roll, pitch, yaw
    beacons: tuple[Beacon, ...] = ()
    calibrate: Calibration | None = None
    correlated: Correlated | None = None
    trusted: bool = False  # it has outliers, but no fault modes
    differential: bool = False  # its origin drifts, so only its motion between readings counts
    survey: float = 0.0  # the deviation of its beacons' stated places, in metres
    biases: tuple[float, ...] = ()  # by beacon, how much too long its ranges are known to be

    @property
    def places_beacons(self) -> bool:
        """Whether it reads a range and a bearing, or a point."""
        pairs = SIGHTINGS, POINT[:2]
        return bool(self.beacons) and any({*pair} <= {*self.measures} for pair in pairs)

    def nearest(self, x: float, y: float, count: int, reach: float = math.inf) -> list[int]:
        """The numbers of up to `count` of its beacons within `reach` of a place, nearest first."""
        if not (self.beacons and math.isfinite(x + y)):
            return []
        ranks = range(1, min(count, len(self.beacons)) + 1)
        _, found = self._tree.query((x, y), ranks, distance_upper_bound=reach)
        return [number for number in found.tolist() if number < len(self.beacons)]

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree([beacon[1:3] for beacon in self.beacons])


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

    @property
    def is_unordered(self) -> bool:
        """Whether its readings of one stamp are a set. Else their order may tell their senders."""
        return self.sensors[0].places_beacons or bool(self.input and self.input.is_set)


def list_senders(sensors: Sequence[Sensor]) -> tuple[Sender, ...]:
    """A beacon that several sensors see is named `sensor/beacon`."""
    uses = Counter(each.name for sensor in sensors for each in sensor.beacons or (sensor,))
    senders: list[Sender] = []
    for sensor in sensors:
        senders += [
            Sender(f"{sensor.name}/{label}" if uses[label] > 1 else label, label, sensor, beacon)
            for beacon in sensor.beacons
            for label in [beacon.name]
        ] or [Sender(sensor.name, sensor.name, sensor, None)]
    return tuple(senders)


def list_feeds(sensors: Sequence[Sensor]) -> tuple[Feed, ...]:
    """Sensors share an input if they read the same fields of the same topic."""
    sharing: dict[Hashable, list[Sensor]] = {}
    for sensor in sensors:
        source = sensor.input
        sharing.setdefault((source.topic, source.fields) if source else sensor, []).append(sensor)
    ends = [0, *accumulate(len(sensor.beacons) or 1 for sensor in sensors)]
    numbers = {sensor: range(*ends[i : i + 2]) for i, sensor in enumerate(sensors)}
    return tuple(
        Feed(tuple(group), tuple(chain.from_iterable(numbers[sensor] for sensor in group)))
        for group in sharing.values()
    )
