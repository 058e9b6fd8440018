"""One topic's messages as arrays, whichever standard type they have."""

from __future__ import annotations

from array import array
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.formats.readings import ReadingMapper

IMU, FIX, RANGE = "sensor_msgs/msg/Imu", "sensor_msgs/msg/NavSatFix", "sensor_msgs/msg/Range"
ODOMETRY = "nav_msgs/msg/Odometry"
MOST_FRAMES = 256  # that are told apart on one topic
NO_ERROR = 999.0  # drivers write 1e3, 9999 or 1e6 for the variance of what they did not measure
LARGEST = 1e12  # a greater number is no reading
_VARIED = 2.0  # the ratio of stated variances that shows a sensor to judge each reading


class Layout(NamedTuple):
    """Where a type of message keeps each part: its numbers, and its covariance if it has one."""

    fields: tuple[str, ...]
    covariance: str = ""
    diagonal: tuple[int, ...] = (0, 4, 8)  # the parts' variances in the covariance


def _vector(path: str, axes: str = "xyz") -> tuple[str, ...]:
    return tuple(f"{path}.{axis}".lstrip(".") for axis in axes)


def _pose(path: str, covariance: str = "") -> dict[str, Layout]:
    return {
        "position": Layout(_vector(f"{path}.position"), covariance, (0, 7, 14)),
        "orientation": Layout(_vector(f"{path}.orientation", "xyzw"), covariance, (21, 28, 35)),
    }


def _twist(path: str, covariance: str = "") -> dict[str, Layout]:
    return {
        "linear": Layout(_vector(f"{path}.linear"), covariance, (0, 7, 14)),
        "angular": Layout(_vector(f"{path}.angular"), covariance, (21, 28, 35)),
    }


LAYOUTS: dict[str, dict[str, Layout]] = {
    ODOMETRY: _pose("pose.pose", "pose.covariance") | _twist("twist.twist", "twist.covariance"),
    IMU: {
        "angular": Layout(_vector("angular_velocity"), "angular_velocity_covariance"),
        "orientation": Layout(_vector("orientation", "xyzw"), "orientation_covariance"),
        "acceleration": Layout(_vector("linear_acceleration"), "linear_acceleration_covariance"),
    },
    FIX: {
        "fix": Layout(
            ("latitude", "longitude", "altitude", "status.status", "position_covariance_type"),
            "position_covariance",
        )
    },
    RANGE: {"range": Layout(("range", "min_range", "max_range", "field_of_view"))},
    "geometry_msgs/msg/Pose": _pose(""),
    "geometry_msgs/msg/PoseStamped": _pose("pose"),
    "geometry_msgs/msg/PoseWithCovariance": _pose("pose", "covariance"),
    "geometry_msgs/msg/PoseWithCovarianceStamped": _pose("pose.pose", "pose.covariance"),
    "geometry_msgs/msg/Pose2D": {"position": Layout(("x", "y")), "heading": Layout(("theta",))},
    "geometry_msgs/msg/PointStamped": {"position": Layout(_vector("point"))},
    "geometry_msgs/msg/TransformStamped": {
        "position": Layout(_vector("transform.translation")),
        "orientation": Layout(_vector("transform.rotation", "xyzw")),
    },
    "geometry_msgs/msg/Twist": _twist(""),
    "geometry_msgs/msg/TwistStamped": _twist("twist"),
    "geometry_msgs/msg/TwistWithCovariance": _twist("twist", "covariance"),
    "geometry_msgs/msg/TwistWithCovarianceStamped": _twist("twist.twist", "twist.covariance"),
}


@dataclass(eq=False)
class Part:
    """A vector over time: a column for each of `fields`, and a row for each valid message."""

    fields: tuple[str, ...]
    times: Array  # seconds, in order
    values: Array
    variances: Array | None = None  # as the messages state them
    frames: Array | None = None  # each row's number in `Stream.frames`
    scales: tuple[float, ...] = (1.0, 1.0, 1.0)  # by which the fields were multiplied
    offset: float = 0.0  # that was then added

    def rows(self, chosen: Array) -> Part:
        """Only these rows."""
        variances = None if self.variances is None else self.variances[chosen]
        frames = None if self.frames is None else self.frames[chosen]
        times, values = self.times[chosen], self.values[chosen]
        return replace(self, times=times, values=values, variances=variances, frames=frames)

    def stated(self, column: int) -> float:
        """The usual deviation that the messages state; 0 where that is a placeholder."""
        if self.variances is None:
            return 0.0
        variances = self.variances[:, column]
        meant = variances[(variances > 0) & (variances < NO_ERROR)]
        usual = float(np.median(meant)) if len(meant) else 0.0
        return 0.0 if usual == 1 and not self.states_varying_errors else usual**0.5

    @property
    def states_varying_errors(self) -> bool:
        """Whether the sensor judges each of its readings."""
        if self.variances is None:
            return False
        variances = self.variances[:, 0][self.variances[:, 0] > 0]
        least, most = np.quantile(variances, [0.02, 0.98]) if len(variances) else (0, 0)
        return bool(most > _VARIED * least)

    @property
    def liveliest(self) -> int:
        """The column that varies most."""
        return int(self.values.std(axis=0).argmax())

    @property
    def blank(self) -> bool:
        """Whether it is all zeros, as a field is that nobody fills."""
        return not self.values.any()


@dataclass(eq=False)
class Stream:
    """A topic of a standard type. `parts` lacks those of which no message had a valid value."""

    topic: str
    type: str
    count: int
    rate: float  # Hz
    frames: list[str]  # of the headers, in order of first use
    frame: str  # the commonest
    child_frame: str
    mixed_frames: bool  # whether it has several senders, by its frames
    stamped: bool  # or else timed by its recording
    lateness: float  # seconds from a stamp to its recording
    clock_offset: float = 0.0  # seconds by which its stamps are ahead of the other topics'
    parts: dict[str, Part] = field(default_factory=dict)
    differential: bool = False  # its `linear` and `angular` are the changes of its pose
    typed: bool = True  # or else its fields are a table's own columns, and `type` is the nearest
    id_field: str = "header.frame_id"  # that `frames` come from

    @property
    def own_frame(self) -> str:
        """The frame of the device. A pose's header names the world's instead."""
        is_pose = "position" in LAYOUTS.get(self.type, ()) and "point" not in self.parts
        return self.child_frame if is_pose else self.frame

    def filled(self, name: str) -> Part | None:
        """The part, unless it is absent or blank."""
        part = self.parts.get(name)
        return None if part is None or part.blank else part


class Collector:
    """Gathers a topic's messages, as plain numbers."""

    def __init__(
        self,
        topic: str,
        message_type: str,
        origin: int,
        layouts: Mapping[str, Layout] | None = None,
    ) -> None:
        self._topic, self._type, self._origin = topic, message_type, origin
        self._layouts = layouts or LAYOUTS[message_type]
        paths = [path for layout in self._layouts.values() for path in layout.fields]
        self._numbers = attrgetter(*paths)
        self._covariances = [
            (attrgetter(layout.covariance), layout.diagonal)
            for layout in self._layouts.values()
            if layout.covariance
        ]
        self._rows = array("d")
        self._frames: dict[str, int] = {}
        self._pairs: Counter[tuple[int, str]] = Counter()
        self.count = 0

    def add(self, recorded: int, message: Any) -> None:
        """An `AttributeError` means that the bag defines the type in a way of its own."""
        frame = message.header.frame_id if hasattr(message, "header") else ""
        numbers = list(self._numbers(message))
        for covariance, diagonal in self._covariances:
            matrix = covariance(message)
            numbers += [matrix[index] for index in diagonal]
        frames = frame, getattr(message, "child_frame_id", "")
        self.add_row(recorded, ReadingMapper.stamp(message), frames, numbers)

    def add_row(
        self, recorded: int, stamp: int | None, frames: tuple[str, str], numbers: list[float]
    ) -> None:
        """Take a frame and its child, and all the layouts' fields followed by their variances."""
        frame, child = frames
        if len(self._frames) < MOST_FRAMES:
            self._frames.setdefault(frame, len(self._frames))
        number = self._frames.get(frame, 0)
        row = [(recorded - self._origin) / 1e9, (stamp - self._origin) / 1e9 if stamp else np.nan]
        self._rows.extend([*row, number, *numbers])
        self._pairs[number, child] += 1
        self.count += 1

    def stream(self) -> Stream:
        """What was gathered, which must be at least one message."""
        table = np.array(self._rows).reshape(self.count, -1)
        times, lateness = _times(table[:, 0], table[:, 1])
        order = np.argsort(times, kind="stable")
        table, times = table[order], times[order]
        (((number, child), most),) = self._pairs.most_common(1)
        frames = list(self._frames)
        stream = Stream(
            self._topic,
            self._type,
            self.count,
            rate_of(times),
            frames,
            frames[number].removeprefix("/"),
            child.removeprefix("/"),
            most < 0.9 * self.count,
            lateness is not None,
            lateness or 0.0,
        )
        column = 3
        covariance = column + sum(len(layout.fields) for layout in self._layouts.values())
        for name, layout in self._layouts.items():
            values = table[:, column : column + len(layout.fields)]
            variances = table[:, covariance : covariance + 3] if layout.covariance else None
            column += len(layout.fields)
            covariance += 3 * bool(layout.covariance)
            part = Part(layout.fields, times, values, variances, table[:, 2].astype(int))
            valid = _valid(self._type, name, part)
            if valid.any():
                stream.parts[name] = part.rows(valid)
        return stream


def rate_of(times: Array) -> float:
    """Messages a second. Bursts and a few long gaps do not change it."""
    stride = max(1, min(10, len(times) // 4))
    spans = times[stride:] - times[:-stride]
    span = float(np.median(spans)) if len(spans) else 0.0
    return stride / span if span > 0 else 0.0


def _times(recorded: Array, stamps: Array) -> tuple[Array, float | None]:
    """The stamps, or the recording's times where they are unset or stuck; and their lateness."""
    stamped = np.isfinite(stamps)
    if stamped.sum() < 2 or np.mean(np.diff(stamps[stamped]) != 0) < 0.05:
        return recorded, None
    lateness = float(np.median((recorded - stamps)[stamped]))
    return np.where(stamped, stamps, recorded - lateness), lateness


def _valid(message_type: str, name: str, part: Part) -> Array:
    """The rows that hold a reading, by the messages' own definitions."""
    values = part.values
    if name == "fix":
        latitude, longitude, _, status, _ = values.T
        on_earth = (np.abs(latitude) <= 90) & (np.abs(longitude) <= 180)
        return on_earth & (status >= 0) & ((latitude != 0) | (longitude != 0))
    if name == "range":
        distance, least, most, _ = values.T
        inside = (most <= least) | ((least <= distance) & (distance <= most))
        return inside & (distance > 0) & (distance < LARGEST)
    if name in ("position", "linear", "angular"):  # a driver may fill an unused axis with NaN
        values[:, ~np.isfinite(values).any(axis=0)] = 0.0
    valid = np.asarray((np.abs(values) < LARGEST).all(axis=1))
    if name == "orientation":
        valid &= values.any(axis=1)
    if message_type == IMU and part.variances is not None:
        valid &= part.variances[:, 0] != -1
    if part.variances is not None:  # a sensor that has lost track says so, and may send zeros
        unknown = part.variances >= NO_ERROR
        valid &= ~(unknown & (unknown.mean(axis=0) < 0.9)).any(axis=1)
    return valid
