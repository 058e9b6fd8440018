"""Running sums of errors. A miss is by the number of each state that was scored."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from permfusion_ros.core.linalg import Array

_BATCH = 256  # steps whose covariances are solved in one call


class ErrorSums:
    """Each state's squared errors, over the steps in which it was scored."""

    def __init__(self, states: int) -> None:
        self._squares = [0.0] * states
        self._counts = [0] * states

    def add(self, miss: Mapping[int, float]) -> float:
        """Take a step's miss, and return its squared length."""
        total = 0.0
        for state, error in miss.items():
            total += error * error
            self._squares[state] += error * error
            self._counts[state] += 1
        return total

    def means(self) -> dict[int, float]:
        """The mean square of each state that was ever scored."""
        return {i: self._squares[i] / count for i, count in enumerate(self._counts) if count}


class NeesSum:
    """The sum of the NEES, which a consistent filter keeps near its `degrees` of freedom."""

    def __init__(self) -> None:
        self.degrees = 0
        self._total = 0.0
        self._waiting: list[tuple[Mapping[int, float], Array]] = []

    def add(self, miss: Mapping[int, float], covariance: Array) -> None:
        """Take a step's miss, and the covariance that was stated for all states."""
        self.degrees += len(miss)
        self._waiting.append((miss, covariance.copy()))
        if len(self._waiting) == _BATCH:
            self._solve()

    @property
    def total(self) -> float:
        """Over all steps so far."""
        self._solve()
        return self._total

    def _solve(self) -> None:
        groups = defaultdict(list)
        for miss, covariance in self._waiting:
            groups[tuple(miss)].append((list(miss.values()), covariance))
        self._waiting.clear()
        for states in filter(None, groups):
            misses, covariances = map(np.array, zip(*groups[states], strict=True))
            blocks, columns = covariances[:, states][:, :, states], misses[..., None]
            try:
                solved = np.linalg.solve(blocks, columns)
            except np.linalg.LinAlgError:  # states that are tied to each other exactly
                solved = np.linalg.pinv(blocks) @ columns
            self._total += float((columns * solved).sum())
