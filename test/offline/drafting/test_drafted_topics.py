"""Which topics a draft takes: one robot's, no command, and no source twice."""

import numpy as np
import pytest
from robot_bags import LEVEL, Drive, RobotBag, pose_fields

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def renamed(rows, old, new, delay=0.0):
    return [
        (time + delay, {key.replace(old, new): value for key, value in fields.items()})
        for time, fields in rows
    ]


def test_commands_truths_and_filters_are_known_by_name_unless_included(robot, drafted):
    robot.wheels()
    robot.twist("/cmd_vel", "Twist", "")
    robot.pose("/move_base_simple/goal")
    robot.pose("/ground_truth")
    robot.wheels("/odometry/filtered")
    draft = drafted(robot)
    assert set(draft.sensors) == {"/odom"}
    assert "command" in draft.left_out["/cmd_vel"]
    assert "truth" in draft.left_out["/ground_truth"]
    overruled = drafted(draft.bag, include=["ground_truth"], exclude=["/odom"])
    assert set(overruled.sensors) == {"/ground_truth"}
    assert set(drafted(draft.bag, exclude=["/odom"]).sensors) == {"/odometry/filtered"}


def test_relays_are_known_by_their_values(robot, drafted):
    wheels, gyro, fixes = robot.wheels("/wheels"), robot.imu("/imu/raw"), robot.fix()
    robot.add("/a_twist", "TwistStamped", renamed(wheels, "twist.twist", "twist", delay=0.03))
    robot.add("/a_pose", "PoseStamped", renamed(wheels, "pose.pose", "pose"))
    robot.add("/a_throttled_imu", "sensor_msgs/msg/Imu", gyro[::4])
    swapped = [(t, {"angular_velocity.x": -f["angular_velocity.z"]}) for t, f in gyro[5:]]
    robot.add("/imu/turned", "sensor_msgs/msg/Imu", swapped)
    robot.add("/gps/relayed", "sensor_msgs/msg/NavSatFix", fixes)
    unbiased = [
        (t, {"angular_velocity.z": 1.01 * f["angular_velocity.z"] - 0.003}) for t, f in gyro
    ]
    robot.add("/imu/unbiased", "sensor_msgs/msg/Imu", unbiased)
    draft = drafted(robot)
    assert set(draft.sensors) == {"/wheels", "/imu/raw", "/fix"}
    assert all("copy" in reason for reason in draft.left_out.values())


def test_a_filters_output_is_known_by_its_sources_noise(robot, drafted):
    readings = sorted(robot.wheels("/wheels") + robot.imu(), key=lambda row: row[0])
    speed = turn = 0.0
    smoothed = []
    for time, fields in readings:
        speed += 0.5 * (fields.get("twist.twist.linear.x", speed) - speed)
        turn += 0.5 * (fields.get("angular_velocity.z", turn) - turn)
        smoothed.append((time + 0.005, {"twist.linear.x": speed, "twist.angular.z": turn}))
    for time, fields in smoothed:
        state = robot.drive.at(time)
        fields |= {"header.frame_id": "map", **pose_fields("pose.pose", state.place + 5, state.yaw)}
    robot.add("/state", "nav_msgs/msg/Odometry", renamed(smoothed, "twist.", "twist.twist."))
    draft = drafted(robot)
    assert draft.measures == {"/imu": "vyaw", "/wheels": "vx vyaw"}
    assert "noise of /wheels" in draft.left_out["/state"]


def test_a_twist_that_is_the_change_of_a_pose_is_left_out(robot, drafted):
    robot.wheels()
    times, poses = zip(*robot.pose("/mocap/pose"), strict=True)
    places = np.array([each["pose.position.x"] + 1j * each["pose.position.y"] for each in poses])
    halves = np.array([e["pose.orientation.w"] + 1j * e["pose.orientation.z"] for e in poses])
    speeds = (np.diff(places) / halves[1:] ** 2).real / 0.1
    turns = np.angle((halves[1:] / halves[:-1]) ** 2) / 0.1
    rows = [{"twist.linear.x": v, "twist.angular.z": w} for v, w in zip(speeds, turns, strict=True)]
    robot.add("/mocap/twist", "TwistStamped", list(zip(times[1:], rows, strict=True)))
    draft = drafted(robot)
    assert draft.measures == {"/mocap/pose": "x y yaw", "/odom": "vx vyaw"}
    assert "one source" in draft.left_out["/mocap/twist"]


def test_wheels_that_pass_the_gyro_on_give_only_their_speed(robot, drafted):
    gyro = robot.imu()
    for (_, fields), (_, source) in zip(robot.wheels(), gyro[::2], strict=False):
        fields["twist.twist.angular.z"] = source["angular_velocity.z"]
    assert drafted(robot).measures == {"/imu": "vyaw", "/odom": "vx"}


def test_identical_sensors_are_no_repeats_however_coarse_their_values(robot, drafted):
    for side in ("front", "rear"):
        for _, fields in robot.imu(f"/{side}/imu"):
            fields["angular_velocity.z"] = round(fields["angular_velocity.z"], 2)
        for _, fields in robot.wheels(f"/{side}/odom"):
            fields["twist.twist.linear.x"] = round(fields["twist.twist.linear.x"], 1)
        robot.fix(f"/{side}/fix", std=0.02)
    draft = drafted(robot)
    assert set(draft.sensors) == set(robot.topics)
    assert draft.measures["/front/odom"] == draft.measures["/rear/odom"] == "vx vyaw"


@pytest.mark.parametrize(
    ("names", "other"),
    [
        (("alice", "bob"), Drive(speed=0.6, phase=2, origin=9j)),
        (("robot1", "robot2"), Drive(speed=0.9, turn=0.35, origin=9j)),
    ],
)
def test_one_robot_is_drafted_and_the_other_can_be_asked_for(robot, drafted, names, other):
    for name, drive in zip(names, (robot.drive, other), strict=True):
        robot.wheels(f"/{name}/odom", drive=drive)
        robot.imu(f"/{name}/imu", drive=drive)
        robot.pose(f"/mocap/body_{name}", drive=drive)
    first = drafted(robot)
    second = drafted(first.bag, include=[f"/{names[1]}/imu"])
    for name, draft in zip(names, (first, second), strict=True):
        assert set(draft.sensors) == {topic for topic in robot.topics if name in topic}
        assert set(draft.left_out) == set(robot.topics) - set(draft.sensors)


def test_of_bodies_that_move_alike_the_one_with_the_robots_number_is_taken(drafted):
    robot = RobotBag(Drive(seconds=6))
    robot.wheels("/turtle02/odom")
    for number in (1, 2, 3):
        robot.pose(f"/mocap/body{number}", drive=Drive(seconds=6, origin=5 * number))
    assert set(drafted(robot).sensors) == {"/turtle02/odom", "/mocap/body2"}


def test_what_stands_still_is_not_on_the_robot_that_moves(drafted):
    robot, parked = RobotBag(Drive(speed=3)), Drive(speed=0, turn=0)
    robot.fix("/base_station", drive=parked, std=0.1)
    robot.imu("/gimbal", drive=parked)
    robot.pose("/dock", drive=parked)
    robot.fix()
    robot.wheels()
    assert drafted(robot).measures == {"/fix": "x y", "/odom": "vx vyaw"}


def test_the_pose_of_something_that_the_robot_sees_is_not_its_own(drafted):
    robot = RobotBag(Drive(seconds=5))
    robot.wheels()
    robot.pose("/marker", frame="eye")
    robot.transforms(("base_link", "eye", (0.1, 0, 0.3), LEVEL))
    assert "seen from eye" in drafted(robot).left_out["/marker"]


def test_a_topic_with_several_senders_is_left_out(robot, drafted):
    robot.wheels()
    for number, (_, fields) in enumerate(robot.imu()):
        fields["header.frame_id"] = f"imu{number % 2}"
    assert "several senders" in drafted(robot).left_out["/imu"]


def test_a_sensor_on_another_clock_is_left_out_but_not_one_without_stamps(drafted):
    robot = RobotBag(Drive(seconds=8))
    robot.twist("/speed", "Twist", "")
    for rows, boot in ((robot.wheels(), 100), (robot.imu(), 100), (robot.fix(), 900)):
        for time, fields in rows:
            fields["header.stamp.sec"] = boot + int(time)
    draft = drafted(robot)
    assert set(draft.sensors) == {"/imu", "/odom", "/speed"}
    assert "+800.0 s" in draft.left_out["/fix"]
