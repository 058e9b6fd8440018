"""One reading, and what can become of it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, NamedTuple

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.sensors import MAX_DETECTIONS

SECOND = 10**9  # nanoseconds
INFERRED = -1  # in place of the sender of a reading that names none
STAMP = attrgetter("stamp")  # by which a log of entries is sorted

# `record(Kind, fields)` makes a named tuple in a third of the time that `Kind(*fields)` takes.
record = tuple.__new__

READING_CAUSES = {
    "wrong_length": "not one value for each thing that the sensor measures",
    "not_finite": "a value is NaN, infinite, too large or missing",
    "invalid": "its message says that it has none: no fix, no echo, or tracking lost",
    "out_of_range": "a value is outside its input's `valid`",
    "too_many": f"its message has more than {MAX_DETECTIONS} detections; filter them first",
    "zero_stamp": "the stamp is negative",
    "late": "it is older than the readings that are kept for latecomers",
    "future": "its stamp is ahead of the clock and of the other readings",
    "duplicate": "an exact copy of another reading",
    "flood": "more readings came within a second than can be fused",
    "unknown_id": "its id names no beacon or sensor of the model",
    "nobody": "an outlier or clutter: it fits no sender",
    "contradicted": "its sender was left out, because the other sensors contradict it",
    "reset": "it was waiting for its step when fusion was reset",
}
EMPTY = "empty"  # a set with no detection: its sensor is alive, and nothing is counted or dropped


class Missing(list[float]):
    """NaNs for the values of a message that gave none, with one of `READING_CAUSES` or `EMPTY`."""

    def __init__(self, count: int, cause: str) -> None:
        super().__init__([math.nan] * count)
        self.cause = cause


class Reading(NamedTuple):
    """What a sensor read. `tag` is the caller's, and nothing looks at it."""

    sensor: str  # of sensors that share an input, any one
    stamp: int  # nanoseconds
    values: Sequence[float] | Array
    label: str | None = None  # the beacon or sensor that it says it is from
    variances: Sequence[float] | Array | None = None  # in place of the sensor's own
    tag: object = None

    @property
    def is_empty_set(self) -> bool:
        """Whether it stands for a message with no detection."""
        return isinstance(self.values, Missing) and self.values.cause == EMPTY


@dataclass(slots=True, eq=False)
class Entry:
    """A checked reading, waiting for its step or kept to be fused again."""

    stamp: int
    feed: int
    sender: int  # as labelled, or INFERRED
    values: list[float]
    variances: list[float] | None
    tag: object
    serial: int = 0  # its place in the order of arrival
    interval: float = math.inf  # seconds since the last stamp of a reading with its label
    opens_scan: bool = False  # it is the first of those with its stamp
    seen_again: bool = False  # it is another detection of a thing that has stayed in view
    before: Any = None  # what was believed before it, if that is kept
    sample: Any = None  # what a motion that it drives has made of it
    repeats: list[float] | None = None  # by value that repeats exactly, how likely that was; or 0
    heard: bool = False  # it has been fused once
    weighed: bool = False  # it has been fused once with the fault modes
    reported: bool = False  # its inferred sender has been published
