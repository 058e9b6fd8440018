"""All that differs between ROS 2 releases, from Humble on. Nothing else asks which one runs.

rclpy is imported late, since descriptions and the command need this module before it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from permfusion_ros.bindings import rclpy_version

if TYPE_CHECKING:
    from rclpy.node import Node
    from rclpy.subscription import Subscription
    from rclpy.timer import Timer

_IRON, _KILTED = 4, 9  # rclpy's major versions
_HUMBLE = 0 < rclpy_version() < _IRON

# Up to Jazzy, Fast DDS reads only the first. Kilted warns of it.
PROFILE_VARIABLES = ("FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE")
PROFILE_VARIABLE = PROFILE_VARIABLES[rclpy_version() >= _KILTED]
# The environment that keeps discovery on this machine. Later releases warn of Humble's variable.
LOCALHOST_ONLY = (
    {"ROS_LOCALHOST_ONLY": "1"} if _HUMBLE else {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST"}
)
# Jazzy's metadata.yaml, of version 9, lists QoS profiles in a way that Humble's rosbag2 refuses.
NEWEST_BAG_METADATA = 8 if _HUMBLE else math.inf
ROSBAG2_DELAYS_EVERY_LAP = _HUMBLE  # later releases apply --delay to the first alone


def qos_events() -> Any:
    """The module with `PublisherEventCallbacks` and `SubscriptionEventCallbacks`."""
    if _HUMBLE:
        from rclpy import qos_event as module
    else:
        from rclpy import event_handler as module
    return module


def stopped_timer(node: Node, callback: Callable[[], None], clock: Any = None) -> Timer:
    """A timer that first runs once it has been given a period and reset."""
    timer = node.create_timer(1.0, callback, clock=clock)
    timer.cancel()
    return timer


def publisher_count(node: Node, subscription: Subscription) -> int:
    """The publishers that it has matched. Humble tells only how many the topic has."""
    if hasattr(subscription, "get_publisher_count"):
        return int(subscription.get_publisher_count())
    return int(node.count_publishers(subscription.topic_name))


def amend_parameters(node: Node, amend: Callable[[list[Any]], list[Any]]) -> None:
    """Lets `amend` rewrite the parameters that a client asks to set."""
    if _HUMBLE:  # whose parameter services both make this call
        set_them = node.set_parameters_atomically
        node.set_parameters_atomically = lambda parameters: set_them(amend(parameters))
    else:
        node.add_pre_set_parameters_callback(amend)


class WithInfo:
    """A subscription's callback that takes a message and its info, on each of `executor()`'s."""

    def __init__(self, callback: Callable[[Any, dict[str, int]], None]) -> None:
        self._callback = callback
        if not _HUMBLE:  # later releases read the signature to see whether the info is wanted
            self.__wrapped__ = callback

    def __call__(self, *arguments: Any) -> None:
        # Only the stock executor passes them as two arguments, and not as a pair.
        self._callback(*(arguments[0] if len(arguments) == 1 else arguments))


def executor() -> Any:
    """EventsExecutor, at a third of the stock one's CPU time, where rclpy has it."""
    from rclpy.executors import SingleThreadedExecutor

    class HumbleExecutor(SingleThreadedExecutor):
        def _take_subscription(self, subscription: Subscription) -> Any:
            if not isinstance(subscription.callback, WithInfo):
                return super()._take_subscription(subscription)
            with subscription.handle:  # Humble takes the info too, and then throws it away
                return subscription.handle.take_message(subscription.msg_type, subscription.raw)

    try:
        from rclpy.experimental import EventsExecutor
    except ImportError:
        return HumbleExecutor() if _HUMBLE else SingleThreadedExecutor()
    return EventsExecutor()


def spin_until(executor: Any, future: Any, seconds: float) -> None:
    """Spins for at most so long. The stock executor's own call would leak a callback each time."""
    from rclpy.executors import SingleThreadedExecutor

    if isinstance(executor, SingleThreadedExecutor):
        executor.spin_once(timeout_sec=seconds)
    else:
        executor.spin_until_future_complete(future, timeout_sec=seconds)
