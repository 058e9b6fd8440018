"""Tells the unit of a table's stamps, and refuses stamps that have lost their digits."""

from __future__ import annotations

import math
from collections.abc import Callable
from statistics import median_low

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.formats.table.cells import BILLION, DAY
from permfusion_ros.formats.table.clock_digits import time_of_day
from permfusion_ros.formats.table.reader import Table

Warn = Callable[[str], None]

# By how many make a second.
_UNITS = {
    1: ("seconds", "s"),
    10**3: ("milliseconds", "ms"),
    10**6: ("microseconds", "us"),
    10**9: ("nanoseconds", "ns"),
}
_LAST_SECOND = 2**32  # of any ROS stamp
_FIRST_DATE = 9e8  # 1998: smaller stamps count from a boot, or from the start of a run
_SPREADSHEET_DAYS = 36_526, 73_051  # the years 2000 to 2100
# A gap between rows of this many periods is no gap in seconds: the units are 1000 apart, and loss
# seldom leaves less than one packet in 300.
_SPARSE_PACKETS = 300
# Readings keep their own rates, so the fastest of them must also be slow in itself.
_SPARSE_READINGS, _SLOW_SECONDS, _ENOUGH_ROWS = 30, 8, 20
_SLOW_DATED_SECONDS = 900  # an hour in microseconds looks like a date, with gaps of over this
_DOUBTFUL_READINGS, _DOUBTFUL_ROWS = 10, 1000
_SHORTEST_GAP = 0.9  # in milliseconds, of stamps that are not in seconds: a little over 1 kHz
_SHARED = 0.1  # of two files' time, for them to be of one run


def settle_unit(table: Table, period: float, warn: Warn, *, each_step: bool) -> None:
    """Set the table's unit by its header, or else by the size and the spacing of its stamps.

    `each_step` says that its rows come once a period, as packets do, and not at any rate.
    """
    possible, gap = _possible_units(table), table.survey.gap
    unit = possible[0]
    if len(possible) > 1 and gap is not None:
        sparse = gap / unit >= _SPARSE_PACKETS * period
        if not each_step:
            slow = _SLOW_DATED_SECONDS if _is_date(table, unit) else _SLOW_SECONDS
            least = max(_SPARSE_READINGS * period, slow)
            sparse = gap / unit >= (least if table.survey.count >= _ENOUGH_ROWS else 10 * least)
        if sparse or not (unit == 1 or _is_date(table, unit)):
            choice = possible[1:] if sparse else possible
            unit = min(choice, key=lambda each: abs(math.log(gap / each / period)))
        elif unit == 1 and not each_step and not _is_date(table, unit):
            _doubt_seconds(table, gap, period, warn)
    _adopt(table, unit, warn)


def match_unit(table: Table, span: tuple[int, int], warn: Warn) -> None:
    """Set the table's unit so that its stamps fall in `span`, the nanoseconds of the same run."""
    own = table.survey.span or span

    def overlap(first: float, last: float) -> float:
        union = max(last, span[1]) - min(first, span[0])
        return (min(last, span[1]) - max(first, span[0])) / union if union else 1.0

    def shared(unit: int) -> float:
        return overlap(*(stamp / unit for stamp in own))

    # A file that is too short or slow to show a clock's digits by itself. In the first hour of a
    # day the digits are so few that stamps of another run would often pass.
    for unit in table.possible_clock_units():
        first, last = (time_of_day(stamp, unit) or 0 for stamp in own)
        if first >= DAY // 24 and overlap(first, last) >= 0 > max(map(shared, _UNITS)):
            table.read_as_clock(unit)
            return
    possible = _possible_units(table)
    is_dense = (table.survey.gap or math.inf) < _SHORTEST_GAP * possible[0]
    best = possible[0] if is_dense else max(possible, key=shared)
    _adopt(table, best if shared(best) > _SHARED > shared(possible[0]) else possible[0], warn)


def check_digits(table: Table, period: float, most: int) -> None:
    """Refuse stamps that were rounded. No more than `most` rows can truly share one."""
    head = [stamp // table.per_second for stamp in table.survey.head]
    crowd = table.survey.rows_per_stamp
    if len(head) < _ENOUGH_ROWS or crowd <= most:
        return
    common = math.gcd(*head)
    digit = 10 ** (len(str(common)) - len(str(common).rstrip("0"))) / BILLION
    if digit >= 2 * period:
        raise PermfusionError(
            f"{table.path}: {crowd:.0f} rows share a stamp, and no stamp has a digit below "
            f"{digit:g} s, though the period is {period:g} s: the stamps seem to have been "
            "rounded, as a spreadsheet does on saving; export them again with all their digits"
        )


def check_spacing(table: Table, period: float, warn: Warn) -> None:
    """Warn of packets that skip steps too evenly for loss to be the cause."""
    steps = sorted({round(stamp / table.per_second / 1e9 / period) for stamp in table.survey.head})
    skip = math.gcd(*(step - steps[0] for step in steps))
    if len(steps) >= _ENOUGH_ROWS and skip > 1:
        warn(
            f"{table.path}: its packets come every {skip * period:g} s, but the period is "
            f"{period:g} s; check the model's `period`, and that the stamps are times, not counts"
        )


def _level(table: Table) -> float:
    return median_low(table.survey.sample or [0]) / BILLION


def _is_date(table: Table, unit: int) -> bool:
    return _level(table) / unit >= _FIRST_DATE


def _possible_units(table: Table) -> list[int]:
    if table.stated_unit:
        return [table.stated_unit]
    level, gap = _level(table), table.survey.gap
    # In days, a second is 1e-5; no sensor's stamps are that close.
    if _SPREADSHEET_DAYS[0] < level < _SPREADSHEET_DAYS[1] and gap and gap < 2e-5:
        raise PermfusionError(
            f"{table.path}: stamps such as {level:.6f} seem to be a spreadsheet's days; "
            "write seconds, or dates as in 2024-05-31T13:45:10.25Z"
        )
    if possible := [unit for unit in _UNITS if level / unit < _LAST_SECOND]:
        return possible
    raise PermfusionError(
        f"{table.path}: stamps such as {level:g} are after the year 2106, even as nanoseconds; "
        "write them in seconds"
    )


def _adopt(table: Table, unit: int, warn: Warn) -> None:
    table.per_second = unit
    if unit != 1 and not table.stated_unit and not _is_date(table, unit):
        name, symbol = _UNITS[unit]
        warn(
            f"{table.path}: the stamps are too far apart to be seconds, and were read as {name}; "
            f"to state their unit, name the column stamp_{symbol}, or stamp_s"
        )


def _doubt_seconds(table: Table, gap: float, period: float, warn: Warn) -> None:
    """A slow sensor in seconds looks like a very fast one in milliseconds."""
    if (
        gap >= max(_DOUBTFUL_READINGS * period, _SHORTEST_GAP)
        and gap * table.survey.count > _DOUBTFUL_ROWS
    ):
        warn(
            f"{table.path}: the stamps were read as seconds, which puts the readings {gap:.3g} s "
            "apart; if they are milliseconds name the column stamp_ms, and if not, stamp_s"
        )
