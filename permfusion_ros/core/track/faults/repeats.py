"""Finds the packets whose sender was given the same reading again and again.

Such a filter moves by x̂ₖ = F x̂ₖ₋₁ + u, with a constant u = K y. Two packets give u away, and a
third then follows without any noise. That also names it, as unlike sensors have different F.
"""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.model import Model

_GAP = 4  # steps between two packets of a chain, at most
_CHANCE = 6.0  # log of a typical error over the miss that some chain has by chance
_PROOF = 10.0  # the log odds from which a chain is believed
_EPSILON = 1e-14  # the relative error that a sender's arithmetic leaves


class _Past(NamedTuple):
    """A step. Its chains are by sensor, by estimate, and by the packet before that."""

    number: int
    estimates: Array
    inputs: Array  # each chain's u
    log_odds: Array


class Repeats:
    """Takes any two recent packets for the start of a chain, and tests the next against them."""

    def __init__(self, model: Model) -> None:
        steady = model.steady
        self._units, self._sensors = np.sqrt(steady.scale), len(steady.K)
        # Over g + 1 steps, a row x̂ becomes x̂ powers[g] + u sums[g].
        powers = np.array([np.linalg.matrix_power(steady.F, g) for g in range(_GAP + 1)])
        powers = powers.swapaxes(2, 3)
        self._powers, self._sums = powers[1:], powers[:-1].cumsum(axis=0)
        self._inverses = np.linalg.inv(self._sums)
        self._rounding = float((model.resolution**2 / steady.scale).sum())
        self.reset()

    def reset(self) -> None:
        """Forget the past steps."""
        self._past: deque[_Past] = deque()
        self._number = 0

    def find(self, estimates: Array, elapsed: int) -> Array:
        """Take a step. Estimates by sensors: the repeats that their filters would give."""
        self._number += elapsed
        while self._past and self._number - self._past[0].number > _GAP:
            self._past.popleft()
        inputs, log_odds = self._chains(estimates)
        self._past.append(_Past(self._number, estimates, inputs, log_odds))
        best = log_odds.max(axis=2, initial=0.0)
        return ((best > _PROOF) & (best > best.max(axis=0) - _PROOF)).T

    def _chains(self, estimates: Array) -> tuple[Array, Array]:
        """The inputs and log odds of the chains that end in these estimates."""
        none = self._sensors, len(estimates), 0
        inputs, log_odds = [np.zeros((*none, len(self._units)))], [np.zeros(none)]
        floor = self._rounding + (_EPSILON * np.abs(estimates / self._units).max(initial=1.0)) ** 2
        for past in self._past:
            gap = self._number - past.number - 1
            moves = estimates[:, None] - (past.estimates @ self._powers[gap])[:, None]
            inputs.append(moves @ self._inverses[gap][:, None])
            misses = moves[:, :, :, None] - (past.inputs @ self._sums[gap][:, None])[:, None]
            gains = -np.log(((misses / self._units) ** 2).sum(axis=4) + floor) / 2 - _CHANCE
            longer = np.where(gains > 0, past.log_odds[:, None] + gains, 0.0)
            log_odds.append(longer.max(axis=3, initial=0.0))
        return np.concatenate(inputs, axis=2), np.concatenate(log_odds, axis=2)
