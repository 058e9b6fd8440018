"""Which of a bag's topics are played, by which player, and where the nodes listen for them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import MISSING, dataclass, replace
from typing import NamedTuple

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.rig.model import Model
from permfusion_ros.formats.odometry import require_pose
from permfusion_ros.nodes.frames import chosen_odom_frame, is_undecided
from permfusion_ros.nodes.launching.description import (
    LINGER,
    StackedRig,
    absolute,
    argument,
    fed_by,
    real_sensors,
)
from permfusion_ros.nodes.launching.playback import Recording, has_rosbag2
from permfusion_ros.nodes.launching.processes import Command, NodeProcess

_ROS_2_TOPIC = re.compile(r"(/[A-Za-z_][A-Za-z0-9_]*)+")
_GRACE = 4.0  # seconds to find the user's own subscribers, which Fast DDS announces every 3 s
_FUSING = {"use_sim_time": True, "linger": LINGER}


class _Clock(NamedTuple):
    """How /clock is played to a kind of rig."""

    ticks: int  # in a period
    settings: dict[str, int]  # of player_node


_FOR_ESTIMATES = _Clock(2, {})  # enough for a timeout of a few periods
# Steps fall due a quarter of a period late, and would follow the clock past the bag's end.
_FOR_READINGS = _Clock(4, {"trailing_ticks": 0})


@dataclass(frozen=True, kw_only=True)
class Replay(StackedRig):
    """A bag, played into the live nodes on simulated time."""

    bag: str = argument(MISSING, "The bag's folder or file.")
    source: str = argument(
        "auto",
        "Play the bag's packets, or the sensors' inputs; auto takes the packets if there are any.",
        ("auto", "packets", "sensors"),
    )
    estimates_topic: str = argument("/estimates", "The bag's topic of anonymous packets.")
    reference_topic: str = argument("/reference", "The bag's topic of the reference's packets.")
    rate: float = argument(1.0, "Speed, as a multiple of real time.")
    loop: bool = argument(False, "Start again at the end.")
    player: str = argument(
        "auto",
        "auto takes `ros2 bag play` where it is installed, and the bag is a whole, plain folder.",
        ("auto", "rosbag2", "player_node"),
    )

    def processes(self) -> Sequence[NodeProcess | Command]:
        model = self._checked_model()
        clock = _FOR_READINGS if model.of_readings else _FOR_ESTIMATES
        recording = Recording(self.bag)
        recorded = recording.types()
        inputs = [sensor.input.topic for sensor in model.all_sensors if sensor.input]
        packets = {"estimates": self.estimates_topic, "reference": self.reference_topic}
        packets = {name: self._in_bag(topic, recorded) for name, topic in packets.items()}
        if self._from_sensors(model, inputs, packets["estimates"], recorded):
            played = {topic: self._in_bag(topic, recorded) for topic in inputs}
            nodes = self._listeners(model, played, recorded or {})
            topics = needed = list(dict.fromkeys(played.values()))
        else:
            nodes = [self._fusion(_FUSING, remappings=packets)]
            needed = [packets["estimates"]]
            topics = [topic for topic in packets.values() if recorded is None or topic in recorded]
        self._check_playable(needed, recorded)
        frames = self._transforms(model, recorded)
        topics = list(dict.fromkeys([*topics, *frames]))
        moved = {there: heard for there, heard in frames.items() if there != heard}

        clock_period = model.period / clock.ticks
        if self.player == "rosbag2" or (
            self.player == "auto" and has_rosbag2() and recording.suits_rosbag2(topics, self.loop)
        ):
            words = recording.rosbag2_command(topics, self.rate, clock_period, self.loop)
            words += ["--remap", *map(":=".join, moved.items())] if moved else []
            return [*(_acknowledging(node, topics) for node in nodes), Command(words)]
        if recording.unreadable:
            raise recording.unreadable
        settings = {
            **self._fields("bag", "rate", "loop"),
            "topics": ",".join(topics),
            "grace": _GRACE,
            "clock_period": min(max(clock_period, 1e-3), 1.0),
            **clock.settings,
        }
        return fed_by(NodeProcess("player_node", "player_node", settings, moved, leads=True), nodes)

    def _transforms(self, model: Model, recorded: dict[str, str] | None) -> dict[str, str]:
        """The bag's topics of transforms that the node needs, each with where it listens.

        A rig that is the robot's odometry takes the place of the recorded /tf.
        """
        if not self.publish_tf:
            return {}
        is_odometry = chosen_odom_frame(model, self.odom_frame) == require_pose(model).frame_id
        is_odometry &= bool(self.odom_frame) or not is_undecided(model)
        space = self.namespace.strip("/") if self.namespace_tf else ""
        names = ["tf_static"] if is_odometry else ["tf_static", "tf"]
        topics = {self._in_bag(name, recorded): absolute(f"{space}/{name}") for name in names}
        return {there: heard for there, heard in topics.items() if there in (recorded or ())}

    def _check_playable(self, topics: list[str], recorded: dict[str, str] | None) -> None:
        for topic in topics:
            if recorded is not None and topic not in recorded:
                there = ", ".join(recorded) or "no topics"
                raise PermfusionError(f"{self.bag}: no topic {topic}; the bag has {there}")
            if not _ROS_2_TOPIC.fullmatch(topic):
                raise PermfusionError(
                    f"{self.bag}: ROS 2 allows no topic named {topic}; use `permfusion replay`"
                )

    def _in_bag(self, topic: str, recorded: dict[str, str] | None) -> str:
        """A relative topic was recorded in this namespace, or else in none."""
        here = absolute(f"{self.namespace.strip('/')}/{topic}")
        return here if not topic.startswith("/") and here in (recorded or ()) else absolute(topic)

    def _from_sensors(
        self, model: Model, inputs: list[str], packets: str, recorded: dict[str, str] | None
    ) -> bool:
        if not model.filtered_sensors and self.source == "packets":
            raise PermfusionError(f"{self.model}: a rig of readings has no packets to play")
        if not model.filtered_sensors or self.source == "sensors":
            if not inputs:
                raise PermfusionError(f"{self.model}: no sensor has an input to play")
            return True
        return self.source == "auto" and bool(inputs) and packets not in (recorded or ())

    def _listeners(
        self, model: Model, played: dict[str, str], types: dict[str, str]
    ) -> list[NodeProcess]:
        """The nodes that take the inputs, each listening where its input is `played`."""
        moved = {topic: there for topic, there in played.items() if topic != there}
        nodes = [self._fusion(_FUSING, remappings={} if model.filtered_sensors else moved)]
        for name, sensor in real_sensors(model):
            assert sensor.input
            kind = sensor.input.type or types.get(played[sensor.input.topic], "")
            settings = {"use_sim_time": True, "input_type": kind}
            nodes.append(self._sensor(name, sensor, settings, remappings=moved))
        return nodes


def _acknowledging(node: NodeProcess, topics: list[str]) -> NodeProcess:
    """`ros2 bag play` ends with its last message, which a best-effort subscriber may then lose."""
    reliable = {f"qos_overrides.{topic}.subscription.reliability": "reliable" for topic in topics}
    return replace(node, parameters=node.parameters | reliable)
