"""The simulated aircraft, or any other model, with a monitor. --show-args lists the arguments."""

from launch import LaunchDescription

from permfusion_ros.nodes.launching.description import Simulation
from permfusion_ros.nodes.launching.ros_launch import launch_description


def generate_launch_description() -> LaunchDescription:
    return launch_description(Simulation)
