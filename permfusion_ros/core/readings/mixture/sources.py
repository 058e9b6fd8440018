"""For each feed and label, the parts that its readings go through."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.prior.succession_prior import MAX_ORDERED
from permfusion_ros.core.readings.mixture.adaptation import FeedStatistics
from permfusion_ros.core.readings.mixture.association import OFF_MAP, Association
from permfusion_ros.core.readings.mixture.channels import LARGE_MAP, Channel, Roster
from permfusion_ros.core.readings.mixture.events import Events
from permfusion_ros.core.readings.mixture.labels import Labels
from permfusion_ros.core.readings.models.layout import Layout
from permfusion_ros.core.readings.reading import INFERRED, SECOND, Entry
from permfusion_ros.core.rig.sensors import Sensor


@dataclass(slots=True, eq=False)
class Source:
    """Readings with one label, or those of one feed that have none."""

    key: int  # the same for all whose modes change on one clock
    senders: Array  # who may have sent one
    channel: Channel
    events: Events
    statistics: FeedStatistics
    association: Association | None  # if there is no label
    label: int  # its number among the interchangeable ones, or -1
    stamp: int = 0  # of its last reading
    interval: float = math.inf  # seconds between its last two stamps

    def note_stamp(self, entry: Entry) -> None:
        """Fill in a reading's `interval`."""
        if entry.stamp != self.stamp:
            self.interval = abs(entry.stamp - self.stamp) / SECOND if self.stamp else math.inf
            self.stamp, entry.opens_scan = entry.stamp, True
        entry.interval = self.interval


class Sources:
    """Makes each when it is first heard, since a map may have very many."""

    def __init__(self, layout: Layout, roster: Roster, labels: Labels) -> None:
        self._layout, self._roster, self._labels = layout, roster, labels
        feeds = layout.model.feeds
        self._statistics = [FeedStatistics(bool(feed.sensors[0].beacons)) for feed in feeds]
        self._known: dict[int, Source] = {}
        self._parts: dict[tuple[tuple[Sensor, ...], bool], tuple[Channel, Events]] = {}
        counts = [len(feed.senders) * (1 < len(feed.senders) <= MAX_ORDERED) for feed in feeds]
        # A set of ranges is fused nearest first, and that order changes just where two are alike.
        counts = [
            0 if feed.is_unordered and not feed.sensors[0].places_beacons else count
            for feed, count in zip(feeds, counts, strict=True)
        ]
        ends = np.cumsum(counts).tolist()
        self._turns = [
            slice(end - n, end) if n else None for n, end in zip(counts, ends, strict=True)
        ]
        detectors = [i for i, feed in enumerate(feeds) if feed.sensors[0].places_beacons]
        self._off_map = {feed: ends[-1] + i for i, feed in enumerate(detectors)}
        turns = np.repeat([1 / max(count, 1) for count in counts], counts)
        self.first_turns = np.append(turns, [OFF_MAP] * len(detectors))[None]

    def of(self, entry: Entry) -> Source:
        """The source of a reading."""
        key = -1 - entry.feed if entry.sender == INFERRED else entry.sender
        return self._known.get(key) or self._made(entry, key)

    def _made(self, entry: Entry, key: int) -> Source:
        layout, model, anonymous = self._layout, self._layout.model, key < 0
        feed = model.feeds[entry.feed]
        senders = feed.senders if anonymous else self._labels.candidates(key)
        sensors = feed.sensors
        if not anonymous:
            sensors = tuple(dict.fromkeys(model.senders[each].sensor for each in senders))
        large = any(len(sensor.beacons) > LARGE_MAP for sensor in sensors)
        if (sensors, anonymous) not in self._parts:
            channel = Channel(layout, self._roster, sensors)
            # What an unnamed detection does not fit is an unmapped thing, not a faulty landmark.
            faults = not (large or (anonymous and channel.places_beacons))
            self._parts[sensors, anonymous] = channel, Events(layout, channel, anonymous, faults)
        channel, events = self._parts[sensors, anonymous]
        association, label = None, -1
        if anonymous:
            columns = self._turns[entry.feed], self._off_map.get(entry.feed)
            association = Association(layout, self._roster, channel, feed, *columns)
        elif len(senders) > 1:
            label = self._labels.names.index(model.senders[key].label)
        statistics, clock = self._statistics[entry.feed], -1 - entry.feed if large else key
        source = Source(clock, np.array(senders), channel, events, statistics, association, label)
        if anonymous or not large:
            self._known[key] = source
        return source
