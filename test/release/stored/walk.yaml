# Two thermometers, whose readings are in readings.mcap.
period: 0.1
motion: {type: random_walk, dimensions: 1, noise: 1}
sensors:
  - {name: near, measures: x, std: 0.1, input: {topic: /near, type: std_msgs/msg/Float64, fields: [data]}}
  - {name: far, measures: x, std: 0.5, input: {topic: /far, type: std_msgs/msg/Float64, fields: [data]}}
