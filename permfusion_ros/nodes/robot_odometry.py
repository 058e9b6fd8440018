"""Listens to the robot's own odometry, which `map` to `odom` is worked out from."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from rclpy.node import Node

from permfusion_ros.core.rig.model import Model
from permfusion_ros.formats.messages import stamp_ns
from permfusion_ros.formats.odometry import require_pose
from permfusion_ros.nodes.compat import publisher_count
from permfusion_ros.nodes.frame_tree import LONGEST_GAP, FrameTree, Pose, Trail, numbers_of
from permfusion_ros.nodes.message_view import MessageView
from permfusion_ros.nodes.polling import PolledInbox
from permfusion_ros.nodes.topics import message_type, subscribe

TRANSFORMS = "tf2_msgs/msg/TFMessage"
ODOMETRY = "nav_msgs/msg/Odometry"
_DEPTH = 2000  # messages that may come between two steps


class RobotOdometry:
    """The robot's pose in `odom`: from /tf or, if it is not there, from the model's inputs.

    `on_parent(frame, stamp)` is called for each transform on /tf that gives `odom` a parent.
    """

    def __init__(
        self, node: Node, model: Model, odom: str, on_parent: Callable[[str, int], None]
    ) -> None:
        self._node = node
        self._odom = odom
        self._robot = require_pose(model).child_frame_id
        self._on_parent = on_parent
        self.fixed_parent = ""  # of `odom`, on /tf_static
        self._fixed: dict[str, Trail] = {}
        inputs = (feed.input for feed in model.feeds)
        topics = dict.fromkeys(each.topic for each in inputs if each and each.type == ODOMETRY)
        transforms = message_type(TRANSFORMS)
        kinds = [(transforms, "/tf"), *((message_type(ODOMETRY), topic) for topic in topics)]
        self._views = [MessageView(kind) for kind, _ in kinds]
        self._trees = [FrameTree(self._robot, self._fixed) for _ in kinds]
        self._newest: dict[int, int] = {}  # by source, the stamp of its last pose in `odom`
        self._began = 0  # the stamp of the first of all
        self._inbox = PolledInbox(node, kinds, _DEPTH)
        self._names = ["/tf", *(each.topic_name for each in self._inbox.subscriptions[1:])]
        self._static = subscribe(node, transforms, "/tf_static", self._on_static, latched=True)

    @property
    def publishers(self) -> int:
        """Those that are heard on /tf and the Odometry inputs, this node's own included."""
        return sum(publisher_count(self._node, each) for each in self._inbox.subscriptions)

    def listen(self) -> None:
        """Takes in what has come."""
        self._inbox.gather()
        chains = [tree.chain() for tree in self._trees]
        for _, source, data in self._inbox.take(len(self._inbox)):
            if (message := self._views[source].read(data)) is None:
                continue
            for each in [message] if source else message.transforms:
                child = _frame(each.child_frame_id) or self._robot
                if child == self._odom and not source:
                    self._on_parent(_frame(each.header.frame_id), stamp_ns(each.header.stamp))
                elif child in chains[source]:
                    self._add(source, child, each)
                    chains[source] = self._trees[source].chain()

    def at(self, stamp: int) -> tuple[str, Pose] | None:
        """The pose and its source. /tf is waited for, as that is what the listeners will use."""
        for source, tree in enumerate(self._trees):
            if pose := tree.robot_in(self._odom, stamp):
                return self._names[source], pose
            if source in self._newest and 0 < stamp - self._newest[source] < LONGEST_GAP:
                break
        return None

    def absence(self, stamp: int) -> str | None:
        """Why there is no pose at this stamp; None if the odometry has only just begun."""
        if self._newest:
            ago = min((stamp - each for each in self._newest.values()), key=abs)
            if abs(ago) < LONGEST_GAP and stamp - self._began < LONGEST_GAP:
                return None
            when = f"{abs(ago) / 1e9:.3g} s {'before' if ago > 0 else 'after'}"
            return f"no odometry at the step's time: the last is stamped {when} it"
        tops = {tree.chain()[-1] for tree in self._trees} - {self._robot}
        return f"no odometry: nothing gives {self._odom} to {self._robot}" + (
            f"; if {' or '.join(sorted(tops))} is the odometry's frame, set odom_frame"
            if tops
            else ", on /tf or in an Odometry input"
        )

    def close(self) -> None:
        self._inbox.close()
        self._node.destroy_subscription(self._static)

    def _add(self, source: int, child: str, message: Any) -> None:
        if source:
            numbers = numbers_of(message.pose.pose.position, message.pose.pose.orientation)
        else:
            numbers = numbers_of(message.transform.translation, message.transform.rotation)
        parent, stamp = _frame(message.header.frame_id), stamp_ns(message.header.stamp)
        if numbers and parent:
            self._trees[source].add(parent, child, stamp, numbers)
            if parent == self._odom:
                self._began = self._began if self._newest else stamp
                self._newest[source] = stamp

    def _on_static(self, message: Any) -> None:
        for each in message.transforms:
            parent, child = _frame(each.header.frame_id), _frame(each.child_frame_id)
            if child == self._odom:
                self.fixed_parent = parent
            elif numbers := numbers_of(each.transform.translation, each.transform.rotation):
                self._fixed[child] = Trail(parent, fixed=True)
                self._fixed[child].add(0, numbers)


def _frame(name: str) -> str:
    return name.removeprefix("/")
