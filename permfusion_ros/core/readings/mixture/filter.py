"""The Gaussian-sum filter: from one belief and one reading to the next belief.

docs/faults.md has the model and the algorithm.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from permfusion_ros.core import fault_modes
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.prior.succession_prior import SuccessionPrior
from permfusion_ros.core.readings.mixture import hypotheses as mixtures
from permfusion_ros.core.readings.mixture.channels import Roster
from permfusion_ros.core.readings.mixture.events import Odds
from permfusion_ros.core.readings.mixture.hypotheses import Hypotheses
from permfusion_ros.core.readings.mixture.kidnapping import Kidnapping, Lost, news
from permfusion_ros.core.readings.mixture.labels import Labels
from permfusion_ros.core.readings.mixture.reduce import (
    DETECTOR_ROOM,
    NEGLIGIBLE,
    ROOM,
    SEARCH_ROOM,
    all_sound,
    reduced,
)
from permfusion_ros.core.readings.mixture.search import WIDEST_HEADING, Search
from permfusion_ros.core.readings.mixture.single import Outcome
from permfusion_ros.core.readings.mixture.sources import Source, Sources
from permfusion_ros.core.readings.mixture.weighing import Weigher
from permfusion_ros.core.readings.models.layout import Layout
from permfusion_ros.core.readings.models.motion import DrivenMotion, motion_of
from permfusion_ros.core.readings.reading import SECOND, Entry, record
from permfusion_ros.core.rig.grid import StepGrid

_BRANCH_EVERY = SECOND // 2  # a sender's mode, or the motion's, unless a reading surprises
_LONGEST_WAIT = 10 * SECOND  # counted between two chances to change: most faults end by then
_MOST_IN_TURN = 8  # senders among which an anonymous feed's time is taken to be shared
_MOTION = -(2**31)  # the key of the motion's clock


class Belief(NamedTuple):
    """All that the filter holds after a reading. It is never changed in place."""

    stamp: int
    main: Hypotheses
    lost: Lost = Lost()
    due: float = math.inf  # hypotheses that differ in the step's senders stay apart until then
    clocks: Mapping[int, int] = {}  # by source, when its mode could last change
    faults: bool = False  # whether the fault modes were weighed
    drive: Any = None  # of a `DrivenMotion`: its input since `stamp`


class Filter:
    """Without `faults`, the modes stay as they are, and it is mostly one Kalman filter."""

    def __init__(self, layout: Layout, prior: SuccessionPrior) -> None:
        self.layout, self.motion = layout, motion_of(layout)
        self.driven = self.motion if isinstance(self.motion, DrivenMotion) else None
        self.roster, self.labels = Roster(layout), Labels(layout.model)
        self.sources = Sources(layout, self.roster, self.labels)
        self.weigher = Weigher(layout, self.roster, self.labels, prior)
        self.search = Search(layout)
        self._prior, self._grid = prior, StepGrid(layout.model.period)
        self._slips = bool(self.motion.slip.any())
        self._kidnapping = Kidnapping(layout, self.search, self.weigher)

    def start(self, stamp: int, x: Array, P: Array, old: Belief | None = None) -> Belief:
        """From one Gaussian. What `old` knows of the senders' order and labels is kept."""
        labels, last = np.full((1, len(self.labels.names)), -1), self.sources.first_turns
        if old is not None:
            labels, last = old.main.labels[:1], old.main.last[:1]
        none, slip = np.zeros((1, 0), dtype=np.intp), np.zeros(1, dtype=np.intp)
        main = Hypotheses(np.zeros(1), x[None], P[None], none, slip, labels, last, none, none * 1.0)
        lost, drive = Lost(), None
        if not self.search.is_nowhere(main):
            main = self.search.with_headings(main, ROOM)
            if old is None and self.layout.model.fault_detection:
                lost = Lost(math.log(fault_modes.WRONG_START))
        if self.driven:
            drive = old.drive if old and old.stamp == stamp else self.driven.begin(stamp, P)
        return Belief(stamp, main, lost, drive=drive)

    def at(self, belief: Belief, stamp: int) -> Belief:
        """The belief at a later time, with no more readings."""
        if stamp <= belief.stamp:
            return belief
        main, lost, drive = belief.main, belief.lost, None
        legs = [(self.motion, (stamp - belief.stamp) / SECOND)]
        if self.driven:
            legs, drive = self.driven.legs(belief.drive, stamp)
        for motion, seconds in legs:
            if lost.search:
                search = mixtures.predicted(lost.search, self.layout, motion, seconds)
                lost = lost._replace(search=search)
            main = mixtures.predicted(main, self.layout, motion, seconds)
        return record(Belief, (stamp, main, lost, *belief[3:-1], drive))

    def drive(self, belief: Belief, entry: Entry) -> Belief:
        """The belief after a reading that is the motion's input. Most are only summed."""
        motion = self.driven
        assert motion is not None
        if not motion.interrupts(belief.drive, entry):
            return record(Belief, (*belief[:-1], motion.driven(belief.drive, entry)))
        belief = self.at(belief, entry.stamp)
        main, lost, drive = belief.main, belief.lost, motion.driven(belief.drive, entry)
        if lost.search:
            _, done = motion.constrained(drive, lost.search.x, lost.search.P)
            lost = lost._replace(search=mixtures.constrained(lost.search, done))
        drive, done = motion.constrained(drive, main.x, main.P)
        return belief._replace(main=mixtures.constrained(main, done), lost=lost, drive=drive)

    def step(self, belief: Belief, entry: Entry, faults: bool) -> tuple[Belief, Outcome]:
        """The belief after a reading."""
        if entry.stamp > belief.due:
            belief = self.settled(belief)
        if faults != belief.faults:
            belief = belief._replace(clocks={}, faults=True) if faults else self._closed(belief)
        belief, source = self.at(belief, entry.stamp), self.sources.of(entry)
        if self._is_vague(belief.main, entry, source):
            belief, usable = self._seeded(belief, entry, source)
            if not usable:
                return self._unused(belief, entry, source)
        main, lost = belief.main, belief.lost
        doubted = lost.anywhere > -NEGLIGIBLE / 2 and source.channel.sees_position
        busy = faults or source.association or lost.searching or doubted
        if not busy and len(main.x) == 1 and (done := self.weigher.alone(main, entry, source)):
            return record(Belief, (belief.stamp, done[0], *belief[2:])), done[1]

        # A search needs its room for places, so faults wait until few hypotheses are left.
        few = main.count <= (ROOM if lost.searching else 2 * ROOM)
        odds, due = self._odds(belief, entry, source, faults and few)
        learn = not (entry.heard or lost.searching or lost.symmetric or lost.odds > 0)
        room = ROOM if odds.seconds else max(ROOM, main.count)
        if lost.searching:
            room = ROOM if odds.seconds else SEARCH_ROOM
        elif source.association and source.channel.places_beacons and not odds.seconds:
            room = max(room, DETECTOR_ROOM)
        learn = learn and self._prior.learns
        power = news(lost, entry, entry.seen_again and self.search.is_in_doubt(main))
        weighed = self.weigher.weigh(main, entry, source, odds, due, room, learn, power)
        if weighed.successions is not None:
            self._prior.observe(self.layout.model.feeds[entry.feed].senders, weighed.successions)
        clocks = belief.clocks
        if weighed.branched or (due and not odds.seconds):
            clocks = {**clocks, source.key: entry.stamp}
            clocks |= {_MOTION: entry.stamp} if odds.motion_seconds else {}
        main, lost = self._kidnapping.follow(lost, entry, source, weighed, faults)
        belief = belief._replace(main=main, lost=lost, clocks=clocks)
        if main.batch and belief.due == math.inf:
            belief = belief._replace(due=self._grid.stamp(self._grid.step_after(entry.stamp)))
        return belief, weighed.outcome

    def settled(self, belief: Belief) -> Belief:
        """With the step's senders forgotten. `greedy` keeps only the likeliest of them."""
        main, lost = belief.main, belief.lost
        if self.weigher.greedy and main.batch and not lost.searching:
            rows = (main.trail == main.trail[0]).all(axis=1).nonzero()[0]
            main = main.take(rows, main.log_weights[rows]).ordered()
        main, _ = reduced(main.settled(), self.layout, max(main.count, ROOM))
        lost = lost._replace(search=lost.search.settled()) if lost.search else lost
        return belief._replace(main=main, lost=lost, due=math.inf)

    def _closed(self, belief: Belief) -> Belief:
        """With no more hypotheses of faults."""
        lost = belief.lost._replace(search=None, odds=-math.inf)
        return belief._replace(
            main=all_sound(belief.main, self.roster.nobody), lost=lost, faults=False
        )

    def _odds(
        self, belief: Belief, entry: Entry, source: Source, faults: bool
    ) -> tuple[Odds, bool]:
        """What can happen at a reading, and whether the mixture is due to branch on it."""
        learned, never = source.statistics, entry.stamp - _LONGEST_WAIT
        waited = entry.stamp - max(belief.clocks.get(source.key, never), never)
        due = waited >= _BRANCH_EVERY
        if not faults:
            return Odds(learned.outliers, learned.manoeuvres), due
        turns = 1
        if source.association:
            in_view = source.association.in_view_of(belief.main, entry, learned.reach)
            turns = min(in_view, _MOST_IN_TURN)
            waited = min(waited * turns, _LONGEST_WAIT)
            # By lot, or of senders that come in a fixed order always the same would be due.
            due &= source.channel.places_beacons or hash((entry.stamp, *entry.values)) % turns == 0
        moved = entry.stamp - belief.clocks.get(_MOTION, entry.stamp - _BRANCH_EVERY)
        return Odds(
            learned.outliers,
            learned.manoeuvres,
            max(waited / SECOND, 1e-2),
            moved / SECOND * (self._slips and moved >= _BRANCH_EVERY),
            learned.faulty * bool(source.channel.first.sightings),
            learned.drifting,
            entry.interval * turns,
            math.exp(belief.lost.anywhere) * source.channel.sees_position,
        ), due

    def _is_vague(self, main: Hypotheses, entry: Entry, source: Source) -> bool:
        """Whether some of what a reading sees is too little known to linearise about."""
        channel, P, search = source.channel, main.P, self.search
        if channel.sees_course and search.steers and (yaw := self.layout.space.heading) is not None:
            widest = P.item(0, yaw, yaw) if len(P) == 1 else P[:, yaw, yaw].max()
            if widest > WIDEST_HEADING**2:
                return True
        if channel.first.sightings:
            return self._needs_places(main, entry, source)
        for i in channel.sees:  # noqa: SIM110, as this is quicker
            if P.item(0, i, i) >= search.vague.item(i):
                return True
        return False

    def _needs_places(self, main: Hypotheses, entry: Entry, source: Source) -> bool:
        reach, (ix, iy) = source.statistics.reach, self.search.place
        in_view = source.association.in_view_of(main, entry, reach) if source.association else 1
        widest = self.search.widest(source.channel, len(source.senders), reach, in_view)
        return max(main.P.item(0, ix, ix), main.P.item(0, iy, iy)) > widest

    def _seeded(self, belief: Belief, entry: Entry, source: Source) -> tuple[Belief, bool]:
        """A belief that can take the reading; and False if too many places would fit it."""
        main, lost, channel = belief.main, belief.lost, source.channel
        if not channel.first.sightings:
            main = self.search.at_reading(main, entry, channel, source.senders.item(0))
        elif self._needs_places(main, entry, source):
            nowhere = self.search.is_nowhere(main)
            places, _ = self.search.around(main, entry, channel, source.senders, nearest=False)
            if places is None:
                return belief, False
            main, symmetric = (
                places,
                lost.symmetric or (nowhere and self._kidnapping.is_symmetric(entry, source)),
            )
            lost = Lost(searching="unknown", symmetric=symmetric)
        room = SEARCH_ROOM if lost.searching else 2 * ROOM
        main = self.search.with_headings(main, room) if channel.sees_course else main
        return belief._replace(main=main, lost=lost), True

    def _unused(self, belief: Belief, entry: Entry, source: Source) -> tuple[Belief, Outcome]:
        """A reading that too many beacons would fit is nobody's."""
        main, nobody, stated = belief.main, self.roster.nobody, source.channel.first.variances
        if source.association:
            main = self.weigher.named(main, entry, np.full(main.count, nobody))
            belief = belief._replace(main=main, due=min(belief.due, entry.stamp))
        zeros = [0.0] * len(stated)
        return belief, Outcome(
            nobody, zeros, stated, zeros, stated, 0.0, 0.0, doubt=1.0, nobody=1.0
        )
