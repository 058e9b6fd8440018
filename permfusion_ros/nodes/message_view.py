"""Reads a message's fields straight from its CDR bytes, and only those that are asked for.

rclpy builds every field of every message as Python objects, which costs more than fusing it.
Where a field lies depends only on the lengths of the strings and sequences before it, and a topic
keeps to a few such layouts. Each is worked out once.
"""

from __future__ import annotations

import re
import struct
from collections.abc import Collection
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from rclpy.serialization import deserialize_message

from permfusion_ros.core.rig.sensors import MAX_DETECTIONS
from permfusion_ros.nodes.topics import message_type

OVERSIZED = object()  # in place of a message whose set has more than `MAX_DETECTIONS`

_ENCODING = b"\x00\x01"  # plain little-endian CDR, which ROS 2 sends from all common hosts
_BODY = 4  # where the fields begin, and what their alignment counts from
_LENGTH = struct.Struct("<I")
_NUMBERS = {
    "boolean": "?",
    "octet": "B",
    "int8": "b",
    "uint8": "B",
    "int16": "h",
    "uint16": "H",
    "int32": "i",
    "uint32": "I",
    "int64": "q",
    "uint64": "Q",
    "float": "f",
    "double": "d",
}
_FIELD_TYPE = re.compile(r"(sequence<)?([\w/ ]+)(?:<\d+>)?(?:\[(\d+)\])?.*")
_MOST_PARTS = 512  # of one layout; rclpy is quicker with a longer list of messages or strings
_MOST_KEPT = 4096  # parts of all layouts, so that messages of ever new lengths fill no memory


class MessageView:
    """Gives objects with the attributes of the messages of one class.

    `sets` are the paths of the arrays that must not be longer than `MAX_DETECTIONS`.
    """

    def __init__(self, kind: Any, sets: Collection[str] = ()) -> None:
        self.data = b""
        self.sets = {path.rpartition(".")[2] for path in sets}
        self._kind = kind
        # By the lengths read so far: where the next one stands or, after the last, the layout.
        self._known: dict[bytes, int | _Layout] = {}
        self._parts = 0

    def read(self, data: bytes) -> Any:
        """The message, valid until the next call; None if the bytes are no such message."""
        if data[:2] != _ENCODING:
            return self._deserialised(data)
        key = b""
        found = self._known.get(key)
        while isinstance(found, int):
            key += b"/" + data[found : found + _LENGTH.size]
            found = self._known.get(key)
        try:
            message, size = found or self._lay_out(data)
        except struct.error:
            return None
        except _Oversized:
            return OVERSIZED
        except _Unsuited:
            return self._deserialised(data)
        self.data = data
        return message if size <= len(data) else None

    def _lay_out(self, data: bytes) -> _Layout:
        walk = _Walk(self, data)
        layout = _Layout(walk.message(self._kind), walk.offset)
        if self._parts > _MOST_KEPT:
            self._known, self._parts = {}, 0
        self._parts += walk.parts
        key = b""
        for offset in walk.lengths:
            self._known[key] = offset
            key += b"/" + data[offset : offset + _LENGTH.size]
        self._known[key] = layout
        return layout

    def _deserialised(self, data: bytes) -> Any:
        try:
            return deserialize_message(data, self._kind)
        except (RuntimeError, ValueError):
            return None


class _Layout(NamedTuple):
    message: Any
    size: int


class _Unsuited(Exception):
    """The message is left to rclpy."""


class _Oversized(Exception):
    """Merely to walk the message, or to have rclpy build it, could stall the node."""


class _Field(NamedTuple):
    name: str
    element: str  # a key of _NUMBERS, "string", or package/Type
    is_sequence: bool
    length: int  # of an array; else 0


class _Walk:
    """One pass over a message's bytes, which finds where each field lies."""

    def __init__(self, source: MessageView, data: bytes, offset: int = _BODY) -> None:
        self._source = source
        self._data = data
        self.offset = offset
        self.lengths: list[int] = []  # where each string's and sequence's length stands
        self.parts = 0

    def message(self, kind: Any) -> Any:
        view = _view_class(kind)()
        view._source, view._places = self._source, {}
        for field in _fields(kind):
            many = field.is_sequence or field.length
            count = self._length() if field.is_sequence else field.length or 1
            if count > MAX_DETECTIONS and field.name in self._source.sets:
                raise _Oversized
            if field.element in _NUMBERS:
                start = self._skip(struct.calcsize(_NUMBERS[field.element]), count)
                view._places[field.name] = (count, start) if many else start
            elif field.element == "string":
                spans = [self._text() for _ in range(count)]
                view._places[field.name] = spans if many else spans[0]
            elif field.is_sequence and count > 2 and _has_one_size(field.element):
                setattr(view, field.name, self._evenly_spaced(message_type(field.element), count))
            elif "/" in field.element:
                parts = [self.message(message_type(field.element)) for _ in range(count)]
                setattr(view, field.name, parts if many else parts[0])
            else:  # wide strings and long doubles differ from one middleware to the next
                raise _Unsuited
        if not _fields(kind):
            self._skip(1, 1)  # an empty message is sent as one byte
        self._count_part()
        return view

    def _evenly_spaced(self, kind: Any, count: int) -> _Elements:
        """Only the first element's padding depends on what comes before it."""
        starts = []
        for _ in range(2):
            starts.append(self.offset)
            self.message(kind)
        stride = self.offset - starts[1]
        self._skip(1, stride * (count - 2))
        return _Elements(self._source, kind, starts[0], range(starts[1], self.offset, stride))

    def _skip(self, size: int, count: int) -> int:
        start = self.offset + (-(self.offset - _BODY) % size if count else 0)
        self.offset = start + size * count
        if self.offset > len(self._data):
            raise struct.error
        return start

    def _length(self) -> int:
        self._count_part()
        self.lengths.append(self._skip(_LENGTH.size, 1))
        length: int = _LENGTH.unpack_from(self._data, self.lengths[-1])[0]
        if length > len(self._data):
            raise struct.error
        return length

    def _text(self) -> slice:
        start = self._skip(1, self._length())
        return slice(start, self.offset - 1)  # without its closing zero

    def _count_part(self) -> None:
        self.parts += 1
        if self.parts > _MOST_PARTS:
            raise _Unsuited


class _Elements:
    """An array of messages of one size, such as poses. Each is found when it is asked for."""

    def __init__(self, source: MessageView, kind: Any, first: int, others: range) -> None:
        self._source, self._kind = source, kind
        self._first, self._others = first, others

    def __len__(self) -> int:
        return 1 + len(self._others)

    def __getitem__(self, place: int) -> Any:
        start = self._others[place - 1] if place else self._first
        return _Walk(self._source, self._source.data, start).message(self._kind)


@cache
def _has_one_size(element: str) -> bool:
    if "/" not in element:
        return element in _NUMBERS
    fields = _fields(message_type(element))
    return all(not field.is_sequence and _has_one_size(field.element) for field in fields)


@cache
def _fields(kind: Any) -> tuple[_Field, ...]:
    return tuple(
        _Field(name, match[2], bool(match[1]), int(match[3] or 0))
        for name, spelt in kind.get_fields_and_field_types().items()
        if (match := _FIELD_TYPE.fullmatch(spelt))
    )


@cache
def _view_class(kind: Any) -> Any:
    """Numbers and strings are properties, read on demand. Inner messages are plain attributes."""
    members = {field.name: _reader(field) for field in _fields(kind) if "/" not in field.element}
    described = {"get_fields_and_field_types": staticmethod(kind.get_fields_and_field_types)}
    return type(kind.__name__, (), members | described)


def _reader(field: _Field) -> property:
    name, code = field.name, "<" + _NUMBERS.get(field.element, "x")
    unpack = struct.Struct(code).unpack_from

    def number(view: Any) -> Any:
        return unpack(view._source.data, view._places[name])[0]

    def numbers(view: Any) -> Any:
        return np.frombuffer(view._source.data, code, *view._places[name])

    def text(view: Any) -> Any:
        return view._source.data[view._places[name]].decode(errors="replace")

    def texts(view: Any) -> Any:
        return [view._source.data[span].decode(errors="replace") for span in view._places[name]]

    if field.is_sequence or field.length:
        return property(numbers if field.element in _NUMBERS else texts)
    return property(number if field.element in _NUMBERS else text)
