"""Whether a sensor's readings scatter as much as its `std` says."""

from __future__ import annotations

import math
import statistics
from collections import Counter
from functools import cache

from scipy.special import chdtri

from permfusion_ros.core.rig.sensors import Input

_BLOCK = 40  # readings that are judged together
_LEAST_BLOCKS = 2  # blocks that must agree: chance misleads one in some thousands
_MUCH_MORE = 2.0  # times the stated deviation; beyond it, the stated covariance misleads
_MUCH_LESS = 0.25  # a cautious `std` is common, and only wastes the sensor
_SMOOTH = 0.07  # less than this is no noise at all, as of a pose that is summed from small moves
# The share of a run for which each must hold. Any sensor is quiet while the robot rests.
_LASTING = {"more": 0.25, "less": 0.75}


class Scatter:
    """Tests one sensor's normalised innovations squared (NIS), in constant memory.

    Too much scatter is tested by the median, so that outliers and jumps do not pass for it. Too
    little is tested by the mean, so that quantised readings, most of which are equal, do not.
    The `std` of a sensor that `drifts` may stand for that drift, which no scatter shows.
    """

    def __init__(self, name: str, drifts: bool = False) -> None:
        self._least = _SMOOTH if drifts else 0.0
        self._name = name
        self._squares: list[float] = []
        self._blocks: Counter[str] = Counter()  # by side: "more", "less" or ""
        self._log_ratios = dict.fromkeys(_LASTING, 0.0)  # their sum, by side
        self._side, self._ratio, self._run = "", 1.0, 0  # of the latest blocks

    def add(self, square: float, freedom: int) -> None:
        """Take ν' S⁻¹ ν of a reading of `freedom` values, even one that the gate rejects."""
        self._squares.append(square)
        if len(self._squares) < _BLOCK:
            return
        by_median = math.sqrt(statistics.median(self._squares) / median_square(freedom))
        by_mean = math.sqrt(sum(self._squares) / (_BLOCK * freedom))
        self._squares.clear()
        quiet = self._least <= by_mean < _MUCH_LESS
        side = "more" if by_median > _MUCH_MORE else "less" if quiet else ""
        self._run = self._run + 1 if side == self._side else 1
        self._side, self._ratio = side, by_median if side == "more" else by_mean
        self._blocks[side] += 1
        if side:
            self._log_ratios[side] += math.log(max(self._ratio, 1e-9))

    def alert(self) -> str | None:
        """A sentence, if the latest readings scatter much more or less than they should."""
        if self._side and self._run >= _LEAST_BLOCKS:
            return self._sentence(self._side, self._ratio)
        return None

    def finding(self) -> str | None:
        """A sentence, if they did so for much of the run."""
        total = self._blocks.total()
        for side, share in _LASTING.items():
            blocks = self._blocks[side]
            if blocks >= max(_LEAST_BLOCKS, share * total):
                return self._sentence(side, math.exp(self._log_ratios[side] / blocks))
        return None

    def _sentence(self, side: str, ratio: float) -> str:
        mend = " or more; raise it or the motion's noise" if side == "more" else "; lower it"
        return (
            f"the readings of {self._name} scatter much {side} than its `std` says, about "
            f"{float(f'{ratio:.2g}'):g} times as much{mend}, or tune the model with "
            "`permfusion fit`"
        )


def is_dead_reckoning(source: Input | None) -> bool:
    """Whether an input is a pose that is summed from small moves."""
    if source is None or not source.type.endswith("/Odometry"):
        return False
    return any(path.startswith("pose.") for path in source.fields)


@cache
def median_square(freedom: int) -> float:
    """The median of a chi-square."""
    return float(chdtri(freedom, 0.5))
