"""What navsat_transform offers a Nav2 stack: the filtered fix, conversions and the datum."""

from __future__ import annotations

import math
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np
from rclpy.node import Node
from rclpy.parameter import Parameter
from rclpy.publisher import Publisher
from rclpy.service import Service

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.rig.sensors import Datum
from permfusion_ros.core.step import FusedStep
from permfusion_ros.formats.fixes import is_on_earth
from permfusion_ros.formats.georeference import Georeference
from permfusion_ros.formats.odometry import is_unknown
from permfusion_ros.nodes.topics import is_heard, set_stamp

_HIGHEST = 1e5  # metres of altitude, as in the model file
_LEVEL = 1e-6  # of a quaternion's vector part, beside its scalar one


def read_datum(text: str) -> Datum | None:
    """The parameter `datum`; None if it is empty."""
    try:
        numbers = [float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        numbers = [math.nan]
    if not numbers:
        return None
    if len(numbers) not in (2, 3) or not _is_place(Datum(*numbers)):
        raise PermfusionError(
            "parameter datum must be degrees of latitude and longitude, and perhaps metres of "
            f"altitude, as in '60.45, 22.27, 12', not {text!r}"
        )
    return Datum(*numbers)


class NavSat:
    """Publishes each step as a fix, and has the services where their types are installed.

    A conversion's answer cannot say that it failed, and Nav2 would drive to its zeros. So the
    conversions are offered only once there is a datum, and a caller waits until then.
    """

    def __init__(
        self,
        node: Node,
        geo: Georeference,
        publisher: Publisher,
        robot: str,
        refuse: Callable[[str], None],
    ) -> None:
        self._node = node
        self._geo = geo
        self._publisher = publisher
        self._refuse = refuse
        self._fix = fix = publisher.msg_type()
        fix.header.frame_id, fix.position_covariance_type = robot, fix.COVARIANCE_TYPE_KNOWN
        self._services: list[Service] = []
        self._types = import_module("robot_localization.srv") if _has_types() else None
        self._converts = False
        self._serve("SetDatum", "datum", self._set_datum)
        self.offer_conversions()

    @property
    def services(self) -> str:
        """Their state, for diagnostics."""
        if self._types is None:
            return "none: robot_localization, which has their types, is not installed"
        return "offered" if self._converts else "waiting for a datum"

    def offer_conversions(self) -> None:
        """If there is a datum by now."""
        if self._geo.frame.datum and not self._converts:
            self._converts = True
            self._serve("FromLL", "fromLL", self._from_ll)
            self._serve("FromLLArray", "fromLLArray", self._from_ll_array)
            self._serve("ToLL", "toLL", self._to_ll)

    def publish(self, step: FusedStep) -> None:
        """While the position is unknown, the status says that there is no fix."""
        self.offer_conversions()
        if not (self._converts and is_heard(self._publisher)):
            return
        fix, result = self._fix, step.result
        set_stamp(fix.header.stamp, step.stamp)
        fix.latitude, fix.longitude, fix.altitude = self._geo.place(result.state[self._geo.states])
        spread = self._geo.spread(result.covariance)
        fix.position_covariance = spread.ravel()
        is_placed = not is_unknown(spread[0, 0] + spread[1, 1])
        fix.status.status = fix.status.STATUS_FIX if is_placed else fix.status.STATUS_NO_FIX
        self._publisher.publish(fix)

    def close(self) -> None:
        while self._services:
            self._node.destroy_service(self._services.pop())

    def _serve(self, type_name: str, name: str, answer: Callable[[Any, Any], None]) -> None:
        def respond(request: Any, response: Any) -> Any:
            answer(request, response)
            return response

        if kind := getattr(self._types, type_name, None):  # older releases lack FromLLArray
            self._services.append(self._node.create_service(kind, name, respond))

    def _from_ll(self, request: Any, response: Any) -> None:
        response.map_point = self._map_point(request.ll_point)

    def _from_ll_array(self, request: Any, response: Any) -> None:
        response.map_points = [self._map_point(each) for each in request.ll_points]

    def _map_point(self, point: Any) -> Any:
        from geometry_msgs.msg import Point

        altitude = point.altitude if math.isfinite(point.altitude) else self._geo.frame.altitude
        if not _is_place(place := Datum(point.latitude, point.longitude, altitude)):
            self._refuse(f"fromLL answered NaN: {', '.join(map(str, place))} is no place")
            return Point(x=math.nan, y=math.nan, z=math.nan)
        return Point(**dict(zip("xyz", self._geo.position(place).tolist(), strict=False)))

    def _to_ll(self, request: Any, response: Any) -> None:
        given, point = request.map_point, response.ll_point
        place = self._geo.place(np.array([given.x, given.y, given.z]))
        point.latitude, point.longitude, point.altitude = place

    def _set_datum(self, request: Any, _response: Any) -> None:
        """It goes through the parameter, which then shows it."""
        place, turn = request.geo_pose.position, request.geo_pose.orientation
        if not math.hypot(turn.x, turn.y, turn.z) <= _LEVEL * abs(turn.w):
            self._refuse("the datum was refused: x points east, so it can have no heading")
            return
        altitude = place.altitude if math.isfinite(place.altitude) else self._geo.frame.altitude
        text = f"{place.latitude!r}, {place.longitude!r}, {altitude!r}"
        (outcome,) = self._node.set_parameters([Parameter("datum", value=text)])
        if not outcome.successful:
            self._refuse(f"the datum was refused: {outcome.reason}")


def _is_place(place: Datum) -> bool:
    return is_on_earth(place.latitude, place.longitude) and abs(place.altitude) <= _HIGHEST


def _has_types() -> bool:
    return bool(find_spec("robot_localization") and find_spec("robot_localization.srv"))
