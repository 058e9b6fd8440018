"""Drafts the readings of the robot's speed along its own axes."""

from __future__ import annotations

import math

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.offline.drafting.draft import Draft, DraftReading
from permfusion_ros.offline.drafting.frames import Frames
from permfusion_ros.offline.drafting.motion import FAINT_SPEED, Motion, compare_speeds, split_gain
from permfusion_ros.offline.drafting.mounts import Placing, placing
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
from permfusion_ros.offline.drafting.streams import ODOMETRY

_LEAST_STD = 0.005  # m/s
_LEAST_SHARE = 0.003  # of the usual speed: a tyre's radius changes by as much
_UNTRIED_STD = 0.02  # m/s, of wheels that never rolled
_CUT = 0.3  # the share by which a path that needs much smoothing may cut corners
_OPPOSITE = -0.7  # the cosine between ways of travel that are ahead and astern
SLIDING = 0.25  # of the speed ahead; less sideways comes of a mount that is askew, or of noise


def draft_speeds(
    motions: list[Motion], placed: list[Motion], frames: Frames, draft: Draft
) -> Array | None:
    """Draft the twists' speeds, and return the best speed, if there is one."""
    moving = [each for each in motions if each.stream.filled("linear")]
    placings = {each: placing(each.stream, frames, draft.base_frame) for each in moving}
    draft.slides |= any(_slides(each, placings[each]) for each in moving)
    # The driver of a robot that cannot move sideways writes an exact zero there.
    draft.may_slide = bool(moving) and all(_fills_left(each, placings[each]) for each in moving)
    moving.sort(key=lambda each: each.stream.differential and each.is_of_wheels)
    best: Array | None = None
    for motion in moving:
        stream, where = motion.stream, placings[motion]
        sensor, part = draft.sensor(stream), stream.parts["linear"]
        ahead = where.ahead.scale * motion.linear[:, where.ahead.column]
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
        if stream.differential:  # the filter finds the gain of a pose's changes
            correction, gain = 1.0, max(gain, abs(correction - 1))
        if correction != 1:
            sensor.notes.append(f"It reads {likeness.gain:.3g} times the speed of {against}.")
        best = correction * ahead if best is None else best
        least = max(_LEAST_STD, _LEAST_SHARE * size(best))
        axes = {"vx": where.ahead}
        if stream.differential or (
            draft.moves_sideways and part.values[:, where.left.column].any()
        ):
            axes["vy"] = where.left
        for state, (column, scale) in axes.items():
            scale *= correction
            std = max(math.hypot(scale * scatter(part, column), likeness.difference), least)
            sensor.readings.append(DraftReading(state, part.fields[column], std, scale, gain=gain))
        sensor.mount = where.mount(where.ahead)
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


def _fills_left(motion: Motion, where: Placing) -> bool:
    """Whether it measures a sideways speed. The changes of any pose have some."""
    values = motion.stream.parts["linear"].values
    return not motion.stream.differential and bool(values[:, where.left.column].any())


def drop_unsigned_speeds(
    motions: list[Motion], placed: list[Motion], turn: Array | None, draft: Draft
) -> None:
    """Remove a speed that stays positive while the path shows the robot to reverse."""
    if not placed or turn is None or draft.slides:
        return
    path = placed[0]
    span = path.path_span
    aboard = path.velocity(span) * np.exp(-1j * smooth(CELL * np.nancumsum(turn), span))
    for motion in motions:
        sensor = draft.sensor(motion.stream)
        if "vx" not in sensor.measures or motion.stream.differential:
            continue
        part, reading = motion.stream.parts["linear"], sensor.readings[0]
        column = part.fields.index(reading.field)
        speed = smooth(motion.linear[:, column], span)
        if (speed < -FAINT_SPEED).any():
            continue
        ratio = np.abs(aboard) / np.maximum(abs(reading.scale) * speed, FAINT_SPEED)
        clear = (np.abs(aboard) > path.faint_speed(span)) & (np.abs(ratio - 1) < _CUT)
        # A gyro drifts, so each stretch of driving is held only against the one before it.
        ways, lag = aboard[clear] / np.abs(aboard[clear]), round(2 * span / CELL)
        turned_back = (ways[lag:] * ways[:-lag].conj()).real < _OPPOSITE
        if turned_back.sum() > lag / 2:
            sensor.readings = [each for each in sensor.readings if each.measures == "vyaw"]
            sensor.notes.append(
                f"Its speed is not fused: it has no sign, and by {path.topic} the robot reverses."
            )


def _slides(motion: Motion, where: Placing) -> bool:
    """Whether the robot's centre moves sideways, by this twist."""
    velocity, turn = (
        smooth(np.nan_to_num(vector)) @ where.rotation.T
        for vector in (motion.linear, motion.angular)
    )
    sideways = velocity[:, 1] - turn[:, 2] * where.place[0]
    return peak(sideways) > max(SLIDING * peak(velocity[:, 0]), 2 * FAINT_SPEED)
