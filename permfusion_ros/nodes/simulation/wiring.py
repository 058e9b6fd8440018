"""The topics that only the simulation has. Most carry LocalEstimate, as a stamped array."""

from __future__ import annotations

from permfusion_ros.core.rig.model import Model

TRUTH = "truth"
# What the anonymous sensors' filters should send, one after another: it tells the true senders.
TRUE_ESTIMATES = "sim/true_estimates"
# For each of a period's readings: its true sender's number, the count of its values, and these.
TRUE_READINGS = "sim/true_readings"
END = (-1.0,)  # there, after the last truth
TRUE_POSE = "sim/true_pose"  # a PoseStamped, for RViz
DEPTH = 1000
MAX_SEED = 2**63 - 1


def sensor_nodes(model: Model) -> list[str]:
    """A node name for each of `model.all_sensors`."""
    names = [f"sensor_{name}" for name in model.topic_names]
    return [*names, "reference_sensor"] if model.reference else names


def reading_topics(model: Model) -> list[str]:
    """From the plant to each of `model.all_sensors`."""
    return [f"sim/{name}/reading" for name in sensor_nodes(model)]


def link_topics(model: Model) -> list[str]:
    """From each of `model.all_sensors` to the channel."""
    return [f"sim/{name}/estimate" for name in sensor_nodes(model)]
