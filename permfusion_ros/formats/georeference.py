"""Where a rig's frame lies on the Earth: latitude and longitude from its states, and back."""

from __future__ import annotations

import math

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.rig.sensors import Datum
from permfusion_ros.formats.fixes import DIRECTIONS, FIX, LocalFrame

_FARTHEST = 1e8  # metres
_UNKNOWN_ALTITUDE = 1e4  # m²: of one that is only the last fix's


class Georeference:
    """A position is `axes @ (east, north, up) + origin`, as the rig's first receiver has it.

    `states` are those of x, y and perhaps z. With no z, a place is taken at the robot's altitude.
    """

    def __init__(self, frame: LocalFrame, states: list[int], axes: Array, origin: Array) -> None:
        self.frame = frame
        self.states = states
        self._axes, self._origin = axes, origin
        self._inverse = np.linalg.inv(axes)

    def position(self, place: Datum) -> Array:
        """In the rig's frame, with as many values as `states`."""
        altitude = place.altitude if len(self.states) == 3 else self.frame.altitude
        metres = self.frame.local(place.latitude, place.longitude, altitude)
        return self._axes @ metres[: len(self.states)] + self._origin

    def place(self, position: Array) -> Datum:
        """The inverse of `position`; NaN for one that is not near the Earth."""
        shift = position[: len(self.states)] - self._origin
        if not np.abs(shift).max() < _FARTHEST:
            return Datum(math.nan, math.nan, math.nan)
        metres = self._inverse @ shift
        return self.frame.geodetic(*metres.tolist())

    def spread(self, covariance: Array) -> Array:
        """A state's covariance as that of east, north and up."""
        spread, size = np.diag([0.0, 0.0, _UNKNOWN_ALTITUDE]), len(self.states)
        own = covariance[np.ix_(self.states, self.states)]
        spread[:size, :size] = self._inverse @ own @ self._inverse.T
        return spread


def georeference(model: Model, frame: LocalFrame) -> Georeference | None:
    """None unless a sensor's fixes give the rig's x and y."""
    named = [model.states.index(axis) if axis in model.states else None for axis in "xyz"]
    mapped = model.odometry.pose[:3] if model.odometry else named
    for sensor in model.all_sensors:
        source = sensor.input
        if source is None or source.type != FIX:
            continue
        for size in (3, 2):
            states = [state for state in mapped[:size] if state is not None]
            if len(states) < size or not set(DIRECTIONS[:size]) <= set(source.fields):
                continue
            rows = [source.fields.index(direction) for direction in DIRECTIONS[:size]]
            C = sensor.C[np.ix_(rows, states)]
            scale, offset = (
                np.broadcast_to(each, len(source.fields))[rows]
                for each in (source.scale, source.offset)
            )
            if np.linalg.matrix_rank(C) == size and scale.all():
                axes, origin = np.linalg.solve(C, np.diag(scale)), np.linalg.solve(C, offset)
                return Georeference(frame, states, axes, origin)
    return None
