"""Chooses the gains and biases that a recording shows beyond doubt.

Only differences between sensors can be seen, so many sets of corrections fit equally well. The
smallest is taken, and an error that all sensors could share is never in it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.offline.fitting.climbing import Slope

SURE = 4.0  # deviations; of a hundred sound sensors, chance then corrects one in under 1% of fits

_FOR_TRUST = 2.0  # of log-likelihood, by which it is dearer to correct the most trusted sensor


def fewest_corrections(slope: Slope, held: list[int], trust: Callable[[int], float]) -> list[int]:
    """Of the slope's unknowns that are not `held` free, those that are needed.

    `slope` is about no such correction. Where either of two sensors could be the wrong one, the
    less trusted is corrected.
    """
    ranked = sorted((number for number in slope.free if number not in held), key=trust)
    prices = {n: SURE**2 / 2 + _FOR_TRUST * rank / len(ranked) for rank, n in enumerate(ranked)}
    whole = slope.summed()

    @cache
    def worth(chosen: frozenset[int]) -> float:
        return whole.only([*held, *sorted(chosen)]).gain() - sum(prices[n] for n in sorted(chosen))

    def beside(chosen: frozenset[int]) -> Iterator[frozenset[int]]:
        """With one more, one less, or one for another."""
        for kept in (chosen, *(chosen - {number} for number in sorted(chosen))):
            yield kept
            yield from (kept | {number} for number in ranked if number not in chosen)

    chosen: frozenset[int] = frozenset()
    while worth(best := max(beside(chosen), key=worth)) > worth(chosen):
        chosen = best
    return sorted(chosen)


def least_sure(slope: Slope, chosen: list[int], sizes: Array, needed: float) -> int | None:
    """The correction that is fewest deviations from none, if that is fewer than `needed`.

    `sizes` are those of the slope's unknowns, in its units.
    """
    sureness = dict(zip(slope.free, np.abs(sizes) / slope.top()[1], strict=True))
    return min((n for n in chosen if sureness[n] < needed), key=sureness.__getitem__, default=None)
