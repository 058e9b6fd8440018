"""Drafts the readings of the robot's speed along its own axes."""

from __future__ import annotations

import math

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.offline.drafting.draft import Draft, DraftReading
from permfusion_ros.offline.drafting.frames import Frames
from permfusion_ros.offline.drafting.motion import FAINT_SPEED, Motion, compare_speeds, split_gain
from permfusion_ros.offline.drafting.mounts import Placing, placing
from permfusion_ros.offline.drafting.names import is_world_frame
from permfusion_ros.offline.drafting.signals import (
    CELL,
    SPAN,
    Likeness,
    compare,
    peak,
    scatter,
    size,
    smooth,
)
from permfusion_ros.offline.drafting.streams import FIX, ODOMETRY

_LEAST_STD = 0.005  # m/s
_LEAST_SHARE = 0.003  # of the usual speed: a tyre's radius changes by as much
_UNTRIED_STD = 0.02  # m/s, of wheels that never rolled
_CUT = 0.3  # the share by which a path that needs much smoothing may cut corners
_SLIDING = 0.25  # of the speed ahead; less sideways comes of a mount that is askew, or of noise
_STEADY = 0.8  # the mean cosine of twice the angle by which a direction of travel varies
_CLEARLY = 0.1  # more of that cosine


def drop_world_velocities(motions: list[Motion], draft: Draft) -> None:
    """Remove each linear velocity that is along the world's axes, and not the robot's."""
    turns = [each.turn() for each in motions if peak(each.turn())]
    receivers = {each.stream.frame for each in motions if each.stream.type == FIX} - {""}
    for motion in motions:
        stream = motion.stream
        part = stream.filled("linear")
        if part is None or not part.values[:, 1].any():
            continue
        named = is_world_frame(stream.own_frame) or stream.own_frame in receivers
        if _is_in_world(motion, turns, named):
            del stream.parts["linear"]
            draft.sensor(stream).notes.append(
                "Its speed is not fused: it is along the world's axes, and not the robot's."
            )


def _is_in_world(motion: Motion, turns: list[Array], named_so: bool) -> bool:
    """By its own pose if it has one, and else by whether its direction turns with the robot."""
    velocity = smooth(motion.linear[:, :2]) @ np.array([1, 1j])
    in_world = motion.velocity(SPAN)
    aboard = in_world * np.exp(-1j * smooth(motion.heading))
    if peak(np.abs(aboard)) > FAINT_SPEED:
        astray = size(np.abs(velocity - aboard))
        return astray > max(2 * size(np.abs(velocity - in_world)), _SLIDING * size(np.abs(aboard)))
    # A heading in either sense will do, as no gyro's sign is known yet.
    headings = [sign * CELL * np.nancumsum(turn) for turn in turns for sign in (1, -1)]
    turned = max((_steadiness(velocity * np.exp(-1j * each)) for each in headings), default=0)
    askew = size(velocity.imag) > _SLIDING * size(velocity.real)
    return turned > max(_STEADY, _steadiness(velocity) + _CLEARLY) or (named_so and askew)


def _steadiness(velocity: Array) -> float:
    """1 for a velocity that keeps to one line, and 0 for one that goes every way."""
    total = np.nansum(np.abs(velocity) ** 2)
    return float(abs(np.nansum(velocity**2)) / total) if total else 0.0


def draft_speeds(
    motions: list[Motion], placed: list[Motion], frames: Frames, draft: Draft
) -> Array | None:
    """Draft the twists' speeds, and return the best speed, if there is one."""
    moving = [each for each in motions if each.stream.filled("linear")]
    seats = {each: placing(each.stream, frames, draft.base_frame) for each in moving}
    sliding = [each for each in moving if _slides(each, seats[each])]
    draft.slides |= bool(sliding)
    best: Array | None = None
    for motion in moving:
        stream, seat = motion.stream, seats[motion]
        sensor, part = draft.sensor(stream), stream.parts["linear"]
        ahead = seat.ahead.scale * motion.linear[:, seat.ahead.column]
        likeness, against = Likeness(), ""
        if best is not None:
            likeness = compare(smooth(ahead), smooth(best), FAINT_SPEED)
            against = moving[0].topic
        elif placed:
            # Positions tell the scale, but are too slow or noisy to tell the error of one reading.
            likeness = compare_speeds(motion, placed[0])._replace(difference=0.0)
            against = placed[0].topic
        if likeness.unlike and best is not None:
            sensor.notes.append(f"Its speed is not fused: it is unlike that of {against}.")
            continue
        correction, gain = split_gain(likeness) if against else (1.0, 0.0)
        if best is None and placed and placed[0].span > SPAN and abs(correction - 1) < _CUT:
            correction, gain = 1.0, max(gain, abs(correction - 1))
        if correction != 1:
            sensor.notes.append(f"It reads {likeness.gain:.3g} times the speed of {against}.")
        best = correction * ahead if best is None else best
        least = max(_LEAST_STD, _LEAST_SHARE * size(best))
        axes = {"vx": seat.ahead}
        if draft.slides and part.values[:, seat.left.column].any():
            axes["vy"] = seat.left
        for state, (column, scale) in axes.items():
            scale *= correction
            std = max(math.hypot(scale * scatter(part, column), likeness.difference), least)
            sensor.readings.append(DraftReading(state, part.fields[column], std, scale, gain=gain))
        sensor.mount = seat.mount(seat.ahead)
    if not moving and not any(each.travels for each in placed):
        _draft_idle_wheels(motions, draft)
    if best is not None:
        return smooth(best, SPAN / 2)
    return np.abs(placed[0].velocity(placed[0].path_span)) if placed else None


def _draft_idle_wheels(motions: list[Motion], draft: Draft) -> None:
    """Where nothing moved, a speed of zero is a reading, and not a field left unfilled."""
    for motion in motions:
        linear = motion.stream.parts.get("linear")
        if linear and (motion.at_rest or motion.stream.type == ODOMETRY):
            reading = DraftReading("vx", linear.fields[0], _UNTRIED_STD)
            draft.sensor(motion.stream).readings.append(reading)


def _slides(motion: Motion, seat: Placing) -> bool:
    """Whether the robot's centre moves sideways, by this twist."""
    velocity, turn = (
        smooth(np.nan_to_num(vector)) @ seat.rotation.T
        for vector in (motion.linear, motion.angular)
    )
    sideways = velocity[:, 1] - turn[:, 2] * seat.place[0]
    return peak(sideways) > max(_SLIDING * peak(velocity[:, 0]), 2 * FAINT_SPEED)
