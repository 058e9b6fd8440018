"""Stamps that are a clock's digits with no colons, as 134510250 is 13:45:10.250."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import pairwise

from permfusion_ros.formats.table.cells import BILLION, DAY

# By a header's name for the form, how many of its last digit make a second.
CLOCK_UNITS = {"hhmmss": 1, "hhmmsscc": 100, "hhmmssmmm": 1000, "hhmmssuuuuuu": 10**6}

_SLOWEST = 10 * BILLION  # between rows; the 40 s that each minute skips must stand out
_UNEVEN = 3  # usual gaps that may lie between two rows


def time_of_day(stamp: int, unit: int) -> int | None:
    """Nanoseconds since midnight, of a stamp in billionths; None if no clock shows it."""
    minutes, seconds = divmod(stamp // unit, 100 * BILLION)
    hours, minutes = divmod(minutes, 100)
    if not (0 <= hours < 24 and minutes < 60 and seconds < 60 * BILLION):
        return None
    return (60 * hours + minutes) * 60 * BILLION + seconds


def could_be_digits(sample: list[int], unit: int) -> bool:
    """Whether a clock shows each of these stamps."""
    return bool(sample) and all(time_of_day(stamp, unit) is not None for stamp in sample)


def turns_a_minute(stamps: Iterable[int], unit: int, gap: float) -> bool:
    """Whether the stamps go from 59 s to 00 s as evenly as elsewhere, where a count would leap.

    `gap` is the usual one, in the file's unit. `stamps` is read only if that is short enough.
    """
    usual = gap * BILLION / unit
    if usual > _SLOWEST:
        return False
    times = filter(None, (time_of_day(stamp, unit) for stamp in stamps))
    return any(
        a // (60 * BILLION) != b // (60 * BILLION)
        and min((b - a) % DAY, (a - b) % DAY) <= _UNEVEN * usual
        for a, b in pairwise(times)
    )
