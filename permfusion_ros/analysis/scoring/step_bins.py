"""Vectors over time, summarised in a fixed number of bins."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from permfusion_ros.core.linalg import Array

BINS = 600
BUFFERED_STEPS = 256


class Series:
    """One vector's count, total and range in each bin. Rows are bins."""

    def __init__(self, size: int) -> None:
        self.count = np.zeros((BINS, 1))
        self.total = np.zeros((BINS, size))
        self.low = np.full((BINS, size), np.nan)
        self.high = np.full((BINS, size), np.nan)

    @property
    def mean(self) -> Array:
        """NaN in a bin that has no value."""
        return self.total / np.where(self.count > 0, self.count, np.nan)

    def add(self, bins: Array, values: Array) -> None:
        """Take in rows of values, whose bins never fall."""
        used, starts, counts = np.unique(bins, return_index=True, return_counts=True)
        self.count[used, 0] += counts
        self.total[used] += np.add.reduceat(values, starts)
        self.low[used] = np.fmin(self.low[used], np.fmin.reduceat(values, starts))
        self.high[used] = np.fmax(self.high[used], np.fmax.reduceat(values, starts))

    def merge_pairs(self) -> None:
        """Make the bins twice as wide, which frees the second half of them."""
        for table, merge, empty in (
            (self.count, np.add, 0.0),
            (self.total, np.add, 0.0),
            (self.low, np.fmin, np.nan),
            (self.high, np.fmax, np.nan),
        ):
            table[: BINS // 2] = merge(table[0::2], table[1::2])
            table[BINS // 2 :] = empty


class StepBins:
    """Named series on one axis of steps. Bins start one step wide, and double as the run grows."""

    def __init__(self) -> None:
        self.width = 1
        self.length = 0
        self._series: dict[Hashable, Series] = {}
        self._buffer: list[tuple[int, Mapping[Any, Any]]] = []

    def add(self, position: int, values: Mapping[Any, Any]) -> None:
        """Record numbers or vectors at a step; positions never fall."""
        while position >= BINS * self.width:
            self.width *= 2
            for series in self._series.values():
                series.merge_pairs()
        self.length = position + 1
        self._buffer.append((position, values))
        if len(self._buffer) == BUFFERED_STEPS:
            self._flush()

    @property
    def edges(self) -> Array:
        """The first step of each bin in use, and then the step after the last."""
        return np.append(np.arange(0, self.length, self.width), self.length)

    def has(self, name: Hashable) -> bool:
        """Whether that series ever had a value."""
        self._flush()
        return name in self._series

    def bins(self, name: Hashable, statistic: str = "mean") -> Array:
        """A series' mean, count, total, low or high, with a row for each bin in use."""
        self._flush()
        table: Array = getattr(self._series[name], statistic)
        return table[: len(self.edges) - 1]

    def _flush(self) -> None:
        columns = defaultdict(list)
        for position, values in self._buffer:
            for name, value in values.items():
                columns[name].append((position // self.width, value))
        self._buffer.clear()
        for name, column in columns.items():
            bins, rows = zip(*column, strict=True)
            table = np.array(rows, dtype=float).reshape(len(rows), -1)
            if name not in self._series:
                self._series[name] = Series(table.shape[1])
            self._series[name].add(np.array(bins), table)
