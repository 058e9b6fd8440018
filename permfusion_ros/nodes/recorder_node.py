"""Records a rig's packets or readings, its results and the simulation's truth in a bag."""

from __future__ import annotations

from contextlib import ExitStack
from functools import partial

from rclpy.node import Node
from rclpy.subscription import Subscription

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.rig.model import Model
from permfusion_ros.formats.bags.writer import BagWriter
from permfusion_ros.formats.messages import ARRANGEMENT_POSTERIOR, FUSED_ESTIMATE, LOCAL_ESTIMATE
from permfusion_ros.nodes.ending import declare_linger, drain, outlast_publishers
from permfusion_ros.nodes.parameters import Parameters, declare_model, model_of
from permfusion_ros.nodes.simulation.wiring import DEPTH, TRUTH
from permfusion_ros.nodes.topics import message_type, subscribe

_PACKETS = {"estimates": LOCAL_ESTIMATE, "reference": LOCAL_ESTIMATE}
_RESULTS = {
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
        declare_model(settings)
        declare_linger(settings)
        if not path:
            raise PermfusionError("the parameter bag is not set; add --ros-args -p bag:=PATH")
        model = model_of(settings) if settings["model"] else None
        settings.log()

        self._time = 0
        self._linger = settings["linger"]
        self._topics: list[Subscription] = []
        with ExitStack() as cleanup:
            self._bag = cleanup.enter_context(BagWriter(path, force=force))
            inputs = _inputs(model) if model and model.of_readings else {}
            for topic, kind in {**(inputs or _PACKETS), **_RESULTS}.items():
                name = self.resolve_topic_name(topic)
                self._bag.add_topic(name, kind, as_installed=True)
                write = partial(self._write, name)
                ours = topic not in inputs  # a driver's publisher may be best effort
                typed = message_type(kind)
                self._topics += [
                    subscribe(self, typed, topic, write, DEPTH, reliable=ours, raw=True)
                ]
            self._cleanup = cleanup.pop_all()

    def close(self) -> None:
        """Finishes the bag, with what the other nodes publish as they end."""
        with self._cleanup:
            outlast_publishers(self, self._topics, self._linger, partial(drain, self._topics))
        self.get_logger().info(f"wrote {self._bag.path}")

    def _write(self, name: str, data: bytes) -> None:
        # Players sort by this time, so it must rise to keep the order of arrival.
        self._time = max(self._time + 1, self.get_clock().now().nanoseconds)
        self._bag.write_raw(name, self._time, data)


def _inputs(model: Model) -> dict[str, str]:
    """The type of each topic that the rig reads."""
    types = {sensor.input.topic: sensor.input.type for sensor in model.sensors if sensor.input}
    if untyped := [topic for topic, kind in types.items() if not kind]:
        raise PermfusionError(f"to record {untyped[0]}, give its input a `type` in the model file")
    return types
