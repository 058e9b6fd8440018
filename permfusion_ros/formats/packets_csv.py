"""Packets as CSV: `stamp`, then a column for each state; rows in order of arrival."""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.model import Model
from permfusion_ros.formats.table import Column, Record, Table, write_table
from permfusion_ros.formats.table.order import needs_sorting
from permfusion_ros.formats.table.stamps import (
    Warn,
    check_digits,
    check_spacing,
    match_unit,
    settle_unit,
)

# What `ros2 topic echo --csv` writes of a LocalEstimate before its state, under no header.
_ECHOED = ("header.stamp.sec", "header.stamp.nanosec", "header.frame_id", "model_id")


class PacketFile:
    """The packets, or the reference's estimates, of which up to `per_step` share a step.

    `span` is the time of another file of the same run, if there is one.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        model: Model,
        warn: Warn,
        per_step: int,
        topic: str = "estimates",
        span: tuple[int, int] | None = None,
    ) -> None:
        size = len(model.states)
        columns = [Column(name, (f"state[{i}]",)) for i, name in enumerate(model.states)]
        columns += [Column(name, (), False, True) for name in ("model_id", f"state[{size}]")]
        self._table = table = Table(path, columns, topic, lambda cells: echoed_names(cells, size))
        if f"state[{size}]" in table.text_names:
            raise PermfusionError(f"{path}: its packets have more than the model's {size} state(s)")
        if span:
            match_unit(table, span, warn)
        else:
            settle_unit(table, model.period, warn, each_step=True)
        check_digits(table, model.period, per_step)
        if not span:
            check_spacing(table, model.period, warn)
        self.count, self.span = table.survey.count, table.span
        self._sort = needs_sorting(table, model.period, per_step, warn)
        for record in itertools.islice(table.records(), 1 if table.text_names else 0):
            if record.texts[0].isdigit() and int(record.texts[0]) not in (0, model.model_id):
                warn(f"{path}: its model_id is not this model's: it was made with another rig")

    def __iter__(self) -> Iterator[tuple[int, Array]]:
        """Each row's stamp in nanoseconds and its values, which may be fit only to drop and count.

        Too many or too few cells give too many or too few values, and a missing stamp gives 0.
        """
        table = self._table
        return _packets(table.sorted_records() if self._sort else table.records())


def _packets(records: Iterable[Record]) -> Iterator[tuple[int, Array]]:
    for stamp, numbers, _, misfit in records:
        values = numbers[:misfit] if misfit < 0 else numbers + [math.nan] * misfit
        yield stamp or 0, np.array(values)


def echoed_names(cells: Sequence[str], size: int) -> list[str] | None:
    """The columns of a row that is an echoed LocalEstimate of at least `size` states."""
    if len(cells) < len(_ECHOED) + size or not all(cells[i].isdigit() for i in (0, 1, 3)):
        return None
    if cells[2][:1].isdigit():  # no frame's name: a table of whole numbers
        return None
    return [*_ECHOED, *(f"state[{i}]" for i in range(len(cells) - len(_ECHOED)))]


@contextmanager
def write_packets(
    path: str | os.PathLike[str], model: Model, force: bool = False
) -> Iterator[Callable[[int, Array], None]]:
    """Give a function that writes one packet; the file appears when the block ends well."""
    with write_table(path, model.states, force) as write:
        yield lambda stamp, values: write(stamp, values.tolist())
