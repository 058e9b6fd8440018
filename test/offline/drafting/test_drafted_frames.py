"""Frames follow REP 103 and 105, and a robot that needs space gets it."""

import math

import numpy as np
import pytest
from pytest import approx
from robot_bags import LEVEL, Drive, RobotBag, pose_fields, xyz
from scipy.spatial.transform import Rotation

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture
def robot():
    return RobotBag(Drive(seconds=15))


def test_the_robots_frame_is_the_one_that_has_no_fixed_parent(robot, drafted):
    robot.wheels()
    robot.transforms(("base_footprint", "base_link", (0, 0, 0.1), LEVEL))
    draft = drafted(robot)
    assert draft.model.odometry.child_frame_id == "base_footprint"
    assert "No transform" not in draft.unknown


def test_a_pose_that_counts_north_east_and_down_is_turned(robot, drafted):
    robot.imu()
    for time, fields in robot.pose("/ins", frame="map_ned"):
        state = robot.drive.at(time)
        fields |= pose_fields("pose", 1j * state.place.conjugate(), math.pi / 2 - state.yaw)
    draft = drafted(robot)
    source = draft.sensors["/ins"].input
    assert source.fields == ("pose.position.y", "pose.position.x", "pose.orientation.yaw")
    assert (*source.scale, *source.offset) == approx((1, 1, -1, 0, 0, math.pi / 2), abs=1e-3)
    assert draft.reads("/imu", "vyaw") == ("angular_velocity.z", 1)
    assert draft.model.odometry.frame_id == "map"


def test_a_pose_from_the_earths_centre_is_left_out_but_not_one_in_utm(robot, drafted):
    robot.wheels()
    for topic, (x, y, z) in {"/ecef": (4.2e6, 8e5, 4.72e6), "/utm": (5e5, 6.35e6, 9)}.items():
        for _, fields in robot.pose(topic):
            fields["pose.position.x"] += x
            fields["pose.position.y"] += y
            fields["pose.position.z"] = z
    draft = drafted(robot)
    assert "Earth's centre" in draft.left_out["/ecef"]
    assert draft.measures["/utm"] == "x y yaw"


def add_accelerometer(robot, slope=0.0, unit=1.0, mounting=LEVEL):
    for time, fields in robot.imu(mounting=mounting):
        now, soon = robot.drive.at(time), robot.drive.at(time + 0.01)
        level = (soon.velocity - now.velocity) / 0.01 + 1j * now.turn * now.velocity
        level += 9.8 * slope * np.exp(-1j * now.yaw)
        force = mounting.apply([level.real, level.imag, 9.8], inverse=True) + robot.noise(0.02, 3)
        fields |= xyz("linear_acceleration", force / unit)


@pytest.mark.parametrize(
    ("wheels", "slope", "motion", "inertial"),
    [
        (True, 0, "auto", False),
        (True, 0.25, "auto", True),
        (False, 0, "auto", True),
        (False, 0.25, "planar", False),
        (True, 0, "inertial", True),
    ],
)
def test_motion_is_inertial_on_slopes_and_without_wheels(
    robot, drafted, wheels, slope, motion, inertial
):
    if wheels:
        robot.wheels()
    robot.fix(std=0.02)
    add_accelerometer(robot, slope)
    robot.transforms(("base_link", "gps", (0.2, 0, 1.5), LEVEL))
    draft = drafted(robot, motion=motion)
    assert draft.model.inertial == inertial
    assert bool(draft.model.wheeled) == (inertial and wheels)
    assert draft.sensors["/fix"].mount == ((0.2, 0, 1.5, 0, 0, 0) if inertial else (0.2, 0, 0))


def test_an_imu_in_g_and_on_its_side_drives_in_the_robots_axes(robot, drafted):
    mounting = Rotation.from_euler("x", 90, degrees=True)
    robot.fix(std=0.02)
    add_accelerometer(robot, unit=9.8, mounting=mounting)
    imu = drafted(robot).sensors["/imu"]
    assert imu.input.scale == approx([9.807] * 3 + [1] * 3)
    assert imu.mount == approx((0, 0, 0, math.pi / 2, 0, 0), abs=1e-3)
