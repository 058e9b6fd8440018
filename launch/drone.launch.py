"""A simulated quadrotor among anchors that do not say who they are. --show-args lists the rest."""

from launch import LaunchDescription

from permfusion_ros.nodes.launching.description import SimulatedDrone
from permfusion_ros.nodes.launching.ros_launch import launch_description


def generate_launch_description() -> LaunchDescription:
    return launch_description(SimulatedDrone)
