"""Which nodes a rig needs, real or simulated. `permfusion demo` starts the same simulation.

A description is a dataclass: its fields are the launch arguments, and `processes()` checks them.
"""

from __future__ import annotations

import os
import re
import shutil
from collections.abc import Sequence
from dataclasses import MISSING, dataclass, field, replace
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from permfusion_ros.core.centres import make_centre
from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.fuser import DEFAULT_METHOD, METHODS, PRIORS
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.rig.sensors import Sensor
from permfusion_ros.formats.messages import LOCAL_ESTIMATE
from permfusion_ros.formats.model_file import load_model, model_path
from permfusion_ros.nodes.domain import NO_SHARED_MEMORY, QUICK_DISCOVERY, has_own_profile
from permfusion_ros.nodes.frames import chosen_odom_frame
from permfusion_ros.nodes.launching.processes import Command, NodeProcess
from permfusion_ros.nodes.simulation import wiring
from permfusion_ros.offline.paths import check_outputs
from permfusion_ros.resources import data_folder

MOST_SIMULATED_SENSORS = 24  # each is a process, and DDS finds about 30 of those on loopback
LINGER = 5.0  # seconds for which fusion waits at the end for the nodes before it, and after it
_QUICK_GRACE = 1.0  # seconds: four of the quick profile's announcements
# A simulation's nodes are silent before its start and after its end, and any failure ends it.
_NO_SILENCE_LOGGED = {"log_silence": False}
_FUSION, _ODOMETRY = "fusion_node", "odometry/filtered"
_OF_ONE_FILTER = ("fused", "arrangements", "markers", "set_pose")
_NAME = "[A-Za-z_][A-Za-z0-9_]*"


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
    autostart: bool = argument(True, "Activate the fusion node, with no lifecycle manager.")
    lateness: float = argument(1.0, "For a rig of readings: seconds by which one may be late.")

    def processes(self) -> Sequence[NodeProcess | Command]:
        """What to start. A mistake is refused here, once, and not by every node."""
        raise NotImplementedError

    def _checked_model(self) -> Model:
        model = load_model(self.model)
        make_centre(model, self.method, self.prior, lateness=self.lateness)
        if self.params_file and not os.path.isfile(self.params_file):
            raise PermfusionError(f"{self.params_file}: no such parameter file")
        return model

    def _fusion(self, parameters: dict[str, Any], **options: Any) -> NodeProcess:
        settings = self._fields("model", "method", "prior", "autostart", "lateness") | parameters
        return NodeProcess(_FUSION, _FUSION, settings, **options)

    def _sensor(
        self, name: str, sensor: Sensor, parameters: dict[str, Any], **options: Any
    ) -> NodeProcess:
        settings = {"model": self.model, "sensor": sensor.name, **parameters}
        return NodeProcess("sensor_node", name, settings, **options)

    def _fields(self, *names: str) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names}


@dataclass(frozen=True, kw_only=True)
class StackedRig(Rig):
    """One whose outputs go to the rest of a robot's stack."""

    name: str = argument(_FUSION, "The fusion node's name.")
    odometry_topic: str = argument(_ODOMETRY, "Where the fused odometry is published.")
    publish_tf: bool = argument(False, "Broadcast the pose on /tf; in a map, as map to odom.")
    odom_frame: str = argument("", "The frame of the robot's own odometry; empty is odom.")
    transform_tolerance: float = argument(0.0, "Seconds by which map to odom is dated ahead.")
    namespace_tf: bool = argument(False, "Use tf and tf_static in the namespace, as Nav2 does.")

    def _checked_model(self) -> Model:
        model = super()._checked_model()
        if self.publish_tf:
            chosen_odom_frame(model, self.odom_frame)
        if not re.fullmatch(_NAME, self.name):
            raise PermfusionError(f"name must be letters, digits and _, not {self.name!r}")
        if not re.fullmatch(f"(~?/)?{_NAME}(/{_NAME})*", self.odometry_topic):
            raise PermfusionError(f"odometry_topic must be a topic, not {self.odometry_topic!r}")
        return model

    def _fusion(self, parameters: dict[str, Any], **options: Any) -> NodeProcess:
        frames = self._fields("publish_tf", "odom_frame", "transform_tolerance")
        node = super()._fusion(parameters | frames, **options)
        moved = {"/tf": "tf", "/tf_static": "tf_static"} if self.namespace_tf else {}
        if self.odometry_topic != _ODOMETRY:
            moved[_ODOMETRY] = self.odometry_topic
            if self.name != _FUSION:  # it is one of several
                moved |= {topic: f"~/{topic}" for topic in _OF_ONE_FILTER}
        return replace(node, name=self.name, remappings=moved | node.remappings)


@dataclass(frozen=True, kw_only=True)
class Robot(StackedRig):
    """A user's rig."""

    sensors: bool = argument(True, "Also start a sensor_node for each sensor that has an input.")
    use_sim_time: bool = argument(False, "Take the time from /clock.")
    use_respawn: bool = argument(False, "Start a node again whenever it ends.")

    def processes(self) -> list[NodeProcess]:
        model = self._checked_model()
        # Left unsaid, it is whatever a parent launch file has set for all of its nodes.
        time = {"use_sim_time": True} if self.use_sim_time else {}
        nodes = [self._fusion(time, leads=True)]
        if self.sensors:
            nodes += [self._sensor(*each, time, spare=True) for each in real_sensors(model)]
        profile = NO_SHARED_MEMORY if self.use_respawn and not has_own_profile() else {}
        return [replace(node, respawn=self.use_respawn, environment=profile) for node in nodes]


class _Simulator(NamedTuple):
    """What a simulation has of its kind of rig."""

    source: NodeProcess
    fusing: dict[str, Any]  # parameters of the fusion node
    between: list[NodeProcess]  # the source and the fusion node


@dataclass(frozen=True, kw_only=True)
class Simulation(Rig):
    """A simulated rig of either kind, the fusion node, and a monitor that scores it."""

    model: str = argument("aircraft", "A model file, or the name of a shipped model.")
    channel: bool = argument(False, "Shuffle the packets by the model's arrangements.")
    loss: float = argument(0.0, "Each packet's chance of loss; above 0, it implies the channel.")
    seed: int = argument(0, "Seeds the noise, the order and the loss.")
    steps: int = argument(0, "End after this many steps; 0 is never.")
    rate: float = argument(1.0, "Speed, as a multiple of real time.")
    record: str = argument("", "A bag to record the run in.")
    report: str = argument("", "An HTML page to write at the end.")
    force: bool = argument(False, "Overwrite the bag and the page if they exist.")

    def processes(self) -> Sequence[NodeProcess | Command]:
        return self.nodes()

    def nodes(self) -> list[NodeProcess]:
        """The processes that are this package's, which are all that `permfusion demo` starts."""
        model = self._checked_model()
        source, fusing, between = (self._robot if model.of_readings else self._plant)(model)
        self._check_outputs()
        time = {"use_sim_time": True} if source.parameters.get("clock") else {}
        fusing |= {"republish": True, "diagnostics_period": 0.5, **_NO_SILENCE_LOGGED, **time}
        if self.record:
            fusing["linger"] = LINGER
        scoring = self._fields("model", "prior", "report", "force")
        nodes = [
            self._fusion(fusing),
            NodeProcess("monitor_node", "monitor_node", scoring, leads=True),
            *between,
        ]
        if self.record:
            settings = {"bag": self.record, **self._fields("model", "force"), **time}
            settings["linger"] = 2 * LINGER
            nodes.append(NodeProcess("recorder_node", "recorder_node", settings))
        return fed_by(source, nodes)

    def _robot(self, model: Model) -> _Simulator:
        settings = self._fields("model", "seed", "steps", "rate", "loss")
        # A robot's readings count at their stamps, so its speed must be the clock's.
        settings["clock"] = self.rate != 1
        has_tf = (model.planar or model.inertial) and find_spec("tf2_msgs") is not None
        robot = NodeProcess("robot_node", "robot_node", settings)
        return _Simulator(robot, {"publish_tf": has_tf}, [])

    def _plant(self, model: Model) -> _Simulator:
        if len(model.sensors) > MOST_SIMULATED_SENSORS:
            raise PermfusionError(
                f"a live simulation takes up to {MOST_SIMULATED_SENSORS} sensors, a process for "
                f"each, and this rig has {len(model.sensors)}; use `permfusion simulate`"
            )
        settings = self._fields("model", "seed", "steps", "rate")
        plant = NodeProcess("plant_node", "plant_node", settings)
        return _Simulator(plant, {}, self._senders(model))

    def _senders(self, model: Model) -> list[NodeProcess]:
        """The sensors that turn the plant's readings into estimates, and perhaps the channel."""
        nodes, links = [], []
        if self.channel or self.loss or model.resolution:
            links = wiring.link_topics(model)
            settings = self._fields("model", "seed", "loss")
            nodes.append(NodeProcess("channel_node", "channel_node", settings))
        names, topics = wiring.sensor_nodes(model), wiring.reading_topics(model)
        for number, sensor in enumerate(model.all_sensors):
            settings = {
                "input_topic": topics[number],
                "input_type": LOCAL_ESTIMATE,
                "input_fields": ",".join(f"state[{row}]" for row in range(len(sensor.C))),
                **_NO_SILENCE_LOGGED,
            }
            if self.rate != 1:  # the plant's stamps then part from the system's clock, by no fault
                settings["use_sim_time"] = True
            remappings = dict.fromkeys(("estimates", "reference"), links[number]) if links else {}
            nodes.append(self._sensor(names[number], sensor, settings, remappings=remappings))
        return nodes

    def _check_outputs(self) -> None:
        outputs = [Path(path) for path in (self.record, self.report) if path]
        bag = Path(self.record) if self.record else None
        check_outputs(outputs, [model_path(self.model)], self.force, bag=bag)
        if bag:
            import_module("permfusion_ros.formats.bags")  # which says what to install


@dataclass(frozen=True, kw_only=True)
class SimulatedRobot(Simulation):
    """A robot that drives among anonymous beacons, perhaps shown in RViz."""

    model: str = argument("robot", "A model file, or the name of a shipped model.")
    rviz: bool = argument(False, "Also start RViz, showing the robot and its beacons.")
    view: ClassVar[str] = "config/robot.rviz"

    def processes(self) -> Sequence[NodeProcess | Command]:
        if not self.rviz:
            return self.nodes()
        if not shutil.which("rviz2"):
            raise PermfusionError("rviz:=true needs the ROS package rviz2; install and source it")
        words = ["rviz2", "-d", str(data_folder() / self.view), "--ros-args"]
        words += ["-r", f"__ns:={absolute(self.namespace)}"]
        words += ["-p", f"use_sim_time:={str(self.rate != 1).lower()}"]
        return [*self.nodes(), Command(words, leads=False, spare=True)]


@dataclass(frozen=True, kw_only=True)
class SimulatedDrone(SimulatedRobot):
    """A quadrotor that flies among anonymous anchors, perhaps shown in RViz."""

    model: str = argument("drone", "A model file, or the name of a shipped model.")
    view: ClassVar[str] = "config/drone.rviz"


def real_sensors(model: Model) -> list[tuple[str, Sensor]]:
    """Those that get a node, with its name. A rig of readings needs none."""
    named = zip(wiring.sensor_nodes(model), model.filtered_sensors, strict=False)
    return [(name, sensor) for name, sensor in named if sensor.input]


def fed_by(source: NodeProcess, nodes: list[NodeProcess]) -> list[NodeProcess]:
    """All of them, with the source held back until the others have found each other."""
    source.parameters["wait_for"] = ",".join(node.name for node in nodes)
    if has_own_profile():
        return [*nodes, source]
    source.parameters.setdefault("grace", _QUICK_GRACE)
    return [replace(node, environment=QUICK_DISCOVERY) for node in (*nodes, source)]


def absolute(topic: str) -> str:
    """A topic or a namespace, from the root."""
    return "/" + topic.strip("/")
