"""What a draft makes of each sensor: fields, axes, signs, scales, mounts and noises."""

import math

import numpy as np
import pytest
from pytest import approx
from robot_bags import LEVEL, Drive, RobotBag, pose_fields, xyz
from scipy.spatial.transform import Rotation

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def turned(axes, *degrees):
    return Rotation.from_euler(axes, degrees if len(axes) > 1 else degrees[0], degrees=True)


@pytest.mark.parametrize("name", ["bag", "ros1.bag"])
def test_wheels_a_gyro_and_fixes(robot, drafted, name):
    robot.wheels()
    robot.imu()
    robot.fix(std=1.5)
    robot.transforms(("base_link", "mast", (0.5, 0, 1), turned("z", 90)))
    robot.transforms(("mast", "gps", (0.2, 0, 0), LEVEL))
    draft = drafted(robot, name)
    assert draft.measures == {"/fix": "x y", "/imu": "vyaw", "/odom": "vx vyaw"}
    assert draft.model.planar and draft.model.period == 0.05
    stds = {topic: np.sqrt(np.diag(sensor.R)) for topic, sensor in draft.sensors.items()}
    assert stds["/odom"] == approx([0.02, 0.03], rel=0.25)
    assert stds["/imu"] == approx([0.005], rel=0.25)
    assert stds["/fix"] == approx([1.5, 1.5], rel=0.25)
    assert draft.sensors["/fix"].mount == (0.5, 0.2, 0)
    assert draft.sensors["/fix"].correlated.std == approx([2, 2])
    assert draft.sensors["/fix"].input.datum == approx((0, 30, 5), abs=1e-4)
    assert (draft.model.odometry.frame_id, draft.model.odometry.child_frame_id) == (
        "map",
        "base_link",
    )


def test_a_gyros_axis_sign_and_unit_are_found_by_comparison(robot, drafted):
    robot.wheels()
    gyros = {
        "/upside_down": ({"mounting": turned("x", 180)}, "z", -1),
        "/on_its_side": ({"mounting": turned("x", 90)}, "y", 1),
        "/nose_down": ({"mounting": turned("y", 90)}, "x", -1),
        "/tilted": ({"mounting": turned("y", 30)}, "z", 1 / math.cos(math.radians(30))),
        "/degrees": ({"unit": -180 / math.pi}, "z", -math.pi / 180),
    }
    for topic, (options, *_) in gyros.items():
        robot.imu(topic, gravity=0, **options)
    draft = drafted(robot)
    for topic, (_, axis, scale) in gyros.items():
        assert draft.reads(topic, "vyaw") == (f"angular_velocity.{axis}", approx(scale, rel=0.02))


def test_a_gyros_sign_is_found_from_the_path_of_the_fixes(drafted):
    robot = RobotBag(Drive(speed=8, turn=0.15))
    robot.imu(mounting=turned("x", 180), gravity=0)
    robot.fix(std=0.3)
    assert drafted(robot).reads("/imu", "vyaw") == ("angular_velocity.z", -1)


def test_with_no_turn_to_compare_transforms_or_gravity_tell_or_else_it_says_so(drafted):
    robot = RobotBag(Drive(turn=0, seconds=10))
    robot.wheels()
    robot.imu("/mounted", turned("x", -90), gravity=0, frame="chip")
    robot.transforms(("base_link", "chip", (0, 0, 0.1), turned("x", -90)))
    robot.imu("/weighed", turned("x", 180))
    robot.imu("/bare", gravity=0)
    draft = drafted(robot)
    assert draft.reads("/mounted", "vyaw") == ("angular_velocity.y", -1)
    assert draft.reads("/weighed", "vyaw") == ("angular_velocity.z", -1)
    assert draft.unknown.count("Nothing shows which axis") == draft.unknown.count("/bare") == 1


def test_comparison_overrules_a_wrong_transform_and_says_so(robot, drafted):
    robot.wheels()
    robot.imu(mounting=turned("x", 180))
    robot.transforms(("base_link", "imu", (0, 0, 0), LEVEL))
    draft = drafted(robot)
    assert draft.reads("/imu", "vyaw") == ("angular_velocity.z", -1)
    assert "check its frame" in draft.text.replace("\n  #", "")


def test_skidding_wheels_and_a_speed_in_other_units_get_a_scale(robot, drafted):
    robot.wheels(gains=(1, 1.4))
    robot.twist("/speedometer", gain=3.6)
    robot.imu()
    robot.pose("/slam")
    draft = drafted(robot)
    assert draft.reads("/odom", "vyaw")[1] == approx(1 / 1.4, rel=0.03)
    assert draft.reads("/speedometer", "vx")[1] == approx(1 / 3.6, rel=0.03)
    assert draft.reads("/odom", "vx")[1] == draft.reads("/imu", "vyaw")[1] == 1


def test_a_field_that_is_never_filled_or_is_nonsense_is_not_fused(robot, drafted):
    for time, fields in robot.wheels():
        fields["twist.twist.angular.z"] = math.cos(2 * time)
    for _, fields in robot.twist("/speed"):
        fields |= xyz("twist.angular", (0, math.nan, 0))
    for _, fields in robot.imu("/disowned"):
        fields["angular_velocity_covariance"] = -np.eye(3)
    robot.imu()
    assert drafted(robot).measures == {"/imu": "vyaw", "/odom": "vx", "/speed": "vx"}


def test_a_twist_is_read_along_the_axes_of_its_mount(robot, drafted):
    robot.wheels()
    robot.twist("/rear", mounting=turned("z", 170), frame="rear")
    robot.twist("/camera", mounting=turned("zyx", 0, 90, -90), frame="eye")
    for _ in range(2):  # as ROS 1 repeats its mounts
        rear = "base_link", "rear", (-0.01, 0, 0), turned("z", 170)
        eye = "base_link", "eye", (0, 0, 0), turned("zyx", 0, 90, -90)
        robot.transforms(rear, eye, topic="/tf")
    draft = drafted(robot)
    assert draft.reads("/rear", "vx") == ("twist.linear.x", -1)
    assert draft.sensors["/rear"].mount == approx((-0.01, 0, math.radians(-10)), abs=1e-3)
    assert draft.reads("/camera", "vx") == ("twist.linear.z", 1)
    assert draft.measures["/camera"] == "vx vyaw"


@pytest.mark.parametrize(
    ("turn", "fields"),
    [(lambda v: v, "xy"), (lambda v: 1j * v.conjugate(), "yx"), (lambda v: -v, "")],
)
def test_a_velocity_along_the_worlds_axes_is_fused_if_they_are_the_rigs(
    robot, drafted, turn, fields
):
    robot.wheels()
    robot.fix(std=0.1)
    for time, row in robot.twist("/gps/vel"):
        state = robot.drive.at(time)
        velocity = turn(state.velocity * np.exp(1j * state.yaw)) + complex(*robot.noise(0.03, 2))
        row |= xyz("twist.linear", (velocity.real, velocity.imag, 0))
        row |= xyz("twist.angular", (0, 0, 0))
    draft = drafted(robot)
    if fields:
        assert draft.measures["/gps/vel"] == "vel_east vel_north"
        assert [path[-1] for path in draft.sensors["/gps/vel"].input.fields] == list(fields)
    else:
        assert "world's axes" in draft.left_out["/gps/vel"]
    assert draft.model.start.deviation[4] == draft.model.continuous.Q[4, 4] == 0


def test_an_odometrys_own_pose_shows_its_twist_to_be_along_the_worlds_axes(drafted):
    robot = RobotBag(Drive(turn=0, seconds=8))
    for time, fields in robot.wheels():
        state = robot.drive.at(time)
        velocity = state.velocity * np.exp(1j * state.yaw)
        fields |= xyz("twist.twist.linear", (velocity.real, velocity.imag))
    assert drafted(robot).measures == {"/odom": "x y"}


def test_a_robot_that_slides_keeps_its_sideways_speed(drafted):
    robot = RobotBag(Drive(sideways=1))
    robot.wheels()
    draft = drafted(robot)
    assert draft.measures == {"/odom": "vx vy vyaw"}
    assert draft.model.continuous.Q[4, 4] > 0


def test_every_type_of_pose_and_twist(drafted):
    robot = RobotBag(Drive(seconds=12))
    for kind, path in [("Pose", ""), ("PoseStamped", "pose"), ("PoseWithCovariance", "pose")]:
        robot.pose(f"/{kind}", kind, path)
        twist = kind.replace("Pose", "Twist")
        robot.twist(f"/{twist}", twist, path.replace("pose", "twist"))
    robot.pose("/amcl", "PoseWithCovarianceStamped", "pose.pose")
    robot.twist("/flow", "TwistWithCovarianceStamped", "twist.twist")
    for _, fields in robot.pose("/vicon", "TransformStamped", "transform"):
        for key in list(fields):
            fields[key.replace("position", "translation").replace("orientation", "rotation")] = (
                fields[key]
            )
    for _, fields in robot.pose("/prism", "PointStamped"):
        fields |= xyz("point", (fields["pose.position.x"], fields["pose.position.y"]))
    for time, fields in robot.pose("/scan", "Pose2D"):
        yaw = math.remainder(robot.drive.at(time).yaw, math.tau)
        fields |= {"x": fields["pose.position.x"], "y": fields["pose.position.y"], "theta": yaw}
    expected = dict.fromkeys(robot.topics, "x y yaw") | {"/prism": "x y"}
    expected |= {
        topic: "vx vy vyaw" for topic in robot.topics if "Twist" in topic or "flow" in topic
    }
    assert drafted(robot).measures == expected


def test_poses_are_fused_only_in_one_frame_and_find_their_mounts(robot, drafted):
    robot.wheels()
    robot.pose("/a")
    robot.pose("/b", frame="world", arm=0.6 - 0.3j, skew=2.5)
    robot.pose("/other_frame", turned=1.0)
    robot.pose("/visual", frame="odom")
    draft = drafted(robot)
    assert set(draft.sensors) == {"/a", "/b", "/odom", "/visual"}
    assert draft.sensors["/b"].mount == approx((0.6, -0.3, 2.5), abs=0.03)
    assert "another frame" in draft.left_out["/other_frame"]
    assert [topic for topic, each in draft.sensors.items() if each.differential] == ["/visual"]
    assert "/a" in drafted(draft.bag, include=["/other_frame"]).left_out


def test_a_poses_mount_is_found_from_the_way_that_it_moves(robot, drafted):
    robot.wheels(gains=(1.05, 1))
    robot.pose("/lidar", arm=0.5 + 0.2j, skew=-2.0)
    draft = drafted(robot)
    assert draft.sensors["/lidar"].mount == approx((0.5, 0.2, -2.0), abs=0.02)
    alone = drafted(draft.bag, exclude=["/odom"])
    assert alone.sensors["/lidar"].mount == approx((0.5, 0, -2.0), abs=0.02)


def test_an_odometry_gives_its_pose_or_its_twist_and_never_both(robot, drafted):
    robot.wheels("/slam", frame="map")
    assert drafted(robot).measures == {"/slam": "x y yaw"}
    robot.fix()
    assert drafted(robot, "with_fixes").measures == {"/slam": "vx vyaw", "/fix": "x y"}


def test_an_odometry_that_leaves_its_twist_at_zero_gives_its_poses_changes(robot, drafted):
    for _, fields in robot.wheels("/lidar"):
        fields |= {"twist.twist.linear.x": 0, "twist.twist.angular.z": 0}
    robot.imu()
    draft = drafted(robot)
    assert draft.measures == {"/imu": "vyaw", "/lidar": "x y yaw"}
    assert draft.model.odometry.frame_id == "odom"
    assert draft.sensors["/lidar"].differential


def test_motion_capture_with_y_up(robot, drafted):
    for _, fields in robot.pose("/mocap"):
        fields |= {"pose.position.z": -fields["pose.position.y"], "pose.position.y": 0.2}
    assert drafted(robot).reads("/mocap", "y") == ("pose.position.z", -1)


def test_messages_without_a_fix_or_a_pose_count_for_nothing(robot, drafted):
    for time, fields in robot.fix()[:40]:
        fields |= {"latitude": 0.0, "longitude": 0.0} if time < 4 else {"status.status": -1}
        fields["altitude"] = math.nan
    for _, fields in robot.fix("/indoors"):
        fields |= {"status.status": -1, "latitude": math.nan}
    for _, fields in robot.pose("/mocap")[100:200]:
        fields |= pose_fields("pose", 0j, 0) | {"pose.orientation.w": 0}
    draft = drafted(robot)
    assert draft.sensors["/fix"].input.datum == approx((0, 30, 5), abs=2e-4)
    assert "has a fix" in draft.left_out["/indoors"]
    mocap = drafted(draft.bag, exclude=["/fix"]).sensors["/mocap"]
    assert np.sqrt(np.diag(mocap.R)) == approx([0.01, 0.01, 0.005], rel=0.3)


@pytest.mark.parametrize(
    ("variance", "std", "own"),
    [
        (lambda _: 0.0, 0.01, False),
        (lambda _: 1.0, 0.01, False),
        (lambda _: 1e6, 0.01, False),
        (lambda _: 0.04, 0.2, False),
        (lambda time: 0.04 if time < 20 else 1.0, 0.2, True),
    ],
)
def test_a_stated_covariance_is_used_unless_it_is_a_placeholder(robot, drafted, variance, std, own):
    for time, fields in robot.pose("/amcl", "PoseWithCovarianceStamped", "pose.pose"):
        fields["pose.covariance"] = variance(time) * np.eye(6)
    sensor = drafted(robot).sensors["/amcl"]
    assert math.sqrt(sensor.R[0, 0]) == approx(std, rel=0.2)
    assert sensor.input.covariance == own


def test_a_robot_at_rest_is_drafted_too(drafted):
    robot = RobotBag(Drive(speed=0, turn=0, seconds=5))
    for _, fields in robot.wheels():
        fields |= {"twist.twist.linear.x": 0, "twist.twist.angular.z": 0}
    robot.imu(mounting=turned("x", 180))
    robot.fix(std=2)
    draft = drafted(robot)
    assert draft.measures == {"/fix": "x y", "/imu": "vyaw", "/odom": "vx"}
    assert "hardly moved" in draft.unknown
    assert draft.reads("/imu", "vyaw") == ("angular_velocity.z", -1)


def test_beacons_are_fused_where_transforms_place_them_and_else_wait_in_a_comment(robot, drafted):
    beacons = {"north": 5 + 20j, "7": -10 + 0j, "a: #b": 15 - 5j}
    robot.wheels()
    robot.ranges("/uwb", beacons)
    for _, fields in robot.ranges("/uwb_unnamed", beacons):
        fields["header.frame_id"] = "tag"
    for _, fields in robot.ranges("/sonar", {"bumper": 3j}):
        fields["field_of_view"] = 0.5
    draft = drafted(robot)
    assert set(draft.sensors) == {"/odom"}
    assert "where the beacons of /uwb, /uwb_unnamed are" in draft.unknown
    assert "obstacles" in draft.left_out["/sonar"]
    assert '#     "a: #b": [X, Y]' in draft.text
    assert draft.text.count("several beacons") == 1

    robot.transforms(*(("map", name, (at.real, at.imag, 0), LEVEL) for name, at in beacons.items()))
    placed = drafted(robot, "surveyed")
    assert {b.name: complex(b.x, b.y) for b in placed.sensors["/uwb"].beacons} == beacons
    assert placed.sensors["/uwb"].input.id == "header.frame_id"
    assert placed.model.odometry.frame_id == "map"


def test_wheels_that_fill_a_sideways_speed_may_slide_on_another_day(robot, drafted):
    for _, fields in robot.wheels():
        fields["twist.twist.linear.y"] = robot.noise(0.01)
    draft = drafted(robot)
    assert draft.measures == {"/odom": "vx vy vyaw"}
    assert draft.model.continuous.Q[4, 4] == draft.model.continuous.Q[3, 3]


def test_a_gyros_reading_at_rest_widens_its_bias_and_a_lost_camera_is_not_at_rest(drafted):
    robot = RobotBag(Drive(speed=lambda t: t > 4, turn=lambda t: 0.4 * (t > 4)))
    for time, fields in robot.wheels():
        fields["twist.twist.angular.z"] *= time > 4
        fields["twist.twist.linear.x"] *= time > 4
    for time, fields in robot.wheels("/vo"):
        if 12 < time < 20:
            fields |= {"twist.twist.linear.x": 0, "twist.twist.angular.z": 0}
            fields["twist.covariance"] = 9999 * np.eye(6)
    robot.imu(bias=0.04)
    draft = drafted(robot)
    assert draft.sensors["/imu"].input.offset == (0,)
    assert draft.sensors["/imu"].calibrate.bias == approx([0.04], rel=0.2)
    assert math.sqrt(draft.sensors["/vo"].R[0, 0]) < 0.04


@pytest.mark.parametrize("reverses", [False, True])
def test_a_speed_with_no_sign_is_left_out_if_the_robot_reverses(drafted, reverses):
    robot = RobotBag(Drive(speed=lambda t: np.where(reverses & (abs(t - 15) < 5), -1, 1)))
    for _, fields in robot.wheels():
        fields["twist.twist.linear.x"] = abs(fields["twist.twist.linear.x"])
    robot.fix(std=0.05)
    assert drafted(robot).measures["/odom"] == ("vyaw" if reverses else "vx vyaw")


@pytest.mark.parametrize(
    ("heading", "reads"),
    [
        (lambda yaw: yaw + 0.1, (1, 0)),
        (lambda yaw: yaw - math.pi / 2, (1, math.pi / 2)),
        (lambda yaw: math.pi / 2 - yaw, (-1, math.pi / 2)),
        (lambda yaw: yaw - 0.7, None),  # from where it was switched on
        (lambda yaw: yaw + math.sin(3 * yaw), None),
    ],
)
def test_a_heading_is_kept_if_the_course_shows_it_to_be_true(robot, drafted, heading, reads):
    robot.fix(std=0.05)
    for time, fields in robot.imu():
        half = heading(robot.drive.at(time).yaw) / 2 + robot.noise(0.002)
        fields |= xyz("orientation", (0, 0, math.sin(half), math.cos(half)), "xyzw")
    compass = drafted(robot).named.get("imu_heading")
    if reads:
        assert (*compass.input.scale, *compass.input.offset) == approx(reads, abs=1e-3)
        assert compass.correlated.std[0] >= 0.05
    else:
        assert compass is None
