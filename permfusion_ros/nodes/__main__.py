"""`python -m permfusion_ros.nodes NAME --ros-args ...`: what each node's executable runs."""

from __future__ import annotations

import signal
import sys
from collections.abc import Sequence

# cmake/install_package.cmake makes an executable of each name that it finds here.
NODES = {
    "fusion_node": "fusion_node:FusionNode",
    "sensor_node": "sensor_node:SensorNode",
    "plant_node": "simulation.plant_node:PlantNode",
    "robot_node": "simulation.robot_node:RobotNode",
    "channel_node": "simulation.channel_node:ChannelNode",
    "monitor_node": "simulation.monitor_node:MonitorNode",
    "player_node": "player_node:PlayerNode",
    "recorder_node": "recorder_node:RecorderNode",
}


def command(node: str) -> list[str]:
    """The command that runs a node in a new process, from the same modules as this one.

    `python -m` would look in the working folder first, where a clone may pass for the package.
    """
    start = "from permfusion_ros.nodes.__main__ import main; sys.exit(main(sys.argv[1:]))"
    return [sys.executable, "-c", f"import sys; sys.path[0] = {sys.path[0]!a}; {start}", node]


def main(arguments: Sequence[str]) -> int:
    """Runs the node that the first argument names, and returns the exit status."""
    signal.pthread_sigmask(signal.SIG_BLOCK, (signal.SIGINT, signal.SIGTERM))  # until `run_node`
    from permfusion_ros.nodes.running import run_node

    if not arguments or arguments[0] not in NODES:
        print(f"error: name one of {', '.join(NODES)}", file=sys.stderr)
        return 2
    return run_node(f"permfusion_ros.nodes.{NODES[arguments[0]]}", arguments[1:])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
