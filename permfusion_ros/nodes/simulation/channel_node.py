"""The simulated link: it takes each sensor's packet, and sends a step's packets on, shuffled."""

from __future__ import annotations

import time
from functools import partial

import numpy as np
from rclpy.node import Node
from rclpy.publisher import Publisher

from permfusion_ros.formats.messages import doubles, stamp_ns
from permfusion_ros.msg import LocalEstimate
from permfusion_ros.nodes.parameters import Parameters, declare_model, model_of
from permfusion_ros.nodes.simulation import wiring
from permfusion_ros.nodes.topics import advertise, subscribe
from permfusion_ros.sim.channel import Channel


class ChannelNode(Node):
    """A step goes out when every sensor's packet is there, or else after `timeout`.

    The reference is only rounded: it is never held or lost.
    """

    def __init__(self) -> None:
        super().__init__("channel_node")
        settings = Parameters(self)
        declare_model(settings)
        seed = settings.declare("seed", 0, "Seeds order and loss.", limits=(0, wiring.MAX_SEED))
        loss = settings.declare("loss", 0.0, "Each packet's chance of loss.", limits=(0.0, 1.0))
        timeout = settings.declare(
            "timeout",
            0.0,
            "Seconds to wait for a silent sensor; 0 is two periods.",
            limits=(0.0, 3600.0),
        )
        model = model_of(settings)
        settings.log()

        self._channel = Channel(model, seed, loss)
        self._sensors = len(model.sensors)
        self._timeout = timeout or 2 * model.period
        self._held: dict[int, tuple[float, dict[int, LocalEstimate]]] = {}  # since when, by stamp
        self._publisher = advertise(self, LocalEstimate, "estimates", wiring.DEPTH)
        receivers = [partial(self._hold, sensor) for sensor in range(self._sensors)]
        if model.reference:
            publisher = advertise(self, LocalEstimate, "reference", wiring.DEPTH)
            receivers.append(partial(self._send, publisher))
        for topic, receiver in zip(wiring.link_topics(model), receivers, strict=True):
            subscribe(self, LocalEstimate, topic, receiver, wiring.DEPTH)
        self.create_timer(self._timeout / 4, self._release_overdue)

    def _hold(self, sensor: int, packet: LocalEstimate) -> None:
        stamp = stamp_ns(packet.header.stamp)
        _, packets = self._held.setdefault(stamp, (time.monotonic(), {}))
        packets[sensor] = packet
        if len(packets) == self._sensors:
            self._release_through(stamp)

    def _release_overdue(self) -> None:
        long_ago = time.monotonic() - self._timeout
        if overdue := [stamp for stamp, (since, _) in self._held.items() if since < long_ago]:
            self._release_through(max(overdue))

    def _release_through(self, last: int) -> None:
        for stamp in sorted(stamp for stamp in self._held if stamp <= last):
            _, packets = self._held.pop(stamp)
            for sensor in self._channel.draw():
                if (packet := packets.get(sensor)) is not None:
                    self._send(self._publisher, packet)

    def _send(self, publisher: Publisher, packet: LocalEstimate) -> None:
        packet.state = doubles(self._channel.rounded(np.array(packet.state)))
        publisher.publish(packet)
