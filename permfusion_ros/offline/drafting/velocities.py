"""Drafts velocities that are along the world's axes, as a satellite receiver's are."""

from __future__ import annotations

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.offline.drafting.draft import Draft, DraftReading
from permfusion_ros.offline.drafting.frames import Frames
from permfusion_ros.offline.drafting.motion import FAINT_SPEED, Motion
from permfusion_ros.offline.drafting.mounts import placing
from permfusion_ros.offline.drafting.names import is_world_frame, is_z_down
from permfusion_ros.offline.drafting.signals import CELL, SPAN, peak, scatter, size, smooth, spread
from permfusion_ros.offline.drafting.speeds import SLIDING
from permfusion_ros.offline.drafting.streams import FIX

_STEADY = 0.8  # the mean cosine of twice the angle by which a direction of travel varies
_CLEARLY = 0.1  # more of that cosine
_LEAST_STD = 0.01  # m/s
_AGREES = 0.3  # of the speed: the most by which it may differ from the path's velocity


def set_world_velocities_apart(motions: list[Motion]) -> None:
    """Make a part `world_velocity` of each `linear` that is not along the robot's axes."""
    turns = [each.turn() for each in motions if peak(each.turn())]
    frames = {each.stream.frame for each in motions if each.stream.type == FIX} - {""}
    for motion in motions:
        stream = motion.stream
        part = stream.filled("linear")
        if part is None or not part.values[:, 1].any():
            continue
        named = is_world_frame(stream.own_frame) or stream.own_frame in frames
        if _is_in_world(motion, turns, named):
            stream.parts["world_velocity"] = stream.parts.pop("linear")


def _is_in_world(motion: Motion, turns: list[Array], named_so: bool) -> bool:
    """By its own pose if it has one, and else by whether its direction turns with the robot."""
    velocity = smooth(motion.linear[:, :2]) @ np.array([1, 1j])
    in_world = motion.velocity(SPAN)
    aboard = in_world * np.exp(-1j * smooth(motion.heading))
    if is_z_down(motion.stream.frame) and "position" in motion.stream.parts:
        aboard, in_world = aboard.conj(), 1j * in_world.conj()
    if peak(np.abs(aboard)) > FAINT_SPEED:
        astray = size(np.abs(velocity - aboard))
        return astray > max(2 * size(np.abs(velocity - in_world)), SLIDING * size(np.abs(aboard)))
    # A heading in either sense will do, as no gyro's sign is known yet.
    headings = [sign * CELL * np.nancumsum(turn) for turn in turns for sign in (1, -1)]
    turned = max((_steadiness(velocity * np.exp(-1j * each)) for each in headings), default=0)
    askew = size(velocity.imag) > SLIDING * size(velocity.real)
    return turned > max(_STEADY, _steadiness(velocity) + _CLEARLY) or (named_so and askew)


def _steadiness(velocity: Array) -> float:
    """1 for a velocity that keeps to one line, and 0 for one that goes every way."""
    total = np.nansum(np.abs(velocity) ** 2)
    return float(abs(np.nansum(velocity**2)) / total) if total else 0.0


def draft_world_velocities(
    motions: list[Motion], placed: list[Motion], frames: Frames, draft: Draft
) -> Array | None:
    """Draft those whose axes are the rig's own, and return a speed from them, if there is one."""
    speed = None
    for motion in motions:
        stream = motion.stream
        part = stream.parts.get("world_velocity")
        if part is None:
            continue
        sensor = draft.sensor(stream)
        if motion in placed or stream.differential:
            continue
        columns = _east_and_north(motion, placed)
        if columns is None:
            sensor.notes.append(
                "Its speed is not fused: it is along the world's axes, but not those of the rig."
            )
            continue
        sensor.notes.append("Its velocity is along the world's axes, and not the robot's.")
        for name, column in zip(("vel_east", "vel_north"), columns, strict=True):
            std = max(scatter(part, column), part.stated(column), _LEAST_STD)
            sensor.readings.append(DraftReading(name, part.fields[column], std))
        sensor.mount = placing(stream, frames, draft.base_frame).mount()
        speed = np.linalg.norm(smooth(motion.linear[:, :2], SPAN / 2), axis=1)
    return speed


def _east_and_north(motion: Motion, placed: list[Motion]) -> tuple[int, int] | None:
    """The columns that agree with the rig's path; by its frame where there is no path to go by."""
    named = (1, 0) if is_z_down(motion.stream.frame) else (0, 1)
    if not placed:  # an odometry's axes are its own, and drift
        return None if "position" in motion.stream.parts else named
    span = placed[0].path_span
    path, velocity = placed[0].velocity(span), smooth(motion.linear, span)
    allowed = _AGREES * size(np.abs(path)) + placed[0].faint_speed(span) / 2
    errors = {
        (east, north): spread(np.abs(velocity[:, east] + 1j * velocity[:, north] - path))
        for east, north in (named, named[::-1])
    }
    best = min(errors, key=errors.__getitem__)
    return best if errors[best] < allowed else None
