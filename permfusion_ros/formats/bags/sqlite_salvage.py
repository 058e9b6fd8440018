"""Recovers the rows of a rosbag2 database that SQLite refuses.

SQLite reaches rows through a tree, whose upper pages are often the ones that a crash loses. The
rows lie in the tree's leaves, which can be read alone: see "Database File Format" at sqlite.org.
"""

from __future__ import annotations

import sqlite3
import struct
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, BinaryIO

_HEADER_BYTES = 100
_TABLE_LEAF = 13
_INTEGER_BYTES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8}
_CONSTANTS = {0: None, 8: 0, 9: 1}
_DEFINITION_LANGUAGES = ("ros2msg", "ros2idl", "unknown")
_SCHEMA = """
    PRAGMA journal_mode = OFF;
    CREATE TABLE topics(id INTEGER PRIMARY KEY, name, type, serialization_format);
    CREATE TABLE message_definitions(
        id INTEGER PRIMARY KEY, topic_type, encoded_message_definition
    );
    CREATE TABLE messages(id INTEGER PRIMARY KEY, topic_id, timestamp, data);
    CREATE INDEX timestamp_idx ON messages(timestamp);
"""


def is_cut_off(path: Path) -> bool:
    """Whether the file is shorter than its header says."""
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    size, page_size = path.stat().st_size, _page_size(header)
    return size % page_size > 0 or size < page_size * int.from_bytes(header[28:32], "big")


def salvage(path: Path, target: Path) -> Path:
    """Copy every whole row of `path` to a new database at `target`."""
    with path.open("rb") as file, closing(sqlite3.connect(target)) as database:
        database.executescript(_SCHEMA)
        for number, values in _rows(file, path.stat().st_size):
            # A leaf does not name its table, but each table's rows have a shape of their own.
            match values:
                case [None, int(topic), int(time), bytes(data), *_]:
                    row: tuple[Any, ...] = (number, topic, time, data)
                    table = "messages"
                case [None, str(name), str(language), str(text), *_] if (
                    language in _DEFINITION_LANGUAGES
                ):
                    table, row = "message_definitions", (number, name, text)
                case [None, str(name), str(type_name), str(serialization), *_]:
                    table, row = "topics", (number, name, type_name, serialization)
                case _:
                    continue
            marks = ", ".join("?" * len(row))
            database.execute(f"INSERT OR IGNORE INTO {table} VALUES({marks})", row)
        database.commit()
    return target


def _page_size(header: bytes) -> int:
    size = int.from_bytes(header[16:18], "big")
    return 65536 if size == 1 else size if size >= 512 else 4096


def _rows(file: BinaryIO, size: int) -> Iterator[tuple[int, list[Any]]]:
    page_size = _page_size(file.read(_HEADER_BYTES))
    for offset in range(page_size, size, page_size):  # the first page holds only the schema
        file.seek(offset)
        page = file.read(page_size)
        if page[0] != _TABLE_LEAF:
            continue
        for index in range(min(int.from_bytes(page[3:5], "big"), page_size // 2)):
            with suppress(IndexError, KeyError, ValueError, struct.error):
                (cell,) = struct.unpack_from(">H", page, 8 + 2 * index)
                length, cell = _varint(page, cell)
                number, cell = _varint(page, cell)
                if length < size and number < 1 << 63:
                    yield number, _values(_payload(file, page, cell, length, page_size))


def _payload(file: BinaryIO, page: bytes, start: int, length: int, page_size: int) -> bytes:
    """A row's bytes: some in its leaf, and the rest in a chain of overflow pages."""
    local = length
    if length > page_size - 35:
        least = (page_size - 12) * 32 // 255 - 23
        local = least + (length - least) % (page_size - 4)
        local = local if local <= page_size - 35 else least
    payload = bytearray(page[start : start + local])
    link = page[start + local : start + local + 4]
    while len(payload) < length:
        following = int.from_bytes(link, "big") if len(link) == 4 else 0
        if following < 2:
            raise ValueError("the row is not whole")
        file.seek((following - 1) * page_size)
        overflow = file.read(page_size)
        payload += overflow[4:]
        link = overflow[:4] if len(overflow) == page_size else b""
    return bytes(payload[:length])


def _values(payload: bytes) -> list[Any]:
    header_end, position = _varint(payload, 0)
    values: list[Any] = []
    end = header_end
    while position < header_end:
        code, position = _varint(payload, position)
        if code in _CONSTANTS:
            values.append(_CONSTANTS[code])
            continue
        start, end = end, end + (_INTEGER_BYTES[code] if code < 12 else (code - 12) // 2)
        field = payload[start:end]
        if code < 12:
            values.append(int.from_bytes(field, "big", signed=True))
        else:
            values.append(field.decode() if code % 2 else field)
    if end != len(payload):
        raise ValueError("not a row")
    return values


def _varint(data: bytes, position: int) -> tuple[int, int]:
    """The number at `position`, and the position after it."""
    value = 0
    for index in range(position, position + 8):
        value = value << 7 | data[index] & 0x7F
        if data[index] < 0x80:
            return value, index + 1
    return value << 8 | data[position + 8], position + 9
