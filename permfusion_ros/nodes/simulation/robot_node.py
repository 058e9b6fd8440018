"""A simulated rig of readings: its sensors' own messages, its odometry on /tf, and the truth."""

from __future__ import annotations

import cmath
import itertools
import math
import time
from collections.abc import Iterator
from importlib.util import find_spec
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped, TransformStamped
from rclpy.node import Node
from rosgraph_msgs.msg import Clock

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.readings.reading import Reading
from permfusion_ros.core.rig.grid import StepGrid
from permfusion_ros.core.rig.model import AXES, PLANAR_STATES, Model
from permfusion_ros.formats.messages import doubles
from permfusion_ros.formats.odometry import quaternion
from permfusion_ros.msg import LocalEstimate
from permfusion_ros.nodes.audience import Audience, declare_audience
from permfusion_ros.nodes.frames import ODOMETRY, TRANSFORMS, default_odom_frame
from permfusion_ros.nodes.pacing import Pacer, declare_rate
from permfusion_ros.nodes.parameters import Parameters, declare_model, model_of
from permfusion_ros.nodes.reading_intake import live_inputs
from permfusion_ros.nodes.simulation import wiring
from permfusion_ros.nodes.topics import advertise, message_type, set_stamp
from permfusion_ros.offline.readings_folder import as_messages, fillers_of, inputs_of
from permfusion_ros.sim.readings import Conditions, SimulatedRig

# It drives on after the last truth, so that no sensor seems to fail while the monitor finishes.
_LINGER = 2.0  # seconds, once the monitor has gone
_LONGEST_LINGER = 60.0
_SPEEDS = PLANAR_STATES[3:]


class RobotNode(Node):
    """Its stamps are the system's time or, with `clock`, a time of its own on /clock."""

    def __init__(self) -> None:
        super().__init__("robot_node")
        self._settings = settings = Parameters(self)
        declare_model(settings)
        declare = settings.declare
        declare("seed", 0, "Seeds the path and the noise.", limits=(0, wiring.MAX_SEED))
        declare("steps", 0, "Ends after this many steps; 0 is never.", limits=(0, 2**63 - 1))
        declare("loss", 0.0, "Each reading's chance of loss.", limits=(0.0, 1.0))
        declare("clock", False, "Publish /clock, as any rate but 1 implies.")
        self._rate = declare_rate(settings)
        declare_audience(settings)
        self._model = model = model_of(settings)
        if not model.of_readings:
            raise PermfusionError("this is a rig of estimates, which plant_node simulates")
        topics = live_inputs(model, 0.0).topics
        settings.log()

        self._inputs = inputs_of(model)
        self._numbers = {name: i for i, name in enumerate(model.sender_names)}
        self._fillers = fillers_of(model)
        self._sensors = {
            topic: advertise(self, message_type(kind), topic, wiring.DEPTH)
            for topic, kind in topics.items()
        }
        self._truth, self._true_readings = (
            advertise(self, LocalEstimate, topic, wiring.DEPTH)
            for topic in (wiring.TRUTH, wiring.TRUE_READINGS)
        )
        is_body = model.planar or model.inertial
        self._pose = advertise(self, PoseStamped, wiring.TRUE_POSE) if is_body else None
        self._odometer = _Odometer(self, model) if is_body else None
        own_time = settings["clock"] or self._rate != 1
        self._ticks = advertise(self, Clock, "/clock", 1) if own_time else None
        Audience(self, settings, [*self._sensors.values()], Pacer(self, self._run()).start)

    def _run(self) -> Iterator[float]:
        """Publishes step after step, and yields the seconds to wait in between."""
        settings, period = self._settings, self._model.period
        grid = StepGrid(period)
        first = grid.step(time.time_ns())
        conditions = Conditions(loss=settings["loss"])
        rig = SimulatedRig(self._model, settings["seed"], conditions, grid.stamp(first))
        steps, ended, watched = settings["steps"], math.inf, math.inf  # on the steady clock
        for step in itertools.count(1):
            stamp = grid.stamp(first + step)
            yield from self._reach(stamp)
            readings = rig.advance(stamp)
            self._send(readings, rig.state)
            if not steps or step <= steps:
                self._tell_truth(stamp, rig.state, readings)
            elif step == steps + 1:
                self._publish(self._true_readings, stamp, np.array(wiring.END))
                ended = watched = time.monotonic()
            elif time.monotonic() > min(watched + _LINGER, ended + _LONGEST_LINGER):
                return
            elif self._true_readings.get_subscription_count():
                watched = time.monotonic()
            if self._ticks:  # the step falls due between two of the robot's
                yield from self._reach(stamp + round(period * 0.5e9))

    def _reach(self, stamp: int) -> Iterator[float]:
        if self._ticks:
            yield self._model.period / 2 / self._rate
            tick = Clock()
            set_stamp(tick.clock, stamp)
            self._ticks.publish(tick)
        else:
            yield 0.0  # even a robot that is behind lets signals in
            while (wait := (stamp - time.time_ns()) / 1e9) > 0:
                yield wait

    def _send(self, readings: list[Reading], state: Array) -> None:
        for _, _, feeds in as_messages(self._inputs, readings):
            publisher = self._sensors[self._inputs[next(iter(feeds))].topic]
            message = _blank(publisher.msg_type)
            for name, together in feeds.items():
                self._fillers[name].fill(message, *together)
                if self._odometer and not together[0].is_empty_set:
                    self._odometer.follow(together[0], state, message)
            publisher.publish(message)

    def _tell_truth(self, stamp: int, state: Array, readings: list[Reading]) -> None:
        rows = [(self._numbers[str(r.tag)], len(r.values), *r.values) for r in readings]
        self._publish(self._true_readings, stamp, np.array([*itertools.chain(*rows)]))
        self._publish(self._truth, stamp, state)
        if self._pose and self._model.odometry:
            pose = PoseStamped()
            pose.header.frame_id = self._model.odometry.frame_id
            set_stamp(pose.header.stamp, stamp)
            _place(pose.pose.position, pose.pose.orientation, _axes(self._model, state))
            self._pose.publish(pose)

    def _publish(self, publisher: Any, stamp: int, values: Array) -> None:
        message = LocalEstimate(model_id=self._model.model_id, state=doubles(values))
        message.header.frame_id = self._model.frame_id
        set_stamp(message.header.stamp, stamp)
        publisher.publish(message)


class _Odometer:
    """The robot's own odometry, which drifts: the sum of one sensor's speeds.

    A speed that this sensor does not read is the true one. So are the height, roll and pitch.
    """

    def __init__(self, node: Node, model: Model) -> None:
        assert model.odometry
        self._model = model
        driving = [feed for feed in model.feeds if "vx" in feed.sensors[0].measures]
        self._sensor = (driving or model.feeds)[0].sensors[0]
        source = self._sensor.input
        self._fills = bool(driving and source and source.type == ODOMETRY) and not any(
            path.startswith("pose.") or sensor.input.id
            for sensor in model.sensors
            if sensor.input and source and sensor.input.topic == source.topic
            for path in sensor.input.fields
        )
        self._place, self._yaw = 0j, 0.0
        self._stamp: int | None = None
        self._link = TransformStamped(child_frame_id=model.odometry.child_frame_id)
        self._link.header.frame_id = default_odom_frame(model)
        self._tf = None
        # A rig in `odom` is the robot's odometry itself.
        if self._link.header.frame_id != model.odometry.frame_id and find_spec("tf2_msgs"):
            self._tf = advertise(node, message_type(TRANSFORMS), "/tf")

    def follow(self, reading: Reading, state: Array, message: Any) -> None:
        """Moves on by a reading of its sensor, and adds the pose to that one's message."""
        if reading.sensor != self._sensor.name:
            return
        known = dict(zip(self._model.states, state.tolist(), strict=True))
        known |= zip(self._sensor.measures, reading.values, strict=False)
        vx, vy, vyaw = (float(known[speed]) for speed in _SPEEDS)
        seconds, self._stamp = (reading.stamp - (self._stamp or reading.stamp)) / 1e9, reading.stamp
        self._place += complex(vx, vy) * cmath.rect(seconds, self._yaw + vyaw * seconds / 2)
        self._yaw += vyaw * seconds
        link, (_, _, *tilted, _) = self._link, _axes(self._model, state)
        axes = [self._place.real, self._place.imag, *tilted, self._yaw]
        if self._fills:
            message.header.frame_id = link.header.frame_id
            message.child_frame_id = link.child_frame_id
            pose = message.pose.pose
            _place(pose.position, pose.orientation, axes)
        if self._tf:
            set_stamp(link.header.stamp, reading.stamp)
            _place(link.transform.translation, link.transform.rotation, axes)
            self._tf.publish(self._tf.msg_type(transforms=[link]))


def _blank(kind: Any) -> Any:
    message = kind()
    if hasattr(message, "max_range"):
        message.min_range, message.max_range = -np.inf, np.inf
    return message


def _axes(model: Model, state: Array) -> list[float]:
    known = dict(zip(model.states, state.tolist(), strict=True))
    return [known.get(axis, 0.0) for axis in AXES]


def _place(position: Any, turn: Any, axes: list[float]) -> None:
    position.x, position.y, position.z = axes[:3]
    turn.x, turn.y, turn.z, turn.w = quaternion(*axes[3:])
