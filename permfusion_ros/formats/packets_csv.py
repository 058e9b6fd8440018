"""Packets as CSV: `stamp`, then a column for each state; rows in order of arrival."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.model import Model
from permfusion_ros.formats.table import read_table, write_table


def read_packets(path: str | os.PathLike[str], model: Model) -> Iterator[tuple[int, Array]]:
    """Each row's stamp in nanoseconds and its values, which may be fit only to drop and count."""
    return read_table(path, model.states)


@contextmanager
def write_packets(
    path: str | os.PathLike[str], model: Model, force: bool = False
) -> Iterator[Callable[[int, Array], None]]:
    """Give a function that writes one packet; the file appears when the block ends well."""
    with write_table(path, model.states, force) as write:
        yield lambda stamp, values: write(stamp, values.tolist())
