# A wheeled robot among radio beacons, whose ranges do not say which beacon answered.
# `permfusion demo --model robot` drives it. Copy this file to describe a robot of your own.
period: 0.1  # of the output; readings come when they like
motion:
  type: planar  # x, y and yaw in the world; vx, vy and vyaw in the robot's own frame
  noise: {x: 0.02, y: 0.02, yaw: 0.002, vx: 0.3, vyaw: 0.3}  # drift in one second
start: {x: [0, 0.3], y: [0, 0.3], yaw: [0, 0.1], vy: [0, 0]}  # value and deviation; it never slides
sensors:
  - name: wheels
    measures: [vx, vyaw]
    std: [0.03, 0.05]
    calibrate: {gain: [0.03, 0]}  # the tyres' size is known to 3%
    input:
      topic: odom
      type: nav_msgs/msg/Odometry
      fields: [twist.twist.linear.x, twist.twist.angular.z]
  - name: gyro
    measures: [vyaw]
    std: 0.01
    calibrate: {bias: 0.01}
    input: {topic: imu, type: sensor_msgs/msg/Imu, fields: [angular_velocity.z]}
  - name: radio
    measures: [range]
    std: 0.1
    mount: [0.2, 0, 0]  # x, y and yaw on the robot
    beacons: {dock: [-3, -2], door: [6, -4], shelf: [12, 5], window: [1, 16], stairs: [-8, 6]}
    input: {topic: uwb, type: sensor_msgs/msg/Range, fields: [range]}  # no `id`: fusion infers it
