# A quadrotor among radio anchors, whose ranges do not say which anchor answered.
# `permfusion demo --model drone` flies it. Copy this file to describe a drone of your own.
period: 0.05  # of the output; readings come when they like
motion: {type: inertial}  # the IMU drives x, y, z, roll, pitch, yaw and their rates
start:  # value and deviation. Roll and pitch come from gravity.
  x: [0, 0.2]
  y: [0, 0.2]
  z: [0, 0.05]
  yaw: [0, 0.1]
  vx: [0, 0.01]
  vy: [0, 0.01]
  vz: [0, 0.01]
sensors:
  - name: imu
    measures: [ax, ay, az, vroll, vpitch, vyaw]  # in m/s², with gravity, and rad/s
    std: [0.2, 0.2, 0.2, 0.01, 0.01, 0.01]  # of one sample, with the motors running
    calibrate:
      bias: [0.1, 0.1, 0.1, 0.005, 0.005, 0.005]
      drift: [0.002, 0.002, 0.002, 0.0001, 0.0001, 0.0001]  # of the bias, in one second
    input:
      topic: imu
      type: sensor_msgs/msg/Imu
      fields:
        - linear_acceleration.x
        - linear_acceleration.y
        - linear_acceleration.z
        - angular_velocity.x
        - angular_velocity.y
        - angular_velocity.z
  - name: radio
    measures: [range]
    std: 0.1
    mount: [0.05, 0, 0.1]  # x, y and z on the drone; roll, pitch and yaw may follow
    beacons:  # x, y and z in the world
      door: [-3, -2, 0.3]
      beam: [9, -4, 5.5]
      shelf: [12, 6, 0.8]
      lamp: [3, 11, 6]
      stairs: [-6, 7, 2.5]
      pillar: [2, -6, 3.5]
    input: {topic: uwb, type: sensor_msgs/msg/Range, fields: [range]}  # no `id`: fusion infers it
