"""What the names of topics and frames say, by ROS's conventions."""

from __future__ import annotations

import re
from collections.abc import Iterable

from permfusion_ros.core.rig.sensors import NOBODY

_COMMANDS = re.compile(
    "cmd|cmdvel|command(s|ed)?|set|setpoint|goal|target|desired|ref(erence)?|teleop|joy|key"
    "|initialpose|clicked|waypoint|lookahead|carrot|plan(ned)?"
)
_TRUTHS = re.compile("(ground)?truth|gt")
_FILTERED = re.compile("filtered|fused|fusion|[eu]kf|combined")
_RADIOS = re.compile("uwb|anchors?|beacons?|tag|radio|dwm|decawave")
_LANDMARKS = re.compile(
    "(april)?tags?|aruco|fiducials?|landmarks?|markers?|poles?|cones?|reflectors?|beacons?"
    "|detect(ions?|ed|or)|features?"
)
_SATELLITES = re.compile("gps|gnss|fix|rtk|navsat")
_Z_DOWN = re.compile("ned|frd")  # REP 103
_EARTH_CENTRED = re.compile("earth|ecef")
_FIXED_FRAMES = re.compile("map|world|earth")  # REP 105
_DRIFTING_FRAMES = re.compile("odom.*")
_WORLD_FRAMES = re.compile("map|world|earth|odom|utm|enu|ned|ecef")
_BASE_FRAMES = frozenset(("base", "baselink", "chassis", "footprint"))
_FILLERS = frozenset(("data", "raw", "sensor", "sensors"))  # say nothing in a sensor's name
_LONGEST_NAME = 60


def words(name: str) -> list[str]:
    """The runs of letters in a name, in lower case."""
    return [word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]


def _has(word: re.Pattern[str], name: str) -> bool:
    return any(map(word.fullmatch, words(name)))


def is_command(topic: str) -> bool:
    """Whether it says where the robot should go, and not where it went."""
    return _has(_COMMANDS, topic)


def is_truth(topic: str) -> bool:
    return _has(_TRUTHS, topic)


def is_filtered(topic: str) -> bool:
    """Whether it is the output of another filter."""
    return _has(_FILTERED, topic)


def is_radio(name: str) -> bool:
    """Whether a range is one between radios, and not to an obstacle."""
    return _has(_RADIOS, name)


def is_of_landmarks(name: str) -> bool:
    """Whether a topic or a frame is of things to navigate by."""
    return _has(_LANDMARKS, name)


def is_satellite(topic: str) -> bool:
    return _has(_SATELLITES, topic)


def is_z_down(frame: str) -> bool:
    """Whether its axes are north, east and down, or forward, right and down."""
    return _has(_Z_DOWN, frame)


def z_up_frame(frame: str) -> str:
    """The frame with REP 103's usual axes, of which `map_ned` is the twin."""
    return re.sub(r"(?i)(^|[_/])ned$", "", frame) or "map"


def is_earth_centred(frame: str) -> bool:
    return _has(_EARTH_CENTRED, frame)


def is_fixed_frame(frame: str) -> bool:
    """Whether poses in it do not drift."""
    return _has(_FIXED_FRAMES, frame)


def is_drifting_frame(frame: str) -> bool:
    return _has(_DRIFTING_FRAMES, frame)


def is_world_frame(frame: str) -> bool:
    """Whether it stays behind when the robot turns."""
    return _has(_WORLD_FRAMES, frame)


def is_base_frame(frame: str) -> bool:
    """Whether it is a robot's own, such as `base_link` or `robot1/base_footprint`."""
    last = [word for word in words(frame.rpartition("/")[2]) if word != "link"][-1:]
    return not _BASE_FRAMES.isdisjoint(last)


def share_a_number(first: str, second: str) -> bool:
    """Whether two names count alike, as `/turtle01/odom` and `/mocap/turtlebot1/pose` do."""
    ours, theirs = ({int(n) for n in re.findall("[0-9]{1,9}", name)} for name in (first, second))
    return not ours.isdisjoint(theirs)


def twin_namespaces(first: str, second: str) -> tuple[str, str] | None:
    """The namespaces of two topics that differ in nothing else, as `/a/odom` and `/b/odom` do."""
    ours, theirs = first.split("/"), second.split("/")
    places = [n for n, (a, b) in enumerate(zip(ours, theirs, strict=False)) if a != b]
    if len(ours) != len(theirs) or len(places) != 1 or places[0] == len(ours) - 1:
        return None
    return "/".join(ours[: places[0] + 1]) + "/", "/".join(theirs[: places[0] + 1]) + "/"


def sensor_names(topics: Iterable[str]) -> list[str]:
    """A different plain name for each topic."""
    names: list[str] = []
    for topic in topics:
        parts = re.findall("[A-Za-z0-9]+", topic)
        stem = "_".join(part for part in parts if part not in _FILLERS)[:_LONGEST_NAME].lower()
        name = stem = stem if stem[:1].isalpha() else f"sensor_{stem}".rstrip("_")
        number = 1
        while name in (*names, NOBODY):
            number += 1
            name = f"{stem}_{number}"
        names.append(name)
    return names
