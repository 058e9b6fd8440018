"""The fused pose on /tf, as REP 105 asks: a frame has one parent, and `odom` never jumps."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

from rclpy.node import Node
from rclpy.publisher import Publisher

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.rig.model import AXES, Model
from permfusion_ros.core.step import FusedStep
from permfusion_ros.formats.model_ros import default_frame
from permfusion_ros.formats.odometry import is_unknown, quaternion, require_pose
from permfusion_ros.nodes.diagnostics import Status
from permfusion_ros.nodes.frame_tree import (
    LONGEST_GAP,
    correction,
)
from permfusion_ros.nodes.robot_odometry import TRANSFORMS, RobotOdometry
from permfusion_ros.nodes.topics import message_type, set_stamp

_LEAD_PERIODS = 2  # one until the next step, and one for that step to be published
_LEAD_MARGIN = 0.1  # seconds, for the way to the listeners
_WAITING_STEPS = 200  # for odometry that lags behind them


def make_broadcaster(
    node: Node,
    model: Model,
    advertise: Callable[[Any, str], Publisher],
    odom_frame: str,
    tolerance: float,
) -> Broadcaster:
    """A rig in `map` moves the odometry's frame. Any other is the robot's odometry."""
    mapping = require_pose(model)
    if find_spec("tf2_msgs") is None:
        raise PermfusionError("publish_tf needs the ROS package tf2_msgs; install and source it")
    odom_frame = odom_frame.removeprefix("/") or default_odom_frame(model)
    if odom_frame == mapping.child_frame_id:
        raise PermfusionError(f"odom_frame is {odom_frame}, the robot's own frame; name its parent")
    publisher = advertise(message_type(TRANSFORMS), "/tf")
    if odom_frame == mapping.frame_id:
        return Broadcaster(model, publisher, mapping.child_frame_id)
    return MapBroadcaster(node, model, publisher, odom_frame, tolerance)


def default_odom_frame(model: Model) -> str:
    """`odom`, with the robot's prefix, if the pose may jump; else the rig's own frame."""
    mapping = require_pose(model)
    name = mapping.frame_id.rpartition("/")[2]
    if name != "map" and ("odom" in name or default_frame(model.all_sensors) != "map"):
        return mapping.frame_id
    return "".join([*mapping.child_frame_id.rpartition("/")[:2], "odom"])


class Broadcaster:
    """Broadcasts the robot's own frame, with the step's stamp."""

    def __init__(self, model: Model, publisher: Publisher, child: str) -> None:
        self._mapping = require_pose(model)
        self._publisher = publisher
        self._stamped = message_type("geometry_msgs/msg/TransformStamped")(child_frame_id=child)
        self._stamped.header.frame_id = self._mapping.frame_id
        self._message = publisher.msg_type(transforms=[self._stamped])

    def publish(self, step: FusedStep) -> None:
        """Axes that the model does not map are 0."""
        axes = [value or 0.0 for value in self._axes(step)]
        self._send(step.stamp, [*axes[:3], *quaternion(*axes[3:])])

    def examine(self, status: Status) -> None:
        """Adds what there is to say to the node's diagnostics."""
        status.values["tf"] = f"{self._mapping.frame_id} to {self._stamped.child_frame_id}"

    def close(self) -> None:
        """Stops listening. The publisher is its maker's."""

    def _axes(self, step: FusedStep) -> list[float | None]:
        state = step.result.state.tolist()
        return [None if index is None else state[index] for index in self._mapping.pose]

    def _send(self, stamp: int, numbers: list[float]) -> None:
        shift, turn = self._stamped.transform.translation, self._stamped.transform.rotation
        shift.x, shift.y, shift.z, turn.x, turn.y, turn.z, turn.w = numbers
        set_stamp(self._stamped.header.stamp, stamp)
        self._publisher.publish(self._message)


class MapBroadcaster(Broadcaster):
    """Broadcasts the frame of the robot's odometry, so that the robot is where it was fused to be.

    A pose is compared only with the odometry of its own stamp, and waits for it if need be: the
    two differ by drift alone, so the last correction serves meanwhile. It is stamped ahead, since
    tf2 does not extrapolate, and Nav2 asks for the robot's pose in the map at the present time.
    """

    def __init__(
        self, node: Node, model: Model, publisher: Publisher, odom_frame: str, tolerance: float
    ) -> None:
        super().__init__(model, publisher, odom_frame)
        self._odom = odom_frame
        self._lead = round(1e9 * (tolerance or _LEAD_PERIODS * model.period + _LEAD_MARGIN))
        self._patience = LONGEST_GAP + round(1e9 * model.period)
        self._odometry = RobotOdometry(node, model, odom_frame, self._on_odom_frame)
        self._waiting: deque[tuple[int, list[float | None]]] = deque(maxlen=_WAITING_STEPS)
        self._correction: tuple[int, list[float]] | None = None  # with its step's stamp
        self._source = ""
        self._unknown: list[str] = []
        self._stamp: int | None = None  # of the last step
        self._sent: deque[int] = deque(maxlen=_WAITING_STEPS)  # stamps, the newest first
        self._rival = ""

    def publish(self, step: FusedStep) -> None:
        if step.restarted:
            self._waiting.clear()
            self._correction = None
        self._odometry.listen()
        self._stamp, variances = step.stamp, step.result.covariance.diagonal()
        mapped = zip(AXES, self._mapping.pose, strict=True)
        self._unknown = [axis for axis, i in mapped if i is not None and is_unknown(variances[i])]
        if self._is_placed():
            self._waiting.appendleft((step.stamp, self._axes(step)))
            self._correct()
        if self._correction and step.stamp - self._correction[0] > self._patience:
            self._correction = None
        if self._correction:
            self._sent.appendleft(step.stamp + self._lead)
            self._send(step.stamp + self._lead, self._correction[1])

    def examine(self, status: Status) -> None:
        self._odometry.listen()
        link, robot = f"{self._mapping.frame_id} to {self._odom}", self._mapping.child_frame_id
        source = self._source if self._correction else "none"
        status.values |= {"tf": link, "tf: odometry from": source}
        status.values["tf: publishers heard"] = self._odometry.publishers
        unknown = ", ".join(self._unknown)
        if not self._is_placed():
            status.warnings["tf"] = f"no {link} on /tf: the robot is not found yet ({unknown})"
        elif self._correction is None:
            if self._stamp is not None and (cause := self._odometry.absence(self._stamp)):
                status.warnings["tf"] = f"no {link} on /tf: {cause}"
        elif self._source != "/tf":
            status.warnings["tf"] = (
                f"{link} is made from {self._source}, but nobody broadcasts {self._odom} to "
                f"{robot} on /tf, which Nav2 and RViz need too"
            )
        elif unknown:
            status.warnings["tf"] = f"{link} is on /tf, but the robot's {unknown} is not known yet"
        if rival := self._rival or self._odometry.fixed_parent:
            status.warnings["tf rival"] = (
                f"another node broadcasts {rival} to {self._odom}; stop it, or unset publish_tf"
            )
            self._rival = ""

    def close(self) -> None:
        self._odometry.close()

    def _is_placed(self) -> bool:
        """A transform has no covariance, so a position that is a mere guess is kept off /tf."""
        return not {"x", "y"} & set(self._unknown)

    def _correct(self) -> None:
        for newer, (stamp, axes) in enumerate(self._waiting):
            if found := self._odometry.at(stamp):
                self._source, (place, turn) = found[0], correction(axes, found[1])
                self._correction = stamp, [*place.tolist(), *turn.as_quat().tolist()]
                while len(self._waiting) > newer:
                    self._waiting.pop()
                return

    def _on_odom_frame(self, parent: str, stamp: int) -> None:
        if parent != self._mapping.frame_id or stamp not in self._sent:
            self._rival = parent
