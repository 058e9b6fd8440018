"""States that wrap. Filters let them run on past ±π, and only what is published is wrapped."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.naming.result import Result
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.rig.sensors import Sensor

_ANGLE = re.compile(r"(.*\.)?(orientation|rotation|quaternion)\.(roll|yaw)")
_LARGEST = 1e6  # a first packet beyond this is clutter, and no anchor
_FAR = 0.25  # of a turn from the anchor


def wrapped(values: Array, angles: Sequence[int]) -> Array:
    """States or their differences, along the last axis, with the given ones within ±π."""
    if not len(angles):
        return values
    values, columns = np.array(values, dtype=float), list(angles)
    values[..., columns] -= math.tau * np.round(values[..., columns] / math.tau)
    return values


def state_turns(model: Model) -> dict[int, float]:
    """The length of a whole turn in each state that has one.

    These are the declared angles, and the states that are read from a quaternion and drive no
    other: there a whole turn in the readings is just a whole turn in that state of the estimate.
    """
    turns = dict.fromkeys(model.angles, math.tau)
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
                turns.setdefault(state, math.tau * abs(scale / row[state]))
    return turns


def reading_turns(model: Model, sensor: Sensor) -> dict[int, float]:
    """The length of a whole turn in each of a sensor's readings that has one."""
    turns = state_turns(model)
    lengths = np.abs(sensor.C[:, list(turns)]) * list(turns.values())
    return {
        row: float(each.max())
        for row, each in enumerate(lengths)
        if each.any() and np.allclose(each[each > 0], each.max())
    }


class Turns:
    """Each sensor counts turns from its own first reading, so two may be whole turns apart."""

    def __init__(self, model: Model) -> None:
        self._turns = state_turns(model)
        self._declared = model.angles
        self.reset()

    def reset(self) -> None:
        """Forget the anchor."""
        self._anchor: Array | None = None
        self._far: dict[int, float] = {}  # by state, the last angle that was far from the anchor

    def align(self, estimate: Array) -> None:
        """Move an estimate's angles, in place, to within half a turn of the anchor's."""
        for state, turn in self._turns.items():
            if self._anchor is None:
                self._anchor = np.where(np.abs(estimate) < _LARGEST, estimate, 0.0)
            anchor, angle = self._anchor[state], estimate[state]
            angle += turn * round((anchor - angle) / turn)
            if abs(angle - anchor) > _FAR * turn:
                # A robot that was turned about must not be put half a turn ahead by some of its
                # sensors, and half a turn behind by the others.
                other = self._far.get(state, angle)
                if _FAR * turn < abs(other - anchor) < (1 - _FAR) * turn:
                    angle += turn * round((other - angle) / turn)
                self._far[state] = angle
            estimate[state] = angle

    def follow(self, state: Array) -> None:
        """Make a fused state the anchor."""
        self._anchor = state

    def published(self, result: Result) -> Result:
        """A result with the declared angles wrapped."""
        if not self._declared:
            return result
        return replace(result, state=wrapped(result.state, self._declared))
