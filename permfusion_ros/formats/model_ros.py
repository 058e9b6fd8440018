"""The parts of a model file that tie a rig to ROS: `input`, `datum` and `odometry`."""

from __future__ import annotations

import re
from collections.abc import Sequence

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.model import AXES, OdometryMapping
from permfusion_ros.core.rig.sensors import EACH, Datum, Input, Sensor
from permfusion_ros.formats.entries import Entry
from permfusion_ros.formats.readings import FIELD_PATH, is_local_position
from permfusion_ros.formats.text import quoted

ODOMETRY_KEYS = "pose", "twist", "frame_id", "child_frame_id", "twist_frame", "unused_variance"

# Wider than ROS 2 allows, as ROS 1 bags have more.
_TOPIC = re.compile(r"(~?/)?\w[\w.-]*(/\w[\w.-]*)*")
_FIRST_FIX = "first_fix"
_LONGEST_DELAY = 10.0  # seconds
_TYPE = re.compile(r"([a-z]\w*)/(?:msg/)?([A-Z]\w*)", re.ASCII)


def read_datum(entry: Entry, of_readings: bool) -> Datum | None:
    """The origin that all satellite fixes share; None if the first fix is to give it."""
    if isinstance(entry.node.value, str):
        entry.choice([_FIRST_FIX], "a datum, which is {latitude: ..., longitude: ...} or first_fix")
        if not of_readings:
            raise entry.error(
                "each sensor node would take its own first fix; give latitude and longitude, or "
                "set `packets: readings`"
            )
        return None
    section = entry.section("latitude", "longitude", "altitude")
    altitude = section.get("altitude")
    return Datum(
        section.require("latitude", "degrees north").number(-90, 90),
        section.require("longitude", "degrees east").number(-180, 180),
        altitude.number(-1e5, 1e5) if altitude else 0.0,
    )


def read_input(entry: Entry, readings: int, datum: Datum | None, has_datum: bool) -> Input:
    """Where a sensor with this many readings gets them. With no type, any file and columns."""
    section = entry.section(
        "topic", "type", "fields", "scale", "offset", "delay", "id", "covariance", "valid"
    )
    topic = section.require("topic", "the topic of the readings, such as /odom")
    if ".." in topic.name().split("/"):
        raise topic.error("leads out of the recording's folder; remove the ..")
    message_type = ""
    if kind := section.get("type"):
        _match(topic, _TOPIC, "a topic; use letters, digits, _ and /, as in /wheels/odom")
        wanted = "a message type; write it as nav_msgs/msg/Odometry"
        message_type = _match(kind, _TYPE, wanted).expand(r"\1/msg/\2")

    def read_path(field: Entry) -> str:
        wanted = "a field; write it as pose.position.x, 'ranges[0]' or 'poses[*].position.x'"
        return _match(field, FIELD_PATH, wanted)[0] if message_type else field.name()

    fields = section.require("fields", "one path for each reading, such as [twist.twist.linear.x]")
    paths = []
    for field in fields.items():
        path = read_path(field)
        if not has_datum and is_local_position(message_type, path):
            mend = "add datum: {latitude: ..., longitude: ...} at the top level of the file"
            raise field.error(f"{path} is measured from a datum; {mend}")
        paths.append(path)
    if len(paths) != readings:
        raise fields.error(f"has {len(paths)} field(s); write {readings}, one for each reading")
    scale, offset = (
        tuple(given.numbers(readings, "field").tolist() if (given := section.get(key)) else plain)
        for key, plain in (("scale", [1.0]), ("offset", [0.0]))
    )
    label, delay, own = (section.get(key) for key in ("id", "delay", "covariance"))
    source = Input(
        topic.name(),
        message_type,
        tuple(paths),
        scale,
        offset,
        datum,
        read_path(label) if label else "",
        delay.number(-_LONGEST_DELAY, _LONGEST_DELAY) if delay else 0.0,
        own.flag() if own else False,
        _valid(given, readings) if (given := section.get("valid")) else (),
        not own.flag() if own else False,
    )
    _check_set(source, fields, label)
    return source


def _valid(entry: Entry, readings: int) -> tuple[tuple[float, float], ...]:
    """One pair for all the fields, or one for each."""
    nested = any(isinstance(item.node.value, list) for item in entry.items())
    pairs = []
    for item in entry.items() if nested else [entry] * readings:
        if len(item.items()) != 2:
            raise item.error("write the least and the most that a real reading has, as [0.1, 50]")
        least, most = (bound.bound() for bound in item.items())
        if not least < most:
            raise item.error(f"{least:g} is not below {most:g}; write the least first")
        pairs.append((least, most))
    if len(pairs) not in (1, readings):
        raise entry.error(f"has {len(pairs)} pairs; write one, or one for each of the fields")
    return tuple(pairs * (readings // len(pairs)))


def _check_set(source: Input, fields: Entry, label: Entry | None) -> None:
    if any(path.count(EACH) > 1 for path in (*source.fields, source.id)):
        raise fields.error(f"a path has {EACH} twice; choose an element of the inner array, as [0]")
    if label and EACH in source.id and not source.is_set:
        raise label.error(f"has {EACH}, but no field has; add it to the fields")


def default_frame(sensors: Sequence[Sensor]) -> str:
    """REP 105 keeps `odom` for a pose that never jumps, as one from fixes or beacons does."""
    fixes = (
        is_local_position(sensor.input.type, path)
        for sensor in sensors
        if sensor.input
        for path in sensor.input.fields
    )
    return "map" if any(fixes) or any(sensor.beacons for sensor in sensors) else "odom"


def body_odometry(frame: str, states: tuple[str, ...]) -> OdometryMapping:
    """What planar and inertial motion publish unless the file says otherwise."""
    numbers = {state: number for number, state in enumerate(states)}
    pose, twist = (tuple(numbers.get(prefix + axis) for axis in AXES) for prefix in ("", "v"))
    return OdometryMapping(frame, "base_link", pose, twist, False, 1.0, None not in pose)


def read_odometry(
    entry: Entry, states: tuple[str, ...], A: Array, frame: str, usual: OdometryMapping | None
) -> OdometryMapping:
    """Which states fill a nav_msgs/Odometry."""
    section = entry.section(*ODOMETRY_KEYS)
    pose, twist = (_axes(section.get(key), states) for key in ("pose", "twist"))
    if all(state is None for state in pose + twist):
        if usual is None:
            example = "pose: {x: " + states[0] + "}"
            raise entry.error(f"maps no state; add pose or twist, such as {example}")
        pose, twist = usual.pose, usual.twist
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
    variance = unused.number(0) if unused else 1.0
    fixed = usual is not None and usual.about_fixed_axes and pose[3:] == usual.pose[3:]
    return OdometryMapping(*frames, pose, twist, in_parent, variance, fixed)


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
