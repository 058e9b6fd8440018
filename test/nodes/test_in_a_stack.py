"""The fusion node among others: a second filter, a stall, and poses in a map."""

from signal import SIGCONT, SIGUSR1

import pytest
from geometry_msgs.msg import PoseStamped
from live_rig import LiveRig
from nav_msgs.msg import Odometry
from rclpy.serialization import serialize_message
from ros_nodes import BUSY, FUSION, Watch
from std_msgs.msg import Float64

from permfusion_ros.core.readings.reading import Reading
from permfusion_ros.nodes.topics import set_stamp, subscribe

STEP, START = 10**8, 10**12
PLANAR = "period: 0.1\nmotion: {type: planar, noise: {vx: 0.3, vyaw: 0.3}}\nsensors:\n"
WHEELS = """
  - {name: wheels, measures: vx, std: 0.1, input: {topic: v, type: std_msgs/Float64, fields: data}}
"""
POSES = """
  - name: slam
    measures: [x, y]
    std: 0.1
    input: {topic: at, type: geometry_msgs/PoseStamped, fields: [pose.position.x, pose.position.y]}
"""


@pytest.fixture
def model(tmp_path):
    def model(sensors):
        (tmp_path / "rig.yaml").write_text(PLANAR + sensors)
        return str(tmp_path / "rig.yaml")

    return model


def test_a_second_publisher_of_the_odometry_is_named(bench, model):
    watch, space = Watch(bench, "fusion_node"), bench.namespace
    bench.start(FUSION, model=model(WHEELS), diagnostics_period=0.05)
    assert "also publishes" not in watch.says("no publisher on").message
    bench.publisher(Odometry, "odometry/filtered")
    watch.says(f"{space}/bench also publishes on {space}/odometry/filtered")


def test_readings_that_dds_had_no_room_for_are_counted(bench, model):
    depth = {f"qos_overrides.{bench.namespace}/v.subscription.depth": 40}
    rig = LiveRig(bench, model(WHEELS), prelude=BUSY, **depth).connected()
    rig.send([Reading("wheels", 0, [1.0])])
    rig.process.signal(SIGUSR1)
    bench.wait(lambda: "busy" in rig.process.output)
    for number in range(100):
        rig.sensors.publishers["wheels"].publish(serialize_message(Float64(data=number / 100)))
    rig.process.signal(SIGCONT)
    rig.watch.until("packets received", 101)
    assert rig.watch["packets received"] == 101
    assert 0 < rig.watch["dropped: overflow"] <= 60  # fewer if the last were still on their way


def test_two_subscriptions_to_one_topic_have_their_own_depths(bench):
    made = [
        subscribe(bench.node, Odometry, "odom", print, depth, label=label)
        for depth, label in ((20, "tf"), (4096, None))
    ]
    assert [each.qos_profile.depth for each in made] == [20, 4096]


def test_a_rig_that_states_no_frame_is_in_the_map_of_its_poses(bench, model):
    rig = LiveRig(bench, model(POSES), use_sim_time=True).connected()
    rig.set_clock(START)
    pose = PoseStamped()
    pose.header.frame_id = "map"
    set_stamp(pose.header.stamp, START)
    rig.sensors.publishers["slam"].publish(pose)
    rig.watch.until("packets received", 1)
    assert rig.run_to(START + STEP).header.frame_id == "map"
    assert bench.wait(lambda: rig.odometry)[0].header.frame_id == "map"
