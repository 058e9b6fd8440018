"""Which of a model's states are its pose."""

from __future__ import annotations

from permfusion_ros.core.rig.model import AXES, Model

UNKNOWN_VARIANCE = 1e11  # a state with more than this is one that the fusion has not found yet


def pose_states(model: Model) -> dict[str, int]:
    """By axis, the state that `odometry` maps to it, or else the state of that name."""
    mapped = zip(AXES, model.odometry.pose if model.odometry else (), strict=False)
    named = {axis: model.states.index(axis) for axis in AXES if axis in model.states}
    return {axis: state for axis, state in mapped if state is not None} or named


def plane_states(model: Model) -> list[int]:
    """The states of x and y, or none if the model lacks either."""
    pose = pose_states(model)
    return [pose["x"], pose["y"]] if {"x", "y"} <= pose.keys() else []
