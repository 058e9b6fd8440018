"""Tells outliers from surprises that last, which the model must answer for."""

from __future__ import annotations

import math
from collections.abc import Callable
from enum import IntEnum

import numpy as np
from scipy.ndimage import median_filter

from permfusion_ros.core.linalg import Array
from permfusion_ros.offline.fitting.stretch import Stretch
from permfusion_ros.offline.fitting.unknowns import Unknowns

GATE = 16.0  # squared deviations; leaving out a Gaussian's tail beyond this costs 0.1% of variance

_RELENTING = 2.0  # by this the gate widens for each outlier in a row, so that no filter stays lost
_JUMP = 25.0  # gates; the most that a real jump of a speed counts for
_CARRIED = 30.0**2  # squared deviations; what stays further off is no noise: the rig was moved
_NEIGHBOURS = 7  # readings; most of so many must agree with a jump for it to be real


class Use(IntEnum):
    """What the filters do with a value."""

    NONE = 0
    UPDATE = 1
    RESTART = 2


Judge = Callable[[int, float, float], Use]


class Gate:
    """For one run over a stretch. `levels` are the channels' usual squared misfits."""

    def __init__(self, unknowns: Unknowns, levels: Array, stretch: Stretch, sensors: Array) -> None:
        channels, self._limits = unknowns.channels, GATE * levels
        self.wraps = np.array([channel.wraps for channel in channels])
        self.most = self._limits * [_JUMP if channel.leads else 1.0 for channel in channels]
        self._quantities = np.array([channel.quantity for channel in channels])
        self._widened = [1.0] * len(channels)  # by quantity
        # A sensor that is wrong in one value cannot be trusted in the others, though they fit.
        wrong = ~stretch.used & (stretch.misfits**2 > GATE)
        self._spoilt = wrong.sum(axis=1, keepdims=True) > wrong
        # How far a leading channel's values are from their neighbours' median; else infinite.
        self._lone = np.full(stretch.values.shape, math.inf)
        for channel in channels:
            own = np.flatnonzero(sensors == channel.sensor), channel.place
            if channel.leads and len(values := stretch.values[own]):
                self._lone[own] = np.abs(values - median_filter(values, _NEIGHBOURS, mode="mirror"))

    def judging(self, at: tuple[Array, Array], channels: Array) -> Judge:
        """For the stretch's values `at`: by one's number, its innovation and that's variance."""
        limits, quantities = (each[channels].tolist() for each in (self._limits, self._quantities))
        lone, spoilt, widened = self._lone[at].tolist(), self._spoilt[at].tolist(), self._widened

        def judge(row: int, e: float, s: float) -> Use:
            quantity, gates = quantities[row], e * e / (limits[row] * s)
            if 2 * lone[row] < abs(e):
                use = Use.UPDATE
            elif gates > widened[quantity]:
                widened[quantity] *= _RELENTING
                return Use.NONE
            elif spoilt[row] and widened[quantity] == 1:
                return Use.NONE
            else:
                use = Use.RESTART if gates > 1 and e * e > _CARRIED * s else Use.UPDATE
            widened[quantity] = 1.0
            return use

        return judge
