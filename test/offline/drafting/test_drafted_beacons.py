"""Detections, arrays of ranges, maps, and folders of CSV files."""

import math

import numpy as np
import pytest
from pytest import approx
from robot_bags import LEVEL, START, Drive, RobotBag, xyz
from scipy.spatial.transform import Rotation

from permfusion_ros.offline.recording import open_recording

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

POLES = {"pole_1": 4 + 9j, "pole_2": -3 + 5j, "pole_3": 8 - 2j}
OPTICAL = Rotation.from_quat([-0.5, 0.5, -0.5, 0.5])


@pytest.fixture
def robot():
    robot = RobotBag(Drive(seconds=6))
    robot.wheels()
    return robot


@pytest.fixture
def poles(tmp_path):
    path = tmp_path / "poles.csv"
    path.write_text("name,x,y\n" + "".join(f"{n},{p.real},{p.imag}\n" for n, p in POLES.items()))
    return path


def first_reading(draft, name):
    with open_recording(draft.model, draft.bag, pytest.fail) as recording:
        reading = next(each.reading for each in recording.readings() if each.reading.sensor == name)
    return reading.stamp / 1e9 - START, reading.values


def seen(state, place):
    return (place - state.place) * np.exp(-1j * state.yaw)


def test_an_array_of_poses_is_a_set_of_detections_unless_it_is_in_the_map(robot, drafted, poles):
    def scan(state):
        points = (seen(state, place) for place in POLES.values())
        return {"poses": [xyz("position", (each.real, each.imag)) for each in points]}

    robot.sample("/poles", "PoseArray", 10, scan, frame="lidar")
    robot.sample("/particlecloud", "PoseArray", 10, scan, frame="map")
    robot.transforms(("base_link", "lidar", (0.3, 0, 1), LEVEL))
    waiting = drafted(robot)
    assert "where the beacons of /poles are" in waiting.unknown
    assert "in map" in waiting.left_out["/particlecloud"]
    sensor = drafted(waiting.bag, beacons=poles).sensors["/poles"]
    assert sensor.measures == ("forward", "left") and sensor.mount == (0.3, 0, 0)
    assert sensor.input.fields == ("poses[*].position.x", "poses[*].position.y")
    assert len(sensor.beacons) == 3 and not sensor.input.id


def test_an_array_of_ranges_in_millimetres(robot, drafted, poles):
    def ranges(state):
        return {"data": [1000 * abs(place - state.place) for place in POLES.values()]}

    robot.sample("/uwb/ranges", "std_msgs/msg/Float32MultiArray", 10, ranges)
    draft = drafted(robot, beacons=poles)
    source = draft.sensors["/uwb/ranges"].input
    assert (source.fields, source.id, source.scale) == (("data[*]",), "index", (0.001,))
    assert source.valid[0][0] > 0
    assert draft.sensors["/uwb/ranges"].correlated.time == math.inf


def test_a_tag_in_a_cameras_optical_frame_gives_a_point_and_a_heading(robot, drafted):
    tag = Rotation.from_euler("zyx", (2.0, 0, 0)) * OPTICAL

    def detection(state):
        point = seen(state, 9 + 9j)
        turn = OPTICAL.inv() * Rotation.from_euler("z", -state.yaw) * tag
        place = xyz("pose.position", (-point.imag, 0, point.real))
        return place | xyz("pose.orientation", turn.as_quat(), "xyzw")

    robot.sample("/aruco/pose", "PoseStamped", 10, detection, frame="camera_optical")
    robot.transforms(("base_link", "camera_optical", (0, 0, 0), OPTICAL))
    robot.transforms(("map", "tag_0", (9, 9, 0), tag))
    draft = drafted(robot)
    time, values = first_reading(draft, "aruco_pose")
    assert complex(*values) == approx(seen(robot.drive.at(time), 9 + 9j), abs=1e-3)
    time, (yaw,) = first_reading(draft, "aruco_pose_heading")
    assert math.remainder(yaw - robot.drive.at(time).yaw, math.tau) == approx(0, abs=1e-3)


def test_a_folder_of_plain_and_exported_tables(robot, drafted, poles, tmp_path):
    times = np.arange(0, 6, 0.1)
    state, folder = robot.drive.at(times), tmp_path / "run"
    folder.mkdir()

    def table(name, header, *columns):
        rows = zip(START + times, *columns, strict=True)
        (folder / name).write_text(
            f"{header}\n" + "".join(",".join(map(str, r)) + "\n" for r in rows)
        )

    def noisy(values):
        return values + robot.noise(0.01, len(times))

    names = [list(POLES)[number % 3] for number in range(len(times))]
    table("wheels.csv", "stamp,Speed,yaw_rate", noisy(state.velocity.real), noisy(state.turn))
    table("gyro.csv", "time,field.angular_velocity.z", noisy(-state.turn))
    table("radio.csv", "t,anchor,range", names, noisy(abs(state.place - [POLES[n] for n in names])))
    table("truth.csv", "stamp,x,y", state.place.real, state.place.imag)
    table("battery.csv", "stamp,volts", times)
    draft = drafted(folder, beacons=poles)
    assert draft.measures == {"wheels": "vx vyaw", "gyro": "vyaw", "radio": "range"}
    assert set(draft.left_out) == {"truth", "battery"}
    assert draft.sensors["radio"].input.id == "anchor"
    assert first_reading(draft, "gyro")[1] == approx([state.turn[0]], abs=0.05)
    assert first_reading(draft, "wheels")[1][0] == approx(state.velocity[0].real, abs=0.05)
