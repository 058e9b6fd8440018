"""A bag's truth: the whole state as a LocalEstimate, or a pose in one of ROS's own messages."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from permfusion_ros.analysis.scoring.pose import pose_states
from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.model import AXES, Model
from permfusion_ros.core.rig.sensors import Input
from permfusion_ros.formats.bags.reader import BagReader
from permfusion_ros.formats.fixes import DIRECTIONS, FIX
from permfusion_ros.formats.messages import FUSED_ESTIMATE, LOCAL_ESTIMATE, stamp_ns
from permfusion_ros.formats.readings import ReadingMapper
from permfusion_ros.offline.arrivals import Arrival, Stream


def _pose(place: str, turn: str | None = None) -> dict[str, str]:
    turns = {axis: f"{turn}.{axis}" for axis in AXES[3:] if turn}
    return {axis: f"{place}.{axis}".lstrip(".") for axis in AXES[:3]} | turns


# By type, the field that holds each axis. A twist is ignored: many publishers leave it at zero.
_POSES = {
    "nav_msgs/msg/Odometry": _pose("pose.pose.position", "pose.pose.orientation"),
    "geometry_msgs/msg/PoseWithCovarianceStamped": _pose(
        "pose.pose.position", "pose.pose.orientation"
    ),
    "geometry_msgs/msg/PoseStamped": _pose("pose.position", "pose.orientation"),
    "geometry_msgs/msg/Pose": _pose("position", "orientation"),
    "geometry_msgs/msg/TransformStamped": _pose("transform.translation", "transform.rotation"),
    "geometry_msgs/msg/PointStamped": _pose("point"),
    "geometry_msgs/msg/Point": _pose(""),
    "geometry_msgs/msg/Pose2D": {"x": "x", "y": "y", "yaw": "theta"},
    FIX: dict(zip(AXES, DIRECTIONS, strict=False)),
}


def bag_truth(model: Model, bag: BagReader, name: str) -> Iterator[Arrival]:
    """The messages on a topic, in the order of the recording. A state that one lacks is NaN."""
    try:
        topic = bag.topic(name)
    except PermfusionError as error:
        raise PermfusionError(f"{error}; name the topic with --truth-topic") from None
    is_whole = topic.type in (LOCAL_ESTIMATE, FUSED_ESTIMATE)
    try:
        read = _whole_state if is_whole else _pose_reader(model, name, topic.type)
    except PermfusionError as error:
        raise PermfusionError(f"{bag.path}: {topic.name} is {topic.type}, {error}") from None

    def arrivals() -> Iterator[Arrival]:
        for _, time, message in bag.messages([name]):
            try:
                stamp = stamp_ns(message.header.stamp) if is_whole else ReadingMapper.stamp(message)
                yield Arrival(Stream.TRUTH, time if stamp is None else stamp, read(message), time)
            except AttributeError as error:
                problem = f"its {topic.type} is not ours: {error}"
                raise PermfusionError(f"{bag.path}: {topic.name}: {problem}") from None

    return arrivals()


def _whole_state(message: Any) -> Array:
    return np.array(message.state, dtype=float)


def _pose_reader(model: Model, topic: str, kind: str) -> Callable[[Any], Array]:
    if kind not in _POSES:
        kinds = ", ".join(each.rpartition("/")[2] for each in (LOCAL_ESTIMATE, *_POSES))
        raise PermfusionError(f"which cannot be a truth; these can: {kinds}")
    datums = (sensor.input.datum for sensor in model.all_sensors if sensor.input)
    datum = next(filter(None, datums), None)
    if kind == FIX and datum is None:
        raise PermfusionError("which needs the model's `datum`, as a latitude and a longitude")
    # Each axis has its own mapper, so that a pose with no quaternion still gives its position.
    mappers = {
        state: ReadingMapper(Input(topic, kind, (_POSES[kind][axis],), datum=datum))
        for axis, state in pose_states(model).items()
        if axis in _POSES[kind]
    }
    if not mappers:
        raise PermfusionError(
            "but none of the model's states is a part of that pose; name them x, y and yaw, or "
            "map them under `odometry: pose`"
        )

    def read(message: Any) -> Array:
        values = np.full(len(model.states), math.nan)
        for state, mapper in mappers.items():
            (values[state],) = mapper.values(message) or [math.nan]
        return values

    return read
