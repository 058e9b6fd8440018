"""What the launch files' arguments choose, and what they refuse."""

from functools import partial

import pytest

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.formats.bags.writer import BagWriter
from permfusion_ros.formats.model_file import load_model
from permfusion_ros.nodes.domain import NO_SHARED_MEMORY
from permfusion_ros.nodes.launching.description import Robot, SimulatedRobot, Simulation
from permfusion_ros.nodes.launching.replay import Replay
from permfusion_ros.offline.simulate import write_bag
from permfusion_ros.sim.simulation import simulate


def by_name(description):
    return {node.name: node for node in description.processes()}


@pytest.fixture
def bag(tmp_path):
    model = load_model("aircraft")
    write_bag(model, simulate(model, 3, seed=0), tmp_path / "bag", "sqlite3", False)
    return str(tmp_path / "bag")


def test_sensors_publish_on_the_shared_topic_unless_there_is_a_channel():
    straight = by_name(Simulation())
    assert "channel_node" not in straight
    assert not any(node.remappings for node in straight.values())
    for shuffled in (by_name(Simulation(channel=True)), by_name(Simulation(loss=0.1))):
        assert "channel_node" in shuffled
        assert "estimates" in shuffled["sensor_pitch"].remappings


def test_the_plant_waits_for_every_other_node(tmp_path):
    nodes = by_name(Simulation(channel=True, record=str(tmp_path / "bag")))
    assert set(nodes.pop("plant_node").parameters["wait_for"].split(",")) == set(nodes)


def test_at_the_end_fusion_waits_in_a_replay_and_the_recorder_waits_longer(bag, tmp_path):
    assert Replay(model="aircraft", bag=bag).processes()[0].parameters["linger"] > 3
    nodes = by_name(Simulation(record=str(tmp_path / "run")))
    fusion, recorder = (nodes[f"{n}_node"].parameters["linger"] for n in ("fusion", "recorder"))
    assert 3 < fusion < recorder  # Fast DDS asks for acknowledgements every 3 s
    assert "linger" not in by_name(Robot(model="rover"))["fusion_node"].parameters


def test_a_replay_waits_for_subscribers_that_announce_themselves_every_3_s(bag):
    *_, player = Replay(model="aircraft", bag=bag, player="player_node").processes()
    assert player.parameters["grace"] > 3


def test_nodes_that_respawn_keep_off_shared_memory():
    assert not any(node.environment for node in Robot(model="rover").processes())
    for node in Robot(model="rover", use_respawn=True).processes():
        assert node.respawn and node.environment == NO_SHARED_MEMORY


def test_a_filter_beside_another_shares_no_topic_with_it():
    (plain,) = Robot(model="robot", name="ekf").processes()
    assert (plain.name, plain.remappings) == ("ekf", {})
    (node,) = Robot(model="robot", name="ekf", odometry_topic="odometry/global").processes()
    assert node.remappings.pop("odometry/filtered") == "odometry/global"
    assert node.remappings == {
        t: f"~/{t}" for t in ("fused", "arrangements", "markers", "set_pose")
    }


def test_one_argument_puts_tf_in_the_namespace():
    (node,) = Robot(model="robot", namespace_tf=True).processes()
    assert node.remappings == {"/tf": "tf", "/tf_static": "tf_static"}


def test_a_replay_that_broadcasts_plays_the_transforms_that_it_needs(tmp_path):
    with BagWriter(tmp_path / "bag", "sqlite3") as bag:
        for topic in ("/odom", "/imu", "/uwb", "/tf", "/tf_static"):
            bag.add_topic(topic, "std_msgs/msg/Empty")
            bag.write_raw(topic, 1, b"\0\1\0\0\0")
    replay = partial(Replay, model="robot", bag=str(tmp_path / "bag"), player="player_node")
    assert "/tf" not in replay().processes()[-1].parameters["topics"]
    fusion, player = replay(publish_tf=True, odom_frame="map").processes()
    assert (fusion.parameters["publish_tf"], fusion.parameters["odom_frame"]) == (True, "map")
    assert player.parameters["topics"].endswith("/uwb,/tf_static")
    _, player = replay(publish_tf=True, namespace="r1", namespace_tf=True).processes()
    assert player.remappings == {"/tf": "/r1/tf", "/tf_static": "/r1/tf_static"}


def test_a_users_own_dds_profile_is_kept(monkeypatch):
    monkeypatch.setenv("FASTRTPS_DEFAULT_PROFILES_FILE", "mine.xml")
    assert not Robot(model="robot", use_respawn=True).processes()[0].environment
    nodes = by_name(Simulation())
    assert not any(node.environment for node in nodes.values())
    assert "grace" not in nodes["plant_node"].parameters


def test_a_robot_gets_a_node_for_each_sensor_with_an_input():
    sensors = {"sensor_imu", "sensor_wheels", "sensor_stereo"}
    assert set(by_name(Robot(model="rover"))) == {"fusion_node", *sensors}
    assert set(by_name(Robot(model="rover", sensors=False))) == {"fusion_node"}
    assert set(by_name(Robot(model="aircraft"))) == {"fusion_node"}


def test_rosbag2_plays_only_the_packets_with_a_clock(bag):
    fusion, player = Replay(model="aircraft", bag=bag, player="rosbag2", loop=True).processes()
    assert fusion.parameters["use_sim_time"]
    assert player.words[:4] == ["ros2", "bag", "play", bag]
    assert player.words[-4:] == ["--loop", "--topics", "/estimates", "/reference"]
    assert "--clock" in player.words


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"bag": "nothing"}, "no such bag"),
        ({"estimates_topic": "robot/estimates"}, "no topic /robot/estimates; the bag has /estim"),
        ({"source": "sensors"}, "no sensor has an input"),
        ({"model": "rover", "source": "sensors"}, "no topic /xsens/imu_data"),
        ({"params_file": "nothing.yaml"}, "no such parameter file"),
    ],
)
def test_a_replay_that_cannot_work_is_refused_before_it_starts(bag, arguments, cause):
    with pytest.raises(PermfusionError, match=cause):
        Replay(**{"model": "aircraft", "bag": bag, **arguments}).processes()


def test_a_swarm_is_too_many_processes(tmp_path):
    sensors = "".join(f"  - {{name: s{i}, measures: [x], std: {1 + i}}}\n" for i in range(25))
    path = tmp_path / "swarm.yaml"
    path.write_text(f"period: 1\nstates: [x]\nA: [[1]]\nQ: 1\nsensors:\n{sensors}")
    with pytest.raises(PermfusionError, match="up to 24 sensors"):
        Simulation(model=str(path)).processes()


def test_a_rig_of_readings_needs_no_sensor_nodes(tmp_path):
    assert set(by_name(Robot(model="robot"))) == {"fusion_node"}
    nodes = by_name(SimulatedRobot(rate=2.0, record=str(tmp_path / "bag")))
    assert set(nodes) == {"fusion_node", "monitor_node", "recorder_node", "robot_node"}
    assert nodes["robot_node"].parameters["clock"]
    assert all(nodes[name].parameters["use_sim_time"] for name in ("fusion_node", "recorder_node"))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"model": "robot", "method": "bayes"}, "bayes"),
        ({"publish_tf": True}, "needs a pose"),
        ({"model": "robot", "publish_tf": True, "odom_frame": "base_link"}, "robot's own frame"),
        ({"name": "ekf map"}, "name must be letters"),
        ({"odometry_topic": "odometry//local"}, "must be a topic"),
    ],
)
def test_a_robot_that_cannot_work_is_refused_before_it_starts(arguments, cause):
    with pytest.raises(PermfusionError, match=cause):
        Robot(**{"model": "rover", **arguments}).processes()
