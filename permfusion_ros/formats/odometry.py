"""A fused estimate as nav_msgs/Odometry, for rclpy's messages and a bag writer's alike."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.linalg import Array, symmetric
from permfusion_ros.core.readings.models.rotations import euler_axes
from permfusion_ros.core.rig.model import Model, OdometryMapping

_UNKNOWN_VARIANCE = 1e9  # what was never measured has more, and no estimate that is of use


def require_pose(model: Model) -> OdometryMapping:
    """The mapping of a model whose pose is to be broadcast."""
    if model.odometry is None:
        raise PermfusionError("publish_tf needs an `odometry` section in the model file")
    if all(state is None for state in model.odometry.pose):
        raise PermfusionError(
            "publish_tf needs a pose, and the model's `odometry` maps only a twist; add `pose` to "
            "it, or unset publish_tf"
        )
    return model.odometry


def is_unknown(variance: float) -> bool:
    """Whether nothing has told of a state yet."""
    return bool(variance > _UNKNOWN_VARIANCE)


class OdometryFiller:
    """Fills all of a message but its stamp."""

    def __init__(self, mapping: OdometryMapping, state_count: int) -> None:
        self._mapping = mapping
        axes = mapping.pose + mapping.twist
        # Rows: the pose's six axes, then the twist's. An unused axis has a row of zeros.
        self._select = np.array([[float(i == j) for j in range(state_count)] for i in axes])
        self._turns = mapping.twist_in_parent and bool(self._select[3:6].any())
        self._unused = np.diag([mapping.unused_variance * (i is None) for i in axes])

    def numbers(self, state: Array, covariance: Array) -> Array:
        """All that follows the frames' names in a message, in its order.

        Unused axes are 0, with the mapping's variance.
        """
        values = self._select.dot(state).tolist()
        pose, twist, jacobian = values[:6], values[6:], self._select
        if self._turns:
            twist, derivatives = _in_child_frame(pose[3:], twist)
            jacobian = np.vstack([jacobian[:6], derivatives @ jacobian[3:]])
        if self._mapping.about_fixed_axes:
            jacobian = jacobian.copy()
            jacobian[3:6] = euler_axes(*pose[4:]).dot(jacobian[3:6])
        spread = symmetric(jacobian.dot(covariance).dot(jacobian.T)) + self._unused
        place = [*pose[:3], *quaternion(*pose[3:])]
        return np.concatenate([place, spread[:6, :6], twist, spread[6:, 6:]], axis=None)

    def fill(self, message: Any, state: Array, covariance: Array) -> None:
        """Sets the frames and the `numbers`."""
        pose, pose_spread, twist, twist_spread = np.split(
            self.numbers(state, covariance), (7, 43, 49)
        )
        message.header.frame_id = self._mapping.frame_id
        message.child_frame_id = self._mapping.child_frame_id
        place, turn = message.pose.pose.position, message.pose.pose.orientation
        place.x, place.y, place.z, turn.x, turn.y, turn.z, turn.w = pose.tolist()
        linear, angular = message.twist.twist.linear, message.twist.twist.angular
        linear.x, linear.y, linear.z, angular.x, angular.y, angular.z = twist.tolist()
        message.pose.covariance = pose_spread
        message.twist.covariance = twist_spread


def quaternion(roll: float, pitch: float, yaw: float) -> tuple[float, float, float, float]:
    """x, y, z and w, from angles about the fixed axes."""
    sr, sp, sy = math.sin(roll / 2), math.sin(pitch / 2), math.sin(yaw / 2)
    cr, cp, cy = math.cos(roll / 2), math.cos(pitch / 2), math.cos(yaw / 2)
    return (
        sr * cp * cy - cr * sp * sy,
        cr * sp * cy + sr * cp * sy,
        cr * cp * sy - sr * sp * cy,
        cr * cp * cy + sr * sp * sy,
    )


def _in_child_frame(angles: list[float], rates: list[float]) -> tuple[list[float], Array]:
    """The body's twist from the pose's derivatives, and its Jacobian in (angles, rates).

    Odometry gives its twist in the child frame: v = R' dp/dt, with R = Rz(yaw) Ry(pitch) Rx(roll).
    """
    sr, sp, sy = map(math.sin, angles)
    cr, cp, cy = map(math.cos, angles)
    vx, vy, vz, roll_rate, pitch_rate, yaw_rate = rates
    # Undo the yaw, then the pitch, then the roll.
    ahead, left = cy * vx + sy * vy, cy * vy - sy * vx
    u, up = cp * ahead - sp * vz, sp * ahead + cp * vz
    v, w = cr * left + sr * up, cr * up - sr * left
    p = roll_rate - sp * yaw_rate
    q = cr * pitch_rate + sr * cp * yaw_rate
    r = cr * cp * yaw_rate - sr * pitch_rate
    by_angles = [
        [0, -up, cp * left],
        [w, sr * u, sr * sp * left - cr * ahead],
        [-v, cr * u, cr * sp * left + sr * ahead],
        [0, -cp * yaw_rate, 0],
        [r, -sr * sp * yaw_rate, 0],
        [-q, -cr * sp * yaw_rate, 0],
    ]
    by_rates = [
        [cp * cy, cp * sy, -sp, 0, 0, 0],
        [sr * sp * cy - cr * sy, sr * sp * sy + cr * cy, sr * cp, 0, 0, 0],
        [cr * sp * cy + sr * sy, cr * sp * sy - sr * cy, cr * cp, 0, 0, 0],
        [0, 0, 0, 1, 0, -sp],
        [0, 0, 0, 0, cr, sr * cp],
        [0, 0, 0, 0, -sr, cr * cp],
    ]
    return [u, v, w, p, q, r], np.hstack([by_angles, by_rates])
