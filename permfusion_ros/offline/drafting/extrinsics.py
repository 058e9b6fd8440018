"""Finds how a pose sits on the robot from the way that it moves, where no transform says."""

from __future__ import annotations

import cmath
import math

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.offline.drafting.draft import CENTRE, Mount
from permfusion_ros.offline.drafting.motion import FAINT_TURN, Motion
from permfusion_ros.offline.drafting.signals import CELL, size, smooth, typical

_SLIDING = 0.3  # of the whole speed, sideways
_BETTER = 0.7  # of the misfit without an arm: no arm leaves as little by chance
_EXACT = 0.01  # of the speed: the misfit that smoothing and a driver's delay leave
_LEAST_ARM, _LEAST_SKEW = 0.01, 0.02  # metres and radians; less is within the estimate's error
_PASSES = 3  # each of which corrects the skew by a linear fit


def mount_by_motion(pose: Motion, wheels: Motion | None) -> tuple[Mount, bool]:
    """The mount, and whether the robot slides. `wheels` must be at the robot's centre.

    A pose at `arm` and turned by `skew` sees the velocity (v + i ω arm) exp(-i skew), where v is
    the centre's. Wheels give v. Else it is taken to point ahead, and the arm's y is unknown.
    """
    span = pose.path_span
    seen, turn = pose.velocity(span) * np.exp(-1j * smooth(pose.heading, span)), pose.turn(span)
    centre = smooth(wheels.linear[:, :2], span) @ np.array([1, 1j]) if wheels else seen
    moving = np.isfinite(centre + turn) & (np.abs(seen) > 2 * pose.faint_speed(span))
    if moving.sum() < span / CELL:
        return CENTRE, False
    seen, turn, centre = seen[moving], turn[moving], centre[moving]
    if wheels and centre.any():
        gain, swing = _fit(centre, 1j * turn, seen)
        skew = -cmath.phase(gain)
        return _mount(swing * cmath.exp(1j * skew), skew), False
    skew, arm = -cmath.phase(np.sum(seen**2)) / 2, 0j
    for _ in range(_PASSES):
        aboard = seen * cmath.exp(1j * skew)
        slip, arm = _fit(aboard.real, turn, aboard.imag)
        skew -= math.atan(slip.real)
    aboard = seen * cmath.exp(1j * skew) - 1j * turn * arm
    if size(aboard.imag) > _SLIDING * size(np.abs(seen)):
        return CENTRE, True
    backwards = aboard.real.sum() < 0  # most of a drive is forwards
    return _mount(-arm if backwards else arm, skew + math.pi * backwards), False


def mount_beside(pose: Motion, first: Motion, mount: Mount, arm: complex) -> Mount:
    """The mount of a pose that is at `arm` along the axes of `first`, which has `mount`."""
    x, y, yaw = mount
    turned = np.exp(1j * (pose.heading - first.heading))
    skew = yaw + math.atan2(typical(turned.imag), typical(turned.real))
    return _mount(complex(x, y) + arm * cmath.exp(1j * yaw), np.nan_to_num(skew))


def _fit(speed: Array, turn: Array, seen: Array) -> tuple[complex, complex]:
    """The factors of `speed` and `turn` that give `seen`. The second is 0 unless it clearly shows.

    It cannot on a circle, where the two keep one ratio and only their noise would decide.
    """

    def solve(inputs: Array, target: Array) -> tuple[Array, float]:
        factors = np.linalg.lstsq(inputs, target, rcond=None)[0]
        return factors, size(np.abs(target - inputs @ factors))

    (alone,), without = solve(speed[:, None], seen)
    (first, second), left = solve(np.column_stack((speed, turn)), seen)
    varied = solve(speed[:, None], turn)[1] > FAINT_TURN
    left = max(left, _EXACT * size(np.abs(speed)))
    return (first, second) if varied and left < _BETTER * without else (alone, 0j)


def _mount(arm: complex, skew: float) -> Mount:
    arm, skew = arm * (abs(arm) > _LEAST_ARM), math.remainder(skew, math.tau)
    x, y, yaw = np.round([arm.real, arm.imag, skew * (abs(skew) > _LEAST_SKEW)], 3) + 0.0
    return float(x), float(y), float(yaw)
