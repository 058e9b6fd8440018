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
_FLAT_SHARE = 0.3  # of a path's spread along other axes: more than any slope that is driven
_LEAST_SPREAD = 0.2  # metres, in which a plane shows


@dataclass
class Survey:
    """A bag's streams, on one clock, and its frames."""

    streams: list[Stream]
    frames: Frames


def survey(bag: BagReader, topics: list[str], draft: Draft, progress: Progress) -> Survey:
    """Read `topics`. Those that give nothing are left out of the draft."""
    origin = bag.start or 0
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
    _share_a_clock(streams)
    for stream in streams:
        _flatten(stream)
    return Survey(streams, _read_frames(bag, draft))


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


def _is_y_up(x: float, y: float, z: float) -> bool:
    """By a path's spread along each axis. Motion capture and cameras often have such a frame."""
    return z > max(_LEAST_SPREAD, _FLAT_SHARE * x) and y < _FLAT_SHARE * min(x, z)


def _flatten(stream: Stream) -> None:
    """Keep of a pose what lies in the plane: two coordinates, and a `heading`."""
    position, orientation = stream.parts.get("position"), stream.parts.get("orientation")
    if position is not None:
        if orientation is not None:  # hidden motion capture sends the origin, with no rotation
            position = position.rows(np.isin(position.times, orientation.times))
        spread = position.values.std(axis=0) if len(position.times) else np.zeros(2)
        y_up = len(spread) == 3 and _is_y_up(*spread)
        axes, scales = ([0, 2], (1.0, -1.0)) if y_up else ([0, 1], (1.0, 1.0))
        stream.parts["position"] = Part(
            tuple(position.fields[axis] for axis in axes),
            position.times,
            position.values[:, axes] * scales,
            None if position.variances is None else position.variances[:, axes],
            scales=scales,
        )
        if y_up:
            return
    if orientation is not None:
        x, y, z, w = orientation.values.T
        yaw = np.arctan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)
        stated = None if orientation.variances is None else orientation.variances[:, 2:]
        path = LAYOUTS[stream.type]["orientation"].fields[0].removesuffix("x") + "yaw"
        stream.parts["heading"] = Part((path,), orientation.times, yaw[:, None], stated)
    if heading := stream.parts.get("heading"):
        heading.values = np.unwrap(heading.values, axis=0)
