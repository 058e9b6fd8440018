"""Chooses between planar and inertial motion, and lifts a planar draft into space."""

from __future__ import annotations

import math

import numpy as np
from scipy.spatial.transform import Rotation

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.sensors import IMU as IMU_MEASURES
from permfusion_ros.core.rig.sensors import POINT
from permfusion_ros.offline.drafting.draft import Draft, DraftReading, DraftSensor
from permfusion_ros.offline.drafting.frames import Frames
from permfusion_ros.offline.drafting.motion import Motion
from permfusion_ros.offline.drafting.mounts import Placing, placing
from permfusion_ros.offline.drafting.signals import (
    CELL,
    SPAN,
    peak,
    scatter,
    size,
    slope,
    smooth,
    typical,
)
from permfusion_ros.offline.drafting.streams import FIX, IMU, Part
from permfusion_ros.offline.drafting.turns import GRAVITIES

_G = 9.80665  # m/s²
_LEAST_RATE = 20.0  # Hz, below which an IMU's samples cannot be integrated
_STEEP = 0.12  # rad of tilt, or of climb, beyond which a plane will not do
_LEAST_CLIMB = 0.3  # metres
_CLEAR_CHANGE = 0.1  # m/s² of a speed's change, which an accelerometer must show
_FELT = 0.5  # the least share of that change's variance that it explains
_MISSED_TILT, _TILT_STD = 0.03, 0.02  # rad/s and radians
_WHEELED = 0.2  # m/s across the way of travel, of tyres and springs
_WORSE_IN_HEIGHT = 3.0  # a satellite fix's error, over that on the level
# The least noise, the bias and its drift in a second: a MEMS accelerometer's, and a gyro's.
_ACCELEROMETER, _GYRO = (0.05, 0.2, 0.003), (0.002, 0.01, 0.0001)


def choose_motion(
    asked: str, motions: list[Motion], speed: Array | None, frames: Frames, draft: Draft
) -> None:
    """Lift the draft if that was asked for, or if the robot leaves the plane or has no wheels."""
    imus = [each for each in motions if _can_drive(each, draft)]
    imu = max(imus, key=lambda each: each.stream.rate, default=None)
    if imu is None:
        if asked == "inertial":
            raise PermfusionError(
                "--motion inertial needs an IMU with three rates of turn, and three accelerations "
                f"that include gravity, at {_LEAST_RATE:g} Hz or more"
            )
        return
    has_wheels = any(each.stream.filled("linear") or each.at_rest for each in motions)
    aided = bool(draft.world_frame or draft.incomplete)
    tilt = _tilt(imu, speed)
    why = "it was asked for" if asked == "inertial" else ""
    leaves = tilt > _STEEP or _climbs(motions, draft)
    if asked == "auto" and leaves and not aided:
        draft.unknown.append(
            "The robot leaves the plane, but with nothing to tell its place, planar motion drifts "
            "less. For its height and its tilt, draft again with --motion inertial."
        )
    elif asked == "auto" and leaves:
        why = "the robot leaves the plane"
    elif asked == "auto" and aided and not has_wheels and _feels_speed(imu, speed):
        why = "the robot has no wheels"
    if not why:
        _allow_for_tilt(tilt, frames, draft)
        return
    draft.inertial = True
    draft.wheeled = _WHEELED * (has_wheels and not draft.moves_sideways)
    for sensor in [*draft.sensors, *draft.incomplete]:
        if sensor is not draft.sensor(imu.stream):
            _lift(sensor, frames, draft)
    _draft_imu(imu, speed if draft.wheeled else None, frames, draft)
    draft.sensor(imu.stream).notes.append(f"It drives inertial motion, as {why}.")


def _can_drive(motion: Motion, draft: Draft) -> bool:
    stream = motion.stream
    force, rates = stream.filled("acceleration"), stream.filled("angular")
    if stream.type != IMU or force is None or rates is None or stream.rate * 1.05 < _LEAST_RATE:
        return False
    alive = np.ptp(force.values, axis=0).all() and np.ptp(rates.values, axis=0).all()
    return bool(alive and _force_unit(force)) and "vyaw" in draft.sensor(stream).measures


def _force_unit(force: Part) -> float:
    """In m/s²; 0 if the readings have no gravity in them."""
    usual = np.median(np.linalg.norm(force.values, axis=1))
    units = zip(GRAVITIES, (1.0, _G), strict=True)
    return next((unit for (low, high), unit in units if low < usual < high), 0.0)


def _up_by_orientation(imu: Motion) -> Array | None:
    """The world's z along the IMU's axes, if its orientation has a tilt."""
    orientation = imu.stream.parts.get("orientation")
    if orientation is None or not np.ptp(orientation.values, axis=0).all():
        return None
    up = Rotation.from_quat(orientation.values).apply((0, 0, 1), inverse=True)
    return imu.grid.means(Part(("",) * 3, orientation.times, up))


def _tilt(imu: Motion, speed: Array | None) -> float:
    """How far the robot leans from its usual attitude, beyond what its accelerations explain."""
    if (up := _up_by_orientation(imu)) is not None:
        up = smooth(up, 2 * SPAN)
        return peak(np.linalg.norm(up - [typical(column) for column in up.T], axis=1))
    force = smooth(imu.acceleration, 2 * SPAN) * _force_unit(imu.stream.parts["acceleration"])
    known = np.isfinite(force).all(axis=1)
    if not known.any():
        return 0.0
    usual = np.median(force[known], axis=0)
    across = np.linalg.norm(np.cross(force, usual / np.linalg.norm(usual)), axis=1)
    if speed is not None:
        turn = smooth(imu.angular @ usual / np.linalg.norm(usual), SPAN)
        across = across - np.hypot(smooth(slope(speed), 2 * SPAN), smooth(speed * turn, 2 * SPAN))
    return peak(np.maximum(across, 0)) / _G


def _climbs(motions: list[Motion], draft: Draft) -> bool:
    """By a pose's height. That of satellite fixes wanders by more than most robots climb."""
    for motion in motions:
        height, fused = motion.stream.parts.get("height"), draft.sensor(motion.stream).measures
        if height and "x" in fused and motion.stream.type != FIX:
            z = smooth(motion.grid.means(height)[:, 0], motion.path_span)
            rises = 2 * peak(z - np.median(height.values)) > _LEAST_CLIMB + 6 * height.stated(0)
            if rises and size(slope(z)) > _STEEP * size(np.abs(motion.velocity(motion.path_span))):
                return True
    return False


def _speed_changes(imu: Motion, speed: Array) -> tuple[Array, Array]:
    """The quick changes of the speed and of the force. Slow ones are mixed up with tilt."""
    force = imu.acceleration * _force_unit(imu.stream.parts["acceleration"])
    both = smooth(np.column_stack((slope(speed), force)), SPAN / 2)
    both = both - smooth(both, 2 * SPAN)
    both = both[np.isfinite(both).all(axis=1)]
    return both[:, 0], both[:, 1:]


def _feels_speed(imu: Motion, speed: Array | None) -> bool:
    """False if the speed clearly changes, and no axis of the accelerometer does so by as much."""
    if speed is None:
        return True
    change, force = _speed_changes(imu, speed)
    if len(change) < SPAN / CELL or math.sqrt(np.mean(change**2)) < _CLEAR_CHANGE / 2:
        return True
    return bool(np.linalg.norm(change @ force) > _FELT * (change @ change))


def _allow_for_tilt(tilt: float, frames: Frames, draft: Draft) -> None:
    """On a slope, an antenna on a mast is not above the robot."""
    for sensor in draft.sensors:
        sway = abs(placing(sensor.stream, frames, draft.base_frame).place[2]) * tilt
        sensor.readings = [
            each._replace(correlated=math.hypot(each.correlated, sway))
            if each.measures in "xy" and each.correlated
            else each
            for each in sensor.readings
        ]


def _draft_imu(imu: Motion, speed: Array | None, frames: Frames, draft: Draft) -> None:
    stream, sensor = imu.stream, draft.sensor(imu.stream)
    force, rates = stream.parts["acceleration"], stream.parts["angular"]
    (turn,) = sensor.readings
    rate_unit = 1.0 if abs(turn.scale) > 0.1 else math.pi / 180
    where = placing(stream, frames, draft.base_frame)
    up = where.rotation @ np.median(force.values, axis=0)
    if (not where.known and np.abs(up).argmax() != 2) or up[2] < 0:
        nearest = np.sign(up) * (np.abs(up) == np.abs(up).max())
        axis = np.cross(nearest, (0, 0, 1)) * math.pi / 2 if nearest[2] == 0 else (math.pi, 0, 0)
        where = where._replace(rotation=Rotation.from_rotvec(axis).as_matrix() @ where.rotation)
        draft.unknown.append(
            f"Gravity shows which axis of {stream.topic} is up, but nothing which is ahead. Check "
            "its `mount`."
        )
    missed = 0.0
    if speed is not None:  # what it fails to feel of the wheels' changes is noise, too
        change, felt = _speed_changes(imu, speed)
        error = change - felt @ where.rotation[0]
        missed = math.sqrt(np.mean(error**2) * stream.rate * SPAN) if len(error) else 0.0
    sensor.readings = []
    for names, part, unit, (least, bias, drift) in (
        (IMU_MEASURES[:3], force, _force_unit(force), _ACCELEROMETER),
        (IMU_MEASURES[3:], rates, rate_unit, _GYRO),
    ):
        std = max(least, *(unit * scatter(part, column) for column in range(3)))
        std, bias = (max(std, missed), bias) if part is force else (std, max(bias, turn.bias))
        sensor.readings += [
            DraftReading(name, field, std, unit, bias=bias, drift=drift)
            for name, field in zip(names, part.fields, strict=True)
        ]
    sensor.mount = where.mount_in_space()
    sensor.notes[:] = [note for note in sensor.notes if not note.startswith("It turns about")]
    _draft_tilt(imu, rate_unit, where, draft)


def _draft_tilt(imu: Motion, rate_unit: float, where: Placing, draft: Draft) -> None:
    """An orientation's roll and pitch add nothing, unless the gyro fails to show their changes."""
    up, stream = _up_by_orientation(imu), imu.stream
    if up is None or where.up.column == 0 or np.nanmean(up @ where.rotation[2]) < 0:
        return
    missed = size(np.linalg.norm(smooth(slope(up) + np.cross(rate_unit * imu.angular, up)), axis=1))
    driver = draft.sensor(stream)
    if missed < max(_MISSED_TILT, 2 * driver.readings[-1].bias):
        return
    for axis in {0, 1, 2} - {where.up.column}:
        reading = driver.readings[3 + axis]
        driver.readings[3 + axis] = reading._replace(std=missed * math.sqrt(stream.rate * SPAN))
    sensor, part = draft.sensor(stream, "tilt"), stream.parts["orientation"]
    sensor.notes.append(f"Its gyro misses {missed:.2g} rad/s of its tilt, so that is fused too.")
    sensor.mount, std = driver.mount, max(part.stated(0), _TILT_STD)
    path = part.fields[0].removesuffix("x")
    sensor.readings += [DraftReading(name, path + name, std) for name in ("roll", "pitch")]


def _lift(sensor: DraftSensor, frames: Frames, draft: Draft) -> None:
    """Give a sensor its mount in space, and the readings that it has beyond the plane."""
    stream, where = sensor.stream, placing(sensor.stream, frames, draft.base_frame)
    x, y, yaw = sensor.mount
    sensor.mount = x, y, round(float(where.place[2]), 3), 0.0, 0.0, yaw
    if "vyaw" in sensor.measures:
        sensor.readings = [each for each in sensor.readings if each.measures != "vyaw"]
        sensor.notes.append("Its turn rate is not fused: in inertial motion, one IMU gives that.")
    height = stream.parts.get("height")
    if "x" in sensor.measures and height and np.ptp(height.values):
        level = sensor.readings[0]
        worse = _WORSE_IN_HEIGHT if stream.type == FIX else 1.0
        std = max(scatter(height, 0), level.std)
        lasting = max(worse * level.correlated, height.stated(0) * (stream.type == FIX))
        z = DraftReading("z", height.fields[0], std, height.scales[0], correlated=lasting)
        sensor.readings.insert(2, z)
    if "forward" in sensor.measures and stream.parts["point"].values[:, where.up.column].any():
        point = stream.parts["point"]
        sensor.mount = where.mount_in_space()
        sensor.readings = [
            DraftReading(name, field, sensor.readings[0].std)
            for name, field in zip(POINT, point.fields, strict=True)
        ]
    twist = stream.filled("linear")
    if "vx" in sensor.measures and twist and twist.values[:, where.up.column].any():
        column, scale = where.up
        std = max(scatter(twist, column), sensor.readings[0].std)
        sensor.readings.append(DraftReading("vz", twist.fields[column], std, scale))
