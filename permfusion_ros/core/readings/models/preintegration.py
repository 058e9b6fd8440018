"""The sum of an IMU's samples since the last prediction, in plain floats.

It is the same for every hypothesis: each corrects it for its own biases, to first order. This is
preintegration, after Lupton and Sukkarieh, "Visual-Inertial-Aided Navigation for High-Dynamic
Motion in Built Environments Without Initial Conditions".
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from permfusion_ros.core.readings.models.imu_samples import Sample
from permfusion_ros.core.readings.reading import SECOND, record

_CHANGE_TIME = 0.5  # seconds in which the true force and rates become other ones


class Sum(NamedTuple):
    """In the IMU's frame at its beginning, with gravity and the biases still in it."""

    stamp: int  # of its end
    seconds: float = 0.0
    turn: Sequence[float] = (1.0, 0.0, 0.0, 0.0)  # a quaternion
    velocity: Sequence[float] = (0.0, 0.0, 0.0)
    way: Sequence[float] = (0.0, 0.0, 0.0)
    noise: Sequence[float] = (0.0,) * 6  # the variances of the six values' integrals


def extended(old: Sum, last: Sample, stamp: int, new: Sample | None = None) -> Sum:
    """Up to a stamp. The last sample is held, and a `new` one makes that a trapezium after all."""
    dt, age = (stamp - old.stamp) / SECOND, (stamp - last.stamp) / SECOND
    half = 0.0 if new is None else age / 2
    held, a, b = dt - half, last.values, (new or last).values
    fx, fy, fz = a[0] * held + b[0] * half, a[1] * held + b[1] * half, a[2] * held + b[2] * half
    rx, ry, rz = a[3] * held + b[3] * half, a[4] * held + b[4] * half, a[5] * held + b[5] * half

    # The step's velocity, first in the frame at its own beginning and then in the sum's.
    ux, uy, uz = (
        fx + (ry * fz - rz * fy) / 2,
        fy + (rz * fx - rx * fz) / 2,
        fz + (rx * fy - ry * fx) / 2,
    )
    w, x, y, z = old.turn
    tx, ty, tz = 2 * (y * uz - z * uy), 2 * (z * ux - x * uz), 2 * (x * uy - y * ux)
    ux, uy, uz = (
        ux + w * tx + y * tz - z * ty,
        uy + w * ty + z * tx - x * tz,
        uz + w * tz + x * ty - y * tx,
    )
    (vx, vy, vz), (px, py, pz) = old.velocity, old.way
    way = px + (vx + ux / 2) * dt, py + (vy + uy / 2) * dt, pz + (vz + uz / 2) * dt

    angle = math.hypot(rx, ry, rz) or 1e-30
    c, s = math.cos(angle / 2), math.sin(angle / 2) / angle
    rx, ry, rz = rx * s, ry * s, rz * s
    turn = (
        w * c - x * rx - y * ry - z * rz,
        w * rx + x * c + y * rz - z * ry,
        w * ry + y * c + z * rx - x * rz,
        w * rz + z * c + x * ry - y * rx,
    )

    square = dt * (2 * age - dt)  # a sample's error counts for as long as it is held
    noise = [own + each * square for own, each in zip(old.noise, last.variances, strict=True)]
    if age > last.patience:
        stale = unmeasured(age - dt - last.patience, age - last.patience)
        noise = [own + each * stale for own, each in zip(noise, last.spread, strict=True)]
    return record(Sum, (stamp, old.seconds + dt, turn, (vx + ux, vy + uy, vz + uz), way, noise))


def across_gap(old: Sum, last: Sample, new: Sample, seconds: float) -> Sum:
    """With the doubt that samples on both sides of a gap give, as nobody knows when they parted."""
    seconds = min(seconds, 2 * _CHANGE_TIME)
    force, rate = (math.dist(last.values[i : i + 3], new.values[i : i + 3]) for i in (0, 3))
    added = [(force * seconds) ** 2 / 4] * 3 + [(rate * seconds) ** 2 / 4] * 3
    return old._replace(noise=[own + each for own, each in zip(old.noise, added, strict=True)])


def unmeasured(since: float, until: float) -> float:
    """By how much the variance of a signal's integral grows between two ages of its last sample.

    The signal has unit variance. This is near to what a Gauss-Markov process gives: the cube of
    the age at first, and a random walk later.
    """
    late, early = (max(age, 0.0) for age in (until, since))
    square = 3 * _CHANGE_TIME**2
    return 2 * _CHANGE_TIME * (late**3 / (square + late**2) - early**3 / (square + early**2))
