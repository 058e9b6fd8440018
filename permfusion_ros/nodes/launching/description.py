"""Which nodes each launch file starts, and how. `permfusion demo` starts the same simulation.

A description is a dataclass: its fields are the launch arguments, and `processes()` checks them.
"""

from __future__ import annotations

import os
import shutil
import signal
from collections.abc import Sequence
from dataclasses import MISSING, dataclass, field, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.fuser import DEFAULT_METHOD, METHODS, PRIORS, Fuser
from permfusion_ros.core.rig.model import Model, Sensor
from permfusion_ros.formats.bag_kind import kind_of
from permfusion_ros.formats.messages import LOCAL_ESTIMATE
from permfusion_ros.formats.model_file import load_model, model_path
from permfusion_ros.nodes.compat import PROFILE_VARIABLES
from permfusion_ros.nodes.domain import QUICK_DISCOVERY
from permfusion_ros.nodes.simulation import wiring
from permfusion_ros.offline.paths import check_outputs

MOST_SIMULATED_SENSORS = 24  # each is a process, and DDS finds about 30 of those on loopback
_QUICK_GRACE = 1.0  # seconds: four of the quick profile's announcements
_ROSBAG2_DELAY = 8.0  # seconds for the nodes to start: `ros2 bag play` cannot wait for them


@dataclass(frozen=True)
class NodeProcess:
    """One of this package's nodes. When one that `leads` ends, or any fails, all are ended."""

    executable: str
    name: str
    parameters: dict[str, Any]
    remappings: dict[str, str] = field(default_factory=dict)
    environment: dict[str, str] = field(default_factory=dict)
    leads: bool = False


@dataclass(frozen=True)
class Command:
    """Another package's program. It leads."""

    words: list[str]


def failure(name: str, status: int) -> PermfusionError | None:
    """The error, if a process's exit status means that it failed, and was not stopped by hand."""
    if status > 0:
        return PermfusionError(f"{name} failed; see its message above")
    if status < 0 and -status not in (signal.SIGINT, signal.SIGTERM, signal.SIGKILL):
        return PermfusionError(f"{name} crashed: {signal.strsignal(-status)}")
    return None


def argument(default: Any, description: str, choices: tuple[str, ...] | None = None) -> Any:
    """A field that is a launch argument. With the default MISSING, it is a required text."""
    return field(default=default, metadata={"description": description, "choices": choices})


@dataclass(frozen=True, kw_only=True)
class Rig:
    """What every description has."""

    model: str = argument(MISSING, "A model file, or the name of a shipped model.")
    method: str = argument(DEFAULT_METHOD, "How to fuse.", METHODS)
    prior: str = argument("learn", "Keep the model's prior, or learn from it on.", PRIORS)
    namespace: str = argument("", "The namespace of the nodes and their topics.")
    params_file: str = argument("", "A ROS parameter file, which overrides these arguments.")

    def processes(self) -> Sequence[NodeProcess | Command]:
        """What to start. A mistake is refused here, once, and not by every node."""
        raise NotImplementedError

    def _checked_model(self) -> Model:
        model = load_model(self.model)
        Fuser(model, self.method, self.prior)
        if self.params_file and not os.path.isfile(self.params_file):
            raise PermfusionError(f"{self.params_file}: no such parameter file")
        return model

    def _fusion(self, parameters: dict[str, Any], **options: Any) -> NodeProcess:
        settings = {"model": self.model, "method": self.method, "prior": self.prior, **parameters}
        return NodeProcess("fusion_node", "fusion_node", settings, **options)

    def _sensor(
        self, name: str, sensor: Sensor, parameters: dict[str, Any], **options: Any
    ) -> NodeProcess:
        settings = {"model": self.model, "sensor": sensor.name, **parameters}
        return NodeProcess("sensor_node", name, settings, **options)

    def _real_sensors(self, model: Model, use_sim_time: bool) -> list[NodeProcess]:
        return [
            self._sensor(name, sensor, {"use_sim_time": use_sim_time})
            for name, sensor in zip(wiring.sensor_nodes(model), model.all_sensors, strict=True)
            if sensor.input
        ]


@dataclass(frozen=True, kw_only=True)
class Robot(Rig):
    """A user's rig."""

    sensors: bool = argument(True, "Also start a sensor_node for each sensor that has an input.")
    use_sim_time: bool = argument(False, "Take the time from /clock.")
    publish_tf: bool = argument(False, "Broadcast the odometry's pose on /tf.")

    def processes(self) -> list[NodeProcess]:
        model = self._checked_model()
        sensors = self._real_sensors(model, self.use_sim_time) if self.sensors else []
        settings = {"use_sim_time": self.use_sim_time, "publish_tf": self.publish_tf}
        return [self._fusion(settings, leads=True), *sensors]


@dataclass(frozen=True, kw_only=True)
class Simulation(Rig):
    """A plant, its sensors, perhaps a channel, the fusion node and a monitor."""

    model: str = argument("aircraft", "A model file, or the name of a shipped model.")
    channel: bool = argument(False, "Shuffle the packets by the model's arrangements.")
    loss: float = argument(0.0, "Each packet's chance of loss; above 0, it implies the channel.")
    seed: int = argument(0, "Seeds the noise, the order and the loss.")
    steps: int = argument(0, "End after this many steps; 0 is never.")
    rate: float = argument(1.0, "Speed, as a multiple of real time.")
    record: str = argument("", "A bag to record the run in.")
    report: str = argument("", "An HTML page to write at the end.")
    force: bool = argument(False, "Overwrite the bag and the page if they exist.")

    def processes(self) -> list[NodeProcess]:
        model = self._checked_model()
        self._check(model)
        common = {"model": self.model}
        scoring = {**common, "prior": self.prior, "report": self.report, "force": self.force}
        nodes = [
            self._fusion({"republish": True, "diagnostics_period": 0.5}),
            NodeProcess("monitor_node", "monitor_node", scoring, leads=True),
        ]
        links = []
        if self.channel or self.loss or model.resolution:
            links = wiring.link_topics(model)
            settings = {**common, "seed": self.seed, "loss": self.loss}
            nodes.append(NodeProcess("channel_node", "channel_node", settings))
        names, topics = wiring.sensor_nodes(model), wiring.reading_topics(model)
        for number, sensor in enumerate(model.all_sensors):
            settings = {
                "input_topic": topics[number],
                "input_type": LOCAL_ESTIMATE,
                "input_fields": ",".join(f"state[{row}]" for row in range(len(sensor.C))),
            }
            remappings = dict.fromkeys(("estimates", "reference"), links[number]) if links else {}
            nodes.append(self._sensor(names[number], sensor, settings, remappings=remappings))
        if self.record:
            settings = {"bag": self.record, "force": self.force}
            nodes.append(NodeProcess("recorder_node", "recorder_node", settings))
        settings = {**common, "seed": self.seed, "steps": self.steps, "rate": self.rate}
        return _fed_by(NodeProcess("plant_node", "plant_node", settings), nodes)

    def _check(self, model: Model) -> None:
        if len(model.sensors) > MOST_SIMULATED_SENSORS:
            raise PermfusionError(
                f"a live simulation takes up to {MOST_SIMULATED_SENSORS} sensors, a process for "
                f"each, and this rig has {len(model.sensors)}; use `permfusion simulate`"
            )
        outputs = [Path(path) for path in (self.record, self.report) if path]
        bag = Path(self.record) if self.record else None
        check_outputs(outputs, [model_path(self.model)], self.force, bag=bag)


@dataclass(frozen=True, kw_only=True)
class Replay(Rig):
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
        "auto takes `ros2 bag play` where it is installed, unless the bag is from ROS 1.",
        ("auto", "rosbag2", "player_node"),
    )

    def processes(self) -> Sequence[NodeProcess | Command]:
        model = self._checked_model()
        if not os.path.exists(self.bag):
            raise PermfusionError(f"{self.bag}: no such bag")
        rosbag2 = self.player == "rosbag2" or (self.player == "auto" and self._suits_rosbag2())
        recorded = self._recorded_topics(required=not rosbag2)
        packets = {"estimates": self.estimates_topic, "reference": self.reference_topic}
        packets = {name: _absolute(topic) for name, topic in packets.items()}
        inputs = [_absolute(sensor.input.topic) for sensor in model.all_sensors if sensor.input]
        if self._from_sensors(inputs, packets["estimates"], recorded):
            nodes = [self._fusion({"use_sim_time": True}), *self._real_sensors(model, True)]
            topics = needed = list(dict.fromkeys(inputs))
        else:
            nodes = [self._fusion({"use_sim_time": True}, remappings=packets)]
            needed = [packets["estimates"]]
            topics = [topic for topic in packets.values() if recorded is None or topic in recorded]
        if recorded is not None and (absent := [each for each in needed if each not in recorded]):
            there = ", ".join(recorded) or "no topics"
            raise PermfusionError(f"{self.bag}: no topic {absent[0]}; the bag has {there}")

        clock_period = model.period / 2
        if rosbag2:
            return [*nodes, self._rosbag2(topics, self.rate / clock_period)]
        settings = {
            "bag": self.bag,
            "topics": ",".join(topics),
            "rate": self.rate,
            "loop": self.loop,
            "clock_period": min(max(clock_period, 1e-3), 1.0),
        }
        return _fed_by(NodeProcess("player_node", "player_node", settings, leads=True), nodes)

    def _suits_rosbag2(self) -> bool:
        is_ros1 = os.path.isfile(self.bag) and kind_of(Path(self.bag)) == "ros1"
        return not is_ros1 and bool(find_spec("ros2bag") and shutil.which("ros2"))

    def _recorded_topics(self, required: bool) -> list[str] | None:
        """None where our bag reader is not installed, and `ros2 bag play` can do without it."""
        try:
            from permfusion_ros.formats.bags.reader import BagReader
        except PermfusionError:
            if required:
                raise
            return None
        with BagReader(self.bag, warn=lambda _: None) as bag:  # the player will warn
            return [name for name, topic in bag.topics.items() if topic.count]

    def _from_sensors(self, inputs: list[str], packets: str, recorded: list[str] | None) -> bool:
        if self.source == "sensors" and not inputs:
            raise PermfusionError(f"{self.model}: no sensor has an input to play")
        if self.source == "auto":
            return bool(inputs) and packets not in (recorded or ())
        return self.source == "sensors"

    def _rosbag2(self, topics: list[str], clock_frequency: float) -> Command:
        return Command(
            [
                *("ros2", "bag", "play", os.path.abspath(self.bag), "--disable-keyboard-controls"),
                *("--rate", str(self.rate), "--clock", str(clock_frequency)),
                *("--delay", str(_ROSBAG2_DELAY), *["--loop"] * self.loop, "--topics", *topics),
            ]
        )


def _fed_by(source: NodeProcess, nodes: list[NodeProcess]) -> list[NodeProcess]:
    """All of them, with the source held back until the others have found each other."""
    source.parameters["wait_for"] = ",".join(node.name for node in nodes)
    if any(map(os.environ.get, PROFILE_VARIABLES)):  # the user's own DDS profile stays
        return [*nodes, source]
    source.parameters["grace"] = _QUICK_GRACE
    return [replace(node, environment=QUICK_DISCOVERY) for node in (*nodes, source)]


def _absolute(topic: str) -> str:
    return "/" + topic.strip("/")
