"""Several topics' serialised messages as one stream, in order of arrival."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from operator import itemgetter
from typing import Any

from rclpy.node import Node
from rclpy.utilities import get_rmw_implementation_identifier

from permfusion_ros.nodes.arrival import ArrivalTimes
from permfusion_ros.nodes.compat import WithInfo, publisher_count
from permfusion_ros.nodes.losses import Losses
from permfusion_ros.nodes.topics import subscribe

Letter = tuple[int, int, bytes]  # arrival in nanoseconds on the system clock, topic's number, CDR


class Inbox:
    """Subscribes to each `(message class, topic)`, and calls `wake` when a message has come.

    DDS keeps a queue for each topic. `gather` empties them all into one backlog, sorted by time of
    arrival: otherwise one topic would run ahead after a stall, and make the others' messages late.
    Beyond `limit`, the oldest are dropped. `labels` are by topic, for `subscribe`.
    """

    def __init__(
        self,
        node: Node,
        topics: Sequence[tuple[Any, str]],
        limit: int,
        wake: Callable[[], None],
        labels: Mapping[str, str] | None = None,
    ) -> None:
        self._node = node
        self._limit = limit
        self._wake = wake
        # Cyclone DDS gives the time at which a message is taken as that of its reception.
        self._stamps_reception = "cyclonedds" not in get_rmw_implementation_identifier()
        self._arrivals = [ArrivalTimes() for _ in topics]
        self._unstamped: dict[int, list[tuple[int, bytes]]] = {}  # by topic: time sent, CDR
        self._backlog: list[Letter] = []
        self._dropped = 0
        self._listed: dict[int, tuple[tuple[int, int], list[bytes]]] = {}
        self._losses = [Losses(partial(self._publishers, n)) for n in range(len(topics))]
        self.subscriptions = [
            subscribe(
                node,
                kind,
                topic,
                WithInfo(partial(self._on_message, n)),
                limit,
                raw=True,
                label=(labels or {}).get(topic),
            )
            for n, (kind, topic) in enumerate(topics)
        ]

    def __len__(self) -> int:
        return len(self._backlog)

    @property
    def overflow(self) -> int:
        """The messages that were dropped here, or that DDS shows to have been lost before."""
        return self._dropped + sum(losses.count for losses in self._losses)

    def gather(self) -> None:
        """Takes in what DDS holds, until nothing there is older than anything here."""
        count = len(self.subscriptions)
        number, unchecked, room = 0, count, count * self._limit
        while unchecked and room:
            subscription = self.subscriptions[number]
            taken = subscription.handle.take_message(subscription.msg_type, True)
            if taken is None:
                number, unchecked = (number + 1) % count, unchecked - 1
            else:  # meanwhile, the topics that were empty may have got older ones
                self._keep(number, *taken)
                unchecked, room = count, room - 1
        while self._unstamped:
            number, messages = self._unstamped.popitem()
            times = self._arrivals[number].of([sent for sent, _ in messages], time.time_ns())
            self._backlog += [(t, number, m[1]) for t, m in zip(times, messages, strict=True)]
        self._backlog.sort(key=itemgetter(0))
        if (excess := len(self._backlog) - self._limit) > 0:
            del self._backlog[:excess]
            self._dropped += excess

    def take(self, most: int) -> list[Letter]:
        """Removes the oldest of those gathered."""
        letters, self._backlog = self._backlog[:most], self._backlog[most:]
        return letters

    def close(self) -> None:
        """Stops listening."""
        for subscription in self.subscriptions:
            self._node.destroy_subscription(subscription)
        self.subscriptions = []

    def _publishers(self, number: int) -> list[bytes]:
        """A swarm's take long to list, so the list serves for a second if as many are matched."""
        subscription = self.subscriptions[number]
        key = int(time.monotonic()), publisher_count(self._node, subscription)
        if number not in self._listed or self._listed[number][0] != key:
            found = self._node.get_publishers_info_by_topic(subscription.topic_name)
            self._listed[number] = key, [bytes(each.endpoint_gid) for each in found]
        return self._listed[number][1]

    def _on_message(self, number: int, data: bytes, info: dict[str, int]) -> None:
        self._keep(number, data, info)
        self._wake()

    def _keep(self, number: int, data: bytes, info: dict[str, int]) -> None:
        if sequence := info.get("publication_sequence_number"):  # not in Humble, or from Cyclone
            self._losses[number].note(sequence)
        if self._stamps_reception and info["received_timestamp"]:
            self._backlog.append((info["received_timestamp"], number, data))
        else:
            self._unstamped.setdefault(number, []).append((info["source_timestamp"], data))
