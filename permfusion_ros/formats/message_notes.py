"""What a message says of its own fields: whether they hold a reading, and how good it is.

These are conventions of ROS's standard messages. They go by the fields' names, so they also hold
for a pose, a twist or a fix inside a message of one's own.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from operator import attrgetter
from typing import Any, NamedTuple

from permfusion_ros.formats.fixes import DIRECTIONS, FIX, has_fix

_XYZ = {"x": 0, "y": 1, "z": 2, "roll": 0, "pitch": 1, "yaw": 2}
# A pose or a twist with a 6 by 6 covariance beside it; the second three rows are of turning.
_SIX = re.compile(
    r"((?:\w+\.)*)(?:(?:pose\.position|twist\.linear)\.([xyz])"
    r"|pose\.orientation\.(roll|pitch|yaw)|twist\.angular\.([xyz]))"
)
# A vector with a 3 by 3 covariance named after it, as in Imu and MagneticField.
_THREE = re.compile(
    r"((?:\w+\.)*)(?:(orientation)\.(roll|pitch|yaw)"
    r"|(angular_velocity|linear_acceleration|magnetic_field)\.([xyz]))"
)
_SCALARS = ("range", "temperature", "fluid_pressure", "illuminance", "relative_humidity")
_PLACE = re.compile(r"((?:\w+\.)*)(position|translation)\.[xyz]")
_TURNED_BY = {"position": "orientation", "translation": "rotation"}


class Check(NamedTuple):
    """A test of whether a message owns a field, and the attributes that it looks at."""

    passes: Callable[[Any], bool]
    paths: tuple[str, ...]


def checks(message_type: str, path: str) -> dict[str, Check]:
    """The tests for one field, by a key that is the same for fields which share a test."""
    if message_type == FIX:
        return {"fix": Check(has_fix, ("status.status",))}
    if message_type == "sensor_msgs/msg/Range" and path == "range":
        return {"range": Check(_is_within_range, ("min_range", "max_range"))}
    if message_type == "sensor_msgs/msg/Imu":
        name = f"{path.split('.')[0]}_covariance"
        return {name: Check(lambda imu: bool(getattr(imu, name, (0,))[0] != -1), (name,))}
    if found := _PLACE.fullmatch(path):
        place, turn = found[1] + found[2], found[1] + _TURNED_BY[found[2]]
        paths = (*(f"{place}.{axis}" for axis in "xyz"), *(f"{turn}.{part}" for part in "xyzw"))
        return {place: Check(_PoseCheck(paths), paths)}
    return {}


def variance_place(message_type: str, path: str) -> tuple[str, int | None] | None:
    """Where a field's variance would be: an attribute and, if that is an array, the index."""
    if message_type == FIX and path in (*DIRECTIONS, "altitude"):
        return "position_covariance", 4 * DIRECTIONS.index("up" if path == "altitude" else path)
    if found := _SIX.fullmatch(path):
        row = _XYZ[found[2]] if found[2] else 3 + _XYZ[found[3] or found[4]]
        return f"{found[1]}covariance", 7 * row
    if found := _THREE.fullmatch(path):
        return f"{found[1]}{found[2] or found[4]}_covariance", 4 * _XYZ[found[3] or found[5]]
    return ("variance", None) if path in _SCALARS else None


class _PoseCheck:
    """An all-zero quaternion is how motion capture says that it has lost the body.

    Some drivers never set the quaternion. Theirs counts only where the position is unset too.
    """

    def __init__(self, paths: tuple[str, ...]) -> None:
        self._position, self._quaternion = attrgetter(*paths[:3]), attrgetter(*paths[3:])
        self._was_set = False

    def __call__(self, message: Any) -> bool:
        try:
            if any(self._quaternion(message)):
                self._was_set = True
                return True
            return not self._was_set and any(self._position(message))
        except AttributeError:  # a position that is no part of a pose
            return True


def _is_within_range(message: Any) -> bool:
    limited = message.max_range > message.min_range
    return bool(not limited or message.min_range <= message.range <= message.max_range)
