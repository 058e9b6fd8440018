# Every key of a planar rig of readings.
version: 1
packets: readings
period: 1/5
motion: {type: planar, noise: {x: 0.02, y: 0.02, yaw: 0.002, vx: 0.3, vyaw: 0.2}}
start: {x: [1, 0.2], y: [-2, 0.2], yaw: [0.5, 0.05], vy: [0, 0]}
datum: {latitude: 60.45, longitude: 22.27, altitude: 12}
interchangeable: [[north, "6", shed]]
sensors:
  - name: wheels
    measures: [vx, vyaw]
    std: [0.03, 0.05]
    calibrate: {gain: [0.02, 0], bias: [0, 0.01], drift: [0, 0.0001]}
    input:
      topic: /left/odom
      type: nav_msgs/msg/Odometry
      fields: [twist.twist.linear.x, twist.twist.angular.z]
      scale: [0.5, -1]
      offset: [0.2, 0]
      covariance: true
  - name: gnss
    measures: [x, y]
    R: [[0.25, 0.05], [0.05, 0.25]]
    mount: [0.4, -0.1]
    input: {topic: fix, type: sensor_msgs/NavSatFix, fields: [east, north], delay: 0.1}
  - name: radio
    measures: [range]
    std: 0.05
    mount: [0.2, 0, 0]
    beacons: {north: [0, 9], "6": [7, -6, 2.5], shed: [-8, -1]}
    input: {topic: uwb, type: sensor_msgs/msg/Range, fields: [range], id: header.frame_id}
  - name: front camera
    measures: [range, bearing]
    std: [0.05, 0.02]
    mount: [0.3, 0.1, 1.2]
    beacons: {red pole: [4, 3], =7: [-3, -7]}
    input: {topic: sightings, type: geometry_msgs/msg/Vector3Stamped, fields: [vector.x, vector.y]}
odometry: {frame_id: world, child_frame_id: base_footprint, unused_variance: 100}
