"""A rig's readings as a folder of CSV files, one for each topic."""

from __future__ import annotations

import decimal
import heapq
import itertools
import math
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cached_property, lru_cache
from operator import itemgetter
from pathlib import Path
from typing import Any

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.readings.reading import Reading
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.rig.sensors import MAX_DETECTIONS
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
    the last stamp: it trims a few at either end, which may be outliers.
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
        settle_units(tables, model.period, warn)
        for file in self._files:
            file.check(model.period, warn)
        self.count = sum(file.table.survey.count * file.readers for file in self._files)
        spans = [table.span for table in tables if table.span]
        self.span = (min(s[0] for s in spans), max(s[1] for s in spans)) if spans else None

    def __iter__(self) -> Iterator[Reading]:
        """Each row's readings, `count` in all unless a row holds a whole set."""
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


def settle_units(tables: list[Table], period: float, warn: Warn) -> None:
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
        sources = (sensors[0].input for sensors in model.readers)
        self.readers = sum(source.topic == topic for source in sources if source)
        self._senders = max(len(feed.senders) for feed in feeds)
        labels = (model.senders[number].label for feed in feeds for number in feed.senders)
        self._label = lru_cache(_REMEMBERED_LABELS)(_Labels(path, labels).meant)
        self._wants_variances = any(feed.input and feed.input.covariance for feed in feeds)
        self._export = ExportedTopic(path, model, topic)
        self.table, self.type = self._export.table, self._export.type
        is_set = any(feed.input and feed.input.is_set for feed in feeds)
        sees = any(feed.sensors[0].places_beacons for feed in feeds)
        self._has_sets = is_set or (sees and not self._export.is_of_messages)
        self._most = MAX_DETECTIONS if is_set else 2 * self._senders  # rows of one stamp

    def check(self, period: float, warn: Warn) -> None:
        """Refuse rounded stamps, and warn of what may not be as meant."""
        table = self.table
        # A logger may write a row twice, and a camera may see clutter beside its beacons.
        check_digits(table, period, self._most)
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
        """Each message's stamp and readings."""
        export, topic = self._export, self.topic
        if self._has_sets and not export.is_wide:
            for time, group in itertools.groupby(self._rows(), itemgetter(0)):
                rows = [row for _, row in itertools.islice(group, MAX_DETECTIONS + 1)]
                yield time, inputs.read_rows(topic, time, rows)
            return
        for time, row in self._rows():
            if export.is_of_messages:
                yield time, inputs.read(topic, export.message(row), time)
            else:
                yield time, inputs.read_rows(topic, time, export.elements(row))

    def _rows(self) -> Iterator[tuple[int, dict[str, Any]]]:
        """A row with no stamp has no reading, and is counted with the row before it."""
        table = self.table
        time = min(table.survey.sample, default=0) // table.per_second
        unusable = math.inf if self._has_sets else math.nan  # where NaN is an empty set
        for stamp, numbers, texts, misfit in table.sorted_records():
            if stamp is None or misfit > 0:
                numbers = [unusable] * len(numbers)
            time = time if stamp is None else stamp
            row: dict[str, Any] = dict(zip(table.text_names, map(self._label, texts), strict=True))
            row.update(zip(table.number_names, numbers, strict=True))
            yield time, row


class _Labels:
    """The label that a cell means: programs write 6 as 6.0, and spreadsheets 007 as 7."""

    def __init__(self, path: Path, labels: Iterable[str]) -> None:
        self._path = path
        self._labels = set(labels)

    def meant(self, cell: str) -> str:
        if cell in self._labels:
            return cell
        if len(cased := self._alike.get(cell.casefold(), [])) == 1:
            return cased[0]
        if cell.casefold() in _NO_LABEL:
            return ""
        if text.UNDECODED in cell:
            problem = f"cannot read the id {text.quoted(cell)}: {text.NOT_UNICODE}"
            raise PermfusionError(f"{self._path}: {problem}")
        if cell[0] in "'/" and cell[1:] in self._labels:
            return cell[1:]
        alike = self._alike.get(_number(cell), [])
        return alike[0] if len(alike) == 1 else cell

    @cached_property
    def _alike(self) -> dict[object, list[str]]:
        """The labels by their text in any case, and by their value."""
        alike: dict[object, list[str]] = defaultdict(list)
        for label in self._labels:
            alike[label.casefold()].append(label)
            if (number := _number(label)) is not None:
                alike[number].append(label)
        return alike


def _number(label: str) -> decimal.Decimal | None:
    """Exact, as the address of a radio has more digits than a float."""
    try:
        return decimal.Decimal(text.plain_number(label) or int(label, 0))
    except (ValueError, decimal.InvalidOperation):
        return None
