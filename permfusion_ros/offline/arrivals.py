"""What a replay feeds on, whether it comes from CSV files, a bag's packets or a bag's sensors."""

from __future__ import annotations

from collections.abc import Iterable
from enum import Enum
from typing import NamedTuple, Protocol, TypeVar

from permfusion_ros.core.linalg import Array

Item = TypeVar("Item")


class Stream(Enum):
    """The values are the topics' usual names."""

    TRUTH = "truth"
    PACKETS = "estimates"
    REFERENCE = "reference"


class Arrival(NamedTuple):
    """One row or message."""

    stream: Stream
    stamp: int
    values: Array
    time: int | None = None  # of its recording; CSV has none
    model_id: int = 0
    sender: int | None = None  # the true one's number, where known; only scoring looks at it


class Progress(Protocol):
    """Passes `items` through, and may show how many of `total` have gone by."""

    def __call__(self, items: Iterable[Item], total: int | None, unit: str) -> Iterable[Item]: ...


def in_namespace(namespace: str, topic: str) -> str:
    """The absolute name of a topic, as a node in `namespace` would resolve it."""
    parts = [topic] if topic.startswith("/") else [namespace, topic]
    return "".join(f"/{part.strip('/')}" for part in parts if part.strip("/"))
