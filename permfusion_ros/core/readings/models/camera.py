"""A feed that reads both a range and a bearing, so that each reading is a place."""

from __future__ import annotations

import cmath
from collections.abc import Sequence
from typing import Any

from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.rig.sensors import SIGHTINGS, Sensor


class Camera:
    """Places are complex numbers, in the robot's own frame."""

    def __init__(self, model: Model, sensor: Sensor) -> None:
        self.pose = [model.states.index(name) for name in ("x", "y", "yaw")]
        self._range, self._bearing = columns = [*map(sensor.measures.index, SIGHTINGS)]
        self.radial, self.angular = sensor.R.diagonal()[columns].tolist()  # variances
        self._arm, self._turn = complex(*sensor.mount[:2]), sensor.mount[2]

    def sighted(self, values: Sequence[float]) -> tuple[complex, complex]:
        """The place of what was read, and the direction in which it lies."""
        ray = cmath.rect(1, values[self._bearing] + self._turn)
        return self._arm + values[self._range] * ray, ray

    def square(self, gap: Any, values: Sequence[float]) -> Any:
        """The squared deviations of a gap, or an array of them, along and across a sighting."""
        across = self.angular * (values[self._range] ** 2 + self.radial)
        return gap.real**2 / self.radial + gap.imag**2 / across


def cameras(model: Model) -> dict[int, Camera]:
    """By the number of their feed."""
    return {
        number: Camera(model, feed.sensors[0])
        for number, feed in enumerate(model.feeds)
        if feed.sensors[0].places_beacons
    }
