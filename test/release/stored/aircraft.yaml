# The aircraft of Xu and Li, "Fusion Estimation in Multi-sensor Systems for Data Packets with
# Disrupted Identities". The paper gives no period; the sensors' names are ours.
period: 0.05
states: [u, w, q, theta]  # horizontal velocity, vertical velocity, pitch rate, pitch angle
A:
  - [0.992, 0.030, -0.003, -0.977]
  - [0.025, 0.684, 1.847, -0.041]
  - [0.054, -0.100, 0.381, -0.025]
  - [0.003, -0.006, 0.068, 0.999]
Q:
  - [1, 0, 0, 0]
  - [0, 1, 0, 0]
  - [0, 0, 1, 0]
  - [0, 0, 0, 1]
reference:
  C: [[0, 1, 0, -1]]
  R: [[1]]
sensors:
  - {name: airspeed, C: [[1, 0, 0, 0]], R: [[1]]}
  - {name: velocity, C: [[1, 1, 0, 0]], R: [[1]]}
  - {name: pitch, C: [[0, 0, 1, -1]], R: [[1]]}
# The paper's H1 to H6. Its 0.067 and 0.267 are 1/15 and 4/15, rounded.
arrangements:
  - {order: [airspeed, velocity, pitch], probability: 0.0666666666666667}
  - {order: [pitch, airspeed, velocity], probability: 0.2666666666666667}
  - {order: [velocity, pitch, airspeed], probability: 0.0666666666666667}
  - {order: [velocity, airspeed, pitch], probability: 0.2666666666666667}
  - {order: [airspeed, pitch, velocity], probability: 0.0666666666666667}
  - {order: [pitch, velocity, airspeed], probability: 0.2666666666666667}
