"""Reads from a bag all that a draft is made of."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import islice
from types import SimpleNamespace

import numpy as np

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.rig.sensors import Datum
from permfusion_ros.formats.bags.reader import BagReader
from permfusion_ros.formats.fixes import LocalFrame
from permfusion_ros.offline.arrivals import Progress
from permfusion_ros.offline.drafting.detections import load_sets
from permfusion_ros.offline.drafting.draft import Draft
from permfusion_ros.offline.drafting.frames import Frames
from permfusion_ros.offline.drafting.streams import LAYOUTS, Collector, Part, Stream

MOST_MESSAGES = 500_000  # bounds time and memory; it is many minutes of most robots
MOST_TRANSFORM_MESSAGES = 20_000  # of /tf, in which every mount is soon repeated
OTHER_CLOCK = 5.0  # seconds; no driver is this much later than the rest
TRANSFORM_TYPES = ("tf2_msgs/msg/TFMessage", "tf/msg/tfMessage")
_NOT_STANDARD = (PermfusionError, AttributeError, IndexError, TypeError)
_FIRST_FIXES = 5
_NEAR_FIX = 1e-3  # degrees, which is about 100 m
_HIGHEST = 1e5  # metres of altitude that a datum may have


@dataclass
class Loaded:
    """A recording's streams, on one clock, and its frames."""

    streams: list[Stream]
    frames: Frames


def load_bag(bag: BagReader, topics: list[str], draft: Draft, progress: Progress) -> Loaded:
    """Read `topics`. Those that give nothing are left out of the draft."""
    origin = bag.start or 0
    sets = [name for name in topics if bag.topics[name].type not in LAYOUTS]
    topics = [name for name in topics if name not in sets]
    collectors = {name: Collector(name, bag.topics[name].type, origin) for name in topics}
    for name in topics:
        try:
            for _, time, message in islice(bag.messages([name]), 1):
                Collector(name, bag.topics[name].type, origin).add(time, message)
        except _NOT_STANDARD:
            draft.left_out[name] = f"its messages are not the standard {bag.topics[name].type}"
            del collectors[name]
    total = sum(bag.topics[name].count for name in collectors)
    time = origin
    messages = islice(bag.messages(collectors), MOST_MESSAGES)
    for topic, time, message in progress(messages, min(total, MOST_MESSAGES), "messages"):
        collectors[topic.name].add(time, message)
    if total > MOST_MESSAGES:
        draft.unknown.append(f"Only the first {(time - origin) / 1e9:,.0f} s were read.")
    streams = [collector.stream() for collector in collectors.values() if collector.count]
    for name in (name for name, collector in collectors.items() if not collector.count):
        draft.left_out[name] = "no message of it was read"
    for name in sets:
        try:
            found = load_sets(bag, bag.topics[name], origin)
        except _NOT_STANDARD as error:
            found = f"its messages cannot be read: {error}"
        if isinstance(found, str):
            draft.left_out[name] = found
        else:
            streams.append(found)
    _share_a_clock(streams)
    return Loaded(streams, _read_frames(bag, draft))


def first_fix(stream: Stream) -> Datum:
    """A stream's first fix, unless that is far from the next few, as a cold receiver's may be."""
    first = stream.parts["fix"].values[:_FIRST_FIXES, :3]
    apart = np.abs(first[:, :2] - np.median(first[:, :2], axis=0)).max(axis=1)
    latitude, longitude, altitude = first[np.maximum(apart, _NEAR_FIX).argmin()].tolist()
    altitude = round(altitude, 2) if abs(altitude) < _HIGHEST else 0.0
    return Datum(round(latitude, 8), round(longitude, 8), altitude)


def locate_fixes(streams: list[Stream]) -> None:
    """Give each stream of fixes a position, all from one datum."""
    fixes = [stream for stream in streams if "fix" in stream.parts]
    frame = LocalFrame(first_fix(fixes[0]) if fixes else None)
    for stream in fixes:
        fix, fields = stream.parts["fix"], ("east", "north")
        plain = (_plain_fix(*row[:3]) for row in fix.values.tolist())
        places = np.array([[frame.metres(each, axis) for axis in fields] for each in plain])
        stated = None if fix.variances is None else fix.variances * (fix.values[:, 4:] > 0)
        stream.parts["position"] = Part(fields, fix.times, places, stated)
        height = Part(
            ("up",), fix.times, fix.values[:, 2:3], None if stated is None else stated[:, 2:]
        )
        known = np.abs(height.values[:, 0]) < _HIGHEST
        if known.mean() > 0.9:
            stream.parts["height"] = height.rows(known)


def _plain_fix(latitude: float, longitude: float, altitude: float) -> SimpleNamespace:
    return SimpleNamespace(
        latitude=latitude,
        longitude=longitude,
        altitude=altitude if abs(altitude) < _HIGHEST else np.nan,
        status=SimpleNamespace(status=0),
    )


def _read_frames(bag: BagReader, draft: Draft) -> Frames:
    frames = Frames()
    for topic in bag.topics.values():
        if topic.type in TRANSFORM_TYPES:
            try:
                for _, _, message in islice(bag.messages([topic.name]), MOST_TRANSFORM_MESSAGES):
                    for transform in message.transforms:
                        frames.add(transform, static=topic.name.endswith("tf_static"))
            except _NOT_STANDARD:
                draft.left_out[topic.name] = f"its messages are not the standard {topic.type}"
    return frames


def _share_a_clock(streams: list[Stream]) -> None:
    """Shift the streams that are timed from another origin, so that all can be compared."""
    latenesses = np.array([stream.lateness for stream in streams if stream.stamped] or [0.0])
    company = (np.abs(latenesses - latenesses[:, None]) < OTHER_CLOCK).sum(axis=1)
    usual = latenesses[np.lexsort((np.abs(latenesses), -company))[0]]
    for stream in streams:
        offset = float(usual - stream.lateness)
        if abs(offset) >= OTHER_CLOCK:
            stream.clock_offset = offset if stream.stamped else 0.0
            for part in stream.parts.values():
                part.times = part.times - offset
            stream.lateness = 0.0
        elif abs(usual) >= OTHER_CLOCK:  # the recorder's clock is another
            stream.lateness -= usual
