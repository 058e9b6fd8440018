"""Drafts run as they are, follow the robot, and claim no more than they know."""

import json

import numpy as np
import pytest
from robot_bags import START, Drive, RobotBag
from scipy.spatial.transform import Rotation

from permfusion_ros.cli.main import main


@pytest.fixture
def scores(capsys):
    def scores(draft, truth):
        arguments = ["replay", draft.path, draft.bag, "--from-sensors", "--truth", truth, "--json"]
        assert main(list(map(str, arguments))) == 0
        return json.loads(capsys.readouterr().out)

    return scores


def truth_of(drive, origin=0j, yaw=0.0):
    times = np.arange(0, drive.seconds, 0.05)
    places = (drive.at(times).place - origin) * np.exp(-1j * yaw)
    table = np.column_stack((START + times, places.real, places.imag))
    np.savetxt("truth.csv", table, "%.4f", ",", header="stamp,x,y", comments="")
    return "truth.csv"


def test_skidding_wheels_and_a_biased_gyro_upside_down_reckon_the_path(drafted, scores):
    robot = RobotBag(Drive(seconds=20))
    robot.wheels(gains=(1, 1.3))
    robot.imu(mounting=Rotation.from_euler("x", np.pi), bias=0.02)
    start = robot.drive.at(0)
    result = scores(drafted(robot), truth_of(robot.drive, start.place, start.yaw))
    assert result["position_rms"] < 0.02 * 20  # of the distance driven
    assert result["nees"] < 3 * result["honest_nees"]


def test_fixes_with_wheels_and_a_gyro_beat_the_fixes_alone(drafted, scores):
    robot = RobotBag(Drive(speed=2, seconds=20))
    robot.wheels(gains=(1.05, 1))
    robot.imu()
    first = robot.fix(std=1)[0][1]
    first |= {"latitude": 0.0, "longitude": 30.0}  # the datum is the truth's origin
    result = scores(drafted(robot), truth_of(robot.drive))
    assert result["position_rms"] < 0.7
    assert result["nees"] < 3 * result["honest_nees"]


def test_positions_alone_give_a_point_and_its_velocity(drafted, scores):
    robot = RobotBag(Drive(seconds=10))
    for topic, shift in (("/a", 0), ("/b", 0.1)):
        for _, fields in robot.pose(topic, "PointStamped"):
            fields["point.x"] = fields["pose.position.x"] + shift
            fields["point.y"] = fields["pose.position.y"]
    draft = drafted(robot)
    result = scores(draft, truth_of(robot.drive))
    assert draft.model.states == ("x", "y", "vx", "vy")
    assert result["position_rms"] < 0.12
    assert not any(result["left_out"].values())


@pytest.mark.short_recording
def test_the_highway(recordings, drafted, scores):
    draft = drafted(recordings / "highway" / "bag")
    assert draft.measures == {
        "/imu": "vyaw",
        "/speed": "vx",
        "/ublox/fix": "x y",
        "/qcom/fix": "x y",
    }
    result = scores(draft, recordings / "highway" / "truth.csv")
    assert result["position_rms"] < 1.2
    assert result["nees"] < 3 * result["honest_nees"]
