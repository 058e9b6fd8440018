# Three sensors that see a ground robot's yaw rate: `rover`, tuned by `permfusion fit`.
# With its delay, the stereo camera's packet needs more than the default timeout:
#
#   permfusion replay rover_fitted rover.bag --from-sensors --timeout 0.5 --out fused.csv
#
# The recording is test/test1.bag of robot_localization, by Charles River Analytics and Tom Moore
# (BSD licence): https://github.com/cra-ros-pkg/robot_localization

# A little longer than the slowest sensor's interval, 0.103 s, so that every step has its reading.
period: 0.11
# Each sensor reads one value, but its packet holds two. `track` tells senders apart by how the
# two move together, which differs with each sensor's noise.
states: [yaw_rate, yaw_acceleration]
motion: {type: constant_velocity, dimensions: 1, noise: 0.338}
sensors:
  - name: imu
    measures: [yaw_rate]
    std: 0.00914
    input:
      topic: /xsens/imu_data
      type: sensor_msgs/msg/Imu
      fields: [angular_velocity.z]
      scale: -1  # its z axis points down
  - name: wheels
    measures: [yaw_rate]
    std: 0.0275
    input:
      topic: /wheel_odometry
      type: nav_msgs/msg/Odometry
      fields: [twist.twist.angular.z]
      scale: 0.7974  # the wheels report 1.254 times the rate
      delay: 0.0749
  - name: stereo
    measures: [yaw_rate]
    std: 0.00567
    input:
      topic: /stereo_odometer/odometry
      type: nav_msgs/msg/Odometry
      fields: [twist.twist.angular.z]
      scale: 1.016
      offset: 0.00605
      delay: 0.1189
odometry:
  twist: {yaw: yaw_rate}
