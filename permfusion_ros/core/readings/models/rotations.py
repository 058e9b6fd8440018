"""Rotations in space, stacked along leading axes. A quaternion is (w, x, y, z).

SciPy's `Rotation` does the same, but one call of it costs more than a whole Kalman update.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from permfusion_ros.core.linalg import Array

Rows = Sequence[Sequence[Any]]  # of a matrix, whose entries are floats or arrays

LEAST_COSINE = 1e-4  # of the pitch; keeps the derivatives of roll and yaw finite at 90°
_TINY = 1e-30

_CROSS = np.cross(np.eye(3)[:, None], np.eye(3))  # entry (i, j) is axis i × axis j
_SKEW = _CROSS.swapaxes(1, 2).reshape(3, 9)


def _tables() -> tuple[Array, Array]:
    """A product of quaternions, and a quaternion's matrix, are linear in the entries' products."""
    product = np.zeros((4, 4, 4))
    product[0], product[:, 0] = np.eye(4), np.eye(4)
    product[1:, 1:, 0], product[1:, 1:, 1:] = -np.eye(3), _CROSS
    turned = np.einsum("ajm,mbi,b->abij", product[:, 1:], product[:, :, 1:], [1, -1, -1, -1])
    return product.reshape(16, 4), turned.reshape(16, 9)


_PRODUCT, _MATRIX = _tables()


def exp(vectors: Array) -> Array:
    """The quaternions of rotation vectors."""
    angles = np.sqrt((vectors * vectors).sum(axis=-1, keepdims=True) + _TINY)
    half = angles * 0.5
    return np.concatenate((np.cos(half), vectors * (np.sin(half) / angles)), axis=-1)


def log(quaternions: Array) -> Array:
    """The rotation vectors, of at most half a turn."""
    w, axes = quaternions[..., :1], quaternions[..., 1:]
    sines = np.sqrt((axes * axes).sum(axis=-1, keepdims=True) + _TINY)
    return np.asarray(axes * np.copysign(2 * np.arctan2(sines, np.abs(w)) / sines, w))


def product(first: Array, second: Array) -> Array:
    """The quaternions of `second`, followed by `first`."""
    pairs = first[..., :, None] * second[..., None, :]
    return np.asarray(pairs.reshape(-1, 16).dot(_PRODUCT).reshape(*pairs.shape[:-2], 4))


def matrices(quaternions: Array) -> Array:
    """The rotation matrices."""
    pairs = quaternions[..., :, None] * quaternions[..., None, :]
    return np.asarray(pairs.reshape(-1, 16).dot(_MATRIX).reshape(*pairs.shape[:-2], 3, 3))


def skew(vectors: Array) -> Array:
    """The matrices [a]× for which [a]× b = a × b."""
    return np.asarray(vectors.dot(_SKEW).reshape(*vectors.shape, 3))


def from_euler(roll: float, pitch: float, yaw: float) -> Array:
    """The quaternion of Rz(yaw) Ry(pitch) Rx(roll), as in ROS."""
    about_x, about_y, about_z = exp(np.diag([roll, pitch, yaw]))
    return product(about_z, product(about_y, about_x))


def to_euler(R: Rows) -> tuple[float, float, float]:
    """Roll, pitch and yaw. At a pitch of 90° the roll is whatever goes with the yaw."""
    yaw = math.atan2(R[1][0], R[0][0])
    c, s = math.cos(yaw), math.sin(yaw)
    roll = math.atan2(s * R[0][2] - c * R[1][2], c * R[1][1] - s * R[0][1])
    return roll, math.atan2(-R[2][0], math.hypot(R[0][0], R[1][0])), yaw


def euler_axes(pitch: float, yaw: float) -> Array:
    """E, whose columns are the world's axes of roll, pitch and yaw: δθ = E δ(roll, pitch, yaw)."""
    c, s, level = math.cos(yaw), math.sin(yaw), math.cos(pitch)
    level = math.copysign(max(abs(level), LEAST_COSINE), level)
    return np.array([[c * level, -s, 0.0], [s * level, c, 0.0], [-math.sin(pitch), 0.0, 1.0]])


def rows_of(xp: Any, x: Any, y: Any, z: Any) -> Rows:
    """The matrix of one rotation vector of floats (`xp` is math), or of arrays (NumPy)."""
    xx, yy, zz = x * x, y * y, z * z
    angle = xp.sqrt(xx + yy + zz + _TINY)
    a, b = xp.sin(angle) / angle, 2 * (xp.sin(angle / 2) / angle) ** 2
    xy, xz, yz, ax, ay, az = b * x * y, b * x * z, b * y * z, a * x, a * y, a * z
    return (
        (1 - b * (yy + zz), xy - az, xz + ay),
        (xy + az, 1 - b * (xx + zz), yz - ax),
        (xz - ay, yz + ax, 1 - b * (xx + yy)),
    )


def vector_of(xp: Any, R: Rows) -> Sequence[Any]:
    """The reverse of `rows_of`."""
    x, y, z = R[2][1] - R[1][2], R[0][2] - R[2][0], R[1][0] - R[0][1]
    sine = xp.sqrt(x * x + y * y + z * z + _TINY)
    angle = (math.atan2 if xp is math else np.arctan2)(sine, R[0][0] + R[1][1] + R[2][2] - 1)
    return x * angle / sine, y * angle / sine, z * angle / sine


def dot(a: Sequence[Any], b: Sequence[Any]) -> Any:
    """Of triples."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def cross(a: Sequence[Any], b: Sequence[Any]) -> tuple[Any, Any, Any]:
    """Of triples."""
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]
