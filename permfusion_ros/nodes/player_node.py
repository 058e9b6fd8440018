"""Plays a bag with /clock, where `ros2 bag play` is not installed or cannot read it."""

from __future__ import annotations

from collections.abc import Iterator

from rclpy.node import Node
from rclpy.publisher import Publisher
from rosgraph_msgs.msg import Clock

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.formats.bags.reader import BagReader
from permfusion_ros.nodes.audience import Audience, declare_audience
from permfusion_ros.nodes.pacing import Pacer, declare_rate
from permfusion_ros.nodes.parameters import Parameters
from permfusion_ros.nodes.topics import advertise, message_type, set_stamp

_DEPTH = 1000
_LINGER = 1.0  # seconds for the nodes to work through the last messages


class PlayerNode(Node):
    """Publishes the recorded bytes as they are, in order of recording."""

    def __init__(self) -> None:
        super().__init__("player_node")
        settings = Parameters(self)
        path = settings.declare("bag", "", "The bag's folder or file.")
        chosen = settings.declare(
            "topics", "", "What to play, separated by commas; by default all."
        )
        self._rate = declare_rate(settings)
        self._loop = settings.declare("loop", False, "Start again at the end.")
        clock_period = settings.declare(
            "clock_period", 0.025, "The bag's seconds between two /clock.", limits=(1e-4, 3600.0)
        )
        self._trailing_ticks = settings.declare(
            "trailing_ticks",
            20,
            "Of /clock after the last message, so that the last step can time out.",
            limits=(0, 1_000_000),
        )
        declare_audience(settings)
        if not path:
            raise PermfusionError("the parameter bag is not set; add --ros-args -p bag:=PATH")
        settings.log()

        self._tick = round(clock_period * 1e9)
        self._bag = BagReader(path, warn=self.get_logger().warning)
        try:
            self._players = self._advertise(chosen.replace(",", " ").split())
        except PermfusionError:
            self.close()
            raise
        self._clock_publisher = advertise(self, Clock, "/clock")
        Audience(self, settings, list(self._players.values()), Pacer(self, self._run()).start)

    def close(self) -> None:
        """Removes the bag's temporary copies."""
        self._bag.close()

    def _advertise(self, chosen: list[str]) -> dict[str, Publisher]:
        """A topic that cannot be played is an error if it was asked for, and else skipped."""
        publishers = {}
        for topic in map(self._bag.topic, chosen or self._bag.topics):
            if topic.name == "/clock" or not topic.count:
                continue
            try:
                kind = message_type(topic.type)
                latched = topic.name.endswith("/tf_static")
                publishers[topic.name] = advertise(self, kind, topic.name, _DEPTH, latched=latched)
            except PermfusionError as error:
                if chosen:
                    raise
                self.get_logger().warning(f"leaving out {topic.name}: {error}")
        if not publishers:
            raise PermfusionError(f"{self._bag.path}: there is no message to play")
        return publishers

    def _run(self) -> Iterator[float]:
        yield from self._play()
        while self._loop:
            yield from self._play()
        yield _LINGER

    def _play(self) -> Iterator[float]:
        """/clock ticks in the bag's time, so that timeouts are the same at any rate."""
        clock = Clock()
        now = next_tick = self._bag.start or 0

        def wait_until(moment: int) -> Iterator[float]:
            nonlocal now, next_tick
            while now < moment or next_tick <= now:
                if next_tick <= now:
                    set_stamp(clock.clock, now)
                    self._clock_publisher.publish(clock)
                    next_tick += self._tick
                pause = max(min(moment, next_tick) - now, 0)
                yield 1e-9 * pause / self._rate
                now += pause

        for topic, recorded, data in self._bag.cdr(self._players):
            yield from wait_until(recorded)
            self._players[topic.name].publish(bytes(data))
        yield from wait_until(now + self._trailing_ticks * self._tick)
