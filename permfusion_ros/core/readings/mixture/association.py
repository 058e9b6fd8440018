"""Data association: who may have sent a reading, and how likely each is before its values count."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from permfusion_ros.core.fault_modes import ENTERS_MAP, LEAVES_MAP, MOVED
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.prior.succession_prior import SuccessionPrior
from permfusion_ros.core.readings.mixture.channels import Channel, Roster
from permfusion_ros.core.readings.mixture.hypotheses import Hypotheses
from permfusion_ros.core.readings.models.layout import Layout
from permfusion_ros.core.readings.reading import Entry
from permfusion_ros.core.rig.sensors import Feed

MOST_CANDIDATES = 32  # for one reading; among more beacons, a spatial index picks them
OFF_MAP = LEAVES_MAP / (LEAVES_MAP + ENTERS_MAP)  # the share of the time
_LEAST_CANDIDATES = 3
_GATE = 4.0  # deviations of a detection's place within which a beacon is a candidate
_OUT_OF_TURN = 0.5  # of a detector's readings: things come into view and leave it in any order
_UNMAPPED_AGAIN = 0.2  # the prior of an unmapped thing in view, over the likeliest beacon's


class Candidates(NamedTuple):
    """Arrays run over hypotheses, then candidates. `senders` may have one row for all."""

    senders: Array
    log_priors: Array
    expected: Array | None = None  # for all the feed's senders, the probability of being next
    clutter: Array | None = None  # by hypothesis, its probability, if the sender is unknown
    off_map: Array | None = None  # the part of that for which the whole scan is clutter


class Association:
    """Of one feed whose readings name no sender.

    The prior is the learned order of arrival. Readings with one stamp have different senders.
    """

    def __init__(
        self,
        layout: Layout,
        roster: Roster,
        channel: Channel,
        feed: Feed,
        turns: slice | None,
        off_map: int | None,
    ) -> None:
        self.turns = turns  # the feed's columns of `Hypotheses.last`, if its order is learned
        self._off_map = off_map  # its column there, if it is a detector
        self._channel, self._feed, self._nobody = channel, feed, roster.nobody
        self._position, self._heading = layout.space.position[:2], layout.space.heading
        self.senders = np.array(feed.senders)
        self._unmapped = roster.unmapped[feed.sensors[0]] if channel.places_beacons else None
        self._tree = None
        if all(sensor.beacons for sensor in feed.sensors):
            self._tree = cKDTree(roster.places[self.senders, :2])
        self._in_view = -1, 1  # a stamp, and how many beacons were within reach then

    def candidates(
        self,
        old: Hypotheses,
        entry: Entry,
        prior: SuccessionPrior | None,
        reach: float,
        share: float,
    ) -> Candidates:
        """With no `prior`, every order of arrival is as likely.

        `reach` is how far the sensor sees, and `share` is that of clutter.
        """
        count, channel, expected = len(self.senders), self._channel, None
        numbers, in_view = None, self.in_view_of(old, entry, reach)
        if self._tree is not None and count > MOST_CANDIDATES:
            numbers = self._near(old, entry, in_view, reach)
        senders = self.senders[None] if numbers is None else self.senders[numbers]
        if prior is None or self.turns is None:
            priors = np.full((old.count, senders.shape[1]), 1 / in_view)
        else:
            priors = expected = old.last[:, self.turns].dot(prior.following(self._feed.senders))
            if numbers is not None:
                priors = expected[np.arange(old.count)[:, None], numbers]
            if channel.places_beacons:
                priors = (1 - _OUT_OF_TURN) * priors + _OUT_OF_TURN / in_view
        if self._unmapped is not None and old.modes.size:
            senders, priors = self._with_unmapped(old, senders, priors)
        same = [
            column
            for column, (other, _) in enumerate(old.batch)
            if other.stamp == entry.stamp and other.feed == entry.feed
        ]
        if same:
            taken = (old.trail[:, same, None] == senders[:, None]).any(axis=1)
            if numbers is None:
                left = 1 - (priors * taken)[:, :count].sum(axis=1, keepdims=True)
                priors = priors / np.maximum(left, 1e-6)
            priors = priors * ~taken
        clutter, off_map = np.full(old.count, share), self._off_map_at(old, entry)
        if off_map is not None:
            clutter += off_map * (1 - share)
            priors = priors * (1 - off_map[:, None] * (senders < self._nobody))
        return Candidates(
            senders, np.log(priors * (1 - share) + 1e-300), expected, clutter, off_map
        )

    def _off_map_at(self, old: Hypotheses, entry: Entry) -> Array | None:
        """By hypothesis, the probability that all of a detector's scan is clutter.

        Without that, a map that is wrong would be made to fit by one or two chance matches.
        """
        if self._off_map is None:
            return None
        before = old.last[:, self._off_map]
        kept = math.exp(-(LEAVES_MAP + ENTERS_MAP) * entry.interval) if entry.opens_scan else 1.0
        return OFF_MAP + (before - OFF_MAP) * kept

    def note_clutter(
        self, new: Hypotheses, before: Candidates, parents: Array, senders: Array, fresh: Array
    ) -> None:
        """In place, each row's chance of being off the map. Only `fresh` clutter raises it."""
        if before.off_map is not None and before.clutter is not None:
            off_map = before.off_map[parents] * (senders >= self._nobody)
            new.last[:, self._off_map] = np.where(fresh, off_map / before.clutter[parents], off_map)

    def newcomer(self, old: Hypotheses) -> int | None:
        """The number for an unmapped thing that comes into view: the one that is least in use."""
        if self._unmapped is None:
            return None
        held = self._unmapped[:, None] == old.offsets.senders
        use = np.exp(old.log_weights).dot(old.modes == MOVED)
        return int(self._unmapped[held.dot(use).argmin()])

    def pass_turn(self, new: Hypotheses, expected: Array, senders: Array) -> None:
        """In place, note each row's sender as the last. `expected` is by row too."""
        own = senders[:, None] == self.senders
        # Clutter leaves the turn where it was, and an outlier uses it up.
        passed = (new.last[:, self.turns] + expected) / 2
        new.last[:, self.turns] = np.where(own.any(axis=1, keepdims=True), own, passed)

    def successions(
        self, before: Array, expected: Array, senders: Array, weights: Array, prior: SuccessionPrior
    ) -> Array:
        """The posterior over the last sender (row) and this one (column), from each child's."""
        own = (senders[:, None] == self.senders) * weights[:, None]
        following = prior.following(self._feed.senders)
        return np.asarray(following * before[:, self.turns].T.dot(own / expected))

    def in_view_of(self, old: Hypotheses, entry: Entry, reach: float) -> int:
        """How many of its senders the next reading may well be from."""
        count = len(self.senders)
        if self._tree is None or not (count > MOST_CANDIDATES or self._channel.places_beacons):
            return count
        if self._in_view[0] != entry.stamp:
            reach = reach or math.inf
            count = self._tree.query_ball_point(old.x[0, self._position], reach, return_length=True)
            self._in_view = entry.stamp, max(int(count), 1)
        return self._in_view[1]

    def _near(self, old: Hypotheses, entry: Entry, in_view: int, reach: float) -> Array:
        """The numbers of the beacons that could be read so."""
        tree, sightings = self._tree, self._channel.first.sightings
        assert tree is not None
        assert sightings is not None
        distance, position = sightings.distance(entry.values), self._position
        if not self._channel.places_beacons:
            here = old.x[0, position]
            apart, numbers = tree.query(here, min(8 * MOST_CANDIDATES, len(self.senders)))
            if distance is not None:
                numbers = numbers[np.abs(apart - distance).argsort()]
            return np.asarray(numbers[None, :MOST_CANDIDATES])
        assert distance is not None
        variances = old.P.diagonal(0, 1, 2)
        spread = variances[:, position].max() + variances[:, self._heading].max() * distance**2
        within = in_view * _GATE**2 * spread / reach**2
        count = min(_LEAST_CANDIDATES + int(within), MOST_CANDIDATES)
        return np.asarray(tree.query(self._channel.located(old.x, entry)[:, :2], count)[1])

    def _with_unmapped(self, old: Hypotheses, senders: Array, priors: Array) -> tuple[Array, Array]:
        assert self._unmapped is not None
        held = self._unmapped[:, None] == old.offsets.senders
        known = held.any(axis=1)
        if not known.any():
            return senders, priors
        there = old.modes[:, held[known].argmax(axis=1)] == MOVED
        again = there * (_UNMAPPED_AGAIN * priors.max(axis=1, keepdims=True))
        more = np.broadcast_to(self._unmapped[known], (len(senders), there.shape[1]))
        return np.concatenate((senders, more), axis=1), np.concatenate((priors, again), axis=1)
