"""Drafts ranges and detections. They are fused where transforms or a map place the beacons."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.phrases import listed
from permfusion_ros.offline.drafting.draft import Draft, DraftReading, DraftSensor
from permfusion_ros.offline.drafting.frames import Frames
from permfusion_ros.offline.drafting.mounts import Placing, placing
from permfusion_ros.offline.drafting.names import is_fixed_frame, is_of_landmarks, is_radio
from permfusion_ros.offline.drafting.signals import scatter, spread
from permfusion_ros.offline.drafting.streams import Part, Stream

_LEAST_STD = 0.05  # metres: reflections, which last too long to show as scatter
_GAIN, _BIAS = 0.05, 0.3  # a radio's error of clock, and each anchor's antenna delay in metres
_USUAL_STD, _MOST_STD = 0.1, 0.5  # metres; more scatter comes of different beacons
_LEAST_BEARING_STD = 0.01  # rad, of a detector and its mount
_FARTHEST = 500.0  # metres; a radio whose usual range is more counts in millimetres
_SHORTEST = 0.01  # metres; less is how a driver says that it has no range
_TAG_YAW_STD = 0.05  # rad: a tag's turn is seen far less well than its place
_SAME_UP = 0.9  # the cosine within which a tag's tilt must agree with the map's

Places = dict[str, tuple[float, ...] | None]


def draft_beacons(streams: list[Stream], frames: Frames, draft: Draft) -> None:
    """Draft each stream that has ranges or detections."""
    for stream in streams:
        if "range" in stream.parts:
            _draft_range(stream, frames, draft)
        elif "point" in stream.parts:
            _draft_point(stream, frames, draft)
    if waiting := [sensor.stream.topic for sensor in draft.incomplete]:
        mend = (
            "give their places east and north of `datum`"
            if draft.datum
            else "give the places, or draft again with --beacons"
        )
        draft.unknown.append(
            f"The recording does not say where the beacons of {listed(waiting, 3)} are. Each such "
            f"sensor is in the file as a comment. To fuse it, {mend}."
        )


def landmark_frames(frames: Frames) -> list[str]:
    """The frames that are named as landmarks, and fixed in a map."""
    return [
        frame
        for frame in frames.known
        if is_of_landmarks(frame)
        and is_fixed_frame(frames.root(frame))
        and frames.root(frame) != frame
    ]


def _draft_range(stream: Stream, frames: Frames, draft: Draft) -> None:
    part, sensor = stream.parts["range"], draft.sensor(stream)
    labels = _labels(stream, part)
    candidates = [label.removeprefix("/") for label in labels]
    if stream.id_field != "header.frame_id":
        candidates = [each for each in frames.known if is_radio(each)] + landmark_frames(frames)
    placed = _place_beacons(sensor, labels, candidates, frames, draft)
    radio = any(map(is_radio, [stream.topic, *labels])) or not stream.typed
    where = placing(stream, frames, draft.base_frame)
    beamed = where.known or 0 < np.median(part.values[:, 3]) < np.pi
    if beamed and not radio and (sensor.on_map or not placed):
        sensor.notes[:] = ["It has a beam, so it measures to obstacles, and not to a beacon."]
        return
    scale = 1.0 if np.median(part.values[:, 0]) < _FARTHEST else 0.001
    noise = scale * _scatter_by_sender(part)
    jumps = noise > _MOST_STD and len(labels) < 2
    std = _USUAL_STD if jumps else max(noise, _LEAST_STD)
    reading = DraftReading("range", part.fields[0], std, scale, gain=_GAIN)
    if bearing := stream.parts.get("bearing"):
        std = max(min(_scatter_by_sender(bearing), _USUAL_STD), _LEAST_BEARING_STD)
        sensor.readings += reading, DraftReading("bearing", bearing.fields[0], std)
    else:
        sensor.readings.append(reading._replace(correlated=_BIAS))
    sensor.mount = where.mount()
    if "[*]" in part.fields[0]:
        sensor.valid = _SHORTEST, _FARTHEST
    if not placed and len(labels) < 2:
        sensor.beacons = {"first": None, "second": None} if jumps else {"beacon": None}
        if jumps:
            sensor.notes.append("Its ranges jump, as those to several beacons do: list them all.")


def _scatter_by_sender(part: Part) -> float:
    numbers = np.unique(np.asarray(part.frames))
    return float(np.median([scatter(part.rows(part.frames == each), 0) for each in numbers]))


def _draft_point(stream: Stream, frames: Frames, draft: Draft) -> None:
    part, sensor = stream.parts["point"], draft.sensor(stream)
    where, landmarks = placing(stream, frames, draft.base_frame), landmark_frames(frames)
    labels = _labels(stream, part) if stream.id_field else []
    if not _place_beacons(sensor, labels, landmarks, frames, draft) and not sensor.beacons:
        sensor.beacons = {"first": None, "second": None}
    distance = float(np.median(np.linalg.norm(part.values, axis=1)))
    std = max(min(_scatter_of_points(part), _MOST_STD), _LEAST_STD, _LEAST_BEARING_STD * distance)
    sensor.readings += [
        DraftReading(name, part.fields[column], std, math.copysign(1, scale))
        for name, (column, scale) in (("forward", where.ahead), ("left", where.left))
    ]
    sensor.mount = where.mount(where.ahead)
    if len(landmarks) == 1 and sensor.complete and "orientation" in stream.parts:
        _draft_tag_yaw(stream, where, frames.pose(landmarks[0], draft.world_frame), draft)


def _scatter_of_points(part: Part) -> float:
    """How far each detection is from midway between its nearest in the scans before and after."""
    starts = np.flatnonzero(np.diff(part.times)) + 1
    scans = np.split(part.values, starts)

    def nearest(points: Array, scan: Array) -> Array:
        return np.asarray(scan[np.linalg.norm(points[:, None] - scan, axis=2).argmin(axis=1)])

    bends = [
        np.abs(nearest(now, before) + nearest(now, after) - 2 * now).max(axis=1)
        for before, now, after in zip(scans, scans[1:], scans[2:], strict=False)
    ]
    return float(np.median(np.concatenate(bends))) / math.sqrt(6) if bends else _USUAL_STD


def _draft_tag_yaw(stream: Stream, where: Placing, tag: Array | None, draft: Draft) -> None:
    """One landmark's place leaves the robot anywhere round it. The way that it faces says where."""
    part = stream.parts["orientation"]
    seen = where.rotation @ Rotation.from_quat(part.values).as_matrix()
    if tag is None or not np.ptp(part.values, axis=0).any() or where.up.column == 0:
        return
    # The detector and the map must give the tag the same axes, of which x is about level.
    if np.median(seen[:, 2] @ tag[2, :3]) < _SAME_UP or abs(tag[2, 0]) > 0.5:
        return
    # `pan` and `yaw` are the direction of the tag's x axis, about the sensor's y and z.
    angle = "pan" if where.up.column == 1 else "yaw"
    zero = math.atan2(where.rotation[1, 0], where.rotation[0, 0])
    offset = math.remainder(math.atan2(tag[1, 0], tag[0, 0]) - zero, math.tau)
    yaws = np.unwrap(np.arctan2(seen[:, 1, 0], seen[:, 0, 0]))
    std = max(spread(np.diff(yaws, 2)) / math.sqrt(6), _TAG_YAW_STD)
    field, scale = part.fields[0].removesuffix("x") + angle, -math.copysign(1, where.up.scale)
    sensor = draft.sensor(stream, "heading")
    sensor.readings.append(DraftReading("yaw", field, std, scale, offset))
    sensor.notes.append("The way that the only landmark faces gives the robot's heading.")


def _labels(stream: Stream, part: Part) -> list[str]:
    return [stream.frames[number] for number in np.unique(np.asarray(part.frames))]


def _place_beacons(
    sensor: DraftSensor, labels: list[str], candidates: Sequence[str], frames: Frames, draft: Draft
) -> bool:
    """Give the sensor its beacons and its `id`, and say whether their places are known."""
    stream = sensor.stream
    by_index = stream.id_field == "index"
    if draft.map and not draft.datum:
        named = len(draft.map) >= len(labels) if by_index else bool({*labels} & {*draft.map})
        sensor.on_map, sensor.id_field = True, stream.id_field if named else ""
        draft.world_frame = draft.world_frame or "map"
        return True
    found = {frame: place for frame in candidates if (place := _place(frame, frames, draft))}
    named_places: Places = {label: found.get(_frame_of(label, [*found])) for label in labels}
    known = {label: place for label, place in named_places.items() if place}
    if not found or (stream.id_field == "header.frame_id" and len(known) < len(labels)):
        if len(labels) > 1:
            sensor.beacons, sensor.id_field = named_places, stream.id_field
        return False
    if known and (not by_index or len(known) == int(max(labels, key=int)) + 1):
        sensor.beacons = {
            key: known[key] for key in (sorted(known, key=int) if by_index else known)
        }
        sensor.id_field = stream.id_field
    else:
        sensor.beacons = dict(found)
    draft.world_frame = draft.world_frame or frames.root(next(iter(found)))
    sensor.notes.append("The transforms place its beacons, with their height above the frame.")
    return True


def _frame_of(label: str, frames: list[str]) -> str:
    """The frame with this name or, as tag_7 is for 7, the only one that ends in this number."""
    if (name := label.removeprefix("/")) in frames or not label.isdigit():
        return name
    alike = [each for each in frames if re.search(rf"(^|\D)0*{int(label)}$", each)]
    return alike[0] if len(alike) == 1 else name


def _place(beacon: str, frames: Frames, draft: Draft) -> tuple[float, ...] | None:
    """Its place in the rig's world, if the transforms fix it there and not to the robot."""
    world = draft.world_frame or frames.root(beacon)
    if draft.datum or beacon == world or not (draft.world_frame or is_fixed_frame(world)):
        return None
    pose = frames.pose(beacon, world)
    if pose is None or frames.pose(beacon, draft.base_frame) is not None:
        return None
    return tuple(pose[:3, 3].tolist())
