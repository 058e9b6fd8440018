"""Writes a table, with exact stamps and numbers."""

from __future__ import annotations

import csv
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from permfusion_ros.formats import text
from permfusion_ros.formats.output import atomic_output, write_error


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

        def write(stamp: int, cells: Iterable[float | str]) -> None:
            try:
                writer.writerow([_seconds(stamp), *cells])
            except OSError as error:
                raise write_error(path, error) from error

        yield write


def _seconds(stamp: int) -> str:
    whole, fraction = divmod(abs(stamp), 10**9)
    return f"{'-' * (stamp < 0)}{whole}.{f'{fraction:09d}'.rstrip('0') or '0'}"
