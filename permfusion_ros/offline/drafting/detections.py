"""Finds the topics whose messages hold an array of detections or ranges, whatever their type."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from permfusion_ros.core.rig.sensors import EACH, INDEX, Input
from permfusion_ros.formats.bags.reader import BagReader, Topic
from permfusion_ros.formats.readings import ReadingMapper
from permfusion_ros.formats.sets import SetMapper
from permfusion_ros.offline.drafting.names import is_of_landmarks, is_radio, is_world_frame, words
from permfusion_ros.offline.drafting.streams import Collector, Layout, Stream, rate_of

_MOST_MESSAGES = 1000  # of a topic, which show its noise
_FIRST_MESSAGES = 200  # among which one must have a detection, to show where its fields are
_PLACES = ("position", "translation", "point")
_RANGES = frozenset(("range", "ranges", "distance", "distances", "dist", "data"))
_POSES = "geometry_msgs/msg/PoseArray"
_NO_IDS = ("visualization_msgs/", "vision_msgs/")  # theirs number the drawing, or a track


class _Paths(NamedTuple):
    part: str  # of the stream
    fields: tuple[str, ...]
    id: str = ""


def may_hold_sets(topic: Topic) -> bool:
    """By its name and its type's, so that no image or laser scan is read in vain."""
    names = topic.name, topic.type.replace("visualization_msgs/msg/Marker", "")
    is_standard_sensor = topic.type.startswith("sensor_msgs/") and "PointCloud" not in topic.type
    named = any(is_of_landmarks(name) or is_radio(name) for name in names)
    return topic.type == _POSES or (named and not is_standard_sensor)


def load_sets(bag: BagReader, topic: Topic, origin: int) -> Stream | str:
    """A row for each detection, with its id for its frame; or else why the topic is no sensor."""
    first = (message for _, _, message in islice(bag.messages([topic.name]), _FIRST_MESSAGES))
    paths = next(filter(None, (_find_paths(message, topic) for message in first)), None)
    if paths is None:
        return "no array of detections or ranges was found in it"
    mapper = SetMapper(Input(topic.name, topic.type, paths.fields, id=paths.id))
    spare = ("",) * 3 * (paths.part == "range")  # a Range's limits and beam
    layouts = {paths.part: Layout((*paths.fields, *spare))}
    collector, frame = Collector(topic.name, topic.type, origin, layouts), ""
    for _, time, message in islice(bag.messages([topic.name]), _MOST_MESSAGES):
        detections = mapper.detections(message)
        if detections is None:
            return "it has too many points for detections; give a detector's output"
        header = mapper.header(message)
        frame = getattr(header, "frame_id", frame)
        stamp = ReadingMapper.stamp(_Headed(header))
        for each in detections:
            label = str(each.place) if paths.id == INDEX else each.label or ""
            collector.add_row(time, stamp, (label, ""), [*each.values, *[0.0] * len(spare)])
    if not collector.count:
        return "it has no detections"
    if paths.part == "point" and is_world_frame(frame):
        return f"its points are in {frame}, and not as the robot sees them"
    stream = collector.stream()
    stream.frame, stream.mixed_frames, stream.id_field = frame.removeprefix("/"), False, paths.id
    if part := stream.parts.get(paths.part):
        stream.rate = rate_of(np.unique(part.times))
    return stream


class _Headed(NamedTuple):
    header: Any


def _find_paths(message: Any, topic: Topic) -> _Paths | None:
    radio = is_radio(topic.name) or is_radio(topic.type)
    if hasattr(message, "point_step"):
        axes = [axis for axis in "xyz" if axis in {field.name for field in message.fields}]
        fields = tuple(f"points{EACH}.{axis}" for axis in axes)
        return _Paths("point", fields) if len(axes) == 3 else None
    ranged = None
    for name, array in _members(message):
        if isinstance(array, np.ndarray) and radio and _RANGES & {*words(name)} and len(array):
            ids = (key for key, each in _members(message) if _is_id(key) and np.ndim(each))
            ranged = _Paths("range", (name + EACH,), next((key + EACH for key in ids), INDEX))
        if not (isinstance(array, list) and array and dataclasses.is_dataclass(array[0])):
            continue
        leaves = dict(_leaves(array[0], name + EACH))
        ids = (path for path in leaves if _is_id(path) and not topic.type.startswith(_NO_IDS))
        label = next(ids, "")
        ranges = [path for path in leaves if radio and _RANGES & {*words(path.rpartition(".")[2])}]
        if ranges:
            return _Paths("range", (ranges[0],), label)
        holders = [path[:-2] for path in leaves if path.endswith(".z")]
        if places := [each for each in holders if each.endswith((*_PLACES, EACH))]:
            return _Paths("point", tuple(f"{places[0]}.{axis}" for axis in "xyz"), label)
    return ranged


def _is_id(path: str) -> bool:
    last = path.rpartition(".")[2]
    return last == "child_frame_id" or (last != "frame_id" and bool({"id", "ids"} & {*words(last)}))


def _members(message: Any) -> Iterator[tuple[str, Any]]:
    for field in dataclasses.fields(message):
        if field.name[0].islower():
            yield field.name, getattr(message, field.name)


def _leaves(value: Any, path: str) -> Iterator[tuple[str, Any]]:
    """Each number or text in an element, with the first element of each array in it."""
    if dataclasses.is_dataclass(value):
        for name, member in _members(value):
            yield from _leaves(member, f"{path}.{name}")
    elif isinstance(value, (list, np.ndarray)):
        if len(value):
            yield from _leaves(value[0], f"{path}[0]")
    else:
        yield path, value
