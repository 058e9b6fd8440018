# A TurtleBot located by its wheels and by motion capture: `turtlebots`, tuned by `permfusion fit`.
#
#   permfusion replay turtlebots_fitted rosbag2_2022_09_07-17_32_37 --from-sensors --out fused.csv
#
# The recording, a ROS 2 bag, is by Xianjia Yu and others (MIT licence):
# https://github.com/TIERS/uwb-cooperative-mrs-localization
period: 0.1
motion:
  type: constant_velocity
  axes: [x, y, yaw]  # gives the states x, y, yaw, vx, vy, vyaw, in the frame of the motion capture
  noise: [0.0276, 0.0287, 0.05]
sensors:
  - name: mocap
    measures: [x, y, yaw]
    std: [0.000311, 0.000368, 0.00307]
    input:
      topic: /vrpn_client_node/turtlebot01_cap/pose
      type: geometry_msgs/msg/PoseStamped
      fields: [pose.position.x, pose.position.y, pose.orientation.yaw]
  - name: wheels
    # The wheels have a frame of their own. C turns and scales the state into it, and `offset`
    # moves its origin. Both hold for this recording alone; `fit` finds no turn of a frame.
    C:
      - [0.905, 0.226, 0, 0, 0, 0]
      - [-0.226, 0.905, 0, 0, 0, 0]
      - [0, 0, 1, 0, 0, 0]
    std: [0.022, 0.0185, 0.013]
    input:
      topic: /turtle01/odom
      type: nav_msgs/msg/Odometry
      fields: [pose.pose.position.x, pose.pose.position.y, pose.pose.orientation.yaw]
      offset: [2.766, -0.871, 0.238]
odometry:
  frame_id: world
  pose: {x: x, y: y, yaw: yaw}
  twist: {x: vx, y: vy, yaw: vyaw}
