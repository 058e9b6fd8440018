period: 0.5
packets: readings
motion: {type: constant_velocity, dimensions: 3, noise: 0.5}
datum: first_fix
sensors:
  - name: gnss
    measures: [x, y, z]
    std: [1, 1, 3]
    input: {topic: fix, type: sensor_msgs/msg/NavSatFix, fields: [east, north, up]}
