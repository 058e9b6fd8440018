"""A sensor's reading from any ROS message, whether rclpy or a bag reader made it."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Callable, Sequence
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.sensors import Input
from permfusion_ros.formats.fixes import DIRECTIONS, FIX, LocalFrame
from permfusion_ros.formats.message_notes import checks, variance_place
from permfusion_ros.formats.text import suggest

FIELD_PATH = re.compile(r"[A-Za-z]\w*(\[(\d+|\*)\])?(\.[A-Za-z]\w*(\[(\d+|\*)\])?)*", re.ASCII)

_ANGLES = ("roll", "pitch", "yaw")


def is_local_position(message_type: str, path: str) -> bool:
    """Whether a field is a satellite fix's distance from the datum."""
    return message_type == FIX and path in DIRECTIONS


def label_text(value: Any) -> str:
    """An id as the model file would name it: 7, 7.0 and "7" are one."""
    if isinstance(value, str):
        return value.strip()
    return str(int(value)) if float(value).is_integer() else str(value)


class ReadingMapper:
    """Reads one `input`. It remembers angles, so give it one topic's messages, in order.

    A field that this type of message lacks is a `PermfusionError`. Mappers that are given one
    `frame` share its datum.
    """

    def __init__(self, source: Input, frame: LocalFrame | None = None) -> None:
        self._source = source
        count, frame = len(source.fields), frame or LocalFrame(source.datum)
        self._scale: list[float] = np.broadcast_to(source.scale, count).tolist()
        self._offset: list[float] = np.broadcast_to(source.offset, count).tolist()
        self._fields: list[Callable[[Any], float | None]] = [
            partial(frame.metres, direction=path)
            if is_local_position(source.type, path)
            else _Field(source, path).number
            for path in source.fields
        ]
        self._label = _Field(source, source.id) if source.id else None
        by_key = {key: c for path in source.fields for key, c in checks(source.type, path).items()}
        self._checks = list(by_key.values())
        self._places = [variance_place(source.type, path) for path in source.fields]
        self._variances = [place and (attrgetter(place[0]), place[1]) for place in self._places]

    @property
    def paths(self) -> set[str]:
        """All that is ever looked up in a message. Not every type has all of them."""
        source = self._source
        paths = {"header.stamp.sec", "header.stamp.nanosec"}
        for path in filter(None, (*source.fields, source.id)):
            holder, _, last = path.rpartition(".")
            if is_local_position(source.type, path):
                paths |= {"latitude", "longitude", "altitude"}
            else:
                paths.add(path)
            if holder and last in _ANGLES:
                paths |= {f"{holder}.{part}" for part in "xyzw"}
        paths.update(path for check in self._checks for path in check.paths)
        paths.update(place[0] for place in self._places if place)
        return paths | {"position_covariance_type"} if source.type == FIX else paths

    def values(self, message: Any) -> list[float] | None:
        """The reading, or None where the message says that it has none, or it is not finite."""
        values = self.scaled([field(message) for field in self._fields])
        for check in self._checks:
            if not check.passes(message):
                return None
        return values

    def read(self, message: Any) -> Array | None:
        """`values`, as an array."""
        values = self.values(message)
        return None if values is None else np.array(values)

    def scaled(self, fields: Sequence[float | None]) -> list[float] | None:
        """The reading that these values of the fields make; None unless all are finite."""
        values = []
        for value, scale, offset in zip(fields, self._scale, self._offset, strict=True):
            if value is None or not math.isfinite(value):
                return None
            values.append(value * scale + offset)
        return values

    def label(self, message: Any) -> str | None:
        """What the input's `id` field says, if it has one."""
        return self._label.text(message) if self._label else None

    def variances(self, message: Any) -> list[float] | None:
        """What the message states for each value, with 0 where it states nothing; or None."""
        if not any(self._variances):
            return None
        if self._source.type == FIX and not message.position_covariance_type:
            return None
        stated = [0.0] * len(self._variances)
        for field, place in enumerate(self._variances):
            if place:
                try:
                    found = place[0](message)
                    variance = float(found if place[1] is None else found[place[1]])
                except (AttributeError, IndexError, TypeError):  # this type has no such thing
                    self._variances[field] = None
                    continue
                if variance > 0:
                    stated[field] = variance * self._scale[field] ** 2
        return stated if any(stated) else None

    @staticmethod
    def stamp(message: Any) -> int | None:
        """The header's stamp in nanoseconds; None where there is no header, or it is left at 0."""
        try:
            stamp = message.header.stamp
            return int(stamp.sec) * 1_000_000_000 + int(stamp.nanosec) or None
        except AttributeError:
            return None


class _Field:
    """What is at the end of a path, or an Euler angle of the quaternion there."""

    def __init__(self, source: Input, path: str) -> None:
        self._place = f"input {source.topic} ({source.type}): the field {path}"
        self._steps: list[str | int] = [
            int(step) if step.isdigit() else step for step in re.findall(r"\w+", path)
        ]
        # A path of plain attributes needs checking only once, as a topic has one type.
        self._plain = None if "[" in path or self._steps[-1] in _ANGLES else attrgetter(path)
        self._checked: Callable[[Any], Any] | None = None
        self._angle = 0.0

    def number(self, message: Any) -> float | None:
        """None where an array is too short."""
        if self._checked:
            return float(self._checked(message))
        value = self._find(message)
        if value is None:
            return None
        if not isinstance(value, (float, numbers.Real, np.bool_)):
            raise PermfusionError(f"{self._place} is not a number; {_mend('', value)}")
        self._checked = self._plain
        return float(value)

    def text(self, message: Any) -> str | None:
        """None where an array is too short, or the text is empty."""
        value = self._find(message)
        if value is None:
            return None
        if not isinstance(value, (str, numbers.Real)):
            raise PermfusionError(f"{self._place} is not text or a number; {_mend('', value)}")
        return label_text(value) or None

    def _find(self, message: Any) -> Any:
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
        return value

    def _unwrapped(self, angle: float) -> float:
        """The same direction within half a turn of the last, as a linear filter needs."""
        if math.isfinite(angle):
            angle += math.tau * round((self._angle - angle) / math.tau)
            self._angle = angle
        return angle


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
