"""Satellite fixes as metres east, north and up of a datum."""

from __future__ import annotations

import math
from typing import Any

from permfusion_ros.core.rig.sensors import Datum

FIX = "sensor_msgs/msg/NavSatFix"
DIRECTIONS = ("east", "north", "up")
HELD_ALTITUDE_STD = 30.0  # metres: an altitude that is carried over says next to nothing new

_EQUATORIAL_RADIUS = 6378137.0  # WGS 84
_FLATTENING = 1 / 298.257223563
_ECCENTRICITY_SQUARED = _FLATTENING * (2 - _FLATTENING)
_ITERATIONS = 3  # each leaves under a hundredth of the error, within 500 km of the datum

_Vector = tuple[float, float, float]


class LocalFrame:
    """The plane that touches the Earth at the datum. With none given, the first fix is it.

    `altitude` is the last that a fix gave, or until then the datum's.
    """

    def __init__(self, datum: Datum | None) -> None:
        self.datum: Datum | None = None
        self.altitude = 0.0
        self._has_altitude = False
        if datum is not None:
            self.place(datum)

    def place(self, datum: Datum) -> None:
        """Measure from this datum from now on."""
        self.datum = datum
        if not self._has_altitude:
            self.altitude = datum.altitude
        self._origin = _earth_centred(*datum)
        latitude, longitude = math.radians(datum.latitude), math.radians(datum.longitude)
        x, y = math.cos(longitude), math.sin(longitude)
        sine, cosine = math.sin(latitude), math.cos(latitude)
        self._axes: dict[str, _Vector] = {
            "east": (-y, x, 0.0),
            "north": (-sine * x, -sine * y, cosine),
            "up": (cosine * x, cosine * y, sine),
        }

    def metres(self, fix: Any, direction: str) -> float | None:
        """A fix's distance along one of `DIRECTIONS`; None if it has none."""
        latitude, longitude = float(fix.latitude), float(fix.longitude)
        # Receivers with no fix send exact zeros, some with a status that says "fix".
        if not (has_fix(fix) and is_on_earth(latitude, longitude)) or latitude == longitude == 0:
            return None
        if math.isfinite(fix.altitude):
            self.altitude, self._has_altitude = float(fix.altitude), True
        elif direction == "up" and not self._has_altitude:
            return None
        if self.datum is None:
            self.place(Datum(latitude, longitude, self.altitude))
        return self.local(latitude, longitude, self.altitude)[DIRECTIONS.index(direction)]

    def local(self, latitude: float, longitude: float, altitude: float) -> list[float]:
        """A place's east, north and up. There must be a datum."""
        point = _earth_centred(latitude, longitude, altitude)
        x, y, z = (at - origin for at, origin in zip(point, self._origin, strict=True))
        return [a * x + b * y + c * z for a, b, c in self._axes.values()]

    def geodetic(self, east: float, north: float, up: float | None = None) -> Datum:
        """The inverse of `local`. With no `up`, the place is at `altitude`."""
        if up is None:
            up = 0.0
            for _ in range(_ITERATIONS):
                up += self.altitude - self.geodetic(east, north, up).altitude
        axes = zip(self._origin, *self._axes.values(), strict=True)
        return _geodetic(*(at + east * a + north * b + up * c for at, a, b, c in axes))


def is_on_earth(latitude: float, longitude: float) -> bool:
    """Whether these are degrees of a place."""
    return abs(latitude) <= 90 and abs(longitude) <= 360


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


def _geodetic(x: float, y: float, z: float) -> Datum:
    from_axis = math.hypot(x, y)
    latitude = math.atan2(z, from_axis * (1 - _ECCENTRICITY_SQUARED))  # exact on the ellipsoid
    for _ in range(_ITERATIONS):
        sine = math.sin(latitude)
        normal = _EQUATORIAL_RADIUS / math.sqrt(1 - _ECCENTRICITY_SQUARED * sine**2)
        latitude = math.atan2(z + _ECCENTRICITY_SQUARED * normal * sine, from_axis)
    along = from_axis * math.cos(latitude) + z * math.sin(latitude)
    altitude = along - _EQUATORIAL_RADIUS**2 / normal
    return Datum(math.degrees(latitude), math.degrees(math.atan2(y, x)), altitude)
