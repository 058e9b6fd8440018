"""Drafts ranges to beacons. They are fused only where the bag's transforms place the beacons."""

from __future__ import annotations

import numpy as np

from permfusion_ros.core.phrases import listed
from permfusion_ros.offline.drafting.draft import Draft, DraftReading
from permfusion_ros.offline.drafting.frames import Frames
from permfusion_ros.offline.drafting.mounts import placing
from permfusion_ros.offline.drafting.names import is_fixed_frame, is_radio
from permfusion_ros.offline.drafting.signals import scatter
from permfusion_ros.offline.drafting.streams import Stream

_LEAST_STD = 0.05  # metres: reflections, which last too long to show as scatter
_GAIN, _BIAS = 0.05, 0.2  # a radio's errors of clock and of antenna delay, the latter in metres
_USUAL_STD, _MOST_STD = 0.1, 0.5  # metres; more scatter comes of different beacons


def draft_ranges(streams: list[Stream], frames: Frames, draft: Draft) -> None:
    """Draft each stream that has ranges."""
    for stream in streams:
        if "range" in stream.parts:
            _draft_range(stream, frames, draft)
    if waiting := [sensor.stream.topic for sensor in draft.incomplete]:
        draft.unknown.append(
            f"The bag does not say where the beacons of {listed(waiting, 3)} are. Each such sensor "
            "is in the file as a comment: give the places to fuse it."
        )


def _draft_range(stream: Stream, frames: Frames, draft: Draft) -> None:
    part, sensor = stream.parts["range"], draft.sensor(stream)
    numbers = np.unique(np.asarray(part.frames))
    labels = [stream.frames[number] for number in numbers]
    places = {label: _place(label.removeprefix("/"), frames, draft) for label in labels}
    placed = None not in places.values()
    radio = any(map(is_radio, [stream.topic, *labels]))
    seat = placing(stream, frames, draft.base_frame)
    if not (placed or radio) and (seat.known or 0 < np.median(part.values[:, 3]) < np.pi):
        sensor.notes.append("It has a beam, so it measures to obstacles, and not to a beacon.")
        return
    noise = np.median([scatter(part.rows(part.frames == number), 0) for number in numbers])
    jumps = noise > _MOST_STD and not placed
    std = _USUAL_STD if jumps else max(float(noise), _LEAST_STD)
    sensor.readings.append(DraftReading("range", "range", std, gain=_GAIN, bias=_BIAS))
    sensor.mount = seat.mount()
    if placed or len(labels) > 1:
        sensor.beacons, sensor.id_field = places, "header.frame_id"
    elif jumps:
        sensor.beacons = {"first": None, "second": None}
        sensor.notes.append("Its ranges jump, as those to several beacons do: list them all.")
    else:
        sensor.beacons = {"beacon": None}
    if placed:
        draft.world_frame = draft.world_frame or frames.root(labels[0].removeprefix("/"))
        sensor.notes.append("The transforms place its beacons, with their height above the frame.")


def _place(beacon: str, frames: Frames, draft: Draft) -> tuple[float, ...] | None:
    """Its place in the rig's world, if the transforms fix it there and not to the robot."""
    world = draft.world_frame or frames.root(beacon)
    if draft.datum or beacon == world or not (draft.world_frame or is_fixed_frame(world)):
        return None
    pose = frames.pose(beacon, world)
    if pose is None or frames.pose(beacon, draft.base_frame) is not None:
        return None
    return tuple(pose[:3, 3].tolist())
