"""A bag played into the live nodes, on simulated time. --show-args lists the arguments."""

from launch import LaunchDescription

from permfusion_ros.nodes.launching.replay import Replay
from permfusion_ros.nodes.launching.ros_launch import launch_description


def generate_launch_description() -> LaunchDescription:
    return launch_description(Replay)
