"""What a node does as it ends, so that the last messages are not lost on either side of it.

A launch ends all its nodes at once. Each may have messages waiting, more may be on their way from
a node that is ending too, and DDS drops those whose publisher has gone before they were received.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Sequence

from rclpy.duration import Duration
from rclpy.node import Node
from rclpy.publisher import Publisher
from rclpy.subscription import Subscription

from permfusion_ros.nodes.compat import publisher_count
from permfusion_ros.nodes.parameters import Parameters

_MOST_DRAINED = 4096  # messages of a topic, whose publisher may be quicker than this node
_POLL = 0.02  # seconds
_FLIGHT = 0.2  # seconds for a message to be received, where nothing tells that it has been


def declare_linger(parameters: Parameters) -> None:
    """The parameter `linger`."""
    parameters.declare(
        "linger",
        0.0,
        "At the end, the seconds to wait at most for the nodes on either side of this one.",
        limits=(0.0, 3600.0),
    )


def drain(subscriptions: Sequence[Subscription]) -> None:
    """Gives the messages that wait in DDS to their callbacks, once the executor has stopped."""
    for _ in range(_MOST_DRAINED):
        subscriptions = [each for each in subscriptions if _take_one(each)]
        if not subscriptions:
            return


def outlast_publishers(
    node: Node, subscriptions: Sequence[Subscription], seconds: float, take: Callable[[], None]
) -> None:
    """Calls `take` until the topics' publishers have gone, or the time is up, and once more."""
    end = time.monotonic() + seconds
    while time.monotonic() < end and any(publisher_count(node, each) for each in subscriptions):
        take()
        time.sleep(_POLL)
    take()


def await_acknowledgements(publishers: Iterable[Publisher], seconds: float) -> None:
    """Waits until the reliable subscribers have everything. Fast DDS asks them every 3 s."""
    end = time.monotonic() + seconds
    for publisher in publishers:
        if (left := end - time.monotonic()) > 0:
            publisher.wait_for_all_acked(Duration(nanoseconds=int(left * 1e9)))


def let_arrive(sent: float) -> None:
    """Gives a moment to the message that was published at this time, on the steady clock."""
    time.sleep(max(sent + _FLIGHT - time.monotonic(), 0.0))


def _take_one(subscription: Subscription) -> bool:
    taken = subscription.handle.take_message(subscription.msg_type, subscription.raw)
    if taken is not None:
        subscription.callback(taken[0])
    return taken is not None
