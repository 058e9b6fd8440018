"""What a model shows of its place among the frames of REP 105."""

from __future__ import annotations

import re
from dataclasses import replace

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.rig.sensors import Input
from permfusion_ros.formats.model_ros import default_frame
from permfusion_ros.formats.odometry import require_pose

ODOMETRY = "nav_msgs/msg/Odometry"
TRANSFORMS = "tf2_msgs/msg/TFMessage"

_POSITION = re.compile(r"(^|\.)(position|translation|point)\.[xy]$")
_FIXED_FRAMES = ("map", "world")


def pose_inputs(model: Model) -> list[Input]:
    """Those that give the robot's position in the frame of their header."""
    return [
        sensor.input
        for sensor in model.all_sensors
        if sensor.input and not (sensor.beacons or sensor.differential)
        if any(map(_POSITION.search, sensor.input.fields))
    ]


def odometry_topics(model: Model) -> list[str]:
    """Those of the inputs that may be the robot's own odometry."""
    inputs = (sensor.input for sensor in model.all_sensors)
    return list(dict.fromkeys(each.topic for each in inputs if each and each.type == ODOMETRY))


def usual_odom_frame(model: Model) -> str:
    """`odom`, with the robot's prefix."""
    return "".join([*require_pose(model).child_frame_id.rpartition("/")[:2], "odom"])


def default_odom_frame(model: Model) -> str:
    """`odom` if the model shows that its pose may jump; else the rig's own frame."""
    frame = require_pose(model).frame_id
    name, topics = _name(frame), odometry_topics(model)
    has_own_odometry = any(pose.topic != topic for pose in pose_inputs(model) for topic in topics)
    jumps = name == "map" or has_own_odometry or default_frame(model.all_sensors) == "map"
    return usual_odom_frame(model) if jumps and "odom" not in name else frame


def chosen_odom_frame(model: Model, given: str) -> str:
    """The parameter `odom_frame`, checked, or its default."""
    frame = given.removeprefix("/") or default_odom_frame(model)
    if frame == require_pose(model).child_frame_id:
        raise PermfusionError(f"odom_frame is {frame}, the robot's own frame; name its parent")
    return frame


def is_undecided(model: Model) -> bool:
    """Whether only /tf can show if the rig is the robot's odometry, or lies above it."""
    frame = require_pose(model).frame_id
    if default_odom_frame(model) != frame:
        return False
    has_poses = any(each.type != ODOMETRY for each in pose_inputs(model))
    return "odom" not in _name(frame) or (has_poses and not model.frame_is_stated)


def in_frame_of_poses(model: Model, frame: str) -> Model | None:
    """The model in the frame that its poses came in, if it was in `odom` only by default."""
    if model.frame_is_stated or model.odometry is None or model.odometry.frame_id != "odom":
        return None
    if _name(frame := frame.removeprefix("/")) not in _FIXED_FRAMES:
        return None
    odometry = replace(model.odometry, frame_id=frame)
    return replace(model, frame_id=frame, odometry=odometry, frame_is_stated=True)


def _name(frame: str) -> str:
    return frame.rpartition("/")[2]
