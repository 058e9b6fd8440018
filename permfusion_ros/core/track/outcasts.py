"""Estimates that are far from most others. That needs no names, and no readings."""

from __future__ import annotations

import numpy as np

from permfusion_ros.core.linalg import Array

_MEMORY = 10  # steps for which an estimate that was outvoted is known again


def outvoted(estimates: Array, apart: Array) -> Array:
    """A mask of the estimates that are more than `apart` from a majority, in some state."""
    out = (np.abs(estimates - np.median(estimates, axis=0)) > apart).any(axis=1)
    return out if 2 * out.sum() < len(out) else np.zeros_like(out)


class Outcasts:
    """Where names are only probable, a liar's readings can pass for the worst sensor's.

    Its estimate gives it away, and goes on doing so while the others' packets are lost.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """Forget who was outvoted."""
        self._offsets: Array | None = None  # of those estimates, from the prediction
        self._age = 0

    def find(self, estimates: Array, predicted: Array, apart: Array) -> Array:
        """Take a step, and return a mask of its outcasts. The prediction has a vote too."""
        offsets = (estimates - predicted) / apart
        out = outvoted(np.vstack((estimates, predicted)), apart)[:-1]
        self._age += 1
        if out.any():
            self._offsets, self._age = offsets[out], 0
        elif len(estimates) == 1 and self._offsets is not None and self._age <= _MEMORY:
            nearest = np.abs(self._offsets - offsets).max(axis=1).min()
            out[0] = np.abs(offsets).max() > max(nearest, 1.0)
        return out
