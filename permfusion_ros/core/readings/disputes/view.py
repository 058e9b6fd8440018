"""Tells a thing that has just come into view from another sighting of one that was there.

This goes by the rig's own motion alone, so it is the same wherever the rig believes itself to be.
"""

from __future__ import annotations

import cmath
from collections import deque
from typing import NamedTuple

from permfusion_ros.core.readings.histories.belief import Belief, Entry
from permfusion_ros.core.readings.models.camera import Camera
from permfusion_ros.core.readings.models.layout import Layout
from permfusion_ros.core.readings.models.motion import motion_of
from permfusion_ros.core.readings.reading import SECOND

_LASTING = 3  # sightings of a thing that is really there; two outliers may meet by chance
_FORGOTTEN = 5.0  # seconds unseen
_FLEETING = 1.0  # the same, for a thing that may be no more than an outlier
_FADING = 1.0  # seconds in which the variance of a thing's place doubles
_SAME = 3.0  # deviations within which two sightings are of one thing
_NEW_VIEW = 1.0  # of a thing's distance: once the rig has gone so far, it is seen anew
_MOST_THINGS = 64


class _Thing(NamedTuple):
    place: complex  # by dead reckoning
    viewpoint: complex  # where the rig first saw it from
    stamp: int
    verdicts: tuple[float, ...]  # on its first sightings


class View:
    """The things that the cameras have lately seen."""

    def __init__(self, layout: Layout) -> None:
        self._motion = motion_of(layout)
        self._things: deque[_Thing] = deque(maxlen=_MOST_THINGS)
        self._place, self._heading, self._stamp = 0j, 1 + 0j, 0

    def forget(self) -> None:
        """Every thing is new from now on."""
        self._things.clear()

    def sighted(self, entry: Entry, camera: Camera, belief: Belief) -> bool:
        """Take a sighting, and say whether it is of a thing that has just been seen."""
        self._move_to(entry.stamp, belief, camera.pose)
        arm, ray = camera.sighted(entry.values)
        place, ray = self._place + self._heading * arm, self._heading * ray
        nearest, least = None, _SAME**2
        for thing in self._things:
            gap, age = (thing.place - place) / ray, abs(entry.stamp - thing.stamp) / SECOND
            square = camera.square(gap, entry.values) / (2 + 2 * age / _FADING)  # of two sightings
            memory = _FORGOTTEN if len(thing.verdicts) >= _LASTING else _FLEETING
            if square < least and 0 < age < memory:
                nearest, least = thing, square
        viewpoint = self._place
        verdicts: tuple[float, ...] = ()
        if nearest is not None:
            self._things.remove(nearest)
            if abs(viewpoint - nearest.viewpoint) < _NEW_VIEW * abs(arm):
                viewpoint, verdicts = nearest.viewpoint, nearest.verdicts[:_LASTING]
        self._things.append(_Thing(place, viewpoint, entry.stamp, verdicts))
        return bool(verdicts)

    def judged(self, verdict: float) -> tuple[float, ...]:
        """Add a verdict on the last sighting. Give its thing's, if that is now known to last."""
        place, viewpoint, stamp, verdicts = self._things.pop()
        self._things.append(_Thing(place, viewpoint, stamp, verdicts := (*verdicts, verdict)))
        return verdicts if len(verdicts) == _LASTING else ()

    def _move_to(self, stamp: int, belief: Belief, pose: list[int]) -> None:
        seconds = (stamp - self._stamp) / SECOND
        if abs(seconds) > _FORGOTTEN:
            self._things.clear()
            self._stamp = stamp
        elif seconds > 0:
            x = belief.x[:1]
            moved = self._motion.predict(x, belief.P[:1], seconds)[0]
            east, north, turn = (moved.item(i) - x.item(i) for i in pose)
            self._place += self._heading * complex(east, north) * cmath.rect(1, -x.item(pose[2]))
            self._heading *= cmath.rect(1, turn)
            self._stamp = stamp
