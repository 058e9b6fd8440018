"""What a method is expected to achieve, and how exactly that is known."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array

BATCHES = 20


class Expected(NamedTuple):
    """An error matrix E[(x - x̄)(x - x̄)'], and the standard error of its trace: 0 if exact."""

    matrix: Array
    standard_error: float = 0.0

    @property
    def mse(self) -> float:
        """The mean squared error, summed over the states."""
        return float(np.trace(self.matrix))

    def plus(self, other: Expected) -> Expected:
        """The sum of two uncorrelated errors, estimated independently."""
        spread = float(np.hypot(self.standard_error, other.standard_error))
        return Expected(self.matrix + other.matrix, spread)


class Matches(NamedTuple):
    """How often a method names the senders rightly."""

    steps: float  # the share of steps with every packet right
    packets: float


def standard_error(samples: Array) -> float:
    """Of the mean of independent samples."""
    return float(samples.std(ddof=1) / np.sqrt(len(samples)))


def mean_of_run(matrices: Array) -> Expected:
    """The mean of a run's matrices. Neighbours may be correlated, so batches are compared."""
    traces = np.trace(matrices, axis1=1, axis2=2)
    batches = np.array_split(traces, min(BATCHES, len(traces)))
    return Expected(matrices.mean(axis=0), standard_error(np.array([b.mean() for b in batches])))
