"""A truth as CSV: some or all of the states, at times of its own."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterator, Sequence

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.formats import text
from permfusion_ros.formats.packets_csv import echoed_names
from permfusion_ros.formats.table import Column, Table
from permfusion_ros.formats.table.order import needs_sorting
from permfusion_ros.formats.table.stamps import Warn, check_digits, match_unit, settle_unit

# A position in an exported pose, transform or point, and in a trajectory of the TUM format.
_POSITIONS = {
    axis: (f"position.{axis}", f"translation.{axis}", f"point.{axis}", f"t{axis}") for axis in "xyz"
}
_MOST_PER_STAMP = 2  # a logger may write a row twice


class TruthFile:
    """Its rows come by stamp or, if it `may_loop`, in order of arrival.

    `span` is the time of the recording that it scores, in nanoseconds, if that is known.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        states: Sequence[str],
        period: float,
        warn: Warn,
        span: tuple[int, int] | None = None,
        *,
        may_loop: bool = False,
    ) -> None:
        columns = [
            Column(name, (f"state[{i}]", *_POSITIONS.get(name, ())), required=False)
            for i, name in enumerate(states)
        ]
        self._table = table = Table(
            path, columns, "truth", lambda row: echoed_names(row, len(states)), by_log_time=True
        )
        self._size = len(states)
        self.states = tuple(states.index(name) for name in table.number_names)  # those it holds
        self.count = table.survey.count
        if span:
            match_unit(table, span, warn)
        else:
            settle_unit(table, period, warn, each_step=False)
        check_digits(table, period, _MOST_PER_STAMP)
        for name in states:
            if name not in table.number_names:
                self._warn_of_a_near_name(name, warn)
        per_step = round(period * table.per_second / (table.survey.gap or math.inf))
        self._sort = not may_loop or needs_sorting(table, period, max(1, per_step), warn)

    def __iter__(self) -> Iterator[tuple[int, Array]]:
        """Each stamp in nanoseconds, and a value for every state: NaN where there is none."""
        records = self._table.sorted_records() if self._sort else self._table.records()
        held = list(self.states)
        for stamp, numbers, _, misfit in records:
            if stamp is not None and misfit <= 0:
                values = np.full(self._size, math.nan)
                values[held] = numbers
                values[np.isinf(values)] = math.nan
                yield stamp, values

    def _warn_of_a_near_name(self, state: str, warn: Warn) -> None:
        """A column such as `yaw [deg]` would else be ignored in silence."""
        header = self._table.header
        near = re.compile(
            rf"{re.escape(state)}[\W_].*|(true|truth|gt)[\W_]{re.escape(state)}", re.I
        )
        for place, name in enumerate(header.names):
            if place not in header.places and near.fullmatch(name):
                warn(
                    f"{self._table.path}: the column {text.quoted(name)} is not scored; if it is "
                    f"the state {state}, in the model's unit, name it {state}"
                )
                return
