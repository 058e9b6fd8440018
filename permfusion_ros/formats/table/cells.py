"""A file's lines, a line's cells, and the number or the time in a cell."""

from __future__ import annotations

import csv
import decimal
import math
import re
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import TextIO

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.formats import text

MAX_LINE_LENGTH = 1_000_000
BILLION = 10**9
DAY = 86_400 * BILLION

# How R, pandas, databases and spreadsheets write a missing value, and Python a flag.
_WORDS = dict.fromkeys(("", "na", "n/a", "#n/a", "<na>", "nat", "null", "none"), "nan")
_WORDS |= {"true": "1", "false": "0"}
_MARK_NAMES = {".": "point", ",": "comma"}
_EXACT = decimal.Context(prec=40, rounding=decimal.ROUND_HALF_EVEN)
_USUAL_STAMP = re.compile(r"(\d{1,20})(?:\.|$)(\d{0,9})", re.ASCII)
_TIME = re.compile(
    r"(?:(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)[T_ ]|(?P<days>\d+) days?,? )?"
    r"(?P<hour>\d\d?):(?P<minute>[0-5]\d):(?P<second>[0-6]\d(?:[.,]\d+)?)"
    r" ?(?:Z|UTC|GMT|(?P<sign>[+-])(?P<zone_hours>\d\d):?(?P<zone_minutes>\d\d)?)?",
    re.ASCII | re.IGNORECASE,
)
_LIKE_A_TIME = re.compile(r"\d:\d\d|^\s*\d+([-/.])(\d\d?|[A-Za-z]+)\1\d")
# 1,234.5, 1.234,5 or 1 234 567. Not 1.234.567, which a spreadsheet also makes of 1.234567.
_GROUPED = re.compile(
    r"(?![+-]?[\d.]+$)[+-]?[1-9]\d{0,2}(?P<group>[,.'\u00a0\u202f ])\d{3}(?:(?P=group)\d{3})*"
    r"(?:(?!(?P=group))(?P<mark>[.,])\d+)?",
    re.ASCII,
)


def line_error(path: Path, line: int, problem: str) -> PermfusionError:
    """The error to raise about one line."""
    return PermfusionError(f"{path}, line {line}: {problem}")


def numbered_lines(path: Path, stream: TextIO) -> Iterator[tuple[int, str]]:
    """Each line, without its end or the byte-order mark that joining files leaves."""
    for number, line in enumerate(iter(lambda: stream.readline(MAX_LINE_LENGTH), ""), 1):
        if len(line) == MAX_LINE_LENGTH:
            problem = f"is over {MAX_LINE_LENGTH:,} characters long; is it CSV?"
            raise line_error(path, number, problem)
        yield number, line.rstrip("\n\x1a\0").lstrip("\ufeff")


def split(line: str, delimiter: str) -> list[str]:
    """A line's cells, without the empty ones at its end."""
    if '"' in line:
        cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(None if delimiter == " " else delimiter)
    while cells and not cells[-1].strip():
        cells.pop()
    return cells


class CellReader:
    """Reads one file's cells, and gathers from them what its points and commas mean."""

    def __init__(self, path: Path, delimiter: str) -> None:
        self._path = path
        self._usual_mark = "," if delimiter == ";" else "."
        self._decimal_marks: set[str] = set()  # those seen where they cannot mark thousands
        self._doubtful: dict[str, tuple[int, str]] = {}  # for a mark, the first cell like 1,234
        self._time_of_day: int | None = None
        self.has_seen_a_time = False  # a date or a clock's time, in place of a number

    @property
    def has_seen_a_mark(self) -> bool:
        """Whether any number so far had a point or a comma."""
        return bool(self._decimal_marks or self._doubtful)

    def number(self, line: int, column: str, cell: str) -> float:
        """NaN for an empty cell."""
        if "." in self._decimal_marks and cell.isascii() and "_" not in cell:
            try:
                return float(cell)
            except ValueError:
                pass
        return float(self._plain(line, column, cell))

    def billionths(self, line: int, column: str, cell: str) -> int | None:
        """A stamp in billionths of the file's unit, exactly; None if it is empty or not finite."""
        if "." in self._decimal_marks and (usual := _USUAL_STAMP.fullmatch(cell)):
            return int(usual[1] + usual[2].ljust(9, "0"))
        if text.plain_number(cell) is None and _LIKE_A_TIME.search(cell):
            return self._time(line, column, cell.strip())
        plain = self._plain(line, column, cell)
        size = abs(float(plain))
        if not size < math.inf:
            return None
        # A float has too few digits for the nanoseconds of a date.
        return round(_EXACT.create_decimal(plain).scaleb(9, _EXACT)) if size > 1e-10 else 0

    def past_midnight(self, time: int) -> int:
        """A time of day in nanoseconds, on the day that puts it nearest to the one before."""
        if self._time_of_day is not None:
            time += DAY * round((self._time_of_day - time) / DAY)
        self._time_of_day = time
        return time

    def check_marks(self) -> None:
        """Refuse what only the whole file shows to be ambiguous."""
        only_usual = {*self._decimal_marks, *self._doubtful} == {self._usual_mark}
        for mark, (line, cell) in self._doubtful.items():
            if mark not in self._decimal_marks and not only_usual:
                problem = f"the {_MARK_NAMES[mark]} in {cell} could mark decimals or thousands"
                mend = "write no thousands separators, and one more decimal if these are decimals"
                raise line_error(self._path, line, f"{problem}; {mend}")

    def _plain(self, line: int, column: str, cell: str) -> str:
        plain = text.plain_number(cell)
        if plain is None and (grouped := _GROUPED.fullmatch(cell.strip())):
            self._decimal_marks.update(grouped["mark"] or ())
            return cell.strip().replace(grouped["group"], "").replace(",", ".")
        if plain is None:
            if word := _WORDS.get(cell.strip().casefold()):
                return word
            problem = f"{text.quoted(cell.strip())} in the column {column!r} is not a number"
            mend = "write it as 1234.5 or 1.2e3, with no unit and no thousands separator"
            raise line_error(self._path, line, f"{problem}; {mend}")
        mark = "," if "," in cell else "."
        if mark not in self._decimal_marks and mark in cell:
            if text.may_be_thousands(cell):
                self._doubtful.setdefault(mark, (line, cell.strip()))
            else:
                self._decimal_marks.add(mark)
        return plain

    def _time(self, line: int, column: str, cell: str) -> int:
        match = _TIME.fullmatch(cell)
        time = _nanoseconds(match) if match else None
        if match is None or time is None:
            problem = f"{text.quoted(cell)} in the column {column!r} is not a time that is clear"
            mend = "write seconds, or the year first, as in 2024-05-31T13:45:10.25Z"
            raise line_error(self._path, line, f"{problem}; {mend}")
        self.has_seen_a_time = True
        return time if match["year"] or match["days"] else self.past_midnight(time)


def _nanoseconds(time: re.Match[str]) -> int | None:
    """Since 1970 or, with no date, since midnight. With no zone, the time is UTC."""
    part = {
        name: int(digits or 0)
        for name, digits in time.groupdict().items()
        if name not in ("second", "sign")
    }
    zone = timedelta(hours=part["zone_hours"], minutes=part["zone_minutes"])
    try:
        elapsed = timedelta(part["days"], hours=part["hour"], minutes=part["minute"])
        elapsed += zone if time["sign"] == "-" else -zone
        if time["year"]:
            elapsed += datetime(part["year"], part["month"], part["day"]) - datetime(1970, 1, 1)
    except (ValueError, OverflowError):
        return None
    seconds = _EXACT.create_decimal(time["second"].replace(",", "."))
    return elapsed // timedelta(seconds=1) * BILLION + round(seconds.scaleb(9, _EXACT))
