"""What a first reading of a table shows of its stamps, in a fixed amount of memory."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from statistics import median

import numpy as np

from permfusion_ros.formats.table.cells import BILLION

_KEPT = 1024  # stamps from the start of the file, and about as many from all along it
_OUTLIERS = 0.02  # the share at either end of the stamps that may be wrong
_BURST = 8  # stamps over which a gap is averaged, as a sensor may send several in quick succession


class Survey:
    """Stamps are in billionths of the file's unit. Those of 0 may be unset, so none is kept."""

    def __init__(self, stamps: Iterable[int | None]) -> None:
        self.count = 0  # of rows
        self.rises = self.falls = 0  # from one stamp to the next
        self.head: list[int] = []
        self.sample: list[int] = []  # evenly spaced, in the file's order
        last, stride, seen = None, 1, 0
        for stamp in stamps:
            self.count += 1
            if stamp is None:
                continue
            if last is not None:
                self.rises += stamp > last
                self.falls += stamp < last
            last = stamp
            if not stamp:
                continue
            if seen < _KEPT:
                self.head.append(stamp)
            if seen % stride == 0:
                self.sample.append(stamp)
                if len(self.sample) > _KEPT:
                    self.sample, stride = self.sample[::2], 2 * stride
            seen += 1

    @property
    def span(self) -> tuple[int, int] | None:
        """From the earliest stamp to the latest, but for outliers."""
        ordered = sorted(self.sample)
        outliers = int(_OUTLIERS * len(ordered))
        return (ordered[outliers], ordered[-1 - outliers]) if ordered else None

    @property
    def gap(self) -> float | None:
        """The usual time between stamps, in the file's unit; None where too few differ to tell."""
        distinct, span = sorted(set(self.head)), self.span
        if len(distinct) < 3 or span is None:
            return None
        lag = max(1, min(_BURST, len(distinct) // 4))
        usual = median(b - a for a, b in zip(distinct, distinct[lag:], strict=False)) / lag
        # The start of a shuffled file is a thin sample of its stamps.
        mean = (span[1] - span[0]) / (self.count * len(distinct) / len(self.head) - 1)
        return min(usual, mean or usual) / BILLION

    @property
    def rows_per_stamp(self) -> float:
        """How many rows have the stamp of a usual row."""
        sizes = Counter(self.head)
        return median(sizes[stamp] for stamp in self.head) if self.head else 0

    @property
    def is_newest_first(self) -> bool:
        """Whether time runs backwards, apart from some jitter."""
        steps = np.sign(np.diff(np.array(self.sample, dtype=float)))
        return self.falls > 1 and bool((steps < 0).sum() > 4 * (steps > 0).sum())
