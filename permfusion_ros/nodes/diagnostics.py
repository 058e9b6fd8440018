"""A node's status on /diagnostics and in its log, and the reasons why a topic may be silent."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from rclpy.publisher import Publisher
from rclpy.qos import QoSCompatibility, qos_check_compatible
from rclpy.subscription import Subscription

from permfusion_ros.nodes.parameters import Parameters
from permfusion_ros.nodes.topics import advertise

_REPEAT_AFTER = 30.0  # seconds between two log lines on one subject
_DISCOVERY = 5.0  # seconds after the start in which silence is not worth a log line
_PAUSE = 4.0  # seconds of silence on simulated time, as at a bag's end, that are not worth one
_STARTED = time.monotonic()
_CLOCK_TO_COME = "no /clock yet: waiting for the player or simulator to begin"
PAUSED = "paused: /clock stands still"


@dataclass
class Status:
    """Figures by name, and what is wrong, by subject. Errors are the causes of a node's silence."""

    summary: str
    values: dict[str, object] = field(default_factory=dict)
    warnings: dict[str, str] = field(default_factory=dict)
    errors: dict[str, str] = field(default_factory=dict)


class Diagnostics:
    """Publishes `examine()` every `diagnostics_period`, and logs its problems, throttled."""

    def __init__(self, node: Node, parameters: Parameters, examine: Callable[[], Status]) -> None:
        self._node = node
        self._examine = examine
        self._logged: dict[str, float] = {}
        self._last_calm = time.monotonic()  # of the last status with no silence to explain
        period = parameters.declare(
            "diagnostics_period", 1.0, "Seconds between two diagnostics.", limits=(0.01, 3600.0)
        )
        self._logs_silence = parameters.declare(
            "log_silence", True, "Also log why the node is silent; diagnostics always say so."
        )
        self._publisher = advertise(node, DiagnosticArray, "/diagnostics", depth=10)
        # On the steady clock, or a missing /clock could not be reported.
        node.create_timer(period, self._report, clock=Clock(clock_type=ClockType.STEADY_TIME))

    def _report(self) -> None:
        status = self._examine()
        if self._publisher.get_subscription_count():
            self._publish(status)
        self._log(status)

    def _publish(self, status: Status) -> None:
        level = DiagnosticStatus.WARN if status.warnings else DiagnosticStatus.OK
        report = DiagnosticStatus(
            level=DiagnosticStatus.ERROR if status.errors else level,
            name=self._node.get_fully_qualified_name().lstrip("/"),
            message="; ".join([*status.errors.values(), *status.warnings.values()])
            or status.summary,
            hardware_id=self._node.get_namespace(),
            values=[KeyValue(key=key, value=_text(value)) for key, value in status.values.items()],
        )
        message = DiagnosticArray(status=[report])
        message.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(message)

    def _log(self, status: Status) -> None:
        now = time.monotonic()
        starting = now - _STARTED < _DISCOVERY or missing_clock(self._node) == _CLOCK_TO_COME
        paused = PAUSED in status.warnings.values()
        if starting or not (status.errors or paused):
            self._last_calm = now
        brief = self._node.get_clock().ros_time_is_active and now - self._last_calm < _PAUSE
        if paused and brief:
            return
        errors = status.errors if self._logs_silence and not (starting or brief) else {}
        for subject, text in (errors | status.warnings).items():
            if now - self._logged.get(subject, -_REPEAT_AFTER) >= _REPEAT_AFTER:
                self._logged[subject] = now
                self._node.get_logger().warning(text)


def unmatched(node: Node, subscription: Subscription) -> str | None:
    """Why some or all of a topic's publishers cannot be heard, if the graph shows a reason."""
    topic, kind = subscription.topic_name, subscription.msg_type
    wanted = f"{kind.__module__.split('.')[0]}/msg/{kind.__name__}"
    publishers = node.get_publishers_info_by_topic(topic)
    if not publishers:
        return f"no publisher on {topic}"
    for publisher in publishers:
        if publisher.topic_type != wanted:
            return f"wrong type on {topic}: {publisher.topic_type}, not {wanted}"
        match, reason = qos_check_compatible(publisher.qos_profile, subscription.qos_profile)
        if match == QoSCompatibility.ERROR:
            detail = reason.removeprefix("ERROR: ").split(";")[0]
            return f"incompatible QoS on {topic}: {detail}"
    return None


def other_publishers(node: Node, publisher: Publisher) -> str:
    """The names of the nodes, if any, that publish on the same topic."""
    if node.count_publishers(publisher.topic_name) < 2:
        return ""
    found = node.get_publishers_info_by_topic(publisher.topic_name)
    names = [f"{each.node_namespace.rstrip('/')}/{each.node_name}" for each in found]
    if (own := node.get_fully_qualified_name()) in names:
        names.remove(own)
    return ", ".join(f"another {name}" if name == own else name for name in sorted(set(names)))


def missing_clock(node: Node) -> str | None:
    """Says so if the node is on simulated time and has never been told the time."""
    clock = node.get_clock()
    if not clock.ros_time_is_active or clock.now().nanoseconds:
        return None
    if node.count_publishers("/clock") or time.monotonic() - _STARTED < _DISCOVERY:
        return _CLOCK_TO_COME
    return "no /clock, though use_sim_time is set: play the bag with --clock, or unset it"


def _text(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)
