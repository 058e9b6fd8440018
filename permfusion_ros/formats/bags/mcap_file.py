"""Reads an MCAP file, whole or not."""

from __future__ import annotations

import io
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from mcap.data_stream import ReadDataStream
from mcap.exceptions import McapError
from mcap.opcode import Opcode
from mcap.reader import SeekingReader
from mcap.records import Channel, Schema

from permfusion_ros.formats.bag_kind import MAGIC
from permfusion_ros.formats.bags.chunked import MALFORMED, ChunkedFile, Message, Span
from permfusion_ros.formats.bags.storage import CUT_OFF, DAMAGED, Connection, Tally, Warn

_MAGIC = MAGIC["mcap"]
_RECORD = struct.Struct("<BQ")  # opcode, length
_MESSAGE = struct.Struct("<H4xQ8x")  # channel, log time
_CHUNK = struct.Struct("<16xQII")  # size and CRC of its records, length of the compression's name


class McapFile(ChunkedFile):
    """An MCAP file, with or without chunks and a summary."""

    kind = "mcap"

    def __init__(self, path: Path, warn: Warn) -> None:
        self._schemas: dict[int, Schema] = {}
        super().__init__(path, warn)

    def _read_index(self, file: BinaryIO) -> bool:
        file.seek(max(1, self._size - len(_MAGIC)))
        try:
            if file.read() != _MAGIC:
                self._warn(CUT_OFF)
            elif self._read_summary(file):
                return True
        except (*MALFORMED, McapError, OSError, MemoryError):
            self._warn(DAMAGED)
        file.seek(len(_MAGIC))
        return False

    def _read_summary(self, file: BinaryIO) -> bool:
        """Every part of a summary is optional; it serves only if it has them all."""
        file.seek(0)
        summary = SeekingReader(file).get_summary()
        if summary is None or summary.statistics is None or not summary.chunk_indexes:
            return False
        totals = summary.statistics
        counts = dict(totals.channel_message_counts)
        if (
            sum(counts.values()) != totals.message_count
            or any(chunk.chunk_start_offset > self._size for chunk in summary.chunk_indexes)
            or not counts.keys() <= summary.channels.keys()
            or not {c.schema_id for c in summary.channels.values()} <= {0, *summary.schemas}
        ):
            return False
        self._schemas.update(summary.schemas)
        for channel in summary.channels.values():
            self._declare(channel)
        if totals.message_count:
            self.tally = Tally(counts, totals.message_start_time, totals.message_end_time)
        self._spans = sorted(
            Span(
                chunk.chunk_start_offset,
                chunk.chunk_length,
                chunk.message_start_time,
                frozenset(chunk.message_index_offsets) or None,
            )
            for chunk in summary.chunk_indexes
        )
        return True

    def _skip_record(self, file: BinaryIO) -> bool:
        offset = file.tell()
        opcode, length = _RECORD.unpack(file.read(_RECORD.size).ljust(_RECORD.size, b"\0"))
        more = opcode not in (0, Opcode.DATA_END, Opcode.FOOTER)  # 0 is no record's
        file.seek(min(offset + _RECORD.size + length, self._size) if more else offset)
        return more

    def _parse(self, data: memoryview) -> Iterator[Message]:
        end = 0
        while end < len(data):
            opcode, length = _RECORD.unpack_from(data, end)
            start = end + _RECORD.size
            end = start + length
            if opcode == Opcode.CHUNK:
                yield from self._parse(self._unpack(data[start:end], whole=end <= len(data)))
            elif opcode == 0 or end > len(data):
                raise ValueError("a record is not whole")
            elif opcode == Opcode.MESSAGE:
                channel, time = _MESSAGE.unpack_from(data, start)
                yield time, channel, data[start + _MESSAGE.size : end]
            elif opcode in (Opcode.SCHEMA, Opcode.CHANNEL):
                self._note(opcode, ReadDataStream(io.BytesIO(data[start:end])))

    def _unpack(self, chunk: memoryview, whole: bool) -> memoryview:
        """A chunk's records; none, if it is all there and fails its check."""
        size, crc, name_length = _CHUNK.unpack_from(chunk)
        name_end = _CHUNK.size + name_length
        compression = str(chunk[_CHUNK.size : name_end], "ascii")
        (length,) = struct.unpack_from("<Q", chunk, name_end)
        records = self._decompress(compression, chunk[name_end + 8 :][:length])
        if whole and (len(records) != size or (crc and zlib.crc32(records) != crc)):
            self._warn(DAMAGED)
            return records[:0]
        return records

    def _note(self, opcode: int, stream: ReadDataStream) -> None:
        try:
            if opcode == Opcode.SCHEMA:
                schema = Schema.read(stream)
                self._schemas[schema.id] = schema
            else:
                self._declare(Channel.read(stream))
        except McapError:
            self._warn(DAMAGED)

    def _declare(self, channel: Channel) -> None:
        schema = self._schemas.get(channel.schema_id)
        name, text = (schema.name, schema.data.decode(errors="replace")) if schema else ("", "")
        connection = Connection(channel.topic, name, channel.message_encoding, text)
        self.connections.setdefault(channel.id, connection)
