"""A path into a ROS message, whether rclpy or a bag reader made it."""

from __future__ import annotations

import importlib
import math
import numbers
import re
from collections.abc import Callable
from operator import attrgetter
from typing import Any

import numpy as np

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.rig.sensors import Input
from permfusion_ros.formats.text import suggest

ANGLES = ("roll", "pitch", "yaw", "pan")
POLAR = ("range", "bearing")  # of any point, from its frame's origin and x axis


def path_steps(path: str) -> list[str | int]:
    """The attributes' names and the arrays' indices."""
    return [int(step) if step.isdigit() else step for step in re.findall(r"\w+", path)]


def is_array(value: Any) -> bool:
    """Whether a field's value has elements."""
    return hasattr(value, "__len__") and not isinstance(value, str)


def blank_element(holder: Any, name: str) -> Any:
    """A new element for an array in one of rclpy's messages."""
    spelt = holder.get_fields_and_field_types()[name]
    if found := re.search(r"(\w+)/(\w+)", spelt):
        return getattr(importlib.import_module(f"{found[1]}.msg"), found[2])()
    return blank_value(spelt)


def blank_value(type_name: str) -> str | float:
    """Of a type that is no message."""
    return "" if "string" in type_name else 0.0 if re.search("float|double", type_name) else 0


def label_text(value: Any) -> str:
    """An id as the model file would name it: 7, 7.0 and "7" are one."""
    if isinstance(value, str):
        return value.strip()
    return str(int(value)) if float(value).is_integer() else str(value)


class Field:
    """What is at the end of a path, or an angle of the quaternion or the point there."""

    def __init__(self, source: Input, path: str, written: str = "") -> None:
        self.place = f"input {source.topic} ({source.type}): the field {written or path}"
        self._steps = path_steps(path)
        # A path of plain attributes needs checking only once, as a topic has one type.
        self._plain = None if "[" in path or path.endswith(ANGLES) else attrgetter(path)
        self._checked: Callable[[Any], Any] | None = None
        self._angle = 0.0

    def number(self, message: Any) -> float | None:
        """None where an array is too short."""
        if self._checked:
            return float(self._checked(message))
        value = self.find(message)
        if value is None:
            return None
        if not isinstance(value, (float, numbers.Real, np.bool_)):
            raise PermfusionError(f"{self.place} is not a number; {_mend('', value)}")
        self._checked = self._plain
        return float(value)

    def text(self, message: Any) -> str | None:
        """None where an array is too short, or the text is empty."""
        value = self.find(message)
        if value is None:
            return None
        if not isinstance(value, (str, numbers.Real)):
            raise PermfusionError(f"{self.place} is not text or a number; {_mend('', value)}")
        return label_text(value) or None

    def find(self, message: Any) -> Any:
        """None where an array is too short."""
        value = message
        for step in self._steps:
            if value is None:
                break
            if isinstance(step, int):
                if not is_array(value):
                    raise PermfusionError(f"{self.place}: [{step}] follows no array; remove it")
                if step >= len(value):
                    return None
                value = value[step]
            elif hasattr(value, step):
                value = getattr(value, step)
            elif step in ANGLES and _is_quaternion(value):
                value = self._unwrapped(_euler_angle(value, step))
            elif step in POLAR and hasattr(value, "x") and hasattr(value, "y"):
                self._plain = None
                value = _polar(value, step)
            else:
                raise PermfusionError(f"{self.place}: there is no {step}; {_mend(step, value)}")
        return value

    def _unwrapped(self, angle: float) -> float:
        """The same direction within half a turn of the last, as a linear filter needs."""
        if math.isfinite(angle):
            angle += math.tau * round((self._angle - angle) / math.tau)
            self._angle = angle
        return angle


def _polar(point: Any, name: str) -> float:
    if name == "range":
        return math.hypot(point.x, point.y, getattr(point, "z", 0.0))
    return math.atan2(point.y, point.x)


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
    if name == "pan":  # the whole circle about y, which is upright in a camera's optical frame
        return math.atan2(2 * (w * y - x * z), w * w + x * x - y * y - z * z)
    if name == "pitch":
        return math.asin(max(-1.0, min(1.0, 2 * (w * y - x * z) / squared_length)))
    return math.atan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)


def _mend(name: str, value: Any) -> str:
    """What could follow `value` in a path."""
    if hasattr(value, "get_fields_and_field_types"):
        names = list(value.get_fields_and_field_types())
    else:
        names = [key for key in getattr(value, "__dict__", ()) if key[0].islower()]
    if names:
        return suggest(name, [*names, *ANGLES] if _is_quaternion(value) else names)
    if is_array(value):
        return "choose an element of the array, as in [0], or each with [*]"
    return "end the path at a number"
