"""Finds a table's header and, in it, the columns: as people name them, and as ROS's tools do."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.phrases import listed
from permfusion_ros.formats import text
from permfusion_ros.formats.table.cells import line_error, split
from permfusion_ros.formats.table.clock_digits import CLOCK_UNITS

MAX_TITLE_LINES = 1000

# Names the cells of a row in a file that has no header; None if the row is not of that kind.
Namer = Callable[[list[str]], list[str] | None]

_DELIMITERS = ",;\t| "
_DATA = re.compile(r'\s*"?[+-]?\.?\d')
_SI_UNIT = re.compile(r" ?[\[(]((m|rad)(/s(\^?2|²)?| s\^-[12])?|-?)[\])]$")
_INDEX = re.compile(r"\[(\d+)\]")

# The stamp's column, best first. Those of the second line tell when a row was logged.
_STAMPS = ("stamp", "header.stamp", "timestamp")
_LOG_TIMES = ("time", "%time", "__time", "t", "ts", "datetime", "")
_PAIRS = [
    (prefix + seconds, prefix + nanoseconds)
    for prefix in ("header.stamp.", "stamp.", "")
    for seconds, nanoseconds in (("sec", "nanosec"), ("secs", "nsecs"), ("sec", "nsec"))
]
_UNITS = {
    name: per_second
    for per_second, names in {
        1: "s sec secs seconds",
        10**3: "ms msec millis milliseconds",
        10**6: "us μs usec micros microseconds",
        10**9: "ns nsec nanos nanoseconds",
    }.items()
    for name in names.split()
}
_WITH_UNIT = re.compile(rf"(.*?)(?:^|[ _]*[ _\[(])({'|'.join([*_UNITS, *CLOCK_UNITS])})[\])]?")
_named_stamps: ContextVar[Sequence[str]] = ContextVar("named_stamps", default=())


class Column(NamedTuple):
    """A column that a reader wants. `aliases` are paths in a message, for exported topics."""

    name: str
    aliases: tuple[str, ...] = ()
    required: bool = True
    is_text: bool = False


class StampColumns(NamedTuple):
    """Where a row's stamp is."""

    place: int
    per_second: int | None = None  # of its unit, where the header states that
    nanoseconds: int | None = None  # the place of a second part
    logged: int | None = None  # the place of the log's own time, beside a message's stamp
    clock_unit: int | None = None  # where the header states that it holds a clock's digits


class Header(NamedTuple):
    """How to read the rows after `line`."""

    line: int
    delimiter: str
    names: list[str]
    stamp: StampColumns
    places: list[int | None]  # of each wanted column


@contextmanager
def time_columns(names: Sequence[str]) -> Iterator[None]:
    """Every table that is opened meanwhile has its stamps in the first of these that it has."""
    token = _named_stamps.set(names)
    try:
        yield
    finally:
        _named_stamps.reset(token)


def header_cells(line: str, delimiter: str) -> list[str]:
    """The names in a line, were it a header."""
    return [text.tidy(cell) for cell in split(line.lstrip("# "), delimiter)]


def find_header(
    path: Path,
    lines: Iterator[tuple[int, str]],
    columns: Sequence[Column],
    topic: str,
    namer: Namer | None,
) -> Header:
    """The last line above the data that names a stamp and the columns; the others are titles."""
    search = _Search(path, columns, topic)
    found = None
    for number, line in itertools.islice(lines, MAX_TITLE_LINES):
        rows = {}
        for delimiter in _DELIMITERS:
            with suppress(csv.Error):
                rows[delimiter] = header_cells(line, delimiter)
        tries = (search.try_line(number, delimiter, cells) for delimiter, cells in rows.items())
        if header := next(filter(None, tries), None):
            found = header
        elif found:
            cells = rows.get(found.delimiter, [])
            if number == found.line + 1:
                found = _with_units(found, cells)
            if any(map(_DATA.match, cells)) and not line.startswith("#"):
                break
        elif namer and not search.has_a_near_miss:
            names = namer(rows.get(",", [])) or []
            if found := search.try_line(number - 1, ",", names):
                break
    if found is None:
        raise search.failure()
    return found


def _with_units(header: Header, cells: list[str]) -> Header:
    """The header with the row below it, if that holds the columns' units."""
    if len(cells) <= header.stamp.place or any(map(_DATA.match, cells)):
        return header
    unit = cells[header.stamp.place].strip("[]()").casefold()
    if unit not in (*_UNITS, *CLOCK_UNITS, "", "-", "utc"):
        return header
    stamp = header.stamp._replace(
        per_second=_UNITS.get(unit, header.stamp.per_second),
        clock_unit=CLOCK_UNITS.get(unit, header.stamp.clock_unit),
    )
    return header._replace(line=header.line + 1, stamp=stamp)


class _Search:
    """Tries lines as the header, and remembers the nearest miss."""

    def __init__(self, path: Path, columns: Sequence[Column], topic: str) -> None:
        self._path = path
        self._columns = columns
        self._topic = topic
        self._needed = [column.name for column in columns if column.required]
        self._nearest: tuple[int, int, list[str], list[str]] = (0, 1, [], [])

    @property
    def has_a_near_miss(self) -> bool:
        return self._nearest[0] > 0

    def try_line(self, line: int, delimiter: str, cells: list[str]) -> Header | None:
        if all(_DATA.match(cell) or not cell for cell in cells):
            return None
        names = _Names(cells, self._topic, [column.name for column in self._columns])
        places = [names.find(column) for column in self._columns]
        stamp, candidates = names.find_stamp({found[0] for found in places if found})
        missing = [
            column.name
            for column, found in zip(self._columns, places, strict=True)
            if column.required and not found
        ]
        if not self._needed and not any(places):
            missing = [f"any of {listed([column.name for column in self._columns])}"]
        if stamp is None or missing:
            matched = sum(map(bool, places)) + bool(stamp)
            if matched > self._nearest[0]:
                self._nearest = matched, line, cells, ["stamp"] * (stamp is None) + missing
            return None
        wanted = ["stamp", *(column.name for column in self._columns)]
        for name, found in zip(wanted, [candidates, *places], strict=True):
            if len(found) > 1:
                which = listed([text.quoted(cells[place]) for place in found])
                problem = f"{len(found)} columns are {name!r} ({which}); keep one"
                raise line_error(self._path, line, problem)
        return Header(line, delimiter, cells, stamp, [p[0] if p else None for p in places])

    def failure(self) -> PermfusionError:
        matched, line, cells, missing = self._nearest
        optional = listed([column.name for column in self._columns])
        mend = f"it must name {listed(['stamp', *(self._needed or [f'any of {optional}'])])}"
        if not matched:
            return PermfusionError(f"{self._path}: found no header; {mend}")
        if missing == ["stamp"]:
            mend += "; for a stamp under another name, give --time-column NAME"
        if any(text.UNDECODED in cell for cell in cells):
            mend = text.NOT_UNICODE
        has = listed([text.quoted(cell) for cell in cells])
        problem = f"the header lacks {listed(missing)} (it has {has}); {mend}"
        return line_error(self._path, line, problem)


class _Names:
    """The names in one line."""

    def __init__(self, cells: list[str], topic: str, wanted: list[str]) -> None:
        self._cells = cells
        self._wanted = [name.casefold() for name in wanted]
        self._paths = _paths(cells, topic)

    def find(self, column: Column) -> list[int]:
        """The cells that are this name, or else that are it in another case or spelling."""
        spellings = column.name, text.as_text_cell(column.name)
        if exact := [place for place, cell in enumerate(self._cells) if cell in spellings]:
            return exact
        has_twin = self._wanted.count(column.name.casefold()) > 1  # such as v and V
        names = column.aliases if has_twin else (*spellings, *column.aliases)
        return next(filter(None, map(self._places, names)), [])

    def find_stamp(self, taken: set[int]) -> tuple[StampColumns | None, list[int]]:
        """The stamp's columns, and all the cells that have an equal claim to be the stamp."""
        named = self._best([name.casefold() for name in _named_stamps.get()], taken)
        stamps, logged = named or self._best(_STAMPS, taken), self._best(_LOG_TIMES, taken)
        log_time = next(iter(logged), None)
        for pair in () if named else _PAIRS:
            seconds, nanoseconds = map(self._places, pair)
            if seconds and nanoseconds and "stamp" not in self._paths:
                return StampColumns(seconds[0], 1, nanoseconds[0], log_time), seconds
        if not (candidates := stamps or logged):
            return None, []
        place, unit = next(iter(candidates.items()))
        if "%time" in self._paths and not named:  # rostopic writes all times so
            unit = "ns"
        log_time = log_time if self._paths[place].endswith("header.stamp") else None
        columns = StampColumns(place, _UNITS.get(unit), None, log_time, CLOCK_UNITS.get(unit))
        return columns, [*candidates]

    def _best(self, names: Sequence[str], taken: set[int]) -> dict[int, str]:
        """The free cells with the first of `names` that is there, and the unit that each states."""
        for name in names:
            places = self._places(_SI_UNIT.sub("", name)) if name else ()
            whole = _WITH_UNIT.fullmatch(name) if name else None
            found = dict.fromkeys(places, whole[2] if whole else "")
            for place, path in enumerate(self._paths if not found else ()):
                if (match := _WITH_UNIT.fullmatch(path)) and match[1] == name and len(path) > 1:
                    found[place] = match[2]
            if found := {place: unit for place, unit in found.items() if place not in taken}:
                return found
        return {}

    def _places(self, name: str) -> list[int]:
        """A path may be the end of a longer one. Each tool writes an index in its own way."""
        path = name.casefold().replace("/", ".")
        spellings = {_INDEX.sub(form, path) for form in (r"[\1]", r"\1", r".\1", r"_\1")}
        whole = spellings | {spelling.replace(".", "_") for spelling in spellings}
        ends = tuple(f".{each}" for each in spellings if "." in path or "[" in path)
        paths = list(enumerate(self._paths))
        return [place for place, each in paths if each in whole] or [
            place for place, each in paths if each.endswith(ends)
        ]


def _paths(cells: list[str], topic: str) -> list[str]:
    """Each name as a path in a message: without an SI unit, or what an exporter puts before it.

    PlotJuggler puts the topic there, and may write several topics in one file.
    """
    names = [_SI_UNIT.sub("", cell.casefold()).removeprefix("field.") for cell in cells]
    ours = f"/{topic.strip('/').casefold()}/"
    has_ours = any(name.startswith("/") and ours in name for name in names)
    stamped = [name[: name.index("/header/") + 1] for name in names if "/header/stamp" in name]

    def path(name: str) -> str:
        if name.startswith("/") and has_ours:
            name = name.partition(ours)[2]
        elif name.startswith("/"):
            prefix = next(filter(name.startswith, stamped), None)
            name = name.removeprefix(prefix) if prefix else name[1:].partition("/")[2]
        return name.replace("/", ".")

    return [path(name) for name in names]
