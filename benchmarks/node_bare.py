"""The fusion node's yardstick: plain rclpy, four packets in, one message out, no mathematics."""

from collections import Counter
from contextlib import suppress

import rclpy
from rclpy.qos import QoSProfile, ReliabilityPolicy

from permfusion_ros.msg import FusedEstimate, LocalEstimate


def main():
    rclpy.init()
    node = rclpy.create_node("bare")
    publisher = node.create_publisher(FusedEstimate, "fused", 1000)
    counts = Counter()

    def on_packet(packet):
        stamp = packet.header.stamp.sec, packet.header.stamp.nanosec
        counts[stamp] += 1
        if counts[stamp] == 4:
            del counts[stamp]
            publisher.publish(FusedEstimate(header=packet.header, state=packet.state))

    qos = QoSProfile(depth=4096, reliability=ReliabilityPolicy.BEST_EFFORT)
    for topic in ("estimates", "reference"):
        node.create_subscription(LocalEstimate, topic, on_packet, qos)
    with suppress(KeyboardInterrupt):
        rclpy.spin(node)


if __name__ == "__main__":
    main()
