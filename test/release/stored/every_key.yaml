# Every key of version 1 that the shipped models leave out, in the spellings that the manual allows.
version: 1
Period: 1/20
states: [x, y, yaw, vx, vy, vyaw]
continuous:
  A:
    - [0, 0, 0, 1, 0, 0]
    - [0, 0, 0, 0, 1, 0]
    - [0, 0, 0, 0, 0, 1]
    - [0, 0, 0, -0.1, 0, 0]
    - [0, 0, 0, 0, -0.1, 0]
    - [0, 0, 0, 0, 0, -0.2]
  Q: [0, 0, 0, 0.5, 0.5, 1e-1]
resolution: 0,001
frame_id: map
datum: {latitude: 60.45, longitude: 22.27, altitude: 12}
sensors:
  - &camera
    name: front left
    measures: [X, y, yaw]
    std: [0,1; 0,1; 0,02]
    input:
      topic: /camera/pose
      type: geometry_msgs/msg/PoseStamped
      fields: [pose.position.x, pose.position.y, pose.orientation.yaw]
      scale: [1, -1, -1]
      offset: 0.25
  - <<: *camera
    name: =2
    std: 0.3
    input: {topic: fix, type: sensor_msgs/msg/NavSatFix, fields: [east, north, up]}
reference:
  C: [[1, 0, 0, 0, 0, 0], [0, 1, 0, 0, 0, 0], [0, 0, 1, 0, 0, 0]]
  R: [[0.5, 0.1, 0], [0.1, 0.5, 0], [0, 0, 0.2]]
arrangements:
  - {order: [front left, =2], probability: 2/3}
  - {order: [=2, front left], probability: 1/3}
odometry:
  frame_id: map
  child_frame_id: base_footprint
  unused_variance: 100
  twist_frame: child
  pose: {x: x, y: y, yaw: yaw}
  twist: {x: vx, yaw: vyaw}
