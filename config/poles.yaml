# A car among a town's poles. Its laser sends the poles of each scan with no names, misses some and
# sees other things too. Its GNSS is metres off. `permfusion demo --model poles` drives it.
period: 0.1
motion:
  type: planar
  noise: {x: 0.03, y: 0.03, yaw: 0.002, vx: 0.7, vyaw: 0.15}
datum: {latitude: 48.137, longitude: 11.575}  # the map's origin; x is east and y is north
start: {x: [0, 3], y: [0, 3], yaw: [0, 0.1], vx: [8, 1], vy: [0, 0]}
sensors:
  - name: wheels
    measures: [vx]
    std: 0.1
    calibrate: {gain: 0.02}
    input: {topic: odom, type: nav_msgs/msg/Odometry, fields: [twist.twist.linear.x]}
  - name: gyro
    measures: [vyaw]
    std: 0.01
    calibrate: {bias: 0.005}
    input: {topic: imu, type: sensor_msgs/msg/Imu, fields: [angular_velocity.z]}
  - name: gnss
    measures: [x, y]
    std: 0.5
    correlated: {std: 2, time: 60}  # most of a receiver's error lasts
    input: {topic: fix, type: sensor_msgs/msg/NavSatFix, fields: [east, north]}
  - name: lidar
    measures: [forward, left]
    std: 0.2
    mount: [1.2, 0, 0]
    beacons: poles.csv  # beside this file; made up
    input:
      topic: poles
      type: geometry_msgs/msg/PoseArray
      fields: ['poses[*].position.x', 'poses[*].position.y']
