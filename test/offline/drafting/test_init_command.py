"""`permfusion init` as a user runs it."""

import json

import pytest
import yaml
from robot_bags import Drive, RobotBag

from permfusion_ros.cli.main import main
from permfusion_ros.formats.model_file import load_model


@pytest.fixture
def init(capsys):
    """Gives the exit status, and what was printed."""

    def init(*arguments):
        return main(["init", *map(str, arguments)]), capsys.readouterr()

    return init


@pytest.fixture
def robot():
    robot = RobotBag(Drive(seconds=6))
    robot.wheels()
    return robot


def test_the_summary_and_the_json_account_for_every_topic(robot, init, tmp_path):
    robot.twist("/cmd_vel")
    robot.ranges("/uwb", {"anchor": 3j})
    robot.add("/chatter", "std_msgs/msg/String", [(0, {})])
    bag = robot.write(tmp_path / "bag")
    status, printed = init(bag, "--out", "rig.yaml")
    text = (tmp_path / "rig.yaml").read_text()
    assert status == 0
    assert all(topic in printed.out and topic in text for topic in robot.topics)

    result = json.loads(init(bag, "--out", "again.yaml", "--json")[1].out)
    assert result["sensors"]["odom"]["measures"] == ["vx", "vyaw"]
    assert result["sensors"]["odom"]["rate"] == pytest.approx(10)
    assert set(result["left_out"]) == {"/chatter", "/cmd_vel", "/uwb"}
    assert any("beacons" in sentence for sentence in result["unknown"])
    assert (tmp_path / "again.yaml").read_text() == text


def test_a_commented_sensor_works_once_its_places_are_filled_in(robot, init, tmp_path):
    robot.ranges("/uwb", {"east": 3 + 0j, "north": 3j})
    init(robot.write(tmp_path / "bag"), "--out", "rig.yaml")
    head, tail = (tmp_path / "rig.yaml").read_text().split("  # - name:")
    tail = tail.replace("  # ", "  ").replace("[X, Y]", "[1, 2]")
    (tmp_path / "rig.yaml").write_text(f"{head}  - name:{tail}")
    assert [sender.name for sender in load_model("rig.yaml").senders] == ["odom", "east", "north"]


def test_an_output_harms_neither_the_input_nor_a_file_that_exists(robot, init, tmp_path):
    bag = robot.write(tmp_path / "bag")
    (tmp_path / "rig.yaml").write_text("mine")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    for out in (["rig.yaml"], [bag, "--force"], [bag / "metadata.yaml", "--force"]):
        assert init(bag, "--out", *out)[0] == 1
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before
    assert init(bag, "--out", "rig.yaml", "--force")[0] == 0
    assert load_model("rig.yaml").names == ("odom",)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--exclude /odom", "nothing to fuse"),
        ("--include /odomm", "no topic /odomm; the bag has"),
        ("--include /odom --exclude odom", "both included and excluded"),
        ("--include /chatter", "std_msgs/msg/String"),
        ("--motion inertial", "needs an IMU"),
    ],
)
def test_a_refusal_names_its_cause_and_writes_nothing(robot, init, tmp_path, options, cause):
    robot.add("/chatter", "std_msgs/msg/String", [(0, {})])
    status, printed = init(robot.write(tmp_path / "bag"), "--out", "rig.yaml", *options.split())
    assert status == 1 and cause in printed.err
    assert [path.name for path in tmp_path.iterdir()] == ["bag"]


def test_text_from_the_bag_stays_text(init, tmp_path):
    robot, hostile = RobotBag(Drive(seconds=3)), "x\nperiod: 9\u2028: [\x1b[2J\x85'\" #"
    robot.wheels("/yes", frame=hostile, child=f"{hostile}/base_link")
    robot.imu("/1e3", frame=hostile)
    robot.imu("/nobody")
    robot.imu("/Nobody")
    robot.imu("/my-imu/größe")
    robot.imu(f"/{hostile}")
    robot.ranges("/uwb", {hostile: 1j, "": 2j})
    robot.add(f"/{hostile}/text", "std_msgs/msg/String", [(0, {})])
    status, printed = init(robot.write(tmp_path / "a\nb: c"), "--out", "rig.yaml")
    assert status == 0, printed.err
    text = (tmp_path / "rig.yaml").read_text(encoding="utf-8")
    assert all(line.isprintable() for line in (text + printed.out).split("\n"))
    plain, model = yaml.safe_load(text), load_model("rig.yaml")
    assert plain["period"] == model.period < 1
    assert [each["name"] for each in plain["sensors"]] == list(model.names)
    topics = {sensor.input.topic for sensor in model.sensors}
    assert topics == {"/yes", "/1e3", "/nobody", "/Nobody", "/my-imu/größe"}


@pytest.mark.short_recording
def test_the_rover(recordings, drafted):
    draft = drafted(recordings / "rover" / "rover.bag")
    assert draft.reads("/xsens/imu_data", "vyaw") == ("angular_velocity.z", -1)
    assert draft.reads("/wheel_odometry", "vyaw")[1] == pytest.approx(1 / 1.254, rel=0.02)
    assert draft.measures["/wheel_odometry"] == "vyaw"  # its speed is along the world's axes
    assert draft.measures["/stereo_odometer/odometry"] == "vx vy vyaw"
    assert set(draft.left_out) == {"/my_odometry2imu/imu_data"}


@pytest.mark.short_recording
def test_the_turtlebots(recordings, drafted):
    draft = drafted(recordings / "turtlebots")
    mocap = "/vrpn_client_node/turtlebot01_cap/pose"
    assert draft.measures == {"/turtle01/odom": "vx vy vyaw", mocap: "x y yaw"}
    assert not any(draft.sensors[mocap].mount)  # on a circle, any arm would fit
    assert "where the beacons" in draft.unknown
