# Too many sensors for a table of orders, so that its prior is saved as places.
period: 0.1
motion: {type: constant_acceleration, dimensions: 1, noise: 0.5}
sensors:
  - {name: s1, measures: x, std: 0.1}
  - {name: s2, measures: x, std: 0.2}
  - {name: s3, measures: x, std: 0.3}
  - {name: s4, measures: x, std: 0.4}
  - {name: s5, measures: x, std: 0.5}
  - {name: s6, measures: x, std: 0.6}
  - {name: s7, measures: x, std: 0.7}
  - {name: s8, measures: x, std: 0.8}
  - {name: s9, measures: x, std: 0.9}
