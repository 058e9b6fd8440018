"""Drafts the sensors that tell where the robot is: satellite fixes and poses."""

from __future__ import annotations

import math
from collections.abc import Collection

import numpy as np

from permfusion_ros.offline.drafting.draft import Draft, DraftReading, DraftSensor
from permfusion_ros.offline.drafting.extrinsics import mount_beside, mount_by_motion
from permfusion_ros.offline.drafting.frames import Frames
from permfusion_ros.offline.drafting.motion import FAINT_TURN, Motion
from permfusion_ros.offline.drafting.mounts import Axis, placing
from permfusion_ros.offline.drafting.names import (
    is_drifting_frame,
    is_fixed_frame,
    is_satellite,
    share_a_number,
    z_up_frame,
)
from permfusion_ros.offline.drafting.robots import distance_in_motion
from permfusion_ros.offline.drafting.signals import compare, peak, scatter, smooth, typical
from permfusion_ros.offline.drafting.streams import FIX

_LEAST_STD = 0.002  # metres or radians: no rigid body is known better
_PLAIN_FIX = 2.0  # metres: the error of a receiver that states none
_FIX_MEMORY = 100.0  # seconds for which a fix's error lasts, as satellites and reflections move
_QUICK_SHARE = 0.15  # of a fix's error, at least, is new in each fix
_FIXES_APART = 30.0  # metres, beyond which two receivers are not on one robot
_POSES_APART = 0.1  # metres by which two poses in one frame may differ, beside their noise
_DELAY = 0.3  # seconds by which one pose may lag another
_LONGEST_ARM = 3.0  # metres from one sensor to another on a robot
_MEDIAN_DISTANCE = 1.177  # of a normal error in the plane, over its deviation along one axis


def draft_positions(
    motions: list[Motion], included: Collection[str], frames: Frames, draft: Draft
) -> list[Motion]:
    """Draft the positions that share one frame, and return their motions, the best first."""
    candidates = _candidates(motions, draft)
    if not candidates:
        return []
    twists = (each for each in motions if each.stream.filled("linear"))
    wheels = next((m for m in twists if placing(m.stream, frames, draft.base_frame).central), None)

    def merit(motion: Motion) -> tuple[object, ...]:
        return (
            motion.topic in included,
            motion.stream.type == FIX,
            share_a_number(motion.topic, motions[0].topic) and motion is not motions[0],
            sum(_offset(other, motion) is not None for other in candidates),
            -distance_in_motion(motion, wheels) if wheels and motion.stream.type != FIX else 0,
            -motion.position_scatter / math.sqrt(motion.stream.rate or 1e-9),
        )

    first, *others = sorted(candidates, key=merit, reverse=True)
    draft.world_frame = "map" if first.stream.type == FIX else z_up_frame(first.stream.frame)
    leading = _draft_position(first, frames, draft)
    if "yaw" in leading.measures:
        mount, draft.slides = mount_by_motion(first, wheels)
        if frames.pose(first.stream.own_frame, draft.base_frame) is None and any(mount):
            leading.mount = mount
            leading.notes.append("Its mount is found from the way that it moves.")
    placed = [first]
    for motion in others:
        offset = _offset(motion, first)
        if offset is None:
            why = (
                "nothing in the bag ties a pose's frame to the Earth"
                if (motion.stream.type == FIX) != (first.stream.type == FIX)
                else "they are in another frame, or of another body"
            )
            draft.sensor(motion.stream).notes.append(
                f"Its positions cannot be fused with those of {first.topic}: {why}. To fuse it "
                "instead, --include it."
            )
            continue
        sensor = _draft_position(motion, frames, draft)
        if frames.pose(motion.stream.own_frame, draft.base_frame) is None:
            if "yaw" in leading.measures:
                sensor.mount = mount_beside(motion, first, leading.mount, offset)
            elif "yaw" in sensor.measures:
                sensor.mount = 0.0, 0.0, mount_by_motion(motion, wheels)[0][2]
            if any(sensor.mount):
                sensor.notes.append("Its mount is found from the way that it moves.")
        if not offset and sensor.mount[:2] == leading.mount[:2]:
            _allow_for_difference(sensor, motion, first)
        placed.append(motion)
    if any(each.stream.type == FIX for each in placed):
        draft.unknown.append(
            "A fix's error changes slowly, so no recording shows all of it. Its `correlated` is "
            f"what the messages state, or else {_PLAIN_FIX:g} m."
        )
    return placed


def _candidates(motions: list[Motion], draft: Draft) -> list[Motion]:
    """The streams whose position is worth more than their twist, or than nothing."""
    posed = [each for each in motions if each.stream.filled("position")]
    twisted = [each for each in motions if each.stream.filled("linear") or each.at_rest]
    drifting = [each for each in posed if is_drifting_frame(each.stream.frame)]
    chosen = [each for each in posed if each not in twisted and each not in drifting]
    chosen = chosen or [each for each in posed if is_fixed_frame(each.stream.frame)][:1]
    chosen = chosen or ([] if twisted else drifting)
    for motion in posed:
        notes = draft.sensor(motion.stream).notes
        if motion in chosen:
            if motion.stream.filled("linear") or motion.stream.filled("angular"):
                notes.append("Its twist is not fused: it has the same source as the pose.")
            motion.stream.parts.pop("linear", None)
            motion.stream.parts.pop("angular", None)
        elif motion.stream.differential:
            notes.append("It is odometry, whose pose drifts, so only its changes are fused.")
        elif motion in twisted:
            notes.append("Its pose is not fused: it has the same source as the twist.")
        else:
            notes.append(f"Its pose is not fused: one in the frame {motion.stream.frame} drifts.")
    return chosen


def _offset(motion: Motion, first: Motion) -> complex | None:
    """Its place along the axes of `first`: 0 if that does not show, and None if it strays."""
    if (motion.stream.type == FIX) != (first.stream.type == FIX):
        return None
    apart = smooth(motion.position - first.position) @ np.array([1, 1j])
    distance = typical(np.abs(apart))
    if math.isnan(distance):  # they never speak at once
        return (
            0j if motion.stream.type == FIX or motion.stream.frame == first.stream.frame else None
        )
    speed = peak(np.abs(first.velocity(first.path_span)))
    errors = [
        max(each.position_scatter, each.stream.parts["position"].stated(0))
        for each in (motion, first)
    ]
    least = _FIXES_APART if motion.stream.type == FIX else _POSES_APART
    tolerance = least + 3 * math.hypot(*errors) + _DELAY * speed
    aboard = apart * np.exp(-1j * smooth(first.heading))
    arm = complex(typical(aboard.real), typical(aboard.imag))
    # A shift of the frame looks like an arm, until the robot turns.
    shift = complex(typical(apart.real), typical(apart.imag))
    turns_with_it = typical(np.abs(aboard - arm)) < typical(np.abs(apart - shift)) / 2
    if turns_with_it and abs(arm) < _LONGEST_ARM and typical(np.abs(aboard - arm)) < tolerance:
        return arm
    return 0j if distance < tolerance else None


def _allow_for_difference(sensor: DraftSensor, motion: Motion, first: Motion) -> None:
    """Widen a second position's errors to cover how far it is from the first."""
    position = motion.stream.parts["position"]
    apart = position.values - first.position_at(position.times)
    shift = np.array([typical(column) for column in apart.T])
    if np.isnan(shift).any():
        return
    variance = (typical(np.linalg.norm(apart - shift, axis=1)) / _MEDIAN_DISTANCE) ** 2
    std = math.sqrt(max(variance - first.position_scatter**2, 0))
    bias = float(np.abs(shift).max())
    lasting = bias * (bias > std / 2)
    sensor.readings[:2] = [
        each._replace(std=max(each.std, std), correlated=max(each.correlated, lasting))
        for each in sensor.readings[:2]
    ]


def _draft_position(motion: Motion, frames: Frames, draft: Draft) -> DraftSensor:
    stream, sensor = motion.stream, draft.sensor(motion.stream)
    position = stream.parts["position"]
    stated = max(position.stated(0), position.stated(1))
    std, lasting = max(motion.position_scatter, stated, _LEAST_STD), 0.0
    sensor.own_covariance = bool(stated) and position.states_varying_errors
    if stream.type == FIX or is_satellite(stream.topic):
        plain = _PLAIN_FIX if stream.type == FIX else motion.position_scatter / _QUICK_SHARE / 2
        lasting = max(stated or plain, motion.position_scatter, _LEAST_STD)
        sensor.correlation_time = _FIX_MEMORY
        if not sensor.own_covariance:
            std = max(motion.position_scatter, _QUICK_SHARE * lasting, _LEAST_STD)
    sensor.readings += [
        DraftReading(state, field, std, scale, correlated=lasting)
        for state, field, scale in zip("xy", position.fields, position.scales, strict=False)
    ]
    where = placing(stream, frames, draft.base_frame)
    sensor.mount = where.mount()
    heading = stream.parts.get("heading")
    if heading is None or not np.ptp(heading.values):
        return sensor
    span = motion.path_span
    turning = compare(motion.turn(span), motion.course_turn(span), FAINT_TURN, span)
    if turning.alike and turning.gain < 0:
        sensor.notes.append("Its yaw is not fused: it turns the other way than its path does.")
        motion.heading = np.full(len(motion.heading), np.nan)
        return sensor
    std = max(scatter(heading, 0), heading.stated(0), _LEAST_STD)
    reading = DraftReading("yaw", heading.fields[0], std, heading.scales[0], heading.offset)
    sensor.readings.append(reading)
    if where.known:
        sensor.mount = where.mount(Axis(0, 1.0))
    return sensor
