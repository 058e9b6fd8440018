"""Notices a reading that wraps around in a state which the model does not call an angle."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence

_TURNS = (math.tau, 360.0)
_CLOSE = 1 / 8  # of a turn: how far a heading may move between readings, noise and all
_QUIET = 1 / 20  # of a turn: with a wider deviation, noise alone makes such jumps
_CALM = 3  # readings without a long move before the jump, which a fast vehicle never has


class WrapWatch:
    """A wrap is a jump of a whole turn, between the two ends of -π to π or of 0 to 2π.

    `states` and `deviations` describe each value of a reading. Of the values that are `declared`,
    only a wrap in degrees is a fault.
    """

    def __init__(
        self,
        name: str,
        states: Sequence[str],
        deviations: Sequence[float],
        declared: Collection[int],
    ) -> None:
        self.found: dict[str, str] = {}  # by state
        self._name, self._states = name, states
        self._watched = [
            (field, turn)
            for field, deviation in enumerate(deviations)
            for turn in _TURNS[field in declared :]
            if deviation < _QUIET * turn
        ]
        self._calm = [0] * len(self._watched)
        self._last: Sequence[float] = ()

    def note(self, values: Sequence[float]) -> None:
        """Take every valid reading."""
        last, self._last = self._last, values
        for number, (field, turn) in enumerate(self._watched if last else ()):
            move = abs(values[field] - last[field]) / turn
            if move < _CLOSE:
                self._calm[number] += 1
                continue
            middle = (values[field] + last[field]) / 2 / turn
            if abs(move - 1) > _CLOSE or min(abs(middle), abs(middle - 0.5)) > _CLOSE / 2:
                self._calm[number] = 0
            elif self._calm[number] >= _CALM:
                self._report(self._states[field], turn)

    def _report(self, state: str, turn: float) -> None:
        unit = "" if turn == math.tau else ", and turn degrees into radians with `scale: 0.0174533`"
        self.found[state] = (
            f"the reading of {self._name} jumped by a whole turn in {state}; if that is an angle, "
            f"declare it in the model with `angles: [{state}]`{unit}"
        )
