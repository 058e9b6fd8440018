"""Connects a rig's `TfLink` to /tf, /tf_static and the robot's odometry."""

from __future__ import annotations

from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

from rclpy.node import Node
from rclpy.publisher import Publisher

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.step import FusedStep
from permfusion_ros.formats.messages import stamp_ns
from permfusion_ros.formats.odometry import require_pose
from permfusion_ros.nodes.compat import publisher_count
from permfusion_ros.nodes.diagnostics import Status
from permfusion_ros.nodes.frame_tree import numbers_of
from permfusion_ros.nodes.frames import ODOMETRY, TRANSFORMS, chosen_odom_frame, odometry_topics
from permfusion_ros.nodes.message_view import MessageView
from permfusion_ros.nodes.polling import PolledInbox
from permfusion_ros.nodes.robot_odometry import TF
from permfusion_ros.nodes.tf_link import TfLink, Transform
from permfusion_ros.nodes.topics import message_type, set_stamp, subscribe

_DEPTH = 2000  # messages that may come between two steps


class Broadcaster:
    """The publisher is its maker's, and the subscriptions are its own."""

    def __init__(
        self,
        node: Node,
        model: Model,
        advertise: Callable[[Any, str], Publisher],
        odom_frame: str,
        tolerance: float,
    ) -> None:
        self._node = node
        self._options = odom_frame, tolerance
        chosen_odom_frame(model, odom_frame)
        if find_spec("tf2_msgs") is None:
            raise PermfusionError(
                "publish_tf needs the ROS package tf2_msgs; install and source it"
            )
        kind = message_type(TRANSFORMS)
        self._publisher = advertise(kind, "/tf")
        self._stamped = message_type("geometry_msgs/msg/TransformStamped")()
        self._message = kind(transforms=[self._stamped])
        self._listen_for(model)

    def reframe(self, model: Model) -> None:
        """Starts again with a model in another frame."""
        self.close()
        self._listen_for(model)

    def publish(self, step: FusedStep) -> None:
        self._take_in()
        if transform := self._link.of_step(step):
            stamped = self._stamped
            stamped.header.frame_id, stamped.child_frame_id, stamp, numbers = transform
            shift, turn = stamped.transform.translation, stamped.transform.rotation
            shift.x, shift.y, shift.z, turn.x, turn.y, turn.z, turn.w = numbers
            set_stamp(stamped.header.stamp, stamp)
            self._publisher.publish(self._message)

    def examine(self, status: Status) -> None:
        """Adds what there is to say to the node's diagnostics."""
        self._take_in()
        self._link.examine(status)
        counts = (publisher_count(self._node, each) for each in self._inbox.subscriptions)
        status.values["tf: publishers heard"] = sum(counts)

    def close(self) -> None:
        self._inbox.close()
        self._node.destroy_subscription(self._static)

    def _listen_for(self, model: Model) -> None:
        mapping, transforms = require_pose(model), self._publisher.msg_type
        self._robot = mapping.child_frame_id
        kinds = [(transforms, "/tf")]
        if chosen_odom_frame(model, self._options[0]) != mapping.frame_id:
            kinds += [(message_type(ODOMETRY), topic) for topic in odometry_topics(model)]
        self._views = [MessageView(kind) for kind, _ in kinds]
        inputs = [sensor.input.topic for sensor in model.all_sensors if sensor.input]
        self._inbox = PolledInbox(self._node, kinds, _DEPTH, dict.fromkeys(inputs, "tf"))
        names = ["/tf", *(each.topic_name for each in self._inbox.subscriptions[1:])]
        self._link = TfLink(model, *self._options, names)
        self._static = subscribe(self._node, transforms, "/tf_static", self._fix, latched=True)

    def _take_in(self) -> None:
        self._inbox.gather()
        for _, source, data in self._inbox.take(len(self._inbox)):
            if (message := self._views[source].read(data)) is None:
                continue
            for each in message.transforms if source == TF else [message]:
                child = _frame(each.child_frame_id) or self._robot
                if self._link.wants(source, child):
                    self._hear(source, child, each)

    def _hear(self, source: int, child: str, message: Any) -> None:
        if source == TF:
            numbers = numbers_of(message.transform.translation, message.transform.rotation)
        else:
            numbers = numbers_of(message.pose.pose.position, message.pose.pose.orientation)
        if numbers and (parent := _frame(message.header.frame_id)):
            stamp = stamp_ns(message.header.stamp)
            self._link.hear(source, Transform(parent, child, stamp, numbers))

    def _fix(self, message: Any) -> None:
        for each in message.transforms:
            if numbers := numbers_of(each.transform.translation, each.transform.rotation):
                parent, child = _frame(each.header.frame_id), _frame(each.child_frame_id)
                self._link.odometry.add_fixed(parent, child, numbers)


def _frame(name: str) -> str:
    return name.removeprefix("/")
