"""From a recording to a draft, step by step."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.phrases import listed
from permfusion_ros.formats.bags.reader import BagReader
from permfusion_ros.formats.beacons_csv import read_beacons
from permfusion_ros.formats.readings_files import is_readings_folder
from permfusion_ros.formats.table.stamps import Warn
from permfusion_ros.offline.arrivals import Progress
from permfusion_ros.offline.drafting.beacons import draft_beacons
from permfusion_ros.offline.drafting.draft import CENTRE, Draft
from permfusion_ros.offline.drafting.frames import Frames
from permfusion_ros.offline.drafting.headings import draft_headings
from permfusion_ros.offline.drafting.inertial import choose_motion
from permfusion_ros.offline.drafting.loading import Loaded, first_fix, load_bag, locate_fixes
from permfusion_ros.offline.drafting.motion import FAINT_TURN, Motion
from permfusion_ros.offline.drafting.mounts import base_frame
from permfusion_ros.offline.drafting.names import sensor_names
from permfusion_ros.offline.drafting.poses import as_differential, level, with_changes_of_poses
from permfusion_ros.offline.drafting.positions import draft_positions
from permfusion_ros.offline.drafting.repeats import drop_derivatives, drop_repeats
from permfusion_ros.offline.drafting.robots import one_robot
from permfusion_ros.offline.drafting.signals import Grid, peak, size, slope, smooth, typical
from permfusion_ros.offline.drafting.speeds import draft_speeds, drop_unsigned_speeds
from permfusion_ros.offline.drafting.streams import FIX, IMU, LAYOUTS, Stream
from permfusion_ros.offline.drafting.tables import load_tables
from permfusion_ros.offline.drafting.topics import sensor_streams, sensor_topics
from permfusion_ros.offline.drafting.turns import draft_turns
from permfusion_ros.offline.drafting.velocities import (
    draft_world_velocities,
    set_world_velocities_apart,
)

_PERIODS = (0.02, 0.05, 0.1, 0.2, 0.5, 1.0)  # seconds
_JITTER = 1.1  # a sensor this much slower than a period's rate still counts as keeping it
# In a second. A calm recording must not make a filter that cannot follow a sudden stop or turn.
_LEAST_SPEED_NOISE, _LEAST_TURN_NOISE = 0.2, 0.1
_BRIEF = 0.5  # a turn builds up in part of a second, and more noise would blur the heading
_JUMP = 10  # times the usual change of speed
_SLIP = 0.025  # metres, for the root of each metre driven
_LEAST_SLIP = 0.01  # metres in a second
_GYRO_YAW_NOISE, _WHEEL_YAW_NOISE = 0.002, 0.01  # radians in a second
_LATE = 0.8  # seconds; by default, readings are waited for a little longer than this


class Wishes(NamedTuple):
    """What the user has said."""

    included: Collection[str] = ()
    excluded: Collection[str] = ()
    motion: str = "auto"  # or planar, or inertial
    beacons: Path | None = None  # a map


def draft_rig(path: Path, wishes: Wishes, warn: Warn, progress: Progress) -> Draft:
    """A rig of readings for one robot in a bag, or in a folder of CSV files."""
    draft = Draft(path.resolve().name)
    if wishes.beacons:
        draft.map = tuple(beacon.name for beacon in read_beacons(wishes.beacons))
    found, included = _load(path, wishes, draft, warn, progress)
    streams, frames = sensor_streams(found, included, draft), found.frames
    for stream in streams:
        level(stream, draft)
    locate_fixes(streams)
    grid = Grid(streams)
    motions = one_robot([Motion(stream, grid) for stream in streams], included, draft)
    streams = [motion.stream for motion in motions]
    draft.base_frame = base_frame(streams, frames)
    drop_repeats(motions, included, draft)
    set_world_velocities_apart(motions)
    motions = with_changes_of_poses(motions)
    placed = draft_positions(motions, included, frames, draft)
    if placed and placed[0].stream.type == FIX:
        draft.datum = first_fix(placed[0].stream)
    drop_derivatives(motions, placed, included, draft)
    speed = draft_speeds(motions, placed, frames, draft)
    turn = draft_turns(motions, placed, frames, draft) if motions else None
    drop_unsigned_speeds(motions, placed, turn, draft)
    ground_speed = draft_world_velocities(motions, placed, frames, draft)
    if ground_speed is not None and not draft.measures("vx"):
        speed = ground_speed
    draft_beacons(streams, frames, draft)
    draft_headings(motions, placed, turn, frames, draft)
    as_differential(draft)
    choose_motion(wishes.motion, motions, speed, frames, draft)
    _account_for(streams, draft)
    if not draft.sensors:
        raise _nothing_to_fuse(path, draft)
    fastest = max(sensor.stream.rate for sensor in draft.sensors)
    draft.period = next((each for each in _PERIODS if each * fastest * _JITTER >= 1), _PERIODS[-1])
    _draft_noise(speed, turn, draft)
    if placed and draft.planar and not (draft.inertial or draft.measures("vx", "yaw")):
        draft.first_speed = _first_speed(placed[0])
    if not any(map(_moves, motions)):
        draft.unknown.append(
            "The robot hardly moved, so its sensors could not be compared, and a field that stayed "
            "at zero may be left out. Draft again from a drive with some turns."
        )
    _say_what_is_unknown(frames, draft)
    _say_what_is_late(draft)
    return draft


def _load(
    path: Path, wishes: Wishes, draft: Draft, warn: Warn, progress: Progress
) -> tuple[Loaded, set[str]]:
    """The recording, and the included topics by its own names for them."""

    def named(name: Callable[[str], str]) -> tuple[set[str], set[str]]:
        included, excluded = set(map(name, wishes.included)), set(map(name, wishes.excluded))
        if both := included & excluded:
            raise PermfusionError(f"{min(both)} is both included and excluded; choose one")
        return included, excluded

    if is_readings_folder(path):
        included, excluded = named(lambda topic: topic.strip("/"))
        return load_tables(path, included, excluded, draft, warn), included
    with BagReader(path, warn) as bag:
        included, excluded = named(lambda topic: bag.topic(topic).name)
        found = load_bag(bag, sensor_topics(bag, included, excluded, draft), draft, progress)
        for name in included & draft.left_out.keys():
            if bag.topics[name].type not in LAYOUTS:
                raise PermfusionError(
                    f"{path}: {name} is a {bag.topics[name].type}, and {draft.left_out[name]}; "
                    "write its sensor by hand, as the manual's page on the model file shows"
                )
    return found, included


def _moves(motion: Motion) -> bool:
    return motion.travels or peak(smooth(motion.angular)) > FAINT_TURN


def _first_speed(motion: Motion) -> float:
    """The speed at the start; 0 unless the robot was clearly under way."""
    speeds = motion.speed(motion.span)
    first = speeds[np.isfinite(speeds)][:1].sum()
    return float(first) if first > motion.faint_speed(motion.span) else 0.0


def _account_for(streams: list[Stream], draft: Draft) -> None:
    """Name the sensors, and leave out the streams of which nothing is fused."""
    for stream in streams:
        sensor = draft.sensor(stream)
        if not sensor.readings and not draft.sensor(stream, "heading").readings:
            reason = " ".join(sensor.notes) or "Its values are zeros, or never change."
            draft.leave_out(stream, reason[0].lower() + reason[1:-1])
    sensors = draft.sensors + draft.incomplete
    names = sensor_names(f"{sensor.stream.topic}/{sensor.role}" for sensor in sensors)
    for sensor, name in zip(sensors, names, strict=True):
        sensor.name = name
        sensor.mount = sensor.mount if draft.planar else CENTRE


def _nothing_to_fuse(path: Path, draft: Draft) -> PermfusionError:
    reasons = [f"{topic}: {reason}" for topic, reason in draft.left_out.items()]
    reasons += [
        f"{each.stream.topic}: its beacons' places are unknown" for each in draft.incomplete
    ]
    reasons += [f"{topic} is a {kind}" for topic, kind in draft.other_types.items()]
    return PermfusionError(
        f"{path}: nothing to fuse; a draft needs an Odometry, Imu, NavSatFix, pose or twist "
        f"with readings ({listed(reasons, 6) or 'it has none'})"
    )


def _draft_noise(speed: Array | None, turn: Array | None, draft: Draft) -> None:
    """The speeds may change as quickly as they did in the recording."""
    slip = max(0.0 if speed is None else _SLIP * math.sqrt(size(speed)), _LEAST_SLIP)
    has_gyro = any(sensor.stream.type == IMU for sensor in draft.sensors)
    draft.noise = {"x": slip, "y": slip, "yaw": _GYRO_YAW_NOISE if has_gyro else _WHEEL_YAW_NOISE}
    changes = [] if speed is None else [slope(speed)]
    if not draft.planar and speed is not None and turn is not None:
        changes.append(speed * turn)  # a bend changes a point's vx and vy too
    peaks = [peak(change) for change in changes]
    if (
        not draft.measures("vx", "vel_east") and not draft.has_differential
    ):  # a position that jumps is no acceleration
        peaks = [min(peak(change), _JUMP * typical(abs(change))) for change in changes]
    draft.noise["vx"] = max([_LEAST_SPEED_NOISE, *peaks])
    if draft.moves_sideways:
        draft.noise["vy"] = draft.noise["vx"]
    sharpest = 0.0 if turn is None else peak(slope(turn))
    draft.noise["vyaw"] = max(_BRIEF * sharpest, _LEAST_TURN_NOISE)


def _say_what_is_unknown(frames: Frames, draft: Draft) -> None:
    if not draft.measures("vx", "x", "range", "forward", "vel_east"):
        draft.unknown.append("Nothing measures a speed or a place, so the position stays unknown.")
    elif not draft.world_frame:
        draft.unknown.append(
            "Nothing tells where the robot is, so its pose counts from the start, and drifts."
        )
    if not draft.measures("vyaw", "yaw", "x", "range", "forward"):
        draft.unknown.append("Nothing measures a turn, so the heading is soon unknown.")
    if not draft.planar:
        draft.unknown.append(
            "Only positions are measured, so the robot is a point with no heading."
        )
        return
    if draft.world_frame and not (draft.inertial or draft.measures("vx", "yaw")):
        draft.unknown.append(
            "Nothing tells ahead from astern, unless `start` has the yaw, or a vx above 0."
        )
    unplaced = [
        sensor.name
        for sensor in draft.sensors
        if {"x", "vx", "range"} & set(sensor.measures)
        and not any(sensor.mount[:2])
        and frames.pose(sensor.stream.own_frame, draft.base_frame) is None
    ]
    if unplaced:
        draft.unknown.append(
            f"No transform moves {listed(unplaced)} from the centre of {draft.base_frame}. Give a "
            "`mount` to each that is elsewhere, or let `fit` look for it."
        )


def _say_what_is_late(draft: Draft) -> None:
    for stream in (sensor.stream for sensor in draft.sensors):
        if stream.lateness > _LATE:
            draft.unknown.append(
                f"{stream.topic} arrives {stream.lateness:.1f} s after its stamps. Fuse with a "
                "`lateness` above that."
            )
