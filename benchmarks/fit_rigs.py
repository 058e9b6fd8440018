"""The simulated rigs of `fit.py`, each as its true model."""

import copy
from typing import NamedTuple

import yaml

from permfusion_ros.formats.model_file import shipped_models


class Rig(NamedTuple):
    """`faults` are by sensor: what its input needs, and what the model to be tuned lacks."""

    model: dict
    rates: dict
    faults: dict = {}  # noqa: RUF012
    options: tuple = ()  # of `simulate`

    def truth(self):
        model = copy.deepcopy(self.model) | {"packets": "readings"}
        for sensor in model["sensors"]:
            sensor["input"] |= self.faults.get(sensor["name"], {})
        return model


def points(deviations, topic=None, measures=("x", "y")):
    """Sensors that each read the position, on topics of their own unless one is given."""
    return [
        {"name": name, "measures": list(measures), "std": std}
        | {"input": {"topic": topic or name, "fields": list(measures)}}
        for name, std in zip("abc", deviations, strict=True)
    ]


CAR = yaml.safe_load("""
period: 0.1
motion: {type: planar, noise: {vx: 0.3, vyaw: 0.2}}
start: {x: [0, 0.1], y: [0, 0.1], yaw: [0, 0.05], vx: [1, 0.1], vy: [0, 0], vyaw: [0, 0.1]}
datum: {latitude: 48, longitude: 11}
sensors:
  - name: imu
    measures: [vyaw]
    std: 0.01
    input: {topic: /imu, type: sensor_msgs/msg/Imu, fields: [angular_velocity.z]}
  - name: wheels
    measures: [vx, vyaw]
    std: [0.05, 0.04]
    input:
      topic: /odom
      type: nav_msgs/msg/Odometry
      fields: [twist.twist.linear.x, twist.twist.angular.z]
  - name: fix
    measures: [x, y]
    std: 0.5
    input: {topic: /fix, type: sensor_msgs/msg/NavSatFix, fields: [east, north]}
""")
CAR_RATES = {"imu": 100, "wheels": 50, "fix": 5}
CAR_FAULTS = {"imu": {"offset": 0.02}, "wheels": {"scale": [1.06, 0.9]}, "fix": {"delay": 0.2}}
LANDMARKS = yaml.safe_load("""
period: 0.1
motion: {type: planar, noise: {x: 0.05, y: 0.05, vx: 0.2, vyaw: 0.2}}
start: {x: [0, 0.1], y: [0, 0.1], yaw: [0, 0.05], vy: [0, 0]}
sensors:
  - {name: wheels, measures: [vx, vyaw], std: [0.08, 0.06], input: {topic: w, fields: [v, t]}}
  - name: camera
    measures: [range, bearing]
    std: [0.1, 0.02]
    beacons: {a: [-9, -7], b: [8, -9], c: [12, 4], d: [2, 13], e: [-11, 8], f: [-2, -14]}
    input: {topic: camera, fields: [range, bearing]}
""")
ROBOT = yaml.safe_load(shipped_models()["robot"].read_text())
POINT = {"period": 0.1, "motion": {"type": "constant_velocity", "dimensions": 2, "noise": 0.3}}
TRACKERS = POINT | {"sensors": points([0.05, 0.1, 0.3])}
TRACKER_FAULTS = {"b": {"offset": [0.3, -0.2]}, "c": {"scale": 1.02, "delay": 0.15}}
SHARED = POINT | {"packets": "readings", "sensors": points([0.03, 0.15, 0.8], "positions")}

RIGS = {
    "car": Rig(CAR, CAR_RATES),
    "faulty_car": Rig(CAR, CAR_RATES, CAR_FAULTS),
    "radios": Rig(ROBOT, {"wheels": 20, "gyro": 50}),
    "landmarks": Rig(
        LANDMARKS, {"wheels": 20}, options=("--polling", "random", "--strangers", 0.1)
    ),
    "one_topic": Rig(SHARED, {}, options=("--polling", "together")),
    "estimates": Rig(TRACKERS, {}),
    "faulty_estimates": Rig(TRACKERS, {}, TRACKER_FAULTS),
}
