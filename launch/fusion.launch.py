"""The fusion node and the sensor nodes of a user's rig. --show-args lists the arguments."""

from launch import LaunchDescription

from permfusion_ros.nodes.launching.description import Robot
from permfusion_ros.nodes.launching.ros_launch import launch_description


def generate_launch_description() -> LaunchDescription:
    return launch_description(Robot)
