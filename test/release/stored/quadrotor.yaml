# Four IMUs on one drone, each reading its roll rate in degrees a second: the column Gyr_X.
#
# The recordings are those of Dror Hurwitz and Itzik Klein, arXiv:2310.13452 (CC BY 4.0):
# https://github.com/ansfl/Quadrotor-Dead-Reckoning-with-Multiple-Inertial-Sensors
# They are CSV files of readings, so they go in through `SensorFilter` of the Python API.
period: 1/120
states: [roll_rate, roll_acceleration]
motion: {type: constant_velocity, dimensions: 1, noise: 1000}
# Each deviation is that IMU's root-mean-square distance from the mean of the four.
sensors:
  - {name: imu_1, measures: roll_rate, std: 1.8}
  - {name: imu_2, measures: roll_rate, std: 2.3}
  - {name: imu_3, measures: roll_rate, std: 2.5}
  - {name: imu_4, measures: roll_rate, std: 3.1}
