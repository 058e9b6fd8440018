"""Spells in which most senders are off at once, in a rig where names are only probable."""

from __future__ import annotations

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.track.gate import Gated

_LONGEST = 20  # steps after the last sign of it


class Turmoil:
    """Without sure names, a reading cannot be told from its sender's memory of an old outlier.

    Two such memories can outvote the sound sensor, or pass for a jump. So from a jump, or a step
    that leaves out most estimates, until they are all within `apart` of the state, the plant may be
    at any of them, or where it was before.
    """

    def __init__(self, apart: Array) -> None:
        self._apart = apart
        self.reset()

    def reset(self) -> None:
        """All is calm."""
        self._steps = 0  # that it may yet last
        self._back = np.zeros(len(self._apart))  # from the state to the prediction from before it

    def doubt(self, gated: Gated, estimates: Array, predicted: Array) -> Array | None:
        """Take a step, and return the offsets from its state that the covariance must cover."""
        state = gated.outcome.state
        if gated.jumped or 2 * gated.out.sum() > max(len(estimates), 2):
            self._steps = _LONGEST
        elif not self._steps:
            return None
        elif self._steps == 1 or self._is_over(gated, estimates - state):
            self.reset()
            return None
        self._steps -= 1
        self._back = self._back + predicted - state
        return np.vstack((estimates - state, self._back))

    def _is_over(self, gated: Gated, offsets: Array) -> bool:
        agree = not gated.out.any() and bool((np.abs(offsets) < self._apart).all())
        return agree and len(offsets) > 2
