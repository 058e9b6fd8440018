"""Drafts the readings of the rate of turn: which axis each has it on, its sign and its scale."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.offline.drafting.draft import Draft, DraftReading
from permfusion_ros.offline.drafting.frames import Frames
from permfusion_ros.offline.drafting.motion import (
    FAINT_SPEED,
    FAINT_TURN,
    SPANS,
    Motion,
    split_gain,
)
from permfusion_ros.offline.drafting.mounts import Axis, axis_along, placing
from permfusion_ros.offline.drafting.signals import (
    CELL,
    SPAN,
    Likeness,
    compare,
    peak,
    scatter,
    size,
    smooth,
    typical,
)
from permfusion_ros.offline.drafting.streams import IMU, ODOMETRY

_LEAST_STD = 0.001  # rad/s
_UNTRIED_STD = 0.02  # rad/s, of wheels that never turned
_GYRO_BIAS = 0.005  # rad/s: a MEMS gyro's, after its own calibration at rest
_DRIFT = 1e-4  # of that bias, in rad/s in a second
_CURL = 0.002  # radians a metre: wheels half a metre apart, whose sizes differ by a thousandth
_COMPASS_STD = 0.02  # rad
_GAINS = (0.4, 2.5)  # a tilted axis reads 0.58 of the turn or more, and skidding wheels up to twice
_GRAVITY = ((8.0, 12.0), (0.8, 1.2))  # in m/s², or in g
_AXES = "xyz"


class _Witness(NamedTuple):
    """A rate of turn, anticlockwise in rad/s, for any span of smoothing."""

    name: str
    turn: Callable[[float], Array]
    span: float = SPAN

    def against(self, other: _Witness) -> Likeness:
        span = max(self.span, other.span)
        return compare(self.turn(span), other.turn(span), FAINT_TURN, span)


@dataclass
class _Turner:
    """A stream with an angular velocity."""

    motion: Motion
    axis: Axis
    why: str  # the axis is that one

    def witness(self, axis: Axis | None = None) -> _Witness:
        index, scale = axis or self.axis
        rates = scale * self.motion.angular[:, index]
        return _Witness(self.motion.topic, lambda span: smooth(rates, span))


def draft_turns(
    motions: list[Motion], placed: list[Motion], frames: Frames, draft: Draft
) -> Array | None:
    """Draft the gyros and the twists' turns, and return the best rate of turn, if there is one."""
    headings = [
        _Witness(each.topic, each.turn)
        for each in placed
        if "yaw" in draft.sensor(each.stream).measures
    ]
    paths = [  # a gentle turn shows only in a smoother path than the speed needs
        _Witness(f"the path of {each.topic}", each.course_turn, span)
        for each in placed
        for span in SPANS
        if span >= each.path_span
    ]
    turners: list[_Turner] = []
    expected = [_expected(each, frames, draft) for each in motions if _has_turn(each, draft)]
    # Wheels know which way is left, and a gyro with a transform is surer than one without.
    for turner in sorted(expected, key=lambda t: (t.motion.stream.type == IMU, not t.why)):
        turning = [] if draft.slides else paths
        _orient(turner, [*headings, *turning, *(each.witness() for each in turners)], draft)
        turners.append(turner)
    gyros_first = sorted(turners, key=lambda turner: turner.motion.stream.type != IMU)
    witnesses = [*headings, *(turner.witness() for turner in gyros_first)]
    if not witnesses:
        _draft_without_turns(motions, placed, draft)
        return paths[0].turn(paths[0].span) if paths else None
    trusted = max(
        witnesses,
        key=lambda one: (
            sum(one.against(other).alike for other in witnesses + paths if other is not one),
            peak(one.turn(SPAN)) > FAINT_TURN,
        ),
    )
    # Of those that agree, a heading or a gyro has a truer scale than wheels.
    standard = next(each for each in witnesses if each is trusted or each.against(trusted).alike)
    for turner in turners:
        _draft_turn(turner, standard, draft)
    _draft_biases(turners, motions, draft)
    return standard.turn(SPAN / 2)


def _has_turn(motion: Motion, draft: Draft) -> bool:
    stream = motion.stream
    if stream.type == IMU and (heading := stream.parts.get("heading")) and np.ptp(heading.values):
        draft.sensor(stream).notes.append(
            "Its orientation is not fused: it is made from its gyro."
            if stream.filled("angular")
            else "It has no gyro, but only an orientation, which counts from an unknown zero."
        )
    return stream.filled("angular") is not None


def _expected(motion: Motion, frames: Frames, draft: Draft) -> _Turner:
    """The upward axis by all but comparison."""
    seat = placing(motion.stream, frames, draft.base_frame)
    if seat.known:
        return _Turner(motion, seat.up, "the transforms")
    if acceleration := motion.stream.filled("acceleration"):
        force = np.median(acceleration.values, axis=0)
        if any(low < np.linalg.norm(force) < high for low, high in _GRAVITY):
            return _Turner(motion, axis_along(force), "gravity")
    return _Turner(motion, seat.up, "")


def _orient(turner: _Turner, witnesses: list[_Witness], draft: Draft) -> None:
    """Choose the axis that turns as the first witness does which any axis resembles."""
    notes, expected = draft.sensor(turner.motion.stream).notes, turner.axis
    for witness in witnesses:
        gains = np.zeros(3)
        for unit in (1.0, math.pi / 180):
            for index in range(3):
                likeness = turner.witness(Axis(index, unit)).against(witness)
                gains[index] = likeness.gain if likeness.alike else 0.0
            if _GAINS[0] < np.abs(gains).max() < _GAINS[1]:
                break
        else:
            continue
        index, scale = axis_along(gains)
        if turner.why and abs(gains[expected.column]) > 0.9 * np.abs(gains).max():
            index, scale = expected.column, math.copysign(expected.scale, gains[expected.column])
        turner.axis = Axis(index, scale * unit)
        if turner.motion.stream.type == IMU or turner.axis != expected:
            notes.append(
                f"It turns about {_named(turner.axis)}{'' if unit == 1 else ', in degrees'}, by "
                f"comparison with {witness.name}."
            )
        if turner.why and _named(turner.axis) != _named(expected):
            notes.append(f"By {turner.why} it would be {_named(expected)}: check its frame.")
        return
    if turner.why:
        notes.append(f"It turns about {_named(expected)}, by {turner.why}.")
    elif turner.motion.stream.type == IMU:
        draft.unknown.append(
            f"Nothing shows which axis of {turner.motion.topic} points up, so it is taken to be "
            f"{_named(expected)}. Record some turns, with wheels, a pose or /tf_static."
        )


def _named(axis: Axis) -> str:
    return f"{'-' if axis.scale < 0 else '+'}{_AXES[axis.column]}"


def _at_rest(motions: list[Motion]) -> Array:
    """The cells in which some wheels neither roll nor turn."""
    still = np.zeros(len(motions[0].angular), dtype=bool)
    for motion in motions:
        if motion.stream.filled("linear") and motion.stream.filled("angular"):
            twist = np.hstack((motion.linear / FAINT_SPEED, motion.angular / FAINT_TURN))
            still |= smooth(np.abs(twist).max(axis=1), SPAN / 2) < 0.5
    return still


def _draft_turn(turner: _Turner, standard: _Witness, draft: Draft) -> None:
    stream, (index, scale) = turner.motion.stream, turner.axis
    sensor, part = draft.sensor(stream), stream.parts["angular"]
    own = standard.name == stream.topic
    likeness = Likeness() if own else turner.witness().against(standard)
    if likeness.unlike:
        sensor.notes.append(f"Its turn rate is not fused: it is unlike that of {standard.name}.")
        return
    correction, gain = split_gain(likeness) if peak(standard.turn(SPAN)) > FAINT_TURN else (1, 0)
    if correction != 1:
        sensor.notes.append(f"It reads {likeness.gain:.3g} times the turn of {standard.name}.")
    scale *= correction
    std = max(math.hypot(abs(scale) * scatter(part, index), likeness.difference), _LEAST_STD)
    reading = DraftReading("vyaw", part.fields[index], std, scale, gain=0.0 if own else gain)
    sensor.readings.append(reading)


def _draft_biases(turners: list[_Turner], motions: list[Motion], draft: Draft) -> None:
    """A gyro's is as large as it differs from the rest. That of wheels grows with the speed."""
    speed = max(size(each.speed(each.span)) for each in motions)
    at_rest = _at_rest(motions)
    fused = [each for each in turners if "vyaw" in draft.sensor(each.motion.stream).measures]
    rates = [
        draft.sensor(each.motion.stream).readings[-1].scale
        * each.motion.angular[:, each.axis.column]
        for each in fused
    ]
    for turner, rate in zip(fused, rates, strict=True):
        sensor = draft.sensor(turner.motion.stream)
        if sensor.stream.type != IMU:
            sensor.readings[-1] = sensor.readings[-1]._replace(bias=_CURL * speed)
            continue
        resting = typical(rate[at_rest]) if at_rest.sum() >= SPAN / CELL / 2 else 0.0
        offset = -resting if abs(resting) > 2 * _GYRO_BIAS else 0.0
        if offset:
            sensor.notes.append(f"It reads {resting:.2g} rad/s at rest, which `offset` takes off.")
        apart = [typical(smooth(rate + offset - other)) for other in rates if other is not rate]
        bias = max(_GYRO_BIAS, np.nan_to_num(typical(np.abs(apart))))
        sensor.readings[-1] = sensor.readings[-1]._replace(offset=offset, bias=bias, drift=_DRIFT)


def _draft_without_turns(motions: list[Motion], placed: list[Motion], draft: Draft) -> None:
    """Make do with a compass, where it may set the x axis, or with wheels that never turned."""
    for motion in motions:
        stream, heading = motion.stream, motion.stream.parts.get("heading")
        turned = heading is not None and bool(np.ptp(heading.values))
        if heading and turned and stream.type == IMU and not placed:
            sensor = draft.sensor(stream)
            sensor.notes[:] = ["It has no gyro, so its yaw is fused, and sets the x axis."]
            sensor.readings.append(DraftReading("yaw", heading.fields[0], _COMPASS_STD))
            return
    for motion in motions:
        stream, angular = motion.stream, motion.stream.parts.get("angular")
        straight = not peak(motion.turn()) and not any(
            peak(each.course_turn(each.path_span)) > FAINT_TURN for each in placed
        )
        if angular and straight and (stream.type == ODOMETRY or motion.at_rest):
            draft.sensor(stream).readings.append(
                DraftReading("vyaw", angular.fields[2], _UNTRIED_STD)
            )
