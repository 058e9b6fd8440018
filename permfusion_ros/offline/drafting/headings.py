"""Drafts true headings: an IMU's, a compass's or that of two antennas."""

from __future__ import annotations

import cmath
import math

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.offline.drafting.draft import Draft, DraftReading
from permfusion_ros.offline.drafting.frames import Frames
from permfusion_ros.offline.drafting.motion import FAINT_TURN, Motion, split_gain
from permfusion_ros.offline.drafting.mounts import Axis, placing
from permfusion_ros.offline.drafting.signals import CELL, Likeness, compare, scatter, smooth, spread
from permfusion_ros.offline.drafting.streams import FIX, IMU, Stream

_LEAST_STD = 0.002  # rad
_PLAIN_ERROR = 0.05  # rad: that of a calibrated compass which states none
_MEMORY = 30.0  # seconds for which a heading's error lasts
_DECLINATION = 0.35  # rad: as far as magnetic north is from the true one where most people live
_WANDERS = 0.25  # rad about the course: more is a compass among motors, or a gyro's sum
_AT_ZERO = 0.05  # rad: a first heading that shows an IMU to count from where it was switched on
_LEAST_SPANS = 3  # of driving, to compare with the course
_TURNED = 0.5  # rad of change, which shows the sense in which a heading counts


def is_heading_only(stream: Stream) -> bool:
    """Whether it is an `Imu` with a heading and no gyro."""
    return _has_heading(stream) and not stream.filled("angular")


def _has_heading(stream: Stream) -> bool:
    heading = stream.parts.get("heading")
    return stream.type == IMU and heading is not None and bool(np.ptp(heading.values))


def draft_headings(
    motions: list[Motion], placed: list[Motion], turn: Array | None, frames: Frames, draft: Draft
) -> None:
    """Draft each orientation that counts from the rig's own x axis, or that can set that axis."""
    for motion in motions:
        stream = motion.stream
        if not _has_heading(stream):
            continue
        where = placing(stream, frames, draft.base_frame)
        mount = where.mount(Axis(0, 1.0))
        if where.up.column == 0:
            reason = "its x axis is upright, and has no yaw"
        else:
            reason = _draft_heading(motion, mount[2], placed, turn, draft)
        if reason:
            draft.sensor(stream).notes.append(f"Its orientation is not fused: {reason}.")
        else:
            draft.sensor(stream, _role(stream)).mount = 0.0, 0.0, mount[2]


def _role(stream: Stream) -> str:
    """A compass fails apart from the gyro beside it, so it is a sensor of its own."""
    return "" if is_heading_only(stream) else "heading"


def _draft_heading(
    motion: Motion, skew: float, placed: list[Motion], turn: Array | None, draft: Draft
) -> str:
    """Returns why not, if it is not drafted."""
    stream, part = motion.stream, motion.stream.parts["heading"]
    from_zero = abs(math.remainder(part.values[0, 0], math.tau)) < _AT_ZERO
    sign, offset, error = 1.0, 0.0, part.stated(0) or _PLAIN_ERROR
    if placed and "yaw" in draft.sensor(placed[0].stream).measures and not is_heading_only(stream):
        return "it is made from its gyro, and another sensor gives the heading"
    found = _against_course(motion, skew, placed[0]) if placed and not draft.slides else None
    if found:
        sign, apart, wander = found
        quarter = round(apart / (math.pi / 2)) * math.pi / 2
        if wander > _WANDERS:
            return f"it wanders about the course of {placed[0].topic}"
        if abs(apart - quarter) > _DECLINATION or (from_zero and abs(apart) > error):
            return "it counts from a zero of its own, such as where it was switched on"
        if from_zero and not is_heading_only(stream):
            return "it starts at zero, so it may count from where it was switched on"
        offset, error = -quarter, max(error, abs(apart - quarter))
        note = f"Its heading agrees with the course of {placed[0].topic}"
        note += ", once it is turned to count from east." if offset or sign < 0 else "."
    elif not is_heading_only(stream):
        return "it is made from its gyro, and nothing shows that it counts from east"
    elif placed and (from_zero or placed[0].stream.type != FIX):
        return "nothing shows that it counts from the rig's x axis"
    elif draft.measures("vyaw") and (from_zero or not _turns_as(motion, turn)):
        return "it seems the sum of a rate of turn, and no compass"
    else:
        note = "Its heading is taken to count from east." if placed else "Its yaw sets the x axis."
    sensor = draft.sensor(stream, _role(stream))
    sensor.notes.append(note)
    sensor.correlation_time = _MEMORY
    std = max(scatter(part, 0), _LEAST_STD)
    scale, offset = sign * part.scales[0], math.remainder(sign * part.offset + offset, math.tau)
    sensor.readings.append(
        DraftReading("yaw", part.fields[0], std, scale, offset, correlated=error)
    )
    return ""


def _turns_as(motion: Motion, turn: Array | None) -> bool:
    """False if it clearly turns more or less than the best rate of turn says."""
    likeness = Likeness() if turn is None else compare(motion.turn(), smooth(turn), FAINT_TURN)
    return not likeness.unlike and split_gain(likeness)[0] == 1


def _against_course(motion: Motion, skew: float, path: Motion) -> tuple[float, float, float] | None:
    """The heading's sense, its angle from the course, and how far it wanders about that."""
    span = path.path_span
    velocity = path.velocity(span)
    # A mean of directions, as the velocity is, so that sharp turns do not differ.
    pointing = smooth(np.cos(motion.heading), span) + 1j * smooth(np.sin(motion.heading), span)
    moving = (np.abs(velocity) > path.faint_speed(span)) & np.isfinite(pointing)
    if moving.sum() < _LEAST_SPANS * span / CELL:
        return None

    def fit(sign: float, ahead: Array) -> tuple[float, float, float]:
        apart = np.exp(1j * (np.angle(ahead[moving]) - skew - np.angle(velocity[moving])))
        turn = cmath.phase(np.sum(apart**2)) / 2  # the same for a robot that reverses
        wander = spread(np.angle(apart**2 * cmath.exp(-2j * turn)) / 2)
        backwards = (apart * cmath.exp(-1j * turn)).real.sum() < 0  # most of a drive is forwards
        return sign, turn + math.pi * backwards, wander

    plain, mirrored = fit(1.0, pointing), fit(-1.0, pointing.conj())
    turned = np.ptp(motion.heading[moving]) > _TURNED
    return mirrored if turned and mirrored[2] < plain[2] / 2 else plain
