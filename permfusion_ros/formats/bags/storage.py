"""What the three kinds of storage file have in common."""

from __future__ import annotations

import heapq
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

Warn = Callable[[str], None]

CUT_OFF = "the recording was cut off; reading the messages that are whole"
DAMAGED = "a part of the file is damaged; reading the messages that are whole"


class Connection(NamedTuple):
    """A topic as one file declares it."""

    name: str
    type: str
    serialization: str
    definition: str  # in the .msg or the IDL language; empty where the file has none


Record = tuple[int, Connection, bytes]  # recording time, topic, serialised message


@dataclass(eq=False)
class Tally:
    """How many messages a file has on each connection, and over what time."""

    counts: dict[int, int]
    start: int | None = None
    end: int | None = None

    def add(self, connection: int, count: int, start: int, end: int) -> None:
        """Count messages that were recorded from `start` to `end`."""
        self.counts[connection] = self.counts.get(connection, 0) + count
        self.start = start if self.start is None else min(self.start, start)
        self.end = end if self.end is None else max(self.end, end)


class StorageFile(ABC):
    """One file of a bag. It is open only while it is being read."""

    kind: str

    def __init__(self, path: Path, warn: Warn) -> None:
        self.path = path
        self.connections: dict[int, Connection] = {}
        self.tally = Tally({})
        self._warn = warn

    @abstractmethod
    def read(self, wanted: Collection[int]) -> Iterator[Record]:
        """The messages of the `wanted` connections by recording time, then in the file's order."""


def merge_by_time(
    sources: Sequence[tuple[int, Callable[[], Iterator[Record]]]],
) -> Iterator[Record]:
    """Merge sorted sources, each given as its earliest time and a function that opens it.

    A source is opened only when its time has come, so memory holds just those that overlap.
    Records of equal time come in the order of their sources.
    """
    waiting = sorted(((start, index) for index, (start, _) in enumerate(sources)), reverse=True)
    heap: list[tuple[int, int, Record, Iterator[Record]]] = []
    while waiting or heap:
        if waiting and (not heap or waiting[-1] < heap[0][:2]):
            _, index = waiting.pop()
            records = sources[index][1]()
        else:
            _, index, record, records = heapq.heappop(heap)
            yield record
        if (following := next(records, None)) is not None:
            heapq.heappush(heap, (following[0], index, following, records))
