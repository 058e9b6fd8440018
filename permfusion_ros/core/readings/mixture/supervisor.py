"""Sees each reading once: learns from it, and says for which times the fault modes are weighed.

While the innovations are white, all hypotheses of a fault would be pruned at once, so none is
made. When they are not, the last seconds are fused again with the modes.
"""

from __future__ import annotations

import math

from permfusion_ros.core.fault_modes import DRIFTING
from permfusion_ros.core.readings.mixture.adaptation import Repeats
from permfusion_ros.core.readings.mixture.filter import Belief, Filter
from permfusion_ros.core.readings.mixture.monitor import FALSE_ALARM, Monitor, is_alarming
from permfusion_ros.core.readings.mixture.single import Outcome
from permfusion_ros.core.readings.mixture.summary import Summary
from permfusion_ros.core.readings.reading import INFERRED, SECOND, Entry

HOLD = 10 * SECOND  # for which the modes are weighed after an alarm; and before it
_LIMIT = -math.log(FALSE_ALARM)
_UNUSUAL = 0.1  # a probability
_ANYWHERE = -7.0  # log odds
_LARGE_DRIFT = 2.5  # deviations, for one of the least size
_LOST_CLUTTER = 0.95  # the share of a detector's readings that a wrong pose would make clutter


class Supervisor:
    """The fault modes are weighed for the readings from `since` to `until`."""

    def __init__(self, parts: Filter, summary: Summary) -> None:
        self._filter, self._summary, self._roster = parts, summary, parts.roster
        self._enabled = parts.layout.model.fault_detection
        self._repeats: dict[int, Repeats] = {}
        self._looked: dict[int, int] = {}  # by feed, when its modes were last noted
        self.reset()

    def reset(self) -> None:
        """Time starts again. What was learned is kept."""
        self.since = self.until = -1
        self._monitors: dict[int, list[Monitor | None]] = {}
        self._clutter: dict[int, float] = {}  # by feed, a cumulative sum test of its share

    def prepare(self, entry: Entry) -> bool:
        """Before a reading is first fused. True if it repeats the last ones too surprisingly."""
        source = self._filter.sources.of(entry)
        measurement = source.channel.first
        if measurement.sightings and (distance := measurement.sightings.distance(entry.values)):
            source.statistics.note_distance(distance)
        if source.key < 0 or not self._enabled:
            return False
        repeats = self._repeats.get(source.key)
        if repeats is None:
            repeats = self._repeats[source.key] = Repeats(measurement)
        repeats.note(entry)
        return repeats.surprise > _LIMIT

    def is_alarmed(self, belief: Belief, entry: Entry, outcome: Outcome) -> bool:
        """After a reading is first fused: whether the fault modes are worth weighing."""
        if not self._enabled:
            return False
        main, sender, alarmed = belief.main, outcome.sender, belief.lost.anywhere > _ANYWHERE
        if entry.sender == INFERRED:
            alarmed |= self._is_too_much_clutter(entry, outcome)
        if outcome.doubt < 0.5:
            drifts = False
            if main.modes.size and sender in main.offsets.senders:
                own = (main.offsets.senders == sender) & (main.modes[0] == DRIFTING)
                if drifts := bool(own.any()):
                    alarmed |= bool(abs(main.x[0, main.places[own]]).max() > _LARGE_DRIFT)
            pool = self._roster.pool.item(sender)
            monitors = self._monitors.get(pool) or self._monitors.setdefault(
                pool, self._new(sender)
            )
            alarmed |= is_alarming(monitors, outcome, drifts)
        return alarmed or (belief.faults and self._summary.unusual(belief) > _UNUSUAL)

    def learn(self, belief: Belief, entry: Entry, outcome: Outcome) -> None:
        """From a reading that is fused for the first time, or for the first with the modes."""
        statistics, noise = self._filter.sources.of(entry).statistics, self._filter.weigher.noise
        if not entry.heard:
            statistics.note(outcome)
        if outcome.doubt < 0.5 and (belief.faults or noise.scaled):
            noise.note(outcome)
        if belief.faults:
            waited = entry.stamp - self._looked.setdefault(entry.feed, entry.stamp)
            if not 0 <= waited < SECOND:
                self._looked[entry.feed], main = entry.stamp, belief.main
                senders = self._filter.layout.model.feeds[entry.feed].senders
                shares = (
                    sum(p for sender, p in each.items() if senders[0] <= sender <= senders[-1])
                    for each in (self._summary.faulty(main), self._summary.drifting(main))
                )
                faulty, drifting = (share / len(senders) for share in shares)
                statistics.note_modes(faulty, drifting, min(abs(waited), HOLD) / SECOND)

    def _is_too_much_clutter(self, entry: Entry, outcome: Outcome) -> bool:
        source = self._filter.sources.of(entry)
        if not source.channel.places_beacons:
            return outcome.outlier > 0.9
        usual, clutter = source.statistics.outliers, outcome.nobody
        evidence = clutter * math.log(_LOST_CLUTTER / usual)
        evidence += (1 - clutter) * math.log((1 - _LOST_CLUTTER) / (1 - usual))
        total = self._clutter[entry.feed] = min(
            max(self._clutter.get(entry.feed, 0) + evidence, 0), 2 * _LIMIT
        )
        return total > _LIMIT

    def _new(self, sender: int) -> list[Monitor | None]:
        """A rate that nothing else reads has the innovations of the motion, which prove nothing."""
        measurement = self._roster.measurements[self._roster.sensor.item(sender)]
        pairs = zip(measurement.is_rate, measurement.is_lone, strict=True)
        white = not measurement.sensor.correlated
        return [None if lone else Monitor(white and not rate) for rate, lone in pairs]
