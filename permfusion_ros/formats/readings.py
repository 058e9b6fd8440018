"""A sensor's reading from any ROS message, whether rclpy or a bag reader made it."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.model import Datum, Input
from permfusion_ros.formats.text import suggest

FIELD_PATH = re.compile(r"[A-Za-z]\w*(\[\d+\])?(\.[A-Za-z]\w*(\[\d+\])?)*", re.ASCII)

_ANGLES = ("roll", "pitch", "yaw")
_DIRECTIONS = ("east", "north", "up")
_EQUATORIAL_RADIUS = 6378137.0  # WGS 84
_FLATTENING = 1 / 298.257223563
_ECCENTRICITY_SQUARED = _FLATTENING * (2 - _FLATTENING)


def is_local_position(message_type: str, path: str) -> bool:
    """Whether a field is a satellite fix's distance from the datum."""
    return message_type == "sensor_msgs/msg/NavSatFix" and path in _DIRECTIONS


class ReadingMapper:
    """Reads one `input`. It remembers angles, so give it one topic's messages, in order."""

    def __init__(self, source: Input) -> None:
        self._scale = np.array(source.scale)
        self._offset = np.array(source.offset)
        self._fields: list[Callable[[Any], float | None]] = [
            _LocalPosition(source.datum, path)
            if source.datum and is_local_position(source.type, path)
            else _Field(source, path)
            for path in source.fields
        ]

    def read(self, message: Any) -> Array | None:
        """The reading, or None where the message says that it has none, or it is not finite.

        A field that this type of message lacks is a `PermfusionError`.
        """
        values = [field(message) for field in self._fields]
        if not all(value is not None and math.isfinite(value) for value in values):
            return None
        return np.array(values) * self._scale + self._offset

    @staticmethod
    def stamp(message: Any) -> int | None:
        """The header's stamp in nanoseconds; None where there is no header, or it is left at 0."""
        try:
            stamp = message.header.stamp
            return int(stamp.sec) * 1_000_000_000 + int(stamp.nanosec) or None
        except AttributeError:
            return None


class _Field:
    """A number at the end of a path, or an Euler angle of the quaternion there."""

    def __init__(self, source: Input, path: str) -> None:
        self._place = f"input {source.topic} ({source.type}): the field {path}"
        self._steps: list[str | int] = [
            int(step) if step.isdigit() else step for step in re.findall(r"\w+", path)
        ]
        self._is_valid = _VALIDITY.get(source.type)
        self._angle = 0.0

    def __call__(self, message: Any) -> float | None:
        value = message
        for step in self._steps:
            if isinstance(step, int):
                if isinstance(value, str) or not hasattr(value, "__len__"):
                    raise PermfusionError(f"{self._place}: [{step}] follows no array; remove it")
                if step >= len(value):
                    return None
                value = value[step]
            elif hasattr(value, step):
                value = getattr(value, step)
            elif step in _ANGLES and _is_quaternion(value):
                value = self._unwrapped(_euler_angle(value, step))
            else:
                raise PermfusionError(f"{self._place}: there is no {step}; {_mend(step, value)}")
        if not isinstance(value, (float, numbers.Real, np.bool_)):
            raise PermfusionError(f"{self._place} is not a number; {_mend('', value)}")
        if self._is_valid and not self._is_valid(message, self._steps[0]):
            return None
        return float(value)

    def _unwrapped(self, angle: float) -> float:
        """The same direction within half a turn of the last, as a linear filter needs."""
        if math.isfinite(angle):
            angle += math.tau * round((self._angle - angle) / math.tau)
            self._angle = angle
        return angle


class _LocalPosition:
    """A fix's metres along one axis of the plane that touches the Earth at the datum."""

    def __init__(self, datum: Datum, direction: str) -> None:
        self._datum = datum
        self._origin = _earth_centred(*datum)
        self._needs_altitude = direction == "up"
        latitude, longitude = math.radians(datum.latitude), math.radians(datum.longitude)
        outward = np.array([math.cos(longitude), math.sin(longitude), 0.0])
        pole = np.array([0.0, 0.0, 1.0])
        self._axis = {
            "east": np.cross(pole, outward),
            "north": math.cos(latitude) * pole - math.sin(latitude) * outward,
            "up": math.sin(latitude) * pole + math.cos(latitude) * outward,
        }[direction]

    def __call__(self, fix: Any) -> float | None:
        if not (_has_fix(fix) and abs(fix.latitude) <= 90 and abs(fix.longitude) <= 360):
            return None
        altitude = fix.altitude
        if not math.isfinite(altitude):
            if self._needs_altitude:
                return None
            altitude = self._datum.altitude
        position = _earth_centred(fix.latitude, fix.longitude, altitude)
        return float(self._axis @ (position - self._origin))


def _earth_centred(latitude: float, longitude: float, altitude: float) -> Array:
    sine, cosine = math.sin(math.radians(latitude)), math.cos(math.radians(latitude))
    normal = _EQUATORIAL_RADIUS / math.sqrt(1 - _ECCENTRICITY_SQUARED * sine**2)
    from_axis = (normal + altitude) * cosine
    return np.array(
        [
            from_axis * math.cos(math.radians(longitude)),
            from_axis * math.sin(math.radians(longitude)),
            (normal * (1 - _ECCENTRICITY_SQUARED) + altitude) * sine,
        ]
    )


def _is_quaternion(value: Any) -> bool:
    return all(hasattr(value, part) for part in "xyzw")


def _euler_angle(quaternion: Any, name: str) -> float:
    """About the fixed x, y and z axes, as in REP 103. NaN for a quaternion that was never set."""
    x, y, z, w = (float(getattr(quaternion, part)) for part in "xyzw")
    squared_length = x * x + y * y + z * z + w * w
    if not 1e-12 < squared_length < math.inf:
        return math.nan
    if name == "roll":
        return math.atan2(2 * (w * x + y * z), w * w - x * x - y * y + z * z)
    if name == "pitch":
        return math.asin(max(-1.0, min(1.0, 2 * (w * y - x * z) / squared_length)))
    return math.atan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)


def _mend(name: str, value: Any) -> str:
    """What could follow `value` in a path."""
    if hasattr(value, "get_fields_and_field_types"):
        names = list(value.get_fields_and_field_types())
    else:
        names = [key for key in getattr(value, "__dataclass_fields__", ()) if key[0].islower()]
    if names:
        return suggest(name, [*names, *_ANGLES] if _is_quaternion(value) else names)
    if hasattr(value, "__len__") and not isinstance(value, str):
        return "choose an element of the array, as in [0]"
    return "end the path at a number"


def _has_fix(fix: Any, _field: str | int = "") -> bool:
    return bool(fix.status.status >= 0)


def _is_within_range(message: Any, field: str | int) -> bool:
    limited = field == "range" and message.max_range > message.min_range
    return bool(not limited or message.min_range <= message.range <= message.max_range)


def _is_estimated(imu: Any, field: str | int) -> bool:
    return bool(getattr(imu, f"{field}_covariance", (0,))[0] != -1)


# How messages say, by their own definitions, that a field holds no reading.
_VALIDITY: dict[str, Callable[[Any, str | int], bool]] = {
    "sensor_msgs/msg/NavSatFix": _has_fix,
    "sensor_msgs/msg/Range": _is_within_range,
    "sensor_msgs/msg/Imu": _is_estimated,
}
