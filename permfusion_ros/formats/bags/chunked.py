"""Streaming for MCAP and ROS 1 files: both are chunks of records, followed by an index.

The readers of `rosbags` and `mcap` refuse a file that a crash has left without its index, or lose
its last chunk, and the one for ROS 1 keeps an entry for every message in memory. So the records
are walked here.
"""

from __future__ import annotations

import bz2
import struct
from abc import abstractmethod
from collections.abc import Callable, Collection, Iterator
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import lz4.frame
import zstandard

from permfusion_ros.formats.bags.storage import (
    DAMAGED,
    Record,
    StorageFile,
    Tally,
    Warn,
    merge_by_time,
)

SPAN_BYTES = 1 << 18  # records outside chunks are read about this many bytes at a time
SECTOR_BYTES = 512

_DECOMPRESSORS: dict[str, Callable[[], Any]] = {
    "zstd": lambda: zstandard.ZstdDecompressor().decompressobj(),
    "lz4": lz4.frame.LZ4FrameDecompressor,
    "bz2": bz2.BZ2Decompressor,
}
# What parsing raises on bytes that are not what they should be.
MALFORMED = (struct.error, ValueError, KeyError, OverflowError)

Message = tuple[int, int, memoryview]  # recording time, connection's number, serialised message


class Span(NamedTuple):
    """Whole records of a file, as a rule one chunk."""

    offset: int
    length: int
    start: int  # the earliest recording time in it
    connections: frozenset[int] | None  # None where the index does not say


class ChunkedFile(StorageFile):
    """A file that is read a span at a time. With no index, one pass over it makes one."""

    def __init__(self, path: Path, warn: Warn) -> None:
        super().__init__(path, warn)
        self._size = path.stat().st_size
        self._spans: list[Span] = []
        with path.open("rb") as file:
            if not self._read_index(file):
                self._spans, self.tally = [], Tally({})
                self._scan(file)

    @abstractmethod
    def _read_index(self, file: BinaryIO) -> bool:
        """Fill the connections, tally and spans; or leave the file at its first record: False."""

    @abstractmethod
    def _skip_record(self, file: BinaryIO) -> bool:
        """Move past one record; False, and stay, where the file's messages end."""

    @abstractmethod
    def _parse(self, data: memoryview) -> Iterator[Message]:
        """The whole messages in some records. Notes the connections that they declare."""

    def read(self, wanted: Collection[int]) -> Iterator[Record]:
        with self.path.open("rb") as file:

            def load(span: Span) -> Iterator[Record]:
                records = [
                    (time, self.connections[number], bytes(data))
                    for time, number, data in self._messages(file, span.offset, span.length)
                    if number in wanted
                ]
                return iter(sorted(records, key=itemgetter(0)))

            yield from merge_by_time(
                [
                    (span.start, partial(load, span))
                    for span in self._spans
                    if span.connections is None or not span.connections.isdisjoint(wanted)
                ]
            )

    def _scan(self, file: BinaryIO) -> None:
        offset, more = file.tell(), True
        self._size = _written_size(file, self._size)
        file.seek(offset)
        while more and offset < self._size:
            while more and file.tell() < offset + SPAN_BYTES:
                more = file.tell() < self._size and self._skip_record(file)
            length = min(file.tell(), self._size) - offset
            times: dict[int, list[int]] = {}
            for time, number, _ in self._messages(file, offset, length):
                times.setdefault(number, []).append(time)
            for number, each in times.items():
                self.tally.add(number, len(each), min(each), max(each))
            if times:
                start = min(map(min, times.values()))
                self._spans.append(Span(offset, length, start, frozenset(times)))
            offset += length

    def _messages(self, file: BinaryIO, offset: int, length: int) -> Iterator[Message]:
        try:
            file.seek(offset)
            yield from self._parse(memoryview(file.read(min(length, self._size))))
        except MALFORMED:
            self._warn(DAMAGED)

    def _decompress(self, compression: str, data: memoryview) -> memoryview:
        """As much as `data` holds, which may be the beginning of a chunk."""
        if compression in ("", "none"):
            return data
        try:
            return memoryview(_DECOMPRESSORS[compression]().decompress(data))
        except (zstandard.ZstdError, RuntimeError, OSError):
            self._warn(DAMAGED)
            return memoryview(b"")


def _written_size(file: BinaryIO, size: int) -> int:
    """The file's size without the zeros that a loss of power leaves in place of its end."""
    end = size
    while end > 0:
        start = file.seek(max(0, end - SPAN_BYTES))
        end = start + len(file.read(end - start).rstrip(b"\0"))
        if end > start:
            break
    return end if size - end >= SECTOR_BYTES else size
