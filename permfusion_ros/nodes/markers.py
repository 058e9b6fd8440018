"""A rig's beacons for RViz, and a line to each one that a reading has just been given to."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from geometry_msgs.msg import Point
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from permfusion_ros.core.rig.model import FEW_SENDERS, Model
from permfusion_ros.core.step import FusedStep
from permfusion_ros.nodes.topics import set_stamp

_REPEAT = 1.0  # seconds after which the beacons are sent again, for an RViz that has just started
_SIZE = 0.02  # of a beacon, as a share of the diagonal of all of them
_LEAST_DIAGONAL = 2.0  # metres
_LANDMARK = 0.6  # metres, the size of each beacon of a large map
_BEACON = ColorRGBA(r=1.0, g=0.65, b=0.0, a=1.0)
_NAME = ColorRGBA(r=1.0, g=1.0, b=1.0, a=1.0)


class Markers:
    """A line is green where the sender is sure, and turns red with the doubt."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._beacons = {each.name: each.beacon for each in model.senders if each.beacon}
        self._axes = [model.states.index(axis) for axis in "xy"]
        self._height = model.states.index("z") if "z" in model.states else None
        # With no stamp, RViz draws a marker by the latest transform, and never waits for one.
        self._header = Header(
            frame_id=model.odometry.frame_id if model.odometry else model.frame_id
        )
        size, self._fixed = _LANDMARK, []
        if not model.has_large_map:
            places = np.array([each[1:3] for each in self._beacons.values()])
            size = _SIZE * max(math.hypot(*np.ptp(places, axis=0)), _LEAST_DIAGONAL)
            self._fixed = list(self._named_beacons(size))
        self._lines = self._marker("senders", Marker.LINE_LIST, size / 8)
        set_stamp(self._lines.lifetime, round(1e9 * max(_REPEAT, 2 * model.period)))
        self._steps_apart = math.ceil(_REPEAT / model.period)
        self._steps = 0

    def of_step(self, step: FusedStep) -> MarkerArray | None:
        """None where there is nothing new to draw."""
        result, lines = step.result, self._lines
        x, y = result.state[self._axes].tolist()
        z = None if self._height is None else result.state.item(self._height)
        markers = [] if self._steps % self._steps_apart else [*(self._fixed or self._near(x, y))]
        self._steps += 1
        lines.points, lines.colors = [], []
        for name, sure in zip(result.senders, result.confidences.tolist(), strict=True):
            if beacon := self._beacons.get(name):
                far = Point(x=beacon.x, y=beacon.y, z=0.0 if z is None else beacon.height)
                lines.points += [Point(x=x, y=y, z=z or 0.0), far]
                lines.colors += [ColorRGBA(r=1 - sure, g=sure, a=1.0)] * 2
        markers += [lines] if lines.points else []
        return MarkerArray(markers=markers) if markers else None

    def _named_beacons(self, size: float) -> Iterator[Marker]:
        for number, (name, x, y, height) in enumerate(dict.fromkeys(self._beacons.values())):
            ball = self._marker("beacons", Marker.SPHERE, size, id=number, color=_BEACON)
            ball.pose.position = Point(x=x, y=y, z=height)
            text = self._marker("names", Marker.TEXT_VIEW_FACING, size, id=number, color=_NAME)
            text.text, text.pose.position = name, Point(x=x, y=y + 1.5 * size, z=height)
            yield from (ball, text)

    def _near(self, x: float, y: float) -> Iterator[Marker]:
        """Of a large map, each sensor's nearest beacons in one marker."""
        for number, sensor in enumerate(self._model.sensors):
            if near := [sensor.beacons[each] for each in sensor.nearest(x, y, FEW_SENDERS)]:
                balls = self._marker(
                    "beacons", Marker.SPHERE_LIST, _LANDMARK, id=number, color=_BEACON
                )
                balls.points = [Point(x=each.x, y=each.y, z=each.height) for each in near]
                yield balls

    def _marker(self, group: str, kind: int, size: float, **fields: Any) -> Marker:
        marker = Marker(header=self._header, ns=group, type=kind, **fields)
        marker.scale.x = size
        marker.scale.y = size if kind in (Marker.SPHERE, Marker.SPHERE_LIST) else 0.0
        marker.scale.z = 0.0 if kind == Marker.LINE_LIST else size
        return marker
