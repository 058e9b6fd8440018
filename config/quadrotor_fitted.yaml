# Four IMUs on one drone, each reading its roll rate in degrees a second. This is `quadrotor` with
# inputs, for the folder that holds IMU_1.csv to IMU_4.csv, tuned by `permfusion fit`:
#
#   permfusion replay quadrotor_fitted quadrotor --from-sensors --out fused.csv
#
# The recordings are those of Dror Hurwitz and Itzik Klein, arXiv:2310.13452 (CC BY 4.0):
# https://github.com/ansfl/Quadrotor-Dead-Reckoning-with-Multiple-Inertial-Sensors
period: 1/120
states: [roll_rate, roll_acceleration]
motion: {type: constant_velocity, dimensions: 1, noise: 1030}
sensors:
  - name: imu_1
    measures: roll_rate
    std: 2.05
    input: {topic: IMU_1, fields: [Gyr_X], delay: 0.00359}
  - name: imu_2
    measures: roll_rate
    std: 2.36
    input: {topic: IMU_2, fields: [Gyr_X], scale: 0.99651, offset: 1.076, delay: 0.00359}
  - name: imu_3
    measures: roll_rate
    std: 2.42
    input: {topic: IMU_3, fields: [Gyr_X], offset: 0.769}
  - name: imu_4
    measures: roll_rate
    std: 2.49
    input: {topic: IMU_4, fields: [Gyr_X], offset: -2.192, delay: 0.0066}
