"""A reading as its sensor's message: the inverse of `ReadingMapper`, for simulated sensors."""

from __future__ import annotations

import itertools
import math
import numbers
import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.readings.reading import Reading
from permfusion_ros.core.rig.sensors import Datum, Input
from permfusion_ros.formats.fixes import LocalFrame
from permfusion_ros.formats.readings import is_local_position

_ANGLES = ("roll", "pitch", "yaw")
_ANY_DATUM = Datum(45.0, 10.0)  # for a model that takes its own from the first fix
_METRES_PER_DEGREE = 111_200.0  # roughly, which the corrections make up for
_CORRECTIONS = 5  # each leaves under a hundredth of a fix's error


def field_values(source: Input, reading: Reading) -> dict[str, float]:
    """What each of the input's fields held, before its scale and offset."""
    if not all(source.scale):
        raise PermfusionError(f"input {source.topic}: no field gives a reading at a scale of 0")
    values = (np.asarray(reading.values) - source.offset) / source.scale
    return dict(zip(source.fields, values.tolist(), strict=True))


def sent_stamp(source: Input, reading: Reading) -> int:
    """The stamp that the sensor gave a reading, which is late by the input's delay."""
    return reading.stamp + round(source.delay * 1e9)


class MessageFiller:
    """Fills messages of rclpy's or of a bag writer's. It sets only what its input reads.

    `labels` are those of the input's senders: where ids are numbers, a stranger gets another.
    """

    def __init__(self, source: Input, frame_id: str = "", labels: Collection[str] = ()) -> None:
        self._source, self._frame_id = source, frame_id
        self._labels = labels
        self._frame = LocalFrame(source.datum or _ANY_DATUM)
        self._gives_datum = source.datum is None

    def fill(self, message: Any, reading: Reading) -> None:
        """A field that this type of message lacks is a `PermfusionError`."""
        source = self._source
        if header := getattr(message, "header", None):
            header.stamp.sec, header.stamp.nanosec = divmod(sent_stamp(source, reading), 10**9)
            header.frame_id = self._frame_id
        metres: dict[str, float] = {}
        turns: dict[str, dict[str, float]] = defaultdict(dict)
        try:
            for path, value in field_values(source, reading).items():
                holder, _, last = path.rpartition(".")
                if is_local_position(source.type, path):
                    metres[path] = value
                elif last in _ANGLES and hasattr(_find(message, _steps(holder)), "w"):
                    turns[holder][last] = value
                else:
                    _put(message, path, value)
            for path, angles in turns.items():
                _turn(_find(message, _steps(path)), angles)
            if reading.label is not None and (path := source.id):
                is_text = isinstance(_holder(message, path)[2], str)
                _put(message, path, reading.label if is_text else self._number(reading.label))
        except (AttributeError, IndexError, TypeError, ValueError) as error:
            raise PermfusionError(
                f"input {source.topic} ({source.type}): the field {path} cannot be filled: {error}"
            ) from None
        if metres:
            self._place(message, metres)

    def _number(self, label: str) -> float:
        if label.isdigit() or label in self._labels:
            return float(label)
        return next(each for each in itertools.count() if str(each) not in self._labels)

    def _place(self, fix: Any, metres: Mapping[str, float]) -> None:
        """Start at the datum, and correct the fix by what its reader would make of it."""
        assert self._frame.datum is not None
        fix.status.status = 0
        fix.latitude, fix.longitude, fix.altitude = self._frame.datum
        for _ in range(0 if self._gives_datum else _CORRECTIONS):
            short = {way: far - (self._frame.metres(fix, way) or 0) for way, far in metres.items()}
            parallel = _METRES_PER_DEGREE * math.cos(math.radians(fix.latitude))
            fix.latitude += short.get("north", 0.0) / _METRES_PER_DEGREE
            fix.longitude += short.get("east", 0.0) / parallel
            fix.altitude += short.get("up", 0.0)
        self._gives_datum = False


def _steps(path: str) -> list[str | int]:
    return [int(step) if step.isdigit() else step for step in re.findall(r"\w+", path)]


def _find(value: Any, steps: list[str | int]) -> Any:
    for step in steps:
        value = value[step] if isinstance(step, int) else getattr(value, step)
    return value


def _holder(message: Any, path: str) -> tuple[Any, str | int, Any]:
    """What holds the path's end, the last step, and what is there. A short array is lengthened."""
    *steps, last = _steps(path)
    holder = _find(message, steps)
    if isinstance(last, int) and (missing := last + 1 - len(holder)) > 0:
        if isinstance(holder, np.ndarray):
            holder = np.concatenate([holder, np.zeros(missing, holder.dtype)])
            setattr(_find(message, steps[:-1]), str(steps[-1]), holder)
        else:
            holder.extend([0] * missing)
    return holder, last, _find(holder, [last])


def _put(message: Any, path: str, value: float | str) -> None:
    holder, last, present = _holder(message, path)
    if not isinstance(value, str):
        if not isinstance(present, numbers.Real):
            raise TypeError("it is not a number")
        value = round(value) if isinstance(present, numbers.Integral) else float(value)
    if isinstance(last, int):
        holder[last] = value
    else:
        setattr(holder, last, value)


def _turn(quaternion: Any, angles: Mapping[str, float]) -> None:
    turn = Rotation.from_euler("xyz", [angles.get(name, 0.0) for name in _ANGLES])
    quaternion.x, quaternion.y, quaternion.z, quaternion.w = turn.as_quat().tolist()
