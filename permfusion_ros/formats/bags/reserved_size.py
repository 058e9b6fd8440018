"""The size that ROS reserves for a message, which can be more than it then writes.

It reserves padding before the numbers of every list, but writes none where the list is empty.
`serialize_message` returns all that was reserved, so such a message ends in unset bytes.
"""

from __future__ import annotations

from typing import Any

from rosbags.interfaces import Nodetype
from rosbags.typesys.store import Typestore

_WORD = 4  # bytes in a length, and in the unit to which DDS rounds a message up
_BYTES = {f"{name}{8 * n}": n for name in ("int", "uint", "float") for n in (2, 4, 8)}  # else 1


def is_reserved_size(size: int, store: Typestore, type_name: str, message: Any) -> bool:
    """Whether `size`, without the four bytes that name the encoding, is that of `message`."""
    reserved = _end(0, store, (Nodetype.NAME, type_name), message)
    return size in (reserved, _aligned(reserved, _WORD))


def _end(start: int, store: Typestore, kind: Any, value: Any) -> int:
    if kind[0] == Nodetype.NAME:
        for name, field in store.fielddefs[kind[1]][1]:
            start = _end(start, store, field, getattr(value, name))
        return start
    if kind[0] == Nodetype.SEQUENCE:
        start = _aligned(start, _WORD) + _WORD
    element, values = (kind, [value]) if kind[0] == Nodetype.BASE else (kind[1][0], value)
    if element[0] == Nodetype.NAME:
        for each in values:
            start = _end(start, store, element, each)
    elif element[1][0] == "string":
        for each in values:
            start = _aligned(start, _WORD) + _WORD + len(each.encode()) + 1
    else:
        width = _BYTES.get(element[1][0], 1)
        start = _aligned(start, width) + width * len(values)
    return start


def _aligned(offset: int, width: int) -> int:
    return offset + -offset % width
