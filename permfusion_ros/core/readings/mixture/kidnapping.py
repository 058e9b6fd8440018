"""The hypothesis that the rig has been carried off among its beacons.

At first it is `anywhere`, and predicts no reading. Once that is likely enough, it is resolved into
a `search`: hypotheses at all the places that fit, which join the main ones when few are left.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from permfusion_ros.core.fault_modes import CARRIED
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.readings.mixture.events import Odds
from permfusion_ros.core.readings.mixture.hypotheses import Hypotheses, joined
from permfusion_ros.core.readings.mixture.reduce import NEGLIGIBLE, ROOM, SEARCH_ROOM
from permfusion_ros.core.readings.mixture.search import Search
from permfusion_ros.core.readings.mixture.single import Outcome
from permfusion_ros.core.readings.mixture.sources import Source
from permfusion_ros.core.readings.mixture.update import log_clutter
from permfusion_ros.core.readings.mixture.weighing import Weighed, Weigher
from permfusion_ros.core.readings.models.layout import Layout
from permfusion_ros.core.readings.reading import SECOND, Entry

_WORTH_SEARCHING = -7.0  # the log odds of being anywhere
_CONTENDS = -2.0  # those of a search, from which the rig is lost
_FEWEST = 0.005  # the least share of the places that count as near
_LONGEST_SEARCH = 30  # readings, in which a better place would have shown itself
_SEEN_AGAIN = 0.1  # the power to which the likelihood of a thing that stays in view counts


class Lost(NamedTuple):
    """Odds are logarithms, and on the main hypotheses."""

    anywhere: float = -math.inf
    stamp: int | None = None  # of the last reading that told of the position
    search: Hypotheses | None = None
    odds: float = -math.inf  # the search's
    searching: str = ""  # "unknown" or "lost", while the main hypotheses have not met
    symmetric: bool = False  # the beacons look the same from several places
    age: float = 0.0  # of the search, in readings of beacons that were news


def news(lost: Lost, entry: Entry, place_in_doubt: bool = False) -> float:
    """The power to which a reading's likelihood counts between places.

    A thing's error lasts while it is in view, so any place that fits it once goes on fitting it.
    """
    return (
        _SEEN_AGAIN
        if entry.seen_again and (place_in_doubt or lost.search or lost.searching)
        else 1.0
    )


class Kidnapping:
    """Weighs it at each reading, given what the main hypotheses have made of that."""

    def __init__(self, layout: Layout, search: Search, weigher: Weigher) -> None:
        self._model, self._search, self._weigher = layout.model, search, weigher
        self._size = layout.size
        self._symmetric: dict[int, bool] = {}

    def follow(
        self, lost: Lost, entry: Entry, source: Source, weighed: Weighed, may_search: bool
    ) -> tuple[Hypotheses, Lost]:
        """The main hypotheses, which a search may have joined, and the new odds."""
        main, channel = weighed.hypotheses, source.channel
        if lost.search:
            search, likelihood = self._weighed(lost.search, entry, source, news(lost, entry))
            odds = lost.odds + likelihood - weighed.outcome.log_likelihood
            age = lost.age + news(lost, entry) * bool(channel.first.sightings)
            lost = lost._replace(search=search, odds=odds, age=age)
        if channel.first.sightings:
            lost = self._anywhere(lost, entry, source, weighed.outcome, weighed.news)
            if lost.searching and weighed.cut > 0.5:  # most places that fit have had no room
                lost = lost._replace(anywhere=max(lost.anywhere, math.log(weighed.cut)))
            if may_search and lost.anywhere > max(_WORTH_SEARCHING, lost.odds + NEGLIGIBLE / 4):
                lost = self._resolved(main, lost, entry, source)
            if lost.search and lost.odds > -2 * _CONTENDS and self.is_symmetric(entry, source):
                far = self._search.nearness(lost.search, self._pose(main)).item(0) < _FEWEST * 10
                lost = lost._replace(symmetric=lost.symmetric or far)
        elif channel.sees_position:  # then being carried is one of its events
            lost = lost._replace(anywhere=-math.inf, stamp=entry.stamp)
        if lost.search:
            main, lost = _concluded(main, lost.search, lost, self._search)
        if lost.searching and self._search.is_found(main):
            lost = lost._replace(searching="")
        return main, lost

    def is_symmetric(self, entry: Entry, source: Source) -> bool:
        """Whether a reading would fit several places equally for ever."""
        if source.association and entry.feed not in self._symmetric:
            self._symmetric[entry.feed] = self._search.is_symmetric(self._model.feeds[entry.feed])
        return bool(source.association) and self._symmetric[entry.feed]

    def _pose(self, main: Hypotheses) -> Array:
        return main.x[0, : self._size]

    def _weighed(
        self, old: Hypotheses, entry: Entry, source: Source, power: float
    ) -> tuple[Hypotheses, float]:
        odds = Odds(source.statistics.outliers, source.statistics.manoeuvres)
        if due := source.channel.sees_course:
            old = self._search.with_headings(old, SEARCH_ROOM)
        new, outcome, *_ = self._weigher.weigh(
            old, entry, source, odds, due, SEARCH_ROOM, news=power
        )
        return new, outcome.log_likelihood

    def _anywhere(
        self, lost: Lost, entry: Entry, source: Source, outcome: Outcome, used: float
    ) -> Lost:
        """Shiryaev's recursion: it may have begun at any time, and gives clutter's density."""
        stamp, power = entry.stamp, _SEEN_AGAIN if entry.seen_again else 1.0
        onset = CARRIED * (stamp - (lost.stamp or stamp)) / SECOND * self._model.fault_detection
        spans = source.channel.first.clutter_spans(source.statistics.reach)
        evidence = power * sum(log_clutter(spans, outcome.variances))
        evidence -= outcome.log_likelihood * power / used
        if entry.seen_again and outcome.nobody > 0.5:
            evidence = 0.0  # an unmapped thing is as much of one anywhere
        anywhere = math.log(math.exp(lost.anywhere) + onset + 1e-300) + evidence
        excess = max(anywhere - NEGLIGIBLE, 0.0)  # so that the main hypotheses can come back
        return lost._replace(anywhere=anywhere - excess, stamp=stamp, odds=lost.odds - excess)

    def _resolved(self, main: Hypotheses, lost: Lost, entry: Entry, source: Source) -> Lost:
        """Half of `anywhere` becomes a search, as the reading may be of a beacon or not."""
        senders, nearest = (
            np.array(self._model.feeds[entry.feed].senders),
            source.channel.places_beacons,
        )
        vague = self._search.forgotten(main.settled(), senders)
        places, share = self._search.around(vague, entry, source.channel, source.senders, nearest)
        if places is None:
            return lost
        # Half of all wrong poses are only a little wrong.
        weights, near = np.exp(places.log_weights), self._search.nearness(places, self._pose(main))
        places = places._replace(
            log_weights=np.log(weights * (1 + near / (weights.dot(near) + _FEWEST)))
        ).ordered()
        return lost._replace(
            search=self._weighed(places, entry, source, 1.0)[0],
            age=0.0,
            odds=lost.anywhere + math.log(share / 2),
            anywhere=lost.anywhere + math.log(1 - share / 2),
        )


def _concluded(
    main: Hypotheses, search: Hypotheses, lost: Lost, places: Search
) -> tuple[Hypotheses, Lost]:
    """A search ends when it has surely won or lost, or has few places left."""
    odds, over = lost.odds, lost._replace(search=None, odds=-math.inf)
    # In the long run, its larger room alone would let it beat main hypotheses that are right.
    if odds < -NEGLIGIBLE * 3 / 4 or (lost.age > _LONGEST_SEARCH and odds < -_CONTENDS):
        return main, over
    if odds < NEGLIGIBLE and search.count > ROOM:
        return main, lost
    if odds < _CONTENDS and not places.is_found(joined(main, search, 0.0)):
        return main, lost  # so light, it would be pruned before the next thing comes into view
    new = search if odds >= NEGLIGIBLE else joined(main, search, odds)
    # The step's senders stay as the main hypotheses named them.
    shares = np.exp(main.log_weights).dot(main.shares)
    trail, shares = (np.tile(each, (new.count, 1)) for each in (main.trail[0], shares))
    return new._replace(trail=trail, shares=shares, batch=main.batch), over._replace(
        anywhere=lost.anywhere - float(np.logaddexp(0, odds)),
        searching=lost.searching or ("lost" if odds > _CONTENDS else ""),
    )
