"""Tables of stamped numbers in CSV: read as people save them, written in full precision."""

from __future__ import annotations

import csv
import decimal
import itertools
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.linalg import Array
from permfusion_ros.formats import text
from permfusion_ros.formats.output import atomic_output

MAX_TITLE_LINES = 1000
MAX_LINE_LENGTH = 1_000_000

_DELIMITERS = ",;\t| "
_COMMENT = re.compile(r"#(\s|\d|$)")  # not a spreadsheet's #DIV/0!
_MARK_NAMES = {".": "point", ",": "comma"}
_LAST_STAMP = 2**32 * 10**9  # of any ROS stamp
_EXACT = decimal.Context(prec=40, rounding=decimal.ROUND_HALF_EVEN)


class _Header(NamedTuple):
    delimiter: str
    width: int
    columns: list[int]  # of the stamp, then of each wanted name


def read_table(
    path: str | os.PathLike[str], names: Sequence[str], stamp: str = "stamp"
) -> Iterator[tuple[int, Array]]:
    """Each row's stamp in nanoseconds, and its values in the order of `names`.

    A damaged row is handed on as it is, for the caller to count: too many or too few cells give
    too many or too few values, an empty cell gives NaN, and an empty or non-finite stamp gives 0.
    """
    path = Path(path)
    wanted = [stamp, *names]
    with text.open_text(path) as stream:
        lines = _lines(path, stream)
        header = _find_header(path, lines, wanted)
        rows = _Rows(path, header, wanted)
        for number, line in lines:
            try:
                cells = _split(line, header.delimiter)
            except csv.Error as error:
                raise _error(path, number, f"is not CSV ({error}); check its quotes") from error
            if cells and not _COMMENT.match(cells[0]):
                yield rows.parse(number, cells)
        rows.check_whole()


@contextmanager
def write_table(
    path: str | os.PathLike[str], names: Sequence[str], force: bool
) -> Iterator[Callable[[int, Iterable[float | str]], None]]:
    """Give a function that writes a stamp and a cell for each name; the file appears at the end."""
    with (
        atomic_output(path, force) as temporary,
        temporary.open("w", encoding="utf-8", newline="") as stream,
    ):
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(["stamp", *map(text.as_text_cell, names)])
        yield lambda stamp, cells: writer.writerow([_seconds(stamp), *cells])


def _seconds(stamp: int) -> str:
    whole, fraction = divmod(abs(stamp), 10**9)
    return f"{'-' * (stamp < 0)}{whole}.{f'{fraction:09d}'.rstrip('0') or '0'}"


def _error(path: Path, line: int, problem: str) -> PermfusionError:
    return PermfusionError(f"{path}, line {line}: {problem}")


def _lines(path: Path, stream: TextIO) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(iter(lambda: stream.readline(MAX_LINE_LENGTH), ""), 1):
        if len(line) == MAX_LINE_LENGTH:
            raise _error(path, number, f"is over {MAX_LINE_LENGTH:,} characters long; is it CSV?")
        yield number, line.rstrip("\n\x1a\0")


def _split(line: str, delimiter: str) -> list[str]:
    """A line's cells, without the empty ones at its end."""
    if '"' in line:
        cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(None if delimiter == " " else delimiter)
    while cells and not cells[-1].strip():
        cells.pop()
    return cells


def _find_header(path: Path, lines: Iterator[tuple[int, str]], wanted: list[str]) -> _Header:
    """The first line that names every wanted column, with the delimiter that makes it so."""
    nearest: tuple[int, int, list[str], list[str]] = (0, 1, [], wanted)
    for number, line in itertools.islice(lines, MAX_TITLE_LINES):
        for delimiter in _DELIMITERS:
            try:
                cells = [text.tidy(cell) for cell in _split(line.lstrip("# "), delimiter)]
            except csv.Error:
                continue
            places = [_columns(name, cells, wanted) for name in wanted]
            missing = [name for name, found in zip(wanted, places, strict=True) if not found]
            if not missing:
                for name, found in zip(wanted, places, strict=True):
                    if len(found) > 1:
                        raise _error(path, number, f"{len(found)} columns are {name!r}; keep one")
                return _Header(delimiter, len(cells), [found[0] for found in places])
            if len(wanted) - len(missing) > nearest[0]:
                nearest = len(wanted) - len(missing), number, cells, missing
    matched, number, cells, missing = nearest
    mend = f"it must name {text.listed(wanted)}"
    if not matched:
        raise PermfusionError(f"{path}: found no header; {mend}")
    if any(text.UNDECODED in cell for cell in cells):
        mend = text.NOT_UNICODE
    has = text.listed([text.quoted(cell) for cell in cells])
    raise _error(path, number, f"the header lacks {text.listed(missing)} (it has {has}); {mend}")


def _columns(name: str, cells: list[str], wanted: list[str]) -> list[int]:
    """The cells that are this name, or else that are it in another letter case."""
    spellings = name, text.as_text_cell(name)
    exact = [place for place, cell in enumerate(cells) if cell in spellings]
    if exact or sum(other.casefold() == name.casefold() for other in wanted) > 1:
        return exact
    folded = [spelling.casefold() for spelling in spellings]
    return [place for place, cell in enumerate(cells) if cell.casefold() in folded]


class _Rows:
    """Parses rows, and gathers from them what the file's points and commas mean."""

    def __init__(self, path: Path, header: _Header, names: list[str]) -> None:
        self._path = path
        self._header = header
        self._names = names
        self._decimal_marks: set[str] = set()  # those seen where they cannot mark thousands
        self._doubtful: dict[str, tuple[int, str]] = {}  # for a mark, the first cell like 1,234
        self._first_stamp = 0, ""
        self._has_ros_stamp = False

    def parse(self, line: int, cells: list[str]) -> tuple[int, Array]:
        header = self._header
        surplus = len(cells) - header.width
        no_points = not self._decimal_marks and not self._doubtful and "." not in "".join(cells)
        if surplus > 0 and header.delimiter == "," and no_points:
            raise _error(
                self._path,
                line,
                f"has {len(cells)} cells under a header of {header.width}: its commas may be "
                "decimal commas; write points, or separate the cells with semicolons",
            )
        numbers = [
            self._number(line, name, cells[column])
            for name, column in zip(self._names, header.columns, strict=True)
            if column < len(cells)
        ]
        if header.columns[0] >= len(cells):
            numbers.insert(0, "nan")
        values = [*map(float, numbers[1:]), *[math.nan] * surplus]
        return self._stamp(line, numbers[0]), np.array(values)

    def check_whole(self) -> None:
        """Refuse what only the whole file shows to be ambiguous."""
        usual = "," if self._header.delimiter == ";" else "."
        only_usual = {*self._decimal_marks, *self._doubtful} == {usual}
        for mark, (line, cell) in self._doubtful.items():
            if mark not in self._decimal_marks and not only_usual:
                problem = f"the {_MARK_NAMES[mark]} in {cell} could mark decimals or thousands"
                mend = "write no thousands separators, and one more decimal if these are decimals"
                raise _error(self._path, line, f"{problem}; {mend}")
        line, cell = self._first_stamp
        if line and not self._has_ros_stamp:
            problem = f"{cell} and all later stamps are after the year 2106; write them in seconds"
            raise _error(self._path, line, problem)

    def _number(self, line: int, name: str, cell: str) -> str:
        plain = text.plain_number(cell)
        if plain is None:
            if not cell.strip():
                return "nan"
            problem = f"{text.quoted(cell.strip())} in the column {name!r} is not a number"
            mend = "write it as 1234.5 or 1.2e3, with no unit and no thousands separator"
            raise _error(self._path, line, f"{problem}; {mend}")
        mark = "," if "," in cell else "."
        if mark not in self._decimal_marks and mark in cell:
            if text.may_be_thousands(cell):
                self._doubtful.setdefault(mark, (line, cell.strip()))
            else:
                self._decimal_marks.add(mark)
        return plain

    def _stamp(self, line: int, seconds: str) -> int:
        rough = float(seconds)
        if not 1e-10 < abs(rough) < math.inf:
            return 0
        if abs(rough) < 9e9:
            # A float has too few digits for the nanoseconds of a date.
            stamp = round(_EXACT.create_decimal(seconds).scaleb(9, _EXACT))
        else:
            stamp = int(math.copysign(9e18, rough))  # still fits 64 bits
        if stamp < _LAST_STAMP:
            self._has_ros_stamp = True
        elif not self._first_stamp[0]:
            self._first_stamp = line, seconds
        return stamp
