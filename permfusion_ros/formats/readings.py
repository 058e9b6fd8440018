"""A sensor's reading from any ROS message, whether rclpy or a bag reader made it."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.readings.reading import Missing
from permfusion_ros.core.rig.sensors import Input
from permfusion_ros.formats.fields import ANGLES, Field
from permfusion_ros.formats.fixes import DIRECTIONS, FIX, HELD_ALTITUDE_STD, LocalFrame
from permfusion_ros.formats.message_notes import checks, variance_place

FIELD_PATH = re.compile(r"[A-Za-z]\w*(\[(\d+|\*)\])?(\.[A-Za-z]\w*(\[(\d+|\*)\])?)*", re.ASCII)


def is_local_position(message_type: str, path: str) -> bool:
    """Whether a field is a satellite fix's distance from the datum."""
    return message_type == FIX and path in DIRECTIONS


def header_stamp(header: Any) -> int | None:
    """In nanoseconds; None for what is no header, or for a stamp that is left at 0."""
    try:
        stamp = header.stamp
        return int(stamp.sec) * 1_000_000_000 + int(stamp.nanosec) or None
    except AttributeError:
        return None


class ReadingMapper:
    """Reads one `input`. It remembers angles, so give it one topic's messages, in order.

    A field that this type of message lacks is a `PermfusionError`. Mappers that are given one
    `frame` share its datum. `written` gives the paths as the user wrote them, where they differ.
    """

    def __init__(
        self,
        source: Input,
        frame: LocalFrame | None = None,
        written: Mapping[str, str] | None = None,
    ) -> None:
        self._source, written = source, written or {}
        count, frame = len(source.fields), frame or LocalFrame(source.datum)
        self._scale: list[float] = np.broadcast_to(source.scale, count).tolist()
        self._offset: list[float] = np.broadcast_to(source.offset, count).tolist()
        self._fields: list[Callable[[Any], float | None]] = [
            partial(frame.metres, direction=path)
            if is_local_position(source.type, path)
            else Field(source, path, written.get(path, "")).number
            for path in source.fields
        ]
        self._label = Field(source, source.id, written.get(source.id, "")) if source.id else None
        by_key = {key: c for path in source.fields for key, c in checks(source.type, path).items()}
        has_up = source.type == FIX and "up" in source.fields
        self._up = source.fields.index("up") if has_up else None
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
            if holder and last in ANGLES:
                paths |= {f"{holder}.{part}" for part in "xyzw"}
        paths.update(path for check in self._checks for path in check.paths)
        paths.update(place[0] for place in self._places if place)
        return paths | {"position_covariance_type"} if source.type == FIX else paths

    def take(self, message: Any) -> list[float]:
        """The reading, which is `Missing` where the message has none."""
        fields = [field(message) for field in self._fields]
        for check in self._checks:
            if not check.passes(message):
                return Missing(len(fields), "invalid")
        if self._source.type == FIX and None in fields:
            return Missing(len(fields), "invalid")
        return self.scaled(fields)

    def values(self, message: Any) -> list[float] | None:
        """`take`, with None for a reading that is missing."""
        values = self.take(message)
        return None if isinstance(values, Missing) else values

    def read(self, message: Any) -> Array | None:
        """`values`, as an array."""
        values = self.values(message)
        return None if values is None else np.array(values)

    def scaled(self, fields: Sequence[float | None]) -> list[float]:
        """The reading that these values of the fields make; `Missing` unless all are valid."""
        values = []
        for value, scale, offset in zip(fields, self._scale, self._offset, strict=True):
            if value is None or not math.isfinite(value):
                return Missing(len(fields), "not_finite")
            values.append(value * scale + offset)
        for place, (least, most) in enumerate(self._source.valid):
            if not least <= values[place] <= most:
                return Missing(len(fields), "out_of_range")
        return values

    def label(self, message: Any) -> str | None:
        """What the input's `id` field says, if it has one."""
        return self._label.text(message) if self._label else None

    def variances(self, message: Any) -> list[float] | None:
        """What the message states for each value, with 0 where it states nothing; or None."""
        stated = self._stated(message)
        if self._up is not None and not math.isfinite(message.altitude):
            stated = stated or [0.0] * len(self._fields)
            stated[self._up] = HELD_ALTITUDE_STD**2 * self._scale[self._up] ** 2
        return stated

    def _stated(self, message: Any) -> list[float] | None:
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
        return header_stamp(getattr(message, "header", None))
