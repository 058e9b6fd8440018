"""Reads a table's rows as a stream, in the file's order or in that of their stamps."""

from __future__ import annotations

import csv
import itertools
import marshal
import math
import os
import re
import shutil
import sqlite3
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.formats import text
from permfusion_ros.formats.table.cells import (
    BILLION,
    CellReader,
    line_error,
    numbered_lines,
    split,
)
from permfusion_ros.formats.table.clock_digits import (
    CLOCK_UNITS,
    could_be_digits,
    time_of_day,
    turns_a_minute,
)
from permfusion_ros.formats.table.header import Column, Namer, find_header, header_cells
from permfusion_ros.formats.table.survey import Survey

_COMMENT = re.compile(r"#(\s|\d|$)|```")  # not a spreadsheet's #DIV/0!
_FARTHEST = 9 * 10**18  # of a stamp that fits 64 bits


class Record(NamedTuple):
    """One row. An empty cell gives NaN, and an empty or non-finite stamp None."""

    stamp: int | None  # in nanoseconds
    numbers: list[float]  # of the wanted columns that the file has, other than text
    texts: list[str]
    misfit: int  # the row's cells beyond the header's or, below 0, the numbers that it lacks


class Table:
    """A CSV file. Opening it reads it through, so what is unclear is refused before any is used.

    `topic` chooses among the topics of an export. `by_log_time` gives a message that was never
    stamped the time at which it was logged.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        columns: Sequence[Column],
        topic: str = "",
        namer: Namer | None = None,
        *,
        by_log_time: bool = False,
    ) -> None:
        self.path = Path(path)
        self._source = self._copy() if self.path.is_fifo() else self.path
        with self._lines() as lines:
            self.header = find_header(self.path, lines, columns, topic, namer)
        found = [
            (column, place)
            for column, place in zip(columns, self.header.places, strict=True)
            if place is not None
        ]
        self._numbers = [(column.name, place) for column, place in found if not column.is_text]
        self._texts = [place for column, place in found if column.is_text]
        self.number_names = [name for name, _ in self._numbers]
        self.text_names = [column.name for column, _ in found if column.is_text]
        self._log_time = self.header.stamp.logged if by_log_time else None
        self._clock_unit = self.header.stamp.clock_unit
        self._survey()
        if unit := next(filter(self._shows_a_clock, self.possible_clock_units()), None):
            self.read_as_clock(unit)

    def possible_clock_units(self) -> list[int]:
        """Those of `CLOCK_UNITS` in which the stamps could be a clock's digits."""
        units = () if self.stated_unit else CLOCK_UNITS.values()
        return [unit for unit in units if could_be_digits(self.survey.sample, unit)]

    def read_as_clock(self, unit: int) -> None:
        """Takes the stamps for a clock's digits from now on."""
        self._clock_unit = unit
        self._survey()

    @property
    def span(self) -> tuple[int, int] | None:
        """About the first and the last stamp, in nanoseconds."""
        span = self.survey.span
        return span and (span[0] // self.per_second, span[1] // self.per_second)

    def records(self) -> Iterator[Record]:
        """The rows, in the file's order."""
        unit, reader = self.per_second, CellReader(self.path, self.header.delimiter)
        for stamp, numbers, texts, misfit in self._rows(reader):
            if stamp is not None:
                stamp = max(-_FARTHEST, min((stamp + unit // 2) // unit, _FARTHEST))
            yield Record(stamp, numbers, texts, misfit)

    def sorted_records(self) -> Iterator[Record]:
        """The rows by stamp. Those of one stamp keep their order, or reverse it with the file."""
        if not self.survey.falls:
            yield from self.records()
            return
        direction = -1 if self.survey.is_newest_first else 1
        rows = (
            (record.stamp, direction * place, marshal.dumps(tuple(record)))
            for place, record in enumerate(self.records())
        )
        try:
            # A database with no name spills to the temporary folder, so memory stays flat.
            with closing(sqlite3.connect("")) as store:
                store.execute("CREATE TABLE rows (stamp, place, record)")
                store.executemany("INSERT INTO rows VALUES (?, ?, ?)", rows)
                for (record,) in store.execute("SELECT record FROM rows ORDER BY stamp, place"):
                    yield Record(*marshal.loads(record))
        except sqlite3.OperationalError as error:
            mend = "sort it by stamp, or set TMPDIR to a folder with room"
            raise PermfusionError(f"{self.path}: cannot be sorted: {error}; {mend}") from error

    def _survey(self) -> None:
        reader = CellReader(self.path, self.header.delimiter)
        self.survey = Survey(row[0] for row in self._rows(reader))
        are_times = reader.has_seen_a_time or self._clock_unit
        self.stated_unit = 1 if are_times else self.header.stamp.per_second
        self.per_second = self.stated_unit or 1  # of the stamps' unit; see `stamps.settle_unit`

    def _shows_a_clock(self, unit: int) -> bool:
        minutes = {stamp // (unit * 100 * BILLION) for stamp in self.survey.sample}
        rows = self._rows(CellReader(self.path, self.header.delimiter))
        stamps = (row[0] for row in rows if row[0])
        return len(minutes) > 1 and turns_a_minute(stamps, unit, self.survey.gap or math.inf)

    def _copy(self) -> Path:
        """A pipe can be read only once."""
        descriptor, name = tempfile.mkstemp(prefix="permfusion-")
        weakref.finalize(self, os.unlink, name)
        with open(descriptor, "wb") as copy, self.path.open("rb") as pipe:
            shutil.copyfileobj(pipe, copy)
        return Path(name)

    @contextmanager
    def _lines(self) -> Iterator[Iterator[tuple[int, str]]]:
        with text.open_text(self._source) as stream:
            yield numbered_lines(self.path, stream)

    def _rows(self, reader: CellReader) -> Iterator[tuple[int | None, list[float], list[str], int]]:
        """As `Record`, with the stamp in billionths of the file's unit."""
        width, delimiter = len(self.header.names), self.header.delimiter
        number = reader.number
        for line, cells in self._cells():
            size = len(cells)
            misfit = size - width
            if misfit < 0:
                cells += [""] * -misfit
                misfit = -sum(place >= size for _, place in self._numbers)
            elif misfit and delimiter == "," and not reader.has_seen_a_mark:
                self._refuse_decimal_commas(line, cells)
            stamp = self._stamp(reader, line, cells)
            numbers = [number(line, name, cells[place]) for name, place in self._numbers]
            # An export of several topics has such a row for each message of the others.
            if stamp is not None or not all(map(math.isnan, numbers)):
                yield stamp, numbers, [text.tidy(cells[place]) for place in self._texts], misfit
        reader.check_marks()

    def _cells(self) -> Iterator[tuple[int, list[str]]]:
        """The rows of data. Files that were joined repeat their header."""
        header = self.header
        with self._lines() as lines:
            for number, line in itertools.islice(lines, header.line, None):
                try:
                    cells = split(line, header.delimiter)
                    if not cells or _COMMENT.match(cells[0]):
                        continue
                    if (
                        cells[0][:1].isdigit()
                        or header_cells(line, header.delimiter) != header.names
                    ):
                        yield number, cells
                except csv.Error as error:
                    problem = f"is not CSV ({error}); check its quotes"
                    raise line_error(self.path, number, problem) from error

    def _stamp(self, reader: CellReader, line: int, cells: list[str]) -> int | None:
        names, columns = self.header.names, self.header.stamp
        stamp = reader.billionths(line, names[columns.place], cells[columns.place])
        if stamp is not None and (place := columns.nanoseconds) is not None:
            part = reader.billionths(line, names[place], cells[place])
            stamp = None if part is None else stamp + part // BILLION
        if stamp == 0 and self._log_time is not None:
            return reader.billionths(line, names[self._log_time], cells[self._log_time])
        if stamp is not None and self._clock_unit and not reader.has_seen_a_time:
            time = time_of_day(stamp, self._clock_unit)
            return None if time is None else reader.past_midnight(time)
        return stamp

    def _refuse_decimal_commas(self, line: int, cells: list[str]) -> None:
        if "." not in "".join(cells):
            raise line_error(
                self.path,
                line,
                f"has {len(cells)} cells under a header of {len(self.header.names)}: its commas "
                "may be decimal commas; write points, or separate the cells with semicolons",
            )
