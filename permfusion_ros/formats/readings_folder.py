"""A rig's readings as a folder of CSV files, one for each topic."""

from __future__ import annotations

import decimal
import heapq
import math
import os
from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from operator import itemgetter
from pathlib import Path
from typing import Any

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.readings.reading import Reading
from permfusion_ros.core.rig.model import Model
from permfusion_ros.formats import text
from permfusion_ros.formats.exported import ExportedTopic
from permfusion_ros.formats.inputs import Inputs
from permfusion_ros.formats.readings_files import topic_file
from permfusion_ros.formats.table import Table
from permfusion_ros.formats.table.stamps import Warn, check_digits, match_unit, settle_unit

_NO_LABEL = ("", "nan", "na", "n/a", "null", "none")
_REMEMBERED_LABELS = 1024


class ReadingsFolder:
    """The rows of all files by stamp. Those of one stamp keep the order of their file.

    `inputs` made the latest readings, as it would from messages. `span` is about the first and
    the last stamp: it leaves out a few at either end, which may be strays.
    """

    def __init__(
        self, path: str | os.PathLike[str], model: Model, warn: Warn, namespace: str = ""
    ) -> None:
        self.path = Path(path)
        self._model = model
        self.inputs = Inputs(model)
        self._files = [
            _File(topic_file(self.path, topic, namespace), model, topic)
            for topic in self.inputs.topics
        ]
        self._check_files_differ()
        tables = [file.table for file in self._files]
        _settle_units(tables, model.period, warn)
        for file in self._files:
            file.check(model.period, warn)
        self.count = sum(file.table.survey.count * file.readers for file in self._files)
        spans = [table.span for table in tables if table.span]
        self.span = (min(s[0] for s in spans), max(s[1] for s in spans)) if spans else None

    def __iter__(self) -> Iterator[Reading]:
        """Each row's readings, `count` in all. A row that holds none gives NaNs."""
        self.inputs = Inputs(self._model, {file.topic: file.type for file in self._files})
        rows = heapq.merge(*(file.rows(self.inputs) for file in self._files), key=itemgetter(0))
        return (reading for _, readings in rows for reading in readings)

    def _check_files_differ(self) -> None:
        topics: dict[Path, str] = {}
        for file in self._files:
            path, topic = file.table.path, file.topic.strip("~/")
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
    """One topic's rows."""

    def __init__(self, path: Path, model: Model, topic: str) -> None:
        self.topic = topic
        feeds = [feed for feed in model.feeds if feed.input and feed.input.topic == topic]
        self.readers = sum(1 if model.of_readings else len(feed.sensors) for feed in feeds)
        self._senders = max(len(feed.senders) for feed in feeds)
        labels = {model.senders[number].label: None for feed in feeds for number in feed.senders}
        self._label = lru_cache(_REMEMBERED_LABELS)(partial(_label, path, [*labels]))
        self._wants_variances = any(feed.input and feed.input.covariance for feed in feeds)
        self._export = ExportedTopic(path, model, topic)
        self.table, self.type = self._export.table, self._export.type

    def check(self, period: float, warn: Warn) -> None:
        """Refuse rounded stamps, and warn of what may not be as meant."""
        table = self.table
        # A logger may write a row twice, and a camera may see strangers beside its beacons.
        check_digits(table, period, 2 * self._senders)
        if self._wants_variances and not self._export.has_variances:
            warn(f"{table.path}: has no column of a message's covariance, so `std` is used")
        if not table.survey.count:
            warn(f"{table.path}: has a header but no rows")
        elif table.survey.is_newest_first:
            warn(f"{table.path}: the rows are newest first, so they were sorted by stamp")
        elif table.survey.falls:
            warn(
                f"{table.path}: the stamps go back {table.survey.falls:,} time(s), so the rows "
                "were sorted by stamp; if a clock started again, replay each run by itself"
            )

    def rows(self, inputs: Inputs) -> Iterator[tuple[int, list[Reading]]]:
        """A row with no stamp has no reading, and is counted with the row before it."""
        table, export = self.table, self._export
        time = min(table.survey.sample, default=0) // table.per_second
        for stamp, numbers, texts, misfit in table.sorted_records():
            if stamp is None or misfit > 0:
                numbers = [math.nan] * len(numbers)
            time = time if stamp is None else stamp
            row: dict[str, Any] = dict(zip(table.text_names, map(self._label, texts), strict=True))
            row.update(zip(table.number_names, numbers, strict=True))
            if export.is_of_messages:
                yield time, inputs.read(self.topic, export.message(row), time)
            else:
                yield time, inputs.read_row(self.topic, time, row)


def _label(path: Path, labels: Sequence[str], cell: str) -> str:
    """The label that a cell means: programs write 6 as 6.0, and spreadsheets 007 as 7."""
    if (place := text.find_name(cell, labels)) is not None:
        return labels[place]
    if cell.casefold() in _NO_LABEL:
        return ""
    if text.UNDECODED in cell:
        raise PermfusionError(f"{path}: cannot read the id {text.quoted(cell)}: {text.NOT_UNICODE}")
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
