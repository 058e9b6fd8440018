"""Notices that a rig among anonymous landmarks is lost, though most of its sightings fit.

A camera sees one thing many times, and a wrong place that fits it once goes on fitting it. So the
evidence here counts by the thing seen, and not by the sighting.
"""

from __future__ import annotations

import math

from permfusion_ros.core.readings.disputes.theory import Theory
from permfusion_ros.core.readings.disputes.view import View
from permfusion_ros.core.readings.histories.belief import Entry
from permfusion_ros.core.readings.models.camera import cameras
from permfusion_ros.core.readings.models.layout import Layout

_CHANCE = 0.4  # that a thing passes for a landmark from a wrong place, as the histories adapt
# Log odds that the things seen give for being lost:
_ALARM, _CLEAR = 5.0, 2.5
_UNEASY = 3.0  # more than one stranger gives
_MOST = 7.0  # so that a long bad spell does not take long to undo

# The strangers' share of the things that last:
_FIRST_SHARE, _FIRST_WORTH = 0.1, 10  # a guess, and the things that it is worth
_MEMORY = 100  # things
_LEAST_SHARE = 0.05  # a landmark's lasting error makes a stranger of it about this often
_MOST_SHARE = 0.35  # with more, being lost would pass for normal


class Lookout:
    """A cumulative sum test on the leading theory. It changes no belief."""

    def __init__(self, layout: Layout) -> None:
        self._cameras = cameras(layout.model)
        self._view = View(layout)
        self._origin = 0  # the stamp at which the leading theory began
        self._share, self._worth = _FIRST_SHARE, _FIRST_WORTH
        self.reset()

    def reset(self) -> None:
        """The rig has been put somewhere else."""
        self._doubt, self.alarmed = 0.0, False
        self._view.forget()

    @property
    def chance(self) -> float:
        """The share of the whole field that the covariance must cover."""
        if self.alarmed:
            return 1.0
        return math.exp(self._doubt - _MOST) if self._doubt > _UNEASY else 0.0

    def has_seen(self, entry: Entry, leader: Theory) -> bool:
        """Take an unnamed reading, and say whether it is of a thing that has just been seen."""
        if (camera := self._cameras.get(entry.feed)) is None:
            return False
        if leader.origin.stamp != self._origin:  # a new place must prove itself on what is in view
            self._origin = leader.origin.stamp
            if self.alarmed:
                self._view.forget()
        return self._view.sighted(entry, camera, leader.belief)

    def note(self, entry: Entry, nobody: float) -> None:
        """Then take the probability that the leader gave to a stranger."""
        if entry.feed not in self._cameras or not (verdicts := self._view.judged(nobody)):
            return
        nobody = min(verdicts)  # an outlier beside a landmark does not make a stranger of it
        share = min(max(self._share, _LEAST_SHARE), _MOST_SHARE)
        unknown = math.log((1 - (1 - share) * _CHANCE) / share)
        doubt = self._doubt + nobody * unknown + (1 - nobody) * math.log(_CHANCE)
        self._doubt = min(max(doubt, 0.0), _MOST)
        self.alarmed = self._doubt > (_CLEAR if self.alarmed else _ALARM)
        if not self.alarmed:
            self._worth = min(self._worth + 1, _MEMORY)
            self._share += (nobody - self._share) / self._worth
