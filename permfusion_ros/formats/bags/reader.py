"""Reads any bag as a stream: ROS 2's MCAP and sqlite3, and ROS 1's. It is never changed."""

from __future__ import annotations

import itertools
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import zstandard

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.formats.bag_kind import MAGIC
from permfusion_ros.formats.bags.decoder import Decoder
from permfusion_ros.formats.bags.definitions import full_type_name
from permfusion_ros.formats.bags.layout import open_files
from permfusion_ros.formats.bags.storage import Connection, Warn, merge_by_time


@dataclass(frozen=True)
class Topic:
    """`name` begins with a slash, whether or not `recorded_name` does."""

    name: str
    type: str
    count: int
    serialization: str
    recorded_name: str


def absolute(name: str) -> str:
    """A topic's name with one leading slash."""
    return "/" + name.strip("/")


class BagReader:
    """A bag, given as its folder or as one file. Close it, or use it in a `with` block.

    Messages come by recording time, as `ros2 bag play` plays them. Each reading starts from the
    beginning. `warn` is told of damage, which never stops the reading.
    """

    def __init__(self, path: str | Path, warn: Warn = warnings.warn) -> None:
        self.path = Path(path)
        self.unreadable: Counter[str] = Counter()  # messages that were skipped, by topic
        self._warn = warn
        self._cleanup = ExitStack()
        self._scratch_folder: Path | None = None
        self._scratch_numbers = itertools.count()
        self._decoders: dict[Connection, Decoder] = {}
        try:
            self._files = open_files(self.path, warn, self._scratch)
        except BaseException:
            self.close()
            raise
        self.storage = " ".join(dict.fromkeys(file.kind for file in self._files))
        self.file_count = len(self._files)
        tallies = [file.tally for file in self._files]
        self.start = min((each.start for each in tallies if each.start is not None), default=None)
        self.end = max((each.end for each in tallies if each.end is not None), default=None)
        self.listing = self._list()
        # Where one name has several types, it stands for the commonest.
        self.topics = {
            topic.name: topic for topic in sorted(self.listing, key=lambda t: (t.name, t.count))
        }

    def __enter__(self) -> BagReader:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Remove the temporary copies of compressed or mended files."""
        self._cleanup.close()

    def topic(self, name: str) -> Topic:
        """The topic called `name`; the error lists the topics that are there."""
        if absolute(name) not in self.topics:
            there = ", ".join(f"{topic.name} ({topic.type})" for topic in self.listing)
            raise PermfusionError(
                f"{self.path}: no topic {absolute(name)}; the bag has {there or 'no topics'}"
            )
        return self.topics[absolute(name)]

    def cdr(self, names: Iterable[str] | None = None) -> Iterator[tuple[Topic, int, bytes]]:
        """The topic, recording time and bytes of each message on `names`, or on every topic.

        Messages of ROS 1, or of another release's definition, are converted to the installed one.
        """
        undefined: set[Connection] = set()  # these are passed on as they are
        misfits: set[Connection] = set()

        def convert(connection: Connection, data: bytes) -> bytes | None:
            if connection.serialization != "cdr":
                return self._decoder(connection).to_cdr(data)
            if connection not in undefined and connection not in misfits:
                try:
                    return self._decoder(connection).to_cdr(data)
                except PermfusionError as error:
                    if connection in self._decoders:
                        self._warn(f"{self.path}: {absolute(connection.name)}: {error}")
                    (misfits if connection in self._decoders else undefined).add(connection)
            return data if connection in undefined else None

        return self._read(names, convert)

    def messages(self, names: Iterable[str]) -> Iterator[tuple[Topic, int, Any]]:
        """Like `cdr`, with each message decoded. No other topic's messages are."""
        return self._read(names, lambda connection, data: self._decoder(connection).decode(data))

    def _read(
        self, names: Iterable[str] | None, convert: Callable[[Connection, bytes], Any]
    ) -> Iterator[tuple[Topic, int, Any]]:
        chosen = self.listing if names is None else [self.topic(name) for name in names]
        by_key = {(topic.name, topic.type): topic for topic in chosen}
        for other in self.listing:
            if other.count and other not in chosen and self.topics[other.name] in chosen:
                self._warn(
                    f"{self.path}: {other.name} also has {other.count} messages of another type, "
                    f"{other.type}; skipped"
                )
        topics: dict[Connection, Topic] = {}
        sources = []
        for file in self._files:
            wanted = {n: c for n, c in file.connections.items() if _key(c) in by_key}
            topics |= {connection: by_key[_key(connection)] for connection in wanted.values()}
            if wanted and file.tally.start is not None:
                sources.append((file.tally.start, partial(file.read, frozenset(wanted))))
        for time, connection, stored in merge_by_time(sources):
            topic = topics[connection]
            try:
                data = _decompressed(stored) if connection.serialization == "cdr" else stored
                message = None if data is None else convert(connection, data)
            except PermfusionError as error:
                raise PermfusionError(f"{self.path}: {topic.name}: {error}") from None
            if message is None:
                self._skip(topic)
            else:
                yield topic, time, message

    def _skip(self, topic: Topic) -> None:
        if not self.unreadable[topic.name]:
            self._warn(f"{self.path}: {topic.name}: skipping what cannot be read as {topic.type}")
        self.unreadable[topic.name] += 1

    def _decoder(self, connection: Connection) -> Decoder:
        if connection not in self._decoders:
            place = f"{self.path}: {absolute(connection.name)}"
            self._decoders[connection] = Decoder(
                connection, lambda problem: self._warn(f"{place}: {problem}")
            )
        return self._decoders[connection]

    def _list(self) -> tuple[Topic, ...]:
        counts: Counter[tuple[str, str]] = Counter()
        first: dict[tuple[str, str], Connection] = {}
        for file in self._files:
            for number, connection in file.connections.items():
                counts[_key(connection)] += file.tally.counts.get(number, 0)
                first.setdefault(_key(connection), connection)
        return tuple(
            Topic(*key, counts[key], connection.serialization, connection.name)
            for key, connection in sorted(first.items())
        )

    def _scratch(self) -> Path:
        if self._scratch_folder is None:
            folder = tempfile.TemporaryDirectory(prefix="permfusion-")
            self._scratch_folder = Path(self._cleanup.enter_context(folder))
        return self._scratch_folder / str(next(self._scratch_numbers))


def _key(connection: Connection) -> tuple[str, str]:
    return absolute(connection.name), full_type_name(connection.type)


def _decompressed(data: bytes) -> bytes | None:
    """Undo compression by message, which needs no metadata to tell: CDR begins with a zero."""
    if not data.startswith(MAGIC["zstd"]):
        return data
    try:
        return zstandard.ZstdDecompressor().decompressobj().decompress(data)
    except zstandard.ZstdError:
        return None
