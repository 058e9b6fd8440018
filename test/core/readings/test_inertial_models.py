"""The parts of inertial motion, against SciPy, the simulator's own geometry and differences."""

import math

import numpy as np
import pytest
from flights import ASKEW, FIXES, IMU, RADIO, fly, rig
from scipy.spatial.transform import Rotation

from permfusion_ros.core.readings.models import rotations
from permfusion_ros.core.readings.models.layout import Layout
from permfusion_ros.core.readings.models.measurement import Measurement, measured
from permfusion_ros.core.readings.models.motion import motion_of
from permfusion_ros.core.readings.reading import Entry
from permfusion_ros.core.rig.model import INERTIAL_STATES
from permfusion_ros.formats.odometry import OdometryFiller
from permfusion_ros.sim.readings import true_values

STATE = np.array([1, -2, 3, 0.7, -0.9, 2.5, 2, -1, 0.5, 0.3, -0.6, 1.1])
UPRIGHT = np.array([1, -2, 3, 0.7, math.pi / 2, 2.5, 2, -1, 0.5, 0.3, -0.6, 1.1])
OFF_CENTRE = {"mount": [-0.1, 0.2, 0.05, 1, 0.5, -2]}
SEEN = {"beacons": RADIO["beacons"], "mount": ASKEW}
AIDS = [
    {"measures": [*INERTIAL_STATES, "vel_east", "vel_north", "vel_up"], "mount": ASKEW},
    {"measures": ["range", "bearing"], **SEEN},
    {"measures": ["forward", "left", "up"], **SEEN},
    {"C": [[1, 0, 2, 0, 0, 0, 1, -1, 0, 0, 0, 3]]},
]


def slopes(function, space, x):
    nudges = 1e-6 * np.eye(len(x))
    return (
        function(space.plus(x + 0 * nudges, nudges), space.plus(x + 0 * nudges, -nudges))
    ).T / 2e-6


def test_rotations_agree_with_scipy():
    vectors = np.vstack([np.zeros(3), np.random.default_rng(0).uniform(-1.8, 1.8, (20, 3))])
    turns, theirs = rotations.exp(vectors), Rotation.from_rotvec(vectors)
    assert rotations.matrices(turns) == pytest.approx(theirs.as_matrix())
    both = rotations.log(rotations.product(turns, turns[::-1]))
    assert both == pytest.approx((theirs * theirs[::-1]).as_rotvec())
    rows = rotations.rows_of(math, *vectors[1])
    assert np.array(rows) == pytest.approx(theirs[1].as_matrix())
    assert rotations.to_euler(rows) == pytest.approx(theirs[1].as_euler("xyz"))


@pytest.mark.parametrize("aid", AIDS)
def test_each_reading_is_the_simulators_and_has_the_right_slopes(aid):
    model = rig(aid | {"std": 0.1}, imu=OFF_CENTRE)
    layout, sender = Layout(model), model.senders[-1]
    wanted = true_values(model, sender.sensor, sender.beacon, STATE)
    assert measured(model, sender, STATE) == pytest.approx(wanted)
    x, _ = layout.space.filtered(np.append(STATE, layout.mean[12:]), layout.covariance)
    measurement, first = Measurement(layout, sender.sensor), np.zeros((1, 1), dtype=int)

    def read(x):
        P = np.zeros((len(x), layout.size, layout.size))
        return measurement.linearise(x, P, first, measurement.places[first])

    numeric = slopes(lambda a, b: (read(a).values - read(b).values)[:, 0], layout.space, x)
    assert read(x[None]).jacobian[0, 0] == pytest.approx(numeric, abs=1e-5)


@pytest.mark.parametrize("state", [STATE, UPRIGHT])
def test_the_published_states_lose_nothing_and_odometry_has_turns_about_fixed_axes(state):
    model = rig(FIXES, imu=OFF_CENTRE)
    space = Layout(model).space
    root = np.random.default_rng(1).normal(0, 0.01, (12, 12))
    x, P = space.filtered(state, np.eye(12))[0], root @ root.T
    published = space.published(x, P)
    again, spread = space.filtered(*published)
    assert space.minus(again, x) == pytest.approx(np.zeros(12), abs=1e-7)
    assert spread == pytest.approx(P, abs=1e-8)
    numbers = OdometryFiller(model.odometry, 12).numbers(*published)
    turn = Rotation.from_quat(numbers[3:7]) * Rotation.from_euler("xyz", state[3:6]).inv()
    assert turn.magnitude() < 1e-7
    assert numbers[7:43].reshape(6, 6)[3:, 3:] == pytest.approx(P[3:6, 3:6], abs=1e-8)


def summed(motion, drive, readings):
    """The legs that these samples give, and the drive after them."""
    legs = []
    for reading in readings:
        entry = Entry(reading.stamp, 0, 0, list(reading.values), None, None)
        if motion.interrupts(drive, entry):
            more, drive = motion.legs(drive, entry.stamp)
            legs += more
        drive = motion.driven(drive, entry)
    return legs, drive


@pytest.fixture(scope="module")
def loop():
    """The samples of a perfect IMU through a whole loop, summed from just before it."""
    exact = OFF_CENTRE | {"std": 1e-9, "calibrate": {"gain": 1e-9, "bias": 1e-9}}
    model = rig(RADIO, imu=IMU | exact)
    readings, truth = fly(model, 15, rates={"imu": 100, "radio": 0.1}, loops=True)
    samples = [each for each in readings if each.sensor == "imu" and each.stamp > 10.5e9]
    layout = Layout(model)
    motion = motion_of(layout)
    drive = motion.begin(samples[0].stamp, 0 * layout.covariance)
    _, drive = summed(motion, drive, [each for each in samples if each.stamp <= 11e9])
    _, drive = motion.legs(drive, 11 * 10**9)
    legs, drive = summed(motion, drive, [each for each in samples if each.stamp > 11e9])
    start = np.append(truth[11 * 10**9], layout.mean[12:])
    legs += motion.legs(drive, 15 * 10**9)[0]
    return layout.space, layout.space.filtered(start, layout.covariance)[0], legs, truth[15 * 10**9]


def test_summed_samples_carry_the_state_through_a_loop(loop):
    space, x, legs, truth = loop
    for leg, seconds in legs:
        x = leg.step(x[None], seconds)[0][0]
    misses = np.abs(space.published(x, np.zeros((12, 12)))[0] - truth)
    assert len(legs) < 50 and misses[:3].max() < 0.05 and misses[3:6].max() < 1e-3


def test_a_steps_jacobian_is_its_slope_even_in_a_fast_turn(loop):
    space, x, legs, _ = loop
    leg, seconds = legs[len(legs) // 2]
    moved = lambda x: leg.step(x, seconds)[0]  # noqa: E731
    numeric = slopes(lambda a, b: space.minus(moved(a), moved(b)), space, x)
    assert leg.step(x[None], seconds)[1][0] == pytest.approx(numeric, rel=0.1, abs=0.03)
