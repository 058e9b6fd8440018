"""Records a rig's packets, its results and the simulation's truth in a bag."""

from __future__ import annotations

from contextlib import ExitStack
from functools import partial

from rclpy.node import Node

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.formats.bags.writer import BagWriter
from permfusion_ros.formats.messages import ARRANGEMENT_POSTERIOR, FUSED_ESTIMATE, LOCAL_ESTIMATE
from permfusion_ros.nodes.parameters import Parameters
from permfusion_ros.nodes.simulation.wiring import DEPTH, TRUTH
from permfusion_ros.nodes.topics import message_type, subscribe

_TOPICS = {
    "estimates": LOCAL_ESTIMATE,
    "reference": LOCAL_ESTIMATE,
    TRUTH: LOCAL_ESTIMATE,
    "fused": FUSED_ESTIMATE,
    "arrangements": ARRANGEMENT_POSTERIOR,
}


class RecorderNode(Node):
    """The bag appears under its name when the node ends."""

    def __init__(self) -> None:
        super().__init__("recorder_node")
        settings = Parameters(self)
        path = settings.declare("bag", "", "The bag to write: a folder, or a .mcap or .db3 file.")
        force = settings.declare("force", False, "Overwrite it if it exists.")
        if not path:
            raise PermfusionError("the parameter bag is not set; add --ros-args -p bag:=PATH")
        settings.log()

        self._time = 0
        with ExitStack() as cleanup:
            self._bag = cleanup.enter_context(BagWriter(path, force=force))
            for topic, kind in _TOPICS.items():
                name = self.resolve_topic_name(topic)
                self._bag.add_topic(name, kind)
                write = partial(self._write, name)
                subscribe(self, message_type(kind), topic, write, DEPTH, reliable=True, raw=True)
            self._cleanup = cleanup.pop_all()

    def close(self) -> None:
        """Finishes the bag."""
        self._cleanup.close()
        self.get_logger().info(f"wrote {self._bag.path}")

    def _write(self, name: str, data: bytes) -> None:
        # Players sort by this time, so it must rise to keep the order of arrival.
        self._time = max(self._time + 1, self.get_clock().now().nanoseconds)
        self._bag.write_raw(name, self._time, data)
