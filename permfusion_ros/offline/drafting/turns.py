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
from permfusion_ros.offline.drafting.headings import is_heading_only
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
_DRIFT_SHARE = 0.02  # of a gyro's bias, in a second
_CURL = 0.002  # radians a metre: wheels half a metre apart, whose sizes differ by a thousandth
_STILL = 1.5  # of the faintest motion that can be told from noise
_GAINS = (0.4, 2.5)  # a tilted axis reads 0.58 of the turn or more, and skidding wheels up to twice
GRAVITIES = ((8.0, 12.0), (0.8, 1.2))  # in m/s², or in g
_AXES = "xyz"


class _Reference(NamedTuple):
    """A rate of turn, anticlockwise in rad/s, for any span of smoothing."""

    name: str
    turn: Callable[[float], Array]
    span: float = SPAN

    def against(self, other: _Reference) -> Likeness:
        span = max(self.span, other.span)
        return compare(self.turn(span), other.turn(span), FAINT_TURN, span)


@dataclass
class _RateSensor:
    """A stream with an angular velocity."""

    motion: Motion
    axis: Axis
    why: str  # the axis is that one

    def reference(self, axis: Axis | None = None) -> _Reference:
        index, scale = axis or self.axis
        rates = scale * self.motion.angular[:, index]
        return _Reference(self.motion.topic, lambda span: smooth(rates, span))


def draft_turns(
    motions: list[Motion], placed: list[Motion], frames: Frames, draft: Draft
) -> Array | None:
    """Draft the gyros and the twists' turns, and return the best rate of turn, if there is one."""
    headings = [
        _Reference(each.topic, each.turn)
        for each in placed
        if "yaw" in draft.sensor(each.stream).measures
    ]
    paths = [  # a gentle turn shows only in a smoother path than the speed needs
        _Reference(f"the path of {each.topic}", each.course_turn, span)
        for each in placed
        for span in SPANS
        if span >= each.path_span
    ]
    sources: list[_RateSensor] = []
    turning_ones = [each for each in motions if each.stream.filled("angular")]
    expected = [_expected(each, frames, draft) for each in turning_ones]
    # Wheels know which way is left, and a gyro with a transform is surer than one without.
    for source in sorted(expected, key=lambda t: (t.motion.stream.type == IMU, not t.why)):
        turning = [] if draft.slides else paths
        _orient(source, [*headings, *turning, *(each.reference() for each in sources)], draft)
        sources.append(source)
    gyros_first = sorted(sources, key=_precedence)
    references = [*headings, *(source.reference() for source in gyros_first)]
    if not references:
        compass = next((each for each in motions if is_heading_only(each.stream)), None)
        if compass:
            return compass.turn(SPAN / 2)
        _draft_without_turns(motions, placed, draft)
        return paths[0].turn(paths[0].span) if paths else None
    trusted = max(
        references,
        key=lambda one: (
            sum(one.against(other).alike for other in references + paths if other is not one),
            peak(one.turn(SPAN)) > FAINT_TURN,
        ),
    )
    # Of those that agree, a heading or a gyro has a truer scale than wheels.
    standard = next(each for each in references if each is trusted or each.against(trusted).alike)
    for source in sources:
        _draft_turn(source, standard, draft)
    _draft_biases(sources, motions, draft)
    return standard.turn(SPAN / 2)


def _precedence(source: _RateSensor) -> tuple[bool, bool]:
    """By how true their scale is: gyros, then cameras and lasers, then wheels."""
    return source.motion.stream.type != IMU, source.motion.is_of_wheels


def _expected(motion: Motion, frames: Frames, draft: Draft) -> _RateSensor:
    """The upward axis by all but comparison."""
    where = placing(motion.stream, frames, draft.base_frame)
    if where.known:
        return _RateSensor(motion, where.up, "the transforms")
    if acceleration := motion.stream.filled("acceleration"):
        force = np.median(acceleration.values, axis=0)
        if any(low < np.linalg.norm(force) < high for low, high in GRAVITIES):
            return _RateSensor(motion, axis_along(force), "gravity")
    return _RateSensor(motion, where.up, "")


def _orient(source: _RateSensor, references: list[_Reference], draft: Draft) -> None:
    """Choose the axis that turns as the first reference does which any axis resembles."""
    notes, expected = draft.sensor(source.motion.stream).notes, source.axis
    for reference in references:
        gains = np.zeros(3)
        for unit in (1.0, math.pi / 180):
            for index in range(3):
                likeness = source.reference(Axis(index, unit)).against(reference)
                gains[index] = likeness.gain if likeness.alike else 0.0
            if _GAINS[0] < np.abs(gains).max() < _GAINS[1]:
                break
        else:
            continue
        index, scale = axis_along(gains)
        if source.why and abs(gains[expected.column]) > 0.9 * np.abs(gains).max():
            index, scale = expected.column, math.copysign(expected.scale, gains[expected.column])
        source.axis = Axis(index, scale * unit)
        if source.motion.stream.type == IMU or source.axis != expected:
            notes.append(
                f"It turns about {_named(source.axis)}{'' if unit == 1 else ', in degrees'}, by "
                f"comparison with {reference.name}."
            )
        if source.why and _named(source.axis) != _named(expected):
            notes.append(f"By {source.why} it would be {_named(expected)}: check its frame.")
        return
    if source.why:
        notes.append(f"It turns about {_named(expected)}, by {source.why}.")
    elif source.motion.stream.type == IMU:
        draft.unknown.append(
            f"Nothing shows which axis of {source.motion.topic} points up, so it is taken to be "
            f"{_named(expected)}. Record some turns, with wheels, a pose or /tf_static."
        )


def _named(axis: Axis) -> str:
    return f"{'-' if axis.scale < 0 else '+'}{_AXES[axis.column]}"


def _at_rest(motions: list[Motion]) -> Array:
    """The cells in which every twist that speaks says that the robot neither rolls nor turns."""
    sizes = [
        smooth(np.abs(twist).max(axis=1), SPAN / 2)
        for each in motions
        if each.stream.filled("linear") and each.stream.filled("angular")
        for twist in [np.hstack((each.linear / FAINT_SPEED, each.angular / FAINT_TURN))]
    ]
    unknown = np.full(len(motions[0].angular), np.nan)
    return np.asarray(np.fmax.reduce([unknown, *sizes]) < _STILL)


def _draft_turn(source: _RateSensor, standard: _Reference, draft: Draft) -> None:
    stream, (index, scale) = source.motion.stream, source.axis
    sensor, part = draft.sensor(stream), stream.parts["angular"]
    own = standard.name == stream.topic
    likeness = Likeness() if own else source.reference().against(standard)
    if likeness.unlike:
        sensor.notes.append(f"Its turn rate is not fused: it is unlike that of {standard.name}.")
        return
    correction, gain = split_gain(likeness) if peak(standard.turn(SPAN)) > FAINT_TURN else (1, 0)
    if stream.differential:  # a yaw that is scaled would turn the pose's steps too
        correction, gain = 1.0, max(gain, abs(correction - 1))
    if correction != 1:
        sensor.notes.append(f"It reads {likeness.gain:.3g} times the turn of {standard.name}.")
    scale *= correction
    std = max(math.hypot(abs(scale) * scatter(part, index), likeness.difference), _LEAST_STD)
    reading = DraftReading("vyaw", part.fields[index], std, scale, gain=0.0 if own else gain)
    sensor.readings.append(reading)


def _draft_biases(sources: list[_RateSensor], motions: list[Motion], draft: Draft) -> None:
    """A gyro's may be as large as it reads at rest, or as it differs from the others.

    It changes from one start to the next, so it is the filter's to estimate. That of wheels grows
    with the speed.
    """
    speed = max(size(each.speed(each.span)) for each in motions)
    at_rest = _at_rest(motions)
    fused = [each for each in sources if "vyaw" in draft.sensor(each.motion.stream).measures]
    rates = [
        draft.sensor(each.motion.stream).readings[-1].scale
        * each.motion.angular[:, each.axis.column]
        for each in fused
    ]
    for source, rate in zip(fused, rates, strict=True):
        sensor = draft.sensor(source.motion.stream)
        if sensor.stream.type != IMU:
            sensor.readings[-1] = sensor.readings[-1]._replace(bias=_CURL * speed)
            continue
        resting = typical(rate[at_rest]) if at_rest.sum() >= SPAN / CELL / 2 else 0.0
        if abs(resting) > 2 * _GYRO_BIAS:
            sensor.notes.append(f"It reads {resting:.2g} rad/s at rest, which its `bias` covers.")
        apart = [typical(smooth(rate - other)) for other in rates if other is not rate]
        bias = max(_GYRO_BIAS, abs(resting), np.nan_to_num(typical(np.abs(apart))))
        sensor.readings[-1] = sensor.readings[-1]._replace(bias=bias, drift=_DRIFT_SHARE * bias)


def _draft_without_turns(motions: list[Motion], placed: list[Motion], draft: Draft) -> None:
    """Make do with wheels that never turned."""
    for motion in motions:
        stream, angular = motion.stream, motion.stream.parts.get("angular")
        straight = not peak(motion.turn()) and not any(
            peak(each.course_turn(each.path_span)) > FAINT_TURN for each in placed
        )
        if angular and straight and (stream.type == ODOMETRY or motion.at_rest):
            draft.sensor(stream).readings.append(
                DraftReading("vyaw", angular.fields[2], _UNTRIED_STD)
            )
