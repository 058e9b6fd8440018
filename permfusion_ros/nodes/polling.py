"""Subscriptions that the executor never sees: their messages wait in DDS until they are wanted.

To wake Python for one message costs several times as much as to take it along with others.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any
from weakref import WeakSet

from rclpy.node import Node
from rclpy.subscription import Subscription

from permfusion_ros.nodes.inbox import Inbox

_polled: WeakSet[Subscription] = WeakSet()


class PolledInbox(Inbox):
    """It has only what `gather` took. Its node's `subscriptions` must go through `unpolled`."""

    def __init__(
        self,
        node: Node,
        topics: Sequence[tuple[Any, str]],
        limit: int,
        labels: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(node, topics, limit, lambda: None, labels)
        _polled.update(self.subscriptions)


def unpolled(subscriptions: Iterable[Subscription]) -> Iterator[Subscription]:
    """Those that are left to the executor."""
    return (subscription for subscription in subscriptions if subscription not in _polled)
