"""Reads a ROS 1 bag of format 2.0, whole or not."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from typing import BinaryIO

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.formats.bags.chunked import MALFORMED, ChunkedFile, Message, Span
from permfusion_ros.formats.bags.storage import CUT_OFF, Connection

_VERSION = b"#ROSBAG V2.0\n"
_MESSAGE, _CHUNK, _CHUNK_INFO, _CONNECTION = b"\x02", b"\x05", b"\x06", b"\x07"
_UINT32 = struct.Struct("<I")
_PAIR = struct.Struct("<II")
_LONGEST_HEADER = 1 << 16

Fields = dict[bytes, bytes]


class Ros1File(ChunkedFile):
    """A ROS 1 bag, with or without its index."""

    kind = "ros1"

    def _read_index(self, file: BinaryIO) -> bool:
        if not _VERSION.startswith(file.read(len(_VERSION))):
            raise PermfusionError("this ROS 1 bag is older than format 2.0; run `rosbag fix` on it")
        try:
            header = _fields(memoryview(file.read(_read_length(file))))
        except MALFORMED:
            header = {}
        if header.get(b"encryptor", b"rosbag/NoEncryptor") not in (b"", b"rosbag/NoEncryptor"):
            raise PermfusionError("this ROS 1 bag is encrypted; run `rosbag decrypt` on it")
        try:
            self._read_chunk_list(file, header)
        except MALFORMED:
            self._warn(CUT_OFF)
            file.seek(len(_VERSION))
            return False
        return True

    def _read_chunk_list(self, file: BinaryIO, bag_header: Fields) -> None:
        position = _integer(bag_header[b"index_pos"])
        if not 0 < position <= self._size:
            raise ValueError("the index was never written")
        file.seek(position)
        chunks = []
        for header, body, whole in _records(memoryview(file.read())):
            if not whole:
                raise ValueError("the index is not whole")
            if header[b"op"] == _CONNECTION:
                self._declare(header, body)
            elif header[b"op"] == _CHUNK_INFO:
                start, end = _time(header[b"start_time"]), _time(header[b"end_time"])
                counts = dict(_PAIR.iter_unpack(body))
                for number, count in counts.items():
                    self.tally.add(number, count, start, end)
                chunks.append((_integer(header[b"chunk_pos"]), start, frozenset(counts)))
        if len(chunks) != _integer(bag_header[b"chunk_count"]):
            raise ValueError("the index is not whole")
        for offset, start, numbers in sorted(chunks):
            file.seek(offset)
            self._skip_record(file)
            self._spans.append(Span(offset, file.tell() - offset, start, numbers))

    def _skip_record(self, file: BinaryIO) -> bool:
        offset = file.tell()
        try:
            header = _fields(memoryview(file.read(_read_length(file))))
            (length,) = _UINT32.unpack(file.read(4))
            end = self._size if _is_open_chunk(header, length) else file.tell() + length
        except MALFORMED:
            file.seek(offset)
            return False
        file.seek(end)
        return True

    def _parse(self, data: memoryview) -> Iterator[Message]:
        for header, body, whole in _records(data):
            operation = header[b"op"]
            if operation == _CHUNK:
                yield from self._parse(self._decompress(header[b"compression"].decode(), body))
            elif not whole:
                raise ValueError("a record is not whole")
            elif operation == _MESSAGE:
                yield _time(header[b"time"]), _integer(header[b"conn"]), body
            elif operation == _CONNECTION:
                self._declare(header, body)

    def _declare(self, header: Fields, body: memoryview) -> None:
        fields = _fields(body)
        name, type_name, definition = (
            text.decode(errors="replace")
            for text in (header[b"topic"], fields[b"type"], fields.get(b"message_definition", b""))
        )
        connection = Connection(name, type_name, "ros1", definition)
        self.connections.setdefault(_integer(header[b"conn"]), connection)


def _records(data: memoryview) -> Iterator[tuple[Fields, memoryview, bool]]:
    """Each record's header and body, and whether the body is all there."""
    end = 0
    while end < len(data):
        header_end = end + 4 + _UINT32.unpack_from(data, end)[0]
        (length,) = _UINT32.unpack_from(data, header_end)
        header = _fields(data[end + 4 : header_end])
        end = len(data) if _is_open_chunk(header, length) else header_end + 4 + length
        yield header, data[header_end + 4 : end], end <= len(data)


def _is_open_chunk(header: Fields, length: int) -> bool:
    """A recorder fills in a chunk's sizes last. Until then, the chunk runs to the file's end."""
    return header[b"op"] == _CHUNK and length == 0 and _integer(header[b"size"]) == 0


def _fields(data: memoryview) -> Fields:
    text, fields, end = bytes(data), {}, 0
    while end < len(text):
        start = end + 4
        end = start + _UINT32.unpack_from(text, end)[0]
        name, value = text[start:end].split(b"=", 1)
        fields[name] = value
    return fields


def _read_length(file: BinaryIO) -> int:
    length: int = _UINT32.unpack(file.read(4))[0]
    if length > _LONGEST_HEADER:
        raise ValueError("not a record's header")
    return length


def _integer(field: bytes) -> int:
    return int.from_bytes(field, "little")


def _time(field: bytes) -> int:
    seconds, nanoseconds = _PAIR.unpack(field)
    return int(seconds * 1_000_000_000 + nanoseconds)
