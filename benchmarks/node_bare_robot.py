"""The yardstick for a rig of readings: plain rclpy, an IMU and odometry in, odometry out."""

import sys
from contextlib import suppress

import rclpy
from nav_msgs.msg import Odometry
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import Imu


def main():
    rclpy.init()
    node = rclpy.create_node("bare")
    publisher, fused = node.create_publisher(Odometry, "odometry/filtered", 10), Odometry()

    def on_odometry(message):
        fused.header = message.header

    node.create_subscription(Imu, "imu", lambda _: None, qos_profile_sensor_data)
    node.create_subscription(Odometry, "odom", on_odometry, qos_profile_sensor_data)
    node.create_timer(float(sys.argv[1]), lambda: publisher.publish(fused))
    with suppress(KeyboardInterrupt):
        rclpy.spin(node)


if __name__ == "__main__":
    main()
