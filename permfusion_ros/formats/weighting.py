"""The variances by which a reading is weighted, given those that its message states."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from permfusion_ros.core.rig.sensors import Input
from permfusion_ros.formats.fixes import FIX

_UNKNOWN = 999.0  # drivers write 1e3, 9999 or 1e6 for a variance that they do not know
_MUCH_WORSE = 3.0**2  # than the model's, which may itself be that large
_AT_START = 9  # messages that a driver may send before it fills in its placeholders
_LARGEST = 1e18  # drivers also write infinity, or the largest float


class Weighting:
    """A stated variance counts where it is above the model's or, with `covariance`, always.

    A field that has only ever stated "unknown" has a placeholder, and is given the model's.
    """

    def __init__(self, own: Sequence[float], source: Input) -> None:
        self._own = list(own)
        self._least = [0.0] * len(own) if source.covariance else self._own
        scales = np.broadcast_to(source.scale, len(own)).tolist()
        self._unknown = [
            max(_UNKNOWN * scale**2, _MUCH_WORSE * each)
            for scale, each in zip(scales, own, strict=True)
        ]
        self._is_fix = source.type == FIX
        self._has_known = [False] * len(own)
        self._unstated = 0  # messages with no variance at all

    def is_lost(self, stated: Sequence[float] | None) -> bool:
        """Whether a sensor has turned to stating "unknown" for all, as odometry does when lost."""
        if stated is None or self._is_fix:
            return False
        if not any(self._has_known) and self._unstated <= _AT_START:
            return False
        return all(each >= limit for each, limit in zip(stated, self._unknown, strict=True))

    def variances(self, stated: Sequence[float] | None) -> list[float] | None:
        """None where the model's stand. `stated` has 0 where the message states nothing."""
        if stated is None:
            self._unstated += 1
            return None
        used = list(self._own)
        for field, variance in enumerate(stated):
            # A receiver's first fixes can truly be that poor, but not by a round number.
            if variance < self._unknown[field] or (self._is_fix and not variance.is_integer()):
                self._has_known[field] = True
            if variance > self._least[field] and self._has_known[field]:
                used[field] = min(variance, _LARGEST)
        return None if used == self._own else used
