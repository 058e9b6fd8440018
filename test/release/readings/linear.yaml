# A linear rig of readings: an angle, two devices on one topic, and two that may be swapped.
packets: readings
period: 0.2
states: [x, yaw, vx]
continuous: {A: [[0, 0, 1], [0, 0, 0], [0, 0, -0.1]], Q: [0, 0.05, 0.2]}
angles: [yaw]
start: {x: [0, 1], vx: [0, 1]}
interchangeable: [compass, speed]
sensors:
  - {name: near, measures: x, std: 0.05, input: {topic: place, fields: [x]}}
  - {name: far, C: [[1, 0, 0]], R: 0.09, input: {topic: place, fields: [x]}}
  - {name: compass, measures: yaw, std: 0.05, input: {topic: compass, fields: [heading]}}
  - {name: speed, measures: vx, std: 0.1, input: {topic: speed, fields: [v]}}
