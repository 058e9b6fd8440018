"""The offsets that a rig's sound sensors keep for a while. Real ones do, and are no liars."""

from __future__ import annotations

from collections import deque
from itertools import islice

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.track.residuals import Residuals

_SPAN = 16  # steps in a block, from each of which an offset is measured

# Variances, in units of a reading's.
_FIRST = 0.16  # allowed until the rig has shown its own
_LEAST = 0.01
_SLIGHT = 0.04  # up to which a rig has shown that it has none
_MOST = 0.3  # that is learned from one block

_CHANCE = 1.0  # standard errors of the measure, which white noise alone may show
_PEAKS = 3.0  # real offsets come and go, so this multiple of their mean square is allowed
_LAG = 24  # steps; a drift that is just beginning is not learned as usual
_HELD_BACK = 4  # nor is a slow one: so many blocks wait, or half of them while they are few
_FIRST_BLOCKS = 8  # that are all learned from; then one in `_SELDOM` is enough
_SELDOM = 6
_MOST_BLOCKS = 100  # that it is averaged over


class UsualBias:
    """`variances` has the offset that is allowed in the mean over each of `windows` steps."""

    def __init__(self, residuals: Residuals, windows: Array) -> None:
        self._residuals = residuals
        # What offsets a block's mean may have happened within a shorter window.
        self._peaks = _PEAKS * np.maximum(1, _SPAN / windows)
        self._blocks: deque[float] = deque(maxlen=_MOST_BLOCKS)
        self._unlearned = 0
        self.variances = np.full(len(windows), _FIRST)

    @property
    def is_learning(self) -> bool:
        """Whether it still needs every block."""
        return len(self._blocks) < _FIRST_BLOCKS

    @property
    def is_slight(self) -> bool:
        """Whether the rig has shown that its sensors keep no offsets to speak of."""
        return bool(self.variances[-1] < _SLIGHT)

    def learn(self, steps: int, sound: Array) -> None:
        """Call it when `steps` more are digested, with a mask of the unsuspected sensors."""
        self._unlearned += steps
        if self._unlearned < _SPAN * (1 if self.is_learning else _SELDOM):
            return
        self._unlearned = 0
        log, block = self._residuals, slice(-_LAG - _SPAN, -_LAG)
        used = log.known[block] & ~(log.unused[block] | log.pardoned[block]) & sound
        counts = used.sum(axis=0) * log.ranks
        if 4 * counts.sum() < _SPAN * log.ranks.sum():
            return
        # The mean product of two different readings of a sensor, which white noise leaves at 0.
        values = log.values[block] * used[:, :, None]
        sums = values.sum(axis=0)
        pairs = counts.dot(counts / log.ranks - 1)
        excess = (np.vdot(sums, sums) - np.vdot(values, values)) / pairs
        self._blocks.append(min(excess, _MOST))
        count = len(self._blocks)
        older = count - min(count // 2, _HELD_BACK)
        chance = _CHANCE * np.sqrt(2 / pairs / older)
        shown = max(sum(islice(self._blocks, older)) / older - chance, 0.0)
        self.variances = max(_FIRST / (1 + count) ** 2, _LEAST) + shown * self._peaks
