"""A PoseWithCovarianceStamped on `set_pose`, as states of the model."""

from __future__ import annotations

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.fuser import LARGEST_VALUE
from permfusion_ros.core.linalg import Array, symmetric
from permfusion_ros.core.readings.models.rotations import euler_axes
from permfusion_ros.core.rig.model import AXES, Model

POSE = "geometry_msgs/msg/PoseWithCovarianceStamped"
# A variance of 0 is one that was not filled in. These are what RViz's pose tool states.
_USUAL_VARIANCES = np.repeat([0.5**2, math.radians(15) ** 2], 3)
_ROUNDING = 1e-6  # of a correlation that was written with few digits


class Move(NamedTuple):
    """The arguments of a centre's `move`."""

    states: list[int]
    values: Array
    covariance: Array


def requested_move(model: Model, message: Any) -> Move:
    """A message that cannot be followed is a `PermfusionError`. Unmapped axes are not looked at."""
    mapped = _pose_states(model)
    frame = model.odometry.frame_id if model.odometry else model.frame_id
    if (given := message.header.frame_id.removeprefix("/")) not in ("", frame):
        raise PermfusionError(
            f"the pose is in the frame {given}, and the rig in {frame}; in RViz, make that the "
            "fixed frame"
        )
    axes, place = list(mapped), message.pose.pose.position
    angles = _angles(message.pose.pose.orientation) if max(axes) >= 3 else []
    values = np.array([place.x, place.y, place.z, *angles])[axes]
    covariance = np.reshape(message.pose.covariance, (6, 6))[np.ix_(axes, axes)]
    if not (np.abs([*values, *covariance.ravel()]) < LARGEST_VALUE).all():
        raise PermfusionError("a value of the pose or its covariance is NaN, infinite or too large")
    covariance = symmetric(covariance)
    covariance += np.diag(_USUAL_VARIANCES[axes] * (covariance.diagonal() == 0))
    if np.linalg.eigvalsh(covariance + _ROUNDING * np.diag(covariance.diagonal()))[0] <= 0:
        raise PermfusionError("the pose's covariance is not positive definite")
    if model.odometry and model.odometry.about_fixed_axes:
        to_angles = np.eye(len(axes))
        to_angles[-3:, -3:] = np.linalg.inv(euler_axes(*angles[1:]))
        covariance = symmetric(to_angles @ covariance @ to_angles.T)
    return Move(list(mapped.values()), values, covariance)


def _pose_states(model: Model) -> dict[int, int]:
    """By axis. Without an `odometry` section, the states' names say which they are."""
    named = [model.states.index(axis) if axis in model.states else None for axis in AXES]
    states = model.odometry.pose if model.odometry else named
    if mapped := {axis: state for axis, state in enumerate(states) if state is not None}:
        return mapped
    raise PermfusionError("the model has no pose; map one in its `odometry` section")


def _angles(turn: Any) -> list[float]:
    parts = [turn.x, turn.y, turn.z, turn.w]
    if not 1e-6 < math.hypot(*parts) < LARGEST_VALUE:
        raise PermfusionError("the pose's orientation is no rotation; for none, set w to 1")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # at a pitch of 90°, any split of roll and yaw will do
        return list(Rotation.from_quat(parts).as_euler("xyz"))
