"""Compares models by the centre's own likelihood, which weighs every way of naming the readings.

That costs a run of the centre for each model, so it is kept for a few factors, on the opening.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.offline.fitting.climbing import parabola
from permfusion_ros.offline.fitting.gathering import Source
from permfusion_ros.offline.fitting.unknowns import Kind
from permfusion_ros.offline.fitting.verdicts import Status, Verdict

_TO_POLISH = 50_000  # readings, in all its runs together
_DOUBTFUL = 0.04  # a sensor that is misnamed so often has a biased deviation
_SHIFT = 0.4  # of a variance's logarithm; far enough to step over the centre's pruning
_SWEEPS = 2


class Evidence:
    """`tick` is told of the readings that have been filtered."""

    def __init__(self, source: Source, tick: Callable[[int], None]) -> None:
        self._opening, self._unknowns, self._tick = source.opening(), source.unknowns, tick
        anonymous = source.anonymous
        self._inferred = np.cumsum([each.sensor in anonymous for each in self._opening.readings()])

    def of(self, values: Array, inferred: int) -> float:
        """The log-likelihood of the opening, up to so many readings with no sender."""
        return self._of_first(int(np.searchsorted(self._inferred, inferred, "right")), values)

    def _of_first(self, count: int, values: Array) -> float:
        gathered = self._opening.opening(count).gather(values)
        self._tick(gathered.readings)
        return gathered.log_likelihood

    def polish(self, verdicts: list[Verdict], doubts: Array) -> list[Verdict]:
        """Mend the noises where senders are often in doubt; `doubts` says how often, by sensor.

        A reading that is near the truth is given to the most precise sensor, whoever sent it. So
        a fit to the likeliest names is biased. Each such sensor gets a factor, as does the motion.
        """
        items = self._unknowns.items
        groups: dict[int | None, list[int]] = {}
        for number in self._unknowns.of(Kind.STD, Kind.NOISE):
            sensor = items[number].sensor
            doubt = doubts.max() if sensor is None else doubts[sensor]
            if doubt > _DOUBTFUL and verdicts[number].status is Status.FITTED:
                groups.setdefault(sensor, []).append(number)
        values = np.array([verdict.value for verdict in verdicts])
        spreads = np.zeros(len(values))
        height = partial(self._of_first, _TO_POLISH // (_SWEEPS * (1 + 2 * len(groups))))
        for _ in range(_SWEEPS if groups else 0):
            here, moves = height(values), np.zeros(len(values))
            for group in groups.values():
                moves[group], spreads[group] = _best_factor(height, values, here, group)
            values *= np.exp(moves)
            if np.abs(moves).max() < _SHIFT / 2:
                break
        return [
            Verdict(value, max(verdict.deviation, spread * value), verdict.status)
            for verdict, value, spread in zip(
                verdicts, values.tolist(), spreads.tolist(), strict=True
            )
        ]


def _best_factor(
    evidence: Callable[[Array], float], values: Array, here: float, group: list[int]
) -> tuple[float, float]:
    """Its logarithm, and that's deviation. `here` is the evidence at `values`."""

    @cache
    def height(shift: float) -> float:
        moved = values.copy()
        moved[group] *= math.exp(shift)
        return evidence(moved) if shift else here

    three = [-_SHIFT, 0.0, _SHIFT]
    top, deviation = parabola(three, height)
    if deviation == math.inf:
        return max(three, key=height), _SHIFT
    return min(max(top, -2 * _SHIFT), 2 * _SHIFT), deviation
