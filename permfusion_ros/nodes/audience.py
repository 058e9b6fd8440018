"""Holds a source of data back until those who need it are listening, so that nothing is lost."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence

from rclpy.node import Node, NodeNameNonExistentError
from rclpy.publisher import Publisher

from permfusion_ros.nodes.parameters import Parameters

_POLL = 0.05
_COMPLAIN_EVERY = 15.0
_HOUSEKEEPING = {"/clock", "/parameter_events"}


def declare_audience(parameters: Parameters) -> None:
    """The parameters that `Audience` reads."""
    parameters.declare(
        "wait_for",
        "",
        "Nodes of this namespace that must subscribe first, separated by commas. "
        "With none, any one subscriber will do.",
    )
    parameters.declare(
        "grace",
        4.0,
        "Seconds for those nodes to find each other, once this one has found them all.",
        limits=(0.0, 3600.0),
    )


class Audience:
    """Calls `start` once, when the nodes in `wait_for` have subscribed."""

    def __init__(
        self,
        node: Node,
        parameters: Parameters,
        publishers: Sequence[Publisher],
        start: Callable[[], None],
    ) -> None:
        self._node = node
        self._names = parameters["wait_for"].replace(",", " ").split()
        self._grace = parameters["grace"]
        self._publishers = publishers
        self._start = start
        self._last_incomplete = self._last_complaint = time.monotonic()
        self._timer = node.create_timer(_POLL, self._check)

    def _check(self) -> None:
        if self._timer.is_canceled():
            return
        now = time.monotonic()
        if missing := self._missing():
            self._last_incomplete = now
            if now - self._last_complaint > _COMPLAIN_EVERY:
                self._last_complaint = now
                self._node.get_logger().warning(f"still waiting for {', '.join(missing)}")
        elif now - self._last_incomplete > self._grace:
            self._timer.cancel()
            self._start()

    def _missing(self) -> list[str]:
        if self._names:
            return [name for name in self._names if not self._listens(name)]
        heard = any(publisher.get_subscription_count() for publisher in self._publishers)
        return [] if heard else ["a subscriber"]

    def _listens(self, name: str) -> bool:
        namespace = self._node.get_namespace()
        try:
            topics = self._node.get_subscriber_names_and_types_by_node(name, namespace)
        except NodeNameNonExistentError:
            return False
        return any(topic not in _HOUSEKEEPING for topic, _ in topics)
