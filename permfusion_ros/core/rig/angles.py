"""Brings senders that count an angle's whole turns differently onto the same turn."""

from __future__ import annotations

import math
import re

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.model import Model

_ANGLE = re.compile(r"(.*\.)?(orientation|rotation|quaternion)\.(roll|yaw)")
_LARGEST = 1e6  # a first packet beyond this is a stranger's, and no anchor


class Turns:
    """Each sensor unwraps an angle from its own first reading, so two may be whole turns apart.

    Where a state is read as an angle and drives no other state, a whole turn in the readings is
    just a whole turn in that state of the estimate, and can be taken off again.
    """

    def __init__(self, model: Model) -> None:
        self._turns: dict[int, float] = {}  # by state, the length of a turn
        self._anchor: Array | None = None
        identity = np.eye(len(model.states))
        for sensor in model.all_sensors:
            if sensor.input is None:
                continue
            scales = np.broadcast_to(sensor.input.scale, len(sensor.C))
            for path, row, scale in zip(sensor.input.fields, sensor.C, scales, strict=True):
                state = int(np.abs(row).argmax())
                alone = np.count_nonzero(row) == 1 == np.count_nonzero(sensor.C[:, state])
                idle = np.allclose(model.A[:, state], identity[state], rtol=0, atol=1e-12)
                if _ANGLE.fullmatch(path) and alone and idle and scale:
                    self._turns[state] = math.tau * abs(scale / row[state])

    def align(self, estimate: Array) -> None:
        """Move an estimate's angles, in place, to within half a turn of the anchor's."""
        for state, turn in self._turns.items():
            if self._anchor is None:
                self._anchor = np.where(np.abs(estimate) < _LARGEST, estimate, 0.0)
            estimate[state] += turn * round((self._anchor[state] - estimate[state]) / turn)

    def follow(self, state: Array) -> None:
        """Make a fused state the anchor."""
        self._anchor = state
