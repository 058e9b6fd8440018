"""Satellite fixes as metres east, north and up of a datum."""

from __future__ import annotations

import math
from typing import Any

from permfusion_ros.core.rig.sensors import Datum

FIX = "sensor_msgs/msg/NavSatFix"
DIRECTIONS = ("east", "north", "up")

_EQUATORIAL_RADIUS = 6378137.0  # WGS 84
_FLATTENING = 1 / 298.257223563
_ECCENTRICITY_SQUARED = _FLATTENING * (2 - _FLATTENING)

_Vector = tuple[float, float, float]


class LocalFrame:
    """The plane that touches the Earth at the datum. With none given, the first fix is it."""

    def __init__(self, datum: Datum | None) -> None:
        self.datum: Datum | None = None
        if datum is not None:
            self._place(datum)

    def metres(self, fix: Any, direction: str) -> float | None:
        """A fix's distance along one of `DIRECTIONS`; None if it has none."""
        latitude, longitude, altitude = fix.latitude, fix.longitude, fix.altitude
        if not (has_fix(fix) and abs(latitude) <= 90 and abs(longitude) <= 360):
            return None
        has_altitude = math.isfinite(altitude)
        # Receivers send exact zeros before their first fix, some with a status that says "fix".
        unset = self.datum is None and latitude == longitude == 0
        if unset or (direction == "up" and not has_altitude):
            return None
        datum = self.datum or self._place(
            Datum(float(latitude), float(longitude), float(altitude) if has_altitude else 0.0)
        )
        x, y, z = _earth_centred(latitude, longitude, altitude if has_altitude else datum.altitude)
        axis, origin = self._axes[direction], self._origin
        return axis[0] * (x - origin[0]) + axis[1] * (y - origin[1]) + axis[2] * (z - origin[2])

    def _place(self, datum: Datum) -> Datum:
        self.datum = datum
        self._origin = _earth_centred(*datum)
        latitude, longitude = math.radians(datum.latitude), math.radians(datum.longitude)
        x, y = math.cos(longitude), math.sin(longitude)
        sine, cosine = math.sin(latitude), math.cos(latitude)
        self._axes: dict[str, _Vector] = {
            "east": (-y, x, 0.0),
            "north": (-sine * x, -sine * y, cosine),
            "up": (cosine * x, cosine * y, sine),
        }
        return datum


def has_fix(fix: Any) -> bool:
    """Whether a NavSatFix's status owns its position."""
    return bool(fix.status.status >= 0)


def _earth_centred(latitude: float, longitude: float, altitude: float) -> _Vector:
    sine, cosine = math.sin(math.radians(latitude)), math.cos(math.radians(latitude))
    normal = _EQUATORIAL_RADIUS / math.sqrt(1 - _ECCENTRICITY_SQUARED * sine**2)
    from_axis = (normal + altitude) * cosine
    return (
        from_axis * math.cos(math.radians(longitude)),
        from_axis * math.sin(math.radians(longitude)),
        (normal * (1 - _ECCENTRICITY_SQUARED) + altitude) * sine,
    )
