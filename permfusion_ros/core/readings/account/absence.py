"""Finds the unnamed beacon whose readings have turned into nobody's."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from permfusion_ros.core.linalg import Array

_TURNS = 10  # readings of each sender in the recent shares
_USUAL = 8  # times as many in the usual ones
_MOST = 0.7  # of a share
_LEAST_READINGS = 5.0  # more of nobody's than usual, among the recent ones


class Absence:
    """Compares one feed's recent shares, by sender and nobody last, with its usual ones.

    A sender is absent if most of its share is gone, and has gone to nobody. That of a landmark
    which has left the view goes to the others.
    """

    def __init__(self, senders: Sequence[int]) -> None:
        self._columns = np.array([*senders, -1])
        self._memory = _TURNS * len(senders)
        self._recent = self._usual = np.zeros(len(senders) + 1)
        self._count = 0

    def note(self, probabilities: Array) -> int | None:
        """Take those of a reading, for all the rig's senders and nobody. Returns who is absent."""
        shares = probabilities[self._columns]
        self._count += 1
        self._recent = self._recent + (shares - self._recent) / min(self._count, self._memory)
        rise = self._recent.item(-1) - self._usual.item(-1)
        if self._count <= self._memory or rise * self._memory < _LEAST_READINGS / 2:
            pace = min(self._count, _USUAL * self._memory)
            self._usual = self._usual + (shares - self._usual) / pace
        elif rise * self._memory >= _LEAST_READINGS:
            falls = self._usual - self._recent
            worst = int(falls.argmax())
            alone = falls[worst] > _MOST * np.maximum(falls, 0).sum()
            if alone and falls[worst] > _MOST * self._usual[worst]:
                return int(self._columns[worst])
        return None
