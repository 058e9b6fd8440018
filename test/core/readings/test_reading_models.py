"""Motion and measurement against their formulas."""

import math

import numpy as np
import pytest
from reading_rigs import FIELD, MOTION, START, THREE, model_of

from permfusion_ros.core.readings.models.layout import Layout
from permfusion_ros.core.readings.models.measurement import Measurement, measured
from permfusion_ros.core.readings.models.motion import motion_of, moved
from permfusion_ros.core.rig.dynamics import discretise

MOUNTED = model_of(
    MOTION,
    START,
    f"""sensors:
  - {{name: pose, measures: [x, y, yaw, vx, vy, vyaw], std: 1, mount: [0.5, -0.2, 0.7],
     calibrate: {{gain: 0.1, bias: 0.1, drift: 0.01}}}}
  - {{name: eye, measures: [range, bearing], std: 1, mount: [0.3, 0.1, -1], beacons: {FIELD},
     calibrate: {{gain: [0.1, 0], bias: [0, 0.1]}}}}
""",
)
SPRING = """
period: 0.1
packets: readings
states: [angle, rate]
continuous: {A: [[0, 1], [-9.81, -0.2]], Q: [0, 0.5]}
sensors: [{name: encoder, measures: angle, std: 0.01}]
"""
SPACE = (
    "period: 0.1\npackets: readings\nmotion: {type: constant_velocity, dimensions: 3, noise: 1}\n"
)
MOUNT = "mount: [0.5, -0.2, 0.7], calibrate: {gain: 0.1, bias: 0.1}"
LASTING = "beacons: {a: [1, 14, 2], b: [7, 2, -1]}, survey: 0.5, correlated: {std: 0.2, time: 9}"
SENSORS = {
    f"{kind} {measures}": (motion, f"sensors: [{{name: s, measures: {measures}, std: 1, {more}}}]")
    for kind, motion, measures, more in [
        ("planar", MOTION, "[x, y, yaw, vx, vy, vyaw]", MOUNT),
        ("planar", MOTION, "[vel_east, vel_north]", MOUNT),
        ("planar", MOTION, "[range, bearing]", f"{MOUNT}, {LASTING}"),
        ("planar", MOTION, "[forward, left, up]", f"{MOUNT}, {LASTING}"),
        ("spatial", SPACE, "[range]", LASTING),
    ]
}


def slopes(function, x):
    steps = 1e-6 * np.eye(len(x))
    return np.stack([(function(x + step) - function(x - step)) / 2e-6 for step in steps], axis=-1)


def test_a_steady_turn_is_a_circle():
    state = moved(MOUNTED, np.array([0, 0, 0, 2, 0, 1.0]), math.pi)
    assert state == pytest.approx([0, 4, math.pi, 2, 0, 1], abs=1e-4)


def test_planar_motion_has_its_jacobian_and_the_noise_of_a_fine_integration():
    layout = Layout(MOUNTED)
    motion, x = motion_of(layout), layout.mean + 0.3
    _, Ft, Wt = motion.transition(x[None], 0.1)
    numeric = slopes(lambda at: motion.transition(at[None], 0.1)[0][0], x)
    assert pytest.approx(numeric, abs=1e-3) == Ft[0].T
    fine = x[None], np.zeros((1, layout.size, layout.size))
    for _ in range(200):
        fine = motion.predict(*fine, 0.1 / 200)
    assert Wt[0].T @ Wt[0] == pytest.approx(fine[1][0], abs=2e-6)


@pytest.mark.parametrize("text", [THREE, SPRING], ids=["integrators", "spring"])
@pytest.mark.parametrize("seconds", [0.0, 0.013, 0.04, 7.0])
def test_linear_motion_is_exact_for_any_time(text, seconds):
    model = model_of(text)
    expected = discretise(*model.continuous, seconds)
    assert np.array(motion_of(Layout(model)).transition(seconds)) == pytest.approx(
        np.array(expected)
    )


def test_a_mounted_sensor_reads_from_its_own_place_and_heading():
    state = np.array([1, 2, math.pi / 2, 1, 0, 0.5])
    place = np.array([1 - 0.1, 2 + 0.3])
    sight = np.array([1, 14]) - place
    bearing = math.atan2(sight[1], sight[0]) - (math.pi / 2 - 1)
    assert measured(MOUNTED, MOUNTED.senders[1], state) == pytest.approx(
        [np.hypot(*sight), bearing]
    )
    speed = (1 + 0.5j * (0.5 - 0.2j)) * np.exp(-0.7j)
    expected = [1.2, 2.5, math.pi / 2 + 0.7, speed.real, speed.imag, 0.5]
    assert measured(MOUNTED, MOUNTED.senders[0], state) == pytest.approx(expected)


@pytest.mark.parametrize("sensor", SENSORS)
def test_measurements_have_their_jacobians(sensor):
    model = model_of(*SENSORS[sensor])
    layout = Layout(model)
    measurement = Measurement(layout, model.sensors[0])
    numbers = np.arange(len(measurement.places))[None]
    x = layout.mean + np.random.default_rng(0).uniform(0.2, 0.7, layout.size)
    P = np.zeros((1, layout.size, layout.size))

    def linearised(at):
        return measurement.linearise(at[None], P, numbers, measurement.places[numbers])

    numeric = slopes(lambda at: linearised(at).values[0], x)
    assert linearised(x).jacobian[0] == pytest.approx(numeric, abs=1e-6)
