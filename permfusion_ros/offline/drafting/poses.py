"""Brings poses onto REP 103's axes, and turns odometry that has only poses into its changes."""

from __future__ import annotations

import math

import numpy as np
from scipy.spatial.transform import Rotation

from permfusion_ros.core.linalg import Array
from permfusion_ros.offline.drafting.draft import Draft
from permfusion_ros.offline.drafting.motion import Motion
from permfusion_ros.offline.drafting.names import (
    is_drifting_frame,
    is_earth_centred,
    is_world_frame,
    is_z_down,
)
from permfusion_ros.offline.drafting.signals import peak
from permfusion_ros.offline.drafting.streams import FIX, IMU, ODOMETRY, Part, Stream, rate_of

_FLAT_SHARE = 0.3  # of a path's spread along other axes: more than any slope that is driven
_LEAST_SPREAD = 0.2  # metres, in which a plane shows
_EARTH_RADII = 6.3e6, 6.4e6  # metres
_HIGHEST = 1e5  # metres of z in a level frame
_GAP = 5  # usual intervals, over which a pose's change says little of the speed
_RESTART = 10  # times the fastest that odometry usually moves

# For each kind of frame, the fields that give x, y and z, and their signs.
_Z_UP, _Y_UP, _Z_DOWN = ((0, 1, 2), (1, 1, 1)), ((0, 2, 1), (1, -1, 1)), ((1, 0, 2), (1, 1, -1))


def level(stream: Stream, draft: Draft) -> None:
    """Split a pose into a `position` in the plane, a `height` and a `heading` from east."""
    position, orientation = stream.parts.get("position"), stream.parts.get("orientation")
    if "point" in stream.parts:  # the pose is a landmark's
        return
    notes = draft.sensor(stream).notes
    z_down = is_z_down(stream.frame) or _gravity_is_along_z(stream)
    if position is not None and stream.type != FIX:
        if orientation is not None:  # hidden motion capture sends the origin, with no rotation
            position = position.rows(np.isin(position.times, orientation.times))
        if _is_earth_centred(stream, position):
            notes.append(
                "Its pose is not fused: it counts from the Earth's centre, so its x and y are not "
                "level. Publish it as a NavSatFix, or in a level frame such as map."
            )
            for name in ("position", "orientation"):
                stream.parts.pop(name, None)
            return
        axes = _Z_DOWN if z_down else _Y_UP if _is_y_up(position) else _Z_UP
        stream.parts["position"] = _columns(position, axes[0][:2], axes[1][:2])
        if len(position.fields) == 3 and position.fields[2]:
            stream.parts["height"] = _columns(position, axes[0][2:], axes[1][2:])
        if axes is _Y_UP:
            notes.append(
                "It moves in its x and z, so its y is taken to point up. If that points down, as "
                "a camera's does, the draft is mirrored: reverse the scale of z, and of every turn."
            )
            return
    if orientation is not None:
        x, y, z, w = orientation.values.T
        yaw = np.arctan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)
        stated = None if orientation.variances is None else orientation.variances[:, 2:]
        path = orientation.fields[0].removesuffix("x") + "yaw"
        stream.parts["heading"] = Part((path,), orientation.times, yaw[:, None], stated)
    if heading := stream.parts.get("heading"):
        heading.values = np.unwrap(heading.values, axis=0)
        if z_down and np.ptp(heading.values):
            heading.scales, heading.offset = (-1.0,), math.pi / 2
            heading.values = heading.offset - heading.values
    if z_down and (position is not None or heading):
        notes.append("It counts north, east and down, which is turned to east, north and up.")


def _columns(part: Part, columns: tuple[int, ...], signs: tuple[int, ...]) -> Part:
    chosen, scales = list(columns), tuple(map(float, signs))
    variances = None if part.variances is None else part.variances[:, chosen]
    fields = tuple(part.fields[column] for column in chosen)
    return Part(fields, part.times, part.values[:, chosen] * scales, variances, scales=scales)


def _gravity_is_along_z(stream: Stream) -> bool:
    """Whether an IMU's own accelerometer shows its orientation to count from a z that is down."""
    force, orientation = stream.filled("acceleration"), stream.parts.get("orientation")
    if (
        stream.type != IMU
        or force is None
        or orientation is None
        or not np.ptp(orientation.values, axis=0).any()
    ):
        return False
    _, ours, theirs = np.intersect1d(force.times, orientation.times, return_indices=True)
    if not len(ours):
        return False
    up = Rotation.from_quat(orientation.values[theirs]).apply(force.values[ours]).mean(axis=0)
    return bool(up[2] < -0.9 * np.linalg.norm(force.values, axis=1).mean())


def _is_earth_centred(stream: Stream, position: Part) -> bool:
    if not len(position.times):
        return False
    middle = np.median(position.values, axis=0)
    on_earth = _EARTH_RADII[0] < np.linalg.norm(middle) < _EARTH_RADII[1]
    return bool(on_earth and (is_earth_centred(stream.frame) or abs(middle[2:]).sum() > _HIGHEST))


def _is_y_up(position: Part) -> bool:
    """By a path's spread along each axis. Motion capture and cameras often have such a frame."""
    if len(position.fields) < 3 or not len(position.times):
        return False
    x, y, z = position.values.std(axis=0)
    return bool(z > max(_LEAST_SPREAD, _FLAT_SHARE * x) and y < _FLAT_SHARE * min(x, z))


def with_changes_of_poses(motions: list[Motion]) -> list[Motion]:
    """The motions, with a twist worked out for each odometry that gives none."""
    has_speed = any(each.stream.filled("linear") for each in motions)
    return [
        Motion(_differentiate(each.stream), each.grid)
        if _is_bare_odometry(each.stream) and not (has_speed and each.stream.filled("angular"))
        else each
        for each in motions
    ]


def _is_bare_odometry(stream: Stream) -> bool:
    position, heading = stream.filled("position"), stream.parts.get("heading")
    if position is None or heading is None or stream.filled("linear"):
        return False
    own_origin = stream.type == ODOMETRY and not is_world_frame(stream.frame)
    varies = np.ptp(heading.values) > 0 and rate_of(position.times) > 0
    return bool(varies) and (own_origin or is_drifting_frame(stream.frame))


def _differentiate(stream: Stream) -> Stream:
    position, heading = stream.parts["position"], stream.parts["heading"]
    times, ours, theirs = np.intersect1d(position.times, heading.times, return_indices=True)
    places, yaws = position.values[ours] @ np.array([1, 1j]), heading.values[theirs, 0]
    spans, middles = np.diff(times), (times[1:] + times[:-1]) / 2
    linear = np.diff(places) * np.exp(-0.5j * (yaws[1:] + yaws[:-1])) / spans
    angular = np.diff(yaws) / spans
    kept = (spans < _GAP / rate_of(times)) & _is_usual(linear) & _is_usual(angular)
    none = np.zeros(len(spans))
    for name, fields, columns in (
        ("linear", (*position.fields, ""), (linear.real, linear.imag, none)),
        ("angular", ("", "", *heading.fields), (none, none, angular)),
    ):
        stream.parts[name] = Part(fields, middles, np.column_stack(columns)).rows(kept)
    stream.differential = True
    return stream


def _is_usual(rates: Array) -> Array:
    return np.asarray(np.abs(rates) <= _RESTART * peak(np.abs(rates)))


def as_differential(draft: Draft) -> None:
    """Write what was drafted of a pose's changes as readings of that pose."""
    for sensor in draft.sensors:
        stream = sensor.stream
        if not stream.differential:
            continue
        if sensor.measures != ["vx", "vy", "vyaw"]:
            sensor.readings = []
            continue
        position, heading = stream.parts["position"], stream.parts["heading"]
        forms = ("x", position.scales[0], 0.0), ("y", position.scales[1], 0.0)
        states = (*forms, ("yaw", heading.scales[0], heading.offset))
        fields = *position.fields, *heading.fields
        step = 1 / stream.rate / math.sqrt(2)  # a change has the errors of two poses
        sensor.readings = [
            rate._replace(
                measures=state, field=field, std=rate.std * step, scale=scale, offset=offset
            )
            for rate, field, (state, scale, offset) in zip(
                sensor.readings, fields, states, strict=True
            )
        ]
