"""Readings in compact arrays, and a sample of them that is bounded however many there are."""

from __future__ import annotations

from array import array
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace

import numpy as np

from permfusion_ros.core.linalg import Array

UNNAMED = -1  # the sender of a reading that nobody is known to have sent


@dataclass
class Stretch:
    """Readings that follow one another. Each array has a row for each, in order of time."""

    times: Array  # seconds
    senders: Array
    values: Array  # padded with NaN
    variances: Array  # NaN where the sensor's own hold
    path: Array  # the state after each reading, about which the models are linearised
    spread: Array  # the variances of `path`
    uses: Array  # for each value: its `Use`
    misfits: Array  # for each value: its innovation, in deviations
    own_shares: Array  # for each value: the sensor's part in its innovation's variance

    @property
    def used(self) -> Array:
        """For each value: whether it was not taken for an outlier."""
        return self.uses > 0

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, rows: slice | Array) -> Stretch:
        """With a slice, what is learned of the part is learned of the whole."""
        return replace(self, **{f.name: getattr(self, f.name)[rows] for f in fields(self)})


def spread_out(stretches: Sequence[Stretch], most: int, pieces: int) -> list[Stretch]:
    """At most `most` readings, in pieces that are evenly spread over the stretches."""
    total = sum(map(len, stretches))
    if total <= most:
        return list(stretches)
    length, chosen, before = most // pieces, [], 0
    starts = np.linspace(0, total - length, pieces).astype(int)
    for stretch in stretches:
        for start in starts - before:
            if start + length > 0 and start < len(stretch):
                chosen.append(stretch[max(start, 0) : start + length])
        before += len(stretch)
    return chosen


@dataclass
class Window:
    """Readings as they arrived, and the states that a centre made of them."""

    number: int  # counted through the recording
    inferred: int = 0  # readings that came with no sender
    times: array[float] = field(default_factory=lambda: array("d"))
    senders: array[int] = field(default_factory=lambda: array("h"))
    values: array[float] = field(default_factory=lambda: array("d"))
    variances: array[float] = field(default_factory=lambda: array("f"))
    steps: array[float] = field(default_factory=lambda: array("d"))  # time, state, variances


class Windows:
    """Keeps every window, then every second one, and so on, so that at most `most` are kept."""

    def __init__(self, length: int, most: int) -> None:
        self._length, self._most, self._stride = length, most, 1
        self.current = Window(0)
        self.kept = [self.current]

    def for_reading(self) -> Window:
        """The window that the next reading belongs in."""
        if len(self.current.times) == self._length:
            self.current = Window(self.current.number + 1)
            if self.current.number % self._stride == 0:
                self.kept.append(self.current)
            if len(self.kept) > self._most:
                self._stride *= 2
                self.kept = self.kept[::2]
        return self.current

    def runs(self) -> list[list[Window]]:
        """The windows that were kept, grouped where none is missing between them."""
        return [self.kept] if self._stride == 1 else [[window] for window in self.kept]
