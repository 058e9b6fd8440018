"""A reading as its sensor's message: the inverse of `ReadingMapper`, for simulated sensors."""

from __future__ import annotations

import cmath
import itertools
import math
import numbers
from array import array
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.readings.reading import Reading
from permfusion_ros.core.rig.sensors import EACH, INDEX, Datum, Input
from permfusion_ros.formats.fields import ANGLES, POLAR, blank_element, path_steps
from permfusion_ros.formats.fixes import LocalFrame
from permfusion_ros.formats.point_cloud import CLOUD, FLOAT32
from permfusion_ros.formats.readings import is_local_position

NewElement = Callable[[Any, str], Any]  # for the array of that name in that message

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

    `labels` are its senders', in order: where ids are numbers, clutter gets another.
    """

    def __init__(
        self,
        source: Input,
        frame_id: str = "",
        labels: Collection[str] = (),
        new_element: NewElement = blank_element,
    ) -> None:
        self._new_element = new_element
        self._source, self._frame_id = source, frame_id
        self._places = {label: place for place, label in enumerate(labels)}
        self._frame = LocalFrame(source.datum or _ANY_DATUM)
        self._gives_datum = source.datum is None

    def fill(self, message: Any, *readings: Reading) -> None:
        """With one reading, or a set's. A field that the type lacks is a `PermfusionError`."""
        source = self._source
        self._stamp(message, readings[0])
        elements = self.elements(readings)
        if source.type == CLOUD and source.is_set:
            self._fill_cloud(message, elements)
            return
        for place, reading in elements.items():
            self._fill_element(message, reading, place)

    def elements(self, readings: Sequence[Reading]) -> dict[int, Reading]:
        """By their places in the array. With `id: index`, a beacon that was missed has NaNs."""
        found = [reading for reading in readings if not reading.is_empty_set]
        if not self.is_indexed:
            return dict(enumerate(found))
        placed = {self._places[str(reading.label)]: reading for reading in found}
        hole = readings[0]._replace(values=[math.nan] * len(self._source.fields))
        return {place: placed.get(place, hole) for place in range(max(placed, default=-1) + 1)}

    @property
    def is_indexed(self) -> bool:
        """Whether a reading's place in the array names its sender."""
        return self._source.is_set and self._source.id == INDEX

    def _stamp(self, message: Any, reading: Reading) -> None:
        if header := getattr(message, "header", None):
            stamp = sent_stamp(self._source, reading)
            header.stamp.sec, header.stamp.nanosec = divmod(stamp, 10**9)
            header.frame_id = self._frame_id

    def _fill_element(self, message: Any, reading: Reading, place: int) -> None:
        source, index = self._source, f"[{place}]"
        metres: dict[str, float] = {}
        turns: dict[str, dict[str, float]] = defaultdict(dict)
        sightings: dict[str, dict[str, float]] = defaultdict(dict)
        try:
            for path, value in field_values(source, reading).items():
                holder, _, last = path.replace(EACH, index).rpartition(".")
                if is_local_position(source.type, path):
                    metres[path] = value
                elif last in ANGLES and hasattr(self._find(message, holder), "w"):
                    turns[holder][last] = value
                elif last in POLAR and not hasattr(self._find(message, holder), last):
                    sightings[holder][last] = value
                else:
                    self._put(message, path.replace(EACH, index), value)
                if EACH in path:
                    self._stamp(self._find(message, path.partition(EACH)[0] + index), reading)
            for path, polar in sightings.items():
                point = cmath.rect(polar.get("range", 1.0), polar.get("bearing", 0.0))
                self._put(message, f"{path}.x", point.real)
                self._put(message, f"{path}.y", point.imag)
            for path, angles in turns.items():
                _turn(self._find(message, path), angles)
            if reading.label is not None and source.id and not self.is_indexed:
                path = source.id.replace(EACH, index)
                is_text = isinstance(self._find(message, path), str)
                self._put(message, path, reading.label if is_text else self._number(reading.label))
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise PermfusionError(
                f"input {source.topic} ({source.type}): the field {path} cannot be filled: {error}"
            ) from None
        if metres:
            self._place(message, metres)

    def _fill_cloud(self, cloud: Any, elements: Mapping[int, Reading]) -> None:
        source = self._source
        has_id = EACH in source.id
        paths = [*source.fields, *[source.id] * has_id]
        rows = [
            [
                *field_values(source, each).values(),
                *([self._number(str(each.label))] if has_id else []),
            ]
            for each in elements.values()
        ]
        cloud.fields = [self._new_element(cloud, "fields") for _ in paths]
        for number, (field, path) in enumerate(zip(cloud.fields, paths, strict=True)):
            field.name, field.offset = path.rpartition(".")[2], 4 * number
            field.datatype, field.count = FLOAT32, 1
        cloud.height, cloud.width, cloud.point_step = 1, len(rows), 4 * len(paths)
        cloud.row_step = cloud.width * cloud.point_step
        data = np.array(rows, "<f4").tobytes()
        is_numpy = isinstance(cloud.data, np.ndarray)
        cloud.data = np.frombuffer(data, np.uint8) if is_numpy else array("B", data)

    def _number(self, label: str) -> float:
        return float(label) if label.isdigit() or label in self._places else self._free_number

    @cached_property
    def _free_number(self) -> int:
        return next(each for each in itertools.count() if str(each) not in self._places)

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

    def _find(self, message: Any, path: str) -> Any:
        """What is at a path. An array that is too short is lengthened."""
        holder, value, name = None, message, ""
        for step in path_steps(path):
            if isinstance(step, str):
                holder, value, name = value, getattr(value, step), step
                continue
            missing = range(step + 1 - len(value))
            if missing and isinstance(value, np.ndarray):
                value = np.concatenate([value, np.zeros(len(missing), value.dtype)])
                setattr(holder, name, value)
            elif missing:
                value.extend([self._new_element(holder, name) for _ in missing])
            value = value[step]
        return value

    def _put(self, message: Any, path: str, value: float | str) -> None:
        present = self._find(message, path)
        if not isinstance(value, str):
            if not isinstance(present, numbers.Real):
                raise TypeError("it is not a number")
            is_whole = isinstance(present, numbers.Integral)
            value = (0 if math.isnan(value) else round(value)) if is_whole else float(value)
        before, _, last = path.rpartition("[" if path.endswith("]") else ".")
        if path.endswith("]"):
            self._find(message, before)[int(last[:-1])] = value
        else:
            setattr(self._find(message, before), last, value)


def _turn(quaternion: Any, angles: Mapping[str, float]) -> None:
    roll, pitch, yaw, pan = (angles.get(name, 0.0) for name in ANGLES)
    turn = Rotation.from_euler("xyz", [roll, pitch + pan, yaw])  # both are about y
    quaternion.x, quaternion.y, quaternion.z, quaternion.w = turn.as_quat().tolist()
