"""The parts of a model file that tie a rig to ROS: `input`, `datum` and `odometry`."""

from __future__ import annotations

import re

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.model import AXES, Datum, Input, OdometryMapping
from permfusion_ros.formats.entries import Entry
from permfusion_ros.formats.readings import FIELD_PATH, is_local_position
from permfusion_ros.formats.text import quoted

_TOPIC = re.compile(r"(~?/)?[A-Za-z_]\w*(/[A-Za-z_]\w*)*", re.ASCII)
_TYPE = re.compile(r"([a-z]\w*)/(?:msg/)?([A-Z]\w*)", re.ASCII)


def read_datum(entry: Entry) -> Datum:
    """The origin that all satellite fixes share."""
    section = entry.section("latitude", "longitude", "altitude")
    altitude = section.get("altitude")
    return Datum(
        section.require("latitude", "degrees north").number(-90, 90),
        section.require("longitude", "degrees east").number(-180, 180),
        altitude.number(-1e5, 1e5) if altitude else 0.0,
    )


def read_input(entry: Entry, readings: int, datum: Datum | None) -> Input:
    """Where a sensor with this many readings gets them."""
    section = entry.section("topic", "type", "fields", "scale", "offset")
    topic = section.require("topic", "the topic of the readings, such as /odom")
    _match(topic, _TOPIC, "a topic; use letters, digits, _ and /, as in /wheels/odom")
    kind = section.require("type", "the message type, such as nav_msgs/msg/Odometry")
    message_type = _match(kind, _TYPE, "a message type; write it as nav_msgs/msg/Odometry").expand(
        r"\1/msg/\2"
    )
    fields = section.require("fields", "one path for each reading, such as [twist.twist.linear.x]")
    paths = []
    for field in fields.items():
        path = _match(field, FIELD_PATH, "a field; write it as pose.position.x or 'ranges[0]'")[0]
        if datum is None and is_local_position(message_type, path):
            mend = "add datum: {latitude: ..., longitude: ...} at the top level of the file"
            raise field.error(f"{path} is measured from a datum; {mend}")
        paths.append(path)
    if len(paths) != readings:
        raise fields.error(f"has {len(paths)} field(s); write {readings}, one for each reading")
    adjustments = {
        key: tuple(given.numbers(readings, "field").tolist())
        for key in ("scale", "offset")
        if (given := section.get(key))
    }
    return Input(topic.name(), message_type, tuple(paths), datum=datum, **adjustments)


def read_odometry(entry: Entry, states: tuple[str, ...], A: Array, frame: str) -> OdometryMapping:
    """Which states fill a nav_msgs/Odometry."""
    section = entry.section(
        "pose", "twist", "frame_id", "child_frame_id", "twist_frame", "unused_variance"
    )
    pose, twist = (_axes(section.get(key), states) for key in ("pose", "twist"))
    if all(state is None for state in pose + twist):
        raise entry.error("maps no state; add pose or twist, such as pose: {x: " + states[0] + "}")
    parent, child = section.get("frame_id"), section.get("child_frame_id")
    frames = read_frame(parent) if parent else frame, read_frame(child) if child else "base_link"
    if frames[0] == frames[1]:
        raise entry.error(f"frame_id and child_frame_id are both {frames[0]}; change one")
    if given := section.get("twist_frame"):
        in_parent = given.choice(("parent", "child"), "a frame of the twist") == 0
    else:
        # A linear plant can integrate a velocity into a position only in the position's frame.
        pairs = zip(pose[:3], twist[:3], strict=True)
        in_parent = any(i is not None and j is not None and A[i, j] != 0 for i, j in pairs)
    unused = section.get("unused_variance")
    return OdometryMapping(*frames, pose, twist, in_parent, unused.number(0) if unused else 1.0)


def read_frame(entry: Entry) -> str:
    """A frame's name, without the leading slash that tf2 refuses."""
    return entry.name().removeprefix("/")


def _axes(entry: Entry | None, states: tuple[str, ...]) -> tuple[int | None, ...]:
    given = entry.section(*AXES).entries if entry else {}
    return tuple(given[axis].choice(states, "a state") if axis in given else None for axis in AXES)


def _match(entry: Entry, pattern: re.Pattern[str], wanted: str) -> re.Match[str]:
    match = pattern.fullmatch(entry.name())
    if match is None:
        raise entry.error(f"{quoted(entry.name())} is not {wanted}")
    return match
