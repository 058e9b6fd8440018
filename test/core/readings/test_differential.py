"""A sensor of poses with an origin of its own is fused by its motion alone."""

import cmath
import math

import numpy as np
import pytest
import yaml
from pytest import approx
from scipy.spatial.transform import Rotation

from permfusion_ros.core.centres import make_centre
from permfusion_ros.core.readings.differential import Differentiator, with_rates
from permfusion_ros.core.readings.reading import SECOND, Reading
from permfusion_ros.formats.model_file import load_model

PLANAR = {"type": "planar", "noise": {"vx": 0.3, "vyaw": 0.3}}
IMU = {"name": "imu", "measures": ["ax", "ay", "az", "vroll", "vpitch", "vyaw"], "std": 0.1}


@pytest.fixture
def rig(tmp_path):
    def rig(measures, motion=PLANAR, others=(), **keys):
        sensor = {"name": "odom", "measures": measures, "std": 0.001, "differential": True}
        tree = {"period": 0.1, "packets": "readings", "motion": motion, **keys}
        (tmp_path / "rig.yaml").write_text(yaml.safe_dump(tree | {"sensors": [sensor, *others]}))
        return load_model(tmp_path / "rig.yaml")

    return rig


def circle(time):
    return (cmath.exp(0.5j * time) - 1) / 0.5j, 0.5 * time


@pytest.mark.parametrize("restart", [math.inf, 0.25, 6.05])
def test_its_origin_and_its_restart_do_not_matter(rig, restart):
    centre = make_centre(rig(["x", "y", "yaw"], start={"vy": [0, 0]}))
    steps = []
    for tick in range(101):
        place, yaw = circle(tick / 10)
        origin, turn = circle(restart) if tick / 10 > restart else (30 - 8j, 2.5)
        place, yaw = (place - origin) * cmath.exp(-1j * turn), math.remainder(yaw - turn, math.tau)
        steps += centre.receive(
            Reading("odom", SECOND + tick * 10**8, [place.real, place.imag, yaw])
        )
    last = steps[-1]
    (begin, turn), (end, _) = circle(0.05), circle(last.stamp / SECOND - 1)
    assert complex(*last.result.state[:2]) == approx(
        (end - begin) * cmath.exp(-1j * turn), abs=0.03
    )
    assert centre.counts.fused >= 97


def test_only_the_growth_of_a_stated_variance_counts_and_a_gap_gives_nothing(rig):
    model = rig(["x"], {"type": "constant_velocity", "dimensions": 1, "noise": 1})
    assert with_rates(model).sensors[0].C.tolist() == [[0, 1]]
    steps = Differentiator(model.sensors[0], model)
    assert steps.rates(SECOND, [5.0], [100.0]) is None
    stamp, values, variances = steps.rates(2 * SECOND, [7.0], [100.5])
    assert (stamp, *values, *variances) == approx((1.5 * SECOND, 2, 0.5 + 2e-6))
    assert steps.rates(20 * SECOND, [9.0], None) is None
    assert steps.rates(21 * SECOND, [10.0], None).values == [1]


def test_a_pose_in_space_gives_rates_along_its_own_axes(rig):
    model = rig(["x", "y", "z", "roll", "pitch", "yaw"], {"type": "inertial"}, [IMU])
    steps, start = Differentiator(model.sensors[0], model), Rotation.from_euler("xyz", (1, -1, 3.1))
    turn, speed = np.array([0.1, -0.2, 0.4]), np.array([1.0, 0.2, -0.3])
    middle, end = (start * Rotation.from_rotvec(turn * time) for time in (0.05, 0.1))
    steps.rates(SECOND, [1.0, 1.0, 1.0, *start.as_euler("xyz")], None)
    found = steps.rates(11 * 10**8, [*(1 + middle.apply(speed) / 10), *end.as_euler("xyz")], None)
    assert found.values == approx([*speed, *turn])
