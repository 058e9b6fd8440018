"""Strangers that stay in view, such as another robot among the landmarks.

If each sighting of one counted as a new surprise, any history that took it for a beacon would win
in the end. So a history remembers where its last few strangers were, and expects to see them again.
That takes a range and a bearing, which give a place.
"""

from __future__ import annotations

import math

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.readings.histories.belief import Belief, Entry
from permfusion_ros.core.readings.models.camera import cameras
from permfusion_ros.core.readings.reading import SECOND
from permfusion_ros.core.rig.model import Model

_REMEMBERED = 2  # strangers
_FADING = (
    2.0  # seconds in which the chance of seeing one again falls by e, and its variance doubles
)
_FORGOTTEN = 5 * _FADING
_LONG_AGO = -1e30  # seconds


class Strays:
    """A history's strays are complex rows of a place, and the time at which it was seen."""

    def __init__(self, model: Model) -> None:
        self._cameras = cameras(model)

    def none(self) -> Array:
        """Those of one history that has seen no stranger."""
        strays = np.zeros((1, _REMEMBERED if self._cameras else 0, 2), dtype=complex)
        strays[..., 1] = _LONG_AGO
        return strays

    def densities(self, belief: Belief, entry: Entry) -> Array | None:
        """By history and stray, the reading's density as its, faded; None if there is no stray."""
        if (camera := self._cameras.get(entry.feed)) is None:
            return None
        strays = belief.histories.strays
        ages = np.abs(entry.stamp / SECOND - strays[..., 1].real)
        if ages.min() > _FORGOTTEN:
            return None
        places, directions = self._sighted(belief.x, entry)
        gaps = (strays[..., 0] - places[:, None]) / directions[:, None]
        ages /= _FADING
        widths = 2 + 2 * ages  # both sightings have their noise
        squares = camera.square(gaps, entry.values) / widths
        area = math.tau * math.sqrt(camera.radial * camera.angular)
        return np.asarray(np.exp(-ages - squares / 2) / (widths * area))

    def after(
        self, belief: Belief, entry: Entry, rows: Array, unnamed: Array, odds: Array | None
    ) -> Array:
        """The strays of the histories `rows`, of which the `unnamed` took the reading for nobody's.

        `odds` are those of each stray against a new one, which takes the place of the oldest.
        """
        strays = belief.histories.strays[rows]
        if entry.feed in self._cameras and len(branches := unnamed.nonzero()[0]):
            rows = rows[branches]
            slots = strays[branches, :, 1].real.argmin(axis=1)
            if odds is not None:
                slots = np.where(odds[rows].max(axis=1) > 1, odds[rows].argmax(axis=1), slots)
            strays[branches, slots, 0] = self._sighted(belief.x[rows], entry)[0]
            strays[branches, slots, 1] = entry.stamp / SECOND
        return strays

    def _sighted(self, x: Array, entry: Entry) -> tuple[Array, Array]:
        """For each history, the place of what was read, and the direction in which it lies."""
        camera = self._cameras[entry.feed]
        (ix, iy, iyaw), (arm, ray) = camera.pose, camera.sighted(entry.values)
        heading = np.exp(1j * x[:, iyaw])
        return x[:, ix] + 1j * x[:, iy] + heading * arm, heading * ray
