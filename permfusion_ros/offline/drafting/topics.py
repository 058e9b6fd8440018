"""Chooses the topics that may be sensors, by their types and names."""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.formats.bags.reader import BagReader
from permfusion_ros.formats.entries import Entry
from permfusion_ros.formats.model_ros import read_input
from permfusion_ros.formats.yaml_tree import Node
from permfusion_ros.offline.drafting.beacons import landmark_frames
from permfusion_ros.offline.drafting.detections import may_hold_sets
from permfusion_ros.offline.drafting.draft import Draft
from permfusion_ros.offline.drafting.loading import TRANSFORM_TYPES, Loaded
from permfusion_ros.offline.drafting.names import is_command, is_filtered, is_of_landmarks, is_truth
from permfusion_ros.offline.drafting.streams import FIX, IMU, LAYOUTS, RANGE, Stream

_LEAST_MESSAGES = 5  # fewer are events, such as a click, and show neither a rate nor a noise
_OVERRULE = "if it is a sensor, --include it"


def sensor_topics(
    bag: BagReader, included: Collection[str], excluded: Collection[str], draft: Draft
) -> list[str]:
    """The topics to read. The draft is told of all the others."""
    chosen = []
    for name, topic in bag.topics.items():
        if topic.type in TRANSFORM_TYPES:
            continue
        is_standard = topic.type in LAYOUTS
        if not (is_standard or may_hold_sets(topic) or name in included):
            draft.other_types[name] = topic.type
        elif reason := left_out_by_name(name, topic.type, included, excluded):
            draft.left_out[name] = reason
        elif not topic.count:
            draft.left_out[name] = "it has no messages"
        elif topic.count < _LEAST_MESSAGES and name not in included:
            draft.left_out[name] = f"it has fewer than {_LEAST_MESSAGES} messages"
        else:
            chosen.append(name)
    return chosen


def left_out_by_name(
    name: str, kind: str, included: Collection[str], excluded: Collection[str]
) -> str:
    """Why a topic is not to be read; empty if it is."""
    if name in excluded:
        return "it was excluded"
    if not _can_be_named(name):
        return "its name is none that a model file can hold"
    if name not in included and is_command(name) and kind not in (IMU, FIX, RANGE):
        return f"by its name it is a command; {_OVERRULE}"
    if name not in included and is_truth(name):
        return f"by its name it is a truth, to score against; {_OVERRULE}"
    return ""


def sensor_streams(found: Loaded, included: Collection[str], draft: Draft) -> list[Stream]:
    """Those with readings of one device. A filter's output is kept only for want of its input."""
    usable = []
    for stream in found.streams:
        relative = "position" in stream.parts and "linear" not in stream.parts
        if not stream.parts:
            lack = "fix" if stream.type == FIX else "valid reading"
            draft.leave_out(stream, f"none of its {stream.count:,} messages has a {lack}")
        elif stream.mixed_frames and stream.type != RANGE and stream.topic not in included:
            draft.leave_out(stream, "its messages name several frames, so it has several senders")
        elif relative and found.frames.is_aboard(stream.frame) and stream.topic not in included:
            if is_of_landmarks(stream.topic) and (draft.map or landmark_frames(found.frames)):
                stream.parts["point"], stream.id_field = stream.parts.pop("position"), ""
                usable.append(stream)
            else:
                draft.leave_out(stream, f"it is the pose of something seen from {stream.frame}")
        elif stream.clock_offset and stream.topic not in included:
            draft.leave_out(
                stream,
                f"its stamps are {stream.clock_offset:+,.1f} s from the other topics'; have its "
                "driver stamp with their clock",
            )
        else:
            usable.append(stream)

    def family(stream: Stream) -> str:
        return stream.type if stream.type in (IMU, FIX, RANGE) else "poses and twists"

    raw = {family(stream) for stream in usable if not is_filtered(stream.topic)}
    raw |= {"poses and twists"} if FIX in raw else set()
    kept = []
    for stream in usable:
        if is_filtered(stream.topic) and family(stream) in raw and stream.topic not in included:
            reason = f"by its name it is another filter's output, made from the rest; {_OVERRULE}"
            draft.leave_out(stream, reason)
        else:
            kept.append(stream)
    return kept


def _can_be_named(topic: str) -> bool:
    source = Entry(Path(), "", Node({"topic": Node(topic, 1), "fields": Node("data", 1)}, 1))
    try:
        return read_input(source, 1, None, False).topic == topic
    except PermfusionError:
        return False
