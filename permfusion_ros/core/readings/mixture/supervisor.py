"""Sees each reading once: learns from it, and says for which times the fault modes are weighed.

While the innovations are white, all hypotheses of a fault would be pruned at once, so none is
made. When they are not, the last seconds are fused again with the modes.
"""

from __future__ import annotations

import math

from permfusion_ros.core.readings.mixture.filter import Belief, Filter
from permfusion_ros.core.readings.mixture.monitor import FALSE_ALARM, Monitor
from permfusion_ros.core.readings.mixture.repeats import Repeats, SharedRepeats
from permfusion_ros.core.readings.mixture.single import Outcome
from permfusion_ros.core.readings.mixture.sources import Source
from permfusion_ros.core.readings.mixture.summary import Summary
from permfusion_ros.core.readings.reading import SECOND, Entry

BEFORE, AFTER = 10 * SECOND, 4 * SECOND  # an alarm: the times for which the modes are weighed
_LIMIT = -math.log(FALSE_ALARM)
_POSE = -(2**31)  # in place of a source: all that tell of the pose
_LOG_3 = math.log(3)
_SELDOM = 0.03  # a share of readings
_UNUSUAL = 0.2  # a probability
_ANYWHERE = -5.0  # log odds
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
        self._sums: dict[int, float] = {}  # of evidence, by source

    def prepare(self, entry: Entry, source: Source) -> bool:
        """Before a reading is first fused. True if it repeats the last ones too surprisingly."""
        measurement, learned = source.channel.first, source.statistics
        source.note_stamp(entry)
        if source.association and source.channel.places_beacons:
            learned.note_place_in_scan(entry)
            if not learned.is_crowded:
                learned.note_detection(entry, measurement.variances)
        if measurement.sightings and (distance := measurement.sightings.distance(entry.values)):
            learned.note_distance(distance)
        if (source.key < 0 and measurement.sightings) or not self._enabled:
            return False
        repeats = self._repeats.get(source.key)
        if repeats is None:
            shared = source.association and SharedRepeats(measurement, len(source.senders))
            repeats = self._repeats[source.key] = shared or Repeats(measurement)
        repeats.note(entry)
        if repeats.surprise > repeats.cleared + _LIMIT:
            repeats.cleared = repeats.surprise
            return True
        return False

    def is_alarmed(self, belief: Belief, source: Source, outcome: Outcome) -> bool:
        """After a reading is first fused: whether the fault modes are worth weighing."""
        if not self._enabled:
            return False
        sender = outcome.sender
        alarmed = outcome.nobody > _UNUSUAL and belief.lost.anywhere > _ANYWHERE
        alarmed |= self._fits_badly(source, outcome)
        unusual = belief.faults and self._summary.unusual(belief) > _UNUSUAL
        alarmed |= belief.lost.search is not None
        if outcome.doubt < 0.5 > outcome.nobody:
            pool, cleared = self._roster.pool.item(sender), belief.faults and not unusual
            monitors = self._monitors.get(pool) or self._monitors.setdefault(
                pool, self._new(source, sender)
            )
            for i, monitor in enumerate(monitors):
                if monitor is not None:
                    z = outcome.residuals[i] / math.sqrt(outcome.variances[i])
                    alarmed |= monitor.is_alarming(z, cleared)
        return alarmed or unusual

    def learn(self, belief: Belief, entry: Entry, source: Source, outcome: Outcome) -> None:
        """From a reading that is fused for the first time, or for the first with the modes."""
        noise = self._filter.weigher.noise
        if not entry.heard:
            source.statistics.note(outcome)
        # Interchangeable sensors are told apart by their noise, so that must stay as it is stated.
        known = outcome.doubt < 0.5 and (source.label < 0 or len(source.channel.measurements) == 1)
        if known and (belief.faults or noise.scaled):
            noise.note(outcome, belief.faults)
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
                source.statistics.note_modes(faulty, drifting, min(abs(waited), BEFORE) / SECOND)

    def _fits_badly(self, source: Source, outcome: Outcome) -> bool:
        """Page's cumulative sum test, on a source's readings and on all that tell of the pose."""
        learned, keys = source.statistics, [source.key]
        if outcome.manoeuvre > 0.5:  # it may as well be a shift, if the rig seldom makes one
            return learned.manoeuvres < _SELDOM
        if source.association and source.channel.places_beacons:
            # Against a detector that sees only clutter, as it would from a wrong pose. It may as
            # well have left the map, so that is no alarm for as long as it lasts.
            if self._sums.get(source.key) == _LIMIT and outcome.nobody > 0.5:
                return False
            evidence = outcome.nobody * math.log(_LOST_CLUTTER / learned.outliers)
            evidence += (1 - outcome.nobody) * math.log(
                (1 - _LOST_CLUTTER) / (1 - learned.outliers)
            )
        else:
            # Against innovations three times as large. No one reading is enough.
            evidence = min(outcome.nis * 4 / 9 - len(outcome.residuals) * _LOG_3, 0.7 * _LIMIT)
            keys += [] if source.channel.first.is_rate[0] else [_POSE]
        sums, alarmed = self._sums, False
        if evidence > 0 or sums:
            for key in keys:
                if (total := sums.pop(key, 0.0) + evidence) > 0:
                    sums[key], alarmed = min(total, _LIMIT), alarmed or total > _LIMIT
        return alarmed

    def _new(self, source: Source, sender: int) -> list[Monitor | None]:
        """A rate that nothing else reads has the innovations of the motion, which prove nothing."""
        measurement = self._roster.measurements[self._roster.sensor.item(sender)]
        pairs = zip(measurement.is_rate, measurement.is_lone, strict=True)
        white = source.events.drifts and not measurement.sensor.correlated
        pooled = source.statistics.correlation if white else None
        return [None if lone else Monitor(None if rate else pooled) for rate, lone in pairs]
