"""Sensors' readings as a folder of CSV files, one for each topic."""

from __future__ import annotations

import decimal
import heapq
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache, partial
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.sensors import Input
from permfusion_ros.formats import text
from permfusion_ros.formats.readings_files import is_readings_folder, topic_file
from permfusion_ros.formats.table import Column, Table
from permfusion_ros.formats.table.stamps import Warn, check_digits, match_unit, settle_unit

__all__ = ["ReadingsFolder", "Row", "is_readings_folder"]

_NO_LABEL = ("", "nan", "na", "n/a", "null", "none")
_REMEMBERED_LABELS = 1024


class Row(NamedTuple):
    """One reading, with its input's scale and offset applied, but not its delay."""

    input: Input
    stamp: int
    values: Array | None  # None where the row holds no reading
    id: str | None  # the sender that the row names, or a stranger's label
    covariance: Array | None = None


class ReadingsFolder:
    """The rows of all files by stamp. Those of one stamp keep the order of their file.

    `senders` has, for each input, the labels of all that may send on it. `span` is about the
    first and the last stamp: it leaves out a few at either end, which may be strays.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        senders: Mapping[Input, Sequence[str]],
        period: float,
        warn: Warn,
        namespace: str = "",
    ) -> None:
        self.path = Path(path)
        self._files = [
            _File(topic_file(self.path, source.topic, namespace), source, labels)
            for source, labels in senders.items()
        ]
        self._check_files_differ()
        tables = [file.table for file in self._files]
        self.count = sum(table.survey.count for table in tables)
        warn = lru_cache(None)(warn)  # several inputs may read one file
        _settle_units(tables, period, warn)
        for file in self._files:
            file.check(period, warn)
        spans = [table.span for table in tables if table.span]
        self.span = (min(s[0] for s in spans), max(s[1] for s in spans)) if spans else None

    def __iter__(self) -> Iterator[Row]:
        return heapq.merge(*self._files, key=attrgetter("stamp"))

    def _check_files_differ(self) -> None:
        topics: dict[Path, str] = {}
        for file in self._files:
            path, topic = file.table.path, file.source.topic.strip("~/")
            if topics.setdefault(path, topic) != topic:
                raise PermfusionError(
                    f"{path}: would be both {topics[path]} and {topic}; give each topic its file"
                )


def _settle_units(tables: list[Table], period: float, warn: Warn) -> None:
    """A slow sensor's stamps say little of their unit, so the others follow the surest file."""
    stamped = sorted(
        (table for table in tables if table.survey.span),
        key=lambda table: (not table.stated_unit, table.survey.gap or math.inf),
    )
    if not stamped:
        return
    first, *others = stamped
    settle_unit(first, period, warn, each_step=False)
    start, end = first.span or (0, 0)
    for table in others:
        match_unit(table, (start, end), warn)
        begins, ends = table.span or (0, 0)
        if max(begins - end, start - ends) > max(end - start, ends - begins, 1e9):
            warn(
                f"{table.path}: its stamps, from about {begins / 1e9:.1f} s, share no time with "
                f"those of {first.path.name}, from {start / 1e9:.1f} s; are they of one clock?"
            )


class _File:
    """One input's rows."""

    def __init__(self, path: Path, source: Input, labels: Sequence[str]) -> None:
        self.source = source
        self._senders = len(labels)
        self._label = lru_cache(_REMEMBERED_LABELS)(partial(_label, labels=labels))
        columns = [Column(name) for name in dict.fromkeys(source.fields)]
        columns += [Column(source.id, is_text=True)] if source.id else []
        self.table = Table(path, columns, source.topic, by_log_time=True)

    def check(self, period: float, warn: Warn) -> None:
        """Refuse rounded stamps, and warn of what may not be as meant."""
        table = self.table
        # A logger may write a row twice, and a camera may see strangers beside its beacons.
        check_digits(table, period, 2 * self._senders)
        if not table.survey.count:
            warn(f"{table.path}: has a header but no rows")
        elif table.survey.is_newest_first:
            warn(f"{table.path}: the rows are newest first, so they were sorted by stamp")
        elif table.survey.falls:
            warn(
                f"{table.path}: the stamps go back {table.survey.falls:,} time(s), so the rows "
                "were sorted by stamp; if a clock started again, replay each run by itself"
            )

    def __iter__(self) -> Iterator[Row]:
        source, table = self.source, self.table
        places = [table.number_names.index(name) for name in source.fields]
        scale, offset = np.array(source.scale), np.array(source.offset)
        last = table.span[0] if table.span else 0
        for stamp, numbers, texts, misfit in table.sorted_records():
            read = [numbers[place] for place in places]
            whole = stamp is not None and not misfit and all(map(math.isfinite, read))
            last = last if stamp is None else stamp
            values = np.array(read) * scale + offset if whole else None
            yield Row(source, last, values, self._label(texts[0]) if texts else None)


def _label(cell: str, labels: Sequence[str]) -> str | None:
    """The label that a cell means: programs write 6 as 6.0, and spreadsheets 007 as 7."""
    if (place := text.find_name(cell, labels)) is not None:
        return labels[place]
    if cell.casefold() in _NO_LABEL:
        return None
    number = _number(cell)
    alike = [
        label
        for label in labels
        if cell in (f"'{label}", f"/{label}") or (number is not None and _number(label) == number)
    ]
    return alike[0] if len(alike) == 1 else cell


def _number(label: str) -> decimal.Decimal | None:
    """Exact, as the address of a radio has more digits than a float."""
    try:
        return decimal.Decimal(text.plain_number(label) or int(label, 0))
    except (ValueError, decimal.InvalidOperation):
        return None
