# A ground robot with three anonymous localisers, in shorthands alone. It publishes odometry.
period: 0.05
motion:
  type: constant_velocity
  axes: [x, y, yaw]  # gives the states x, y, yaw, vx, vy, vyaw
  noise: [0.3, 0.3, 0.2]  # the speeds drift this much in a second: m/s, m/s, rad/s
sensors:
  - {name: lidar, measures: [x, y, yaw], std: [0.05, 0.05, 0.02]}
  - {name: camera, measures: [x, y, yaw], std: [0.10, 0.10, 0.01]}
  - {name: beacons, measures: [x, y, yaw], std: [0.20, 0.20, 0.10]}
odometry:
  frame_id: odom
  child_frame_id: base_link
  pose: {x: x, y: y, yaw: yaw}
  twist: {x: vx, y: vy, yaw: vyaw}
