"""The launch files under upstream's `ros2 launch`, alone and inside a robot's own."""

import os
import re
import shutil
import signal
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import psutil
import pytest
from nav_msgs.msg import Odometry
from ros_harness import Bench
from ros_nodes import Watch, stamps
from sensor_msgs.msg import NavSatFix

from permfusion_ros.cli.main import main
from permfusion_ros.formats.model_file import load_model
from permfusion_ros.msg import FusedEstimate
from permfusion_ros.nodes.launching.playback import has_rosbag2
from permfusion_ros.offline.simulate import write_bag
from permfusion_ros.sim.simulation import simulate

pytestmark = pytest.mark.skipif(
    not (find_spec("ros2launch") and shutil.which("ros2")), reason="`ros2 launch` is not installed"
)

ROVER = ("fusion_node", "sensor_imu", "sensor_wheels", "sensor_stereo")
BRING_UP = """<launch>
  <arg name="namespace"/>
  <executable cmd="sleep 600"/>
  <group>
    <push_ros_namespace namespace="$(var namespace)"/>
    <include file="$(find-pkg-share permfusion_ros)/launch/fusion.launch.py">
      <arg name="model" value="rover"/>
    </include>
    <arg name="method" default="the parent's own"/>
    <log message="method: $(var method)"/>
  </group>
</launch>"""


@pytest.fixture
def bench():
    with Bench() as bench:
        yield bench


@pytest.fixture
def launch(bench, workspace):
    """Starts `ros2 launch` in the bench's namespace, as a terminal would."""
    yield lambda arguments: bench.run(
        workspace.sourced(f"ros2 launch -n {arguments} namespace:={bench.namespace[1:]}"),
        cwd=workspace.folder,
        env=workspace.environment,
        start_new_session=True,
    )
    # The bench would interrupt twice, and a second SIGINT can make `ros2 launch` miss a process.
    for process in bench.processes:
        process.stop()


def rover_processes(bench, launched):
    """The launch's children by name, once the rover's nodes are in the bench's namespace."""
    graph = bench.node.get_node_names_and_namespaces
    bench.wait(lambda: {(name, bench.namespace) for name in ROVER} <= set(graph()), "the nodes")

    def name(child):
        return next((each for each in ROVER if f"__node:={each}" in child.cmdline()), child.name())

    return {name(child): child for child in psutil.Process(launched.pid).children()}


def test_ros2_launch_records_the_aircraft_and_replays_it(workspace):
    launch = "ros2 launch permfusion_ros"
    output = workspace.run(f"{launch} aircraft.launch.py steps:=30 loss:=0.1 seed:=2 record:=007")
    assert "Mean squared error over 30 steps" in output
    assert "/fused" in workspace.run("ros2 run permfusion_ros permfusion inspect 007")
    output = workspace.run(f"{launch} replay.launch.py model:=aircraft bag:=007")
    assert "use_sim_time: True" in output


@pytest.mark.parametrize(
    ("arguments", "cause"), [("steps:=many", "whole number"), ("loss:=2", "from 0.0 to 1.0")]
)
def test_ros2_launch_fails_on_a_mistake(workspace, arguments, cause):
    command = f"ros2 launch permfusion_ros aircraft.launch.py {arguments}"
    assert cause in workspace.run(command, status=1)


def test_ctrl_c_ends_a_launched_rig(bench, launch):
    launched = launch("permfusion_ros fusion.launch.py model:=rover")
    nodes = rover_processes(bench, launched)
    os.killpg(launched.pid, signal.SIGINT)
    assert launched.wait() == 0
    assert "Traceback" not in launched.output
    assert not any(node.is_running() for node in nodes.values())


def test_alone_a_sensor_that_fails_ends_the_launch_with_an_error(bench, launch):
    launched = launch("permfusion_ros fusion.launch.py model:=rover")
    rover_processes(bench, launched)["sensor_imu"].send_signal(signal.SIGUSR1)
    assert launched.wait() == 1


def test_included_a_rig_keeps_to_itself(bench, launch, tmp_path):
    (tmp_path / "robot.launch.xml").write_text(BRING_UP)
    watch = Watch(bench, "fusion_node")
    launched = launch(f"{tmp_path}/robot.launch.xml autostart:=false")
    nodes = rover_processes(bench, launched)
    assert "method: the parent's own" in launched.output
    watch.says("waiting for a lifecycle transition")

    nodes.pop("sensor_imu").send_signal(signal.SIGUSR1)
    bench.wait(lambda: "goes on without it" in launched.output)
    watch.up_to_now()
    assert all(node.is_running() for node in nodes.values())

    parents = nodes.pop("sleep")
    nodes["fusion_node"].send_signal(signal.SIGUSR1)
    bench.wait(lambda: not any(node.is_running() for node in nodes.values()), "the rig to end")
    assert parents.is_running() and launched.running
    assert launched.stop() == 0


def test_a_killed_node_is_respawned(bench, launch):
    launched = launch("permfusion_ros fusion.launch.py model:=rover use_respawn:=true")
    nodes = rover_processes(bench, launched)
    bench.wait(lambda: "anonymous sensors" in launched.output, "the first fusion node")
    nodes.pop("fusion_node").kill()
    bench.wait(lambda: launched.output.count("anonymous sensors") == 2, "a second fusion node")
    assert all(node.is_running() for node in nodes.values())
    assert launched.stop() == 0


@pytest.mark.skipif(not has_rosbag2(), reason="`ros2 bag play` is not installed")
def test_rosbag2_loops_with_every_step_and_no_wrong_advice(bench, launch, tmp_path):
    model = load_model("aircraft")
    steps = list(simulate(model, 40, seed=1))
    write_bag(model, steps, tmp_path / "bag", "sqlite3", False)
    fused = bench.listen(FusedEstimate, "fused")
    launched = launch(
        f"permfusion_ros replay.launch.py model:=aircraft bag:={tmp_path}/bag loop:=1 "
        "player:=rosbag2"
    )
    bench.wait(lambda: sum(each.restarted for each in fused) >= 3, "the fourth lap")

    first, *_, last = np.flatnonzero([each.restarted for each in fused])[:3]
    assert stamps(fused[first:last]) == [step.stamp for step in steps] * 2
    assert "rosbag2_player" in launched.output
    assert "--clock" not in launched.output


@pytest.mark.skipif(not has_rosbag2(), reason="`ros2 bag play` is not installed")
def test_rosbag2_plays_readings_to_their_last_step(bench, launch, tmp_path):
    assert main(["simulate", "robot", "--steps", "10", "--out", f"{tmp_path}/bag"]) == 0
    fused = bench.listen(FusedEstimate, "fused")
    launched = launch(f"permfusion_ros replay.launch.py model:=robot bag:={tmp_path}/bag")
    bench.wait(lambda: not launched.running and len(fused) >= 10, "the last step")
    assert launched.wait() == 0 and "rosbag2_player" in launched.output
    assert stamps(fused[:10]) == [step * 10**8 for step in range(1, 11)]


def test_the_manuals_two_filters_share_no_topic_and_keep_tf_in_their_namespace(
    bench, launch, tmp_path
):
    tf2_msgs = pytest.importorskip("tf2_msgs.msg", reason="tf2_msgs has no wheel")
    page = (Path(__file__).parents[2] / "docs/robot-localization.md").read_text()
    (text,) = re.findall(r"```xml\n(.*?)```", page, re.DOTALL)
    for name, model in zip(
        ("local", "global"), re.findall(r"```yaml\n(.*?)```", page, re.DOTALL), strict=True
    ):
        (tmp_path / f"{name}.yaml").write_text(model)
    (tmp_path / "two.launch.xml").write_text(text)
    wheels, fixes = bench.publisher(Odometry, "odom"), bench.publisher(NavSatFix, "gps/fix")
    heard = {name: bench.listen(Odometry, f"odometry/{name}") for name in ("local", "global")}
    tf, watch = bench.listen(tf2_msgs.TFMessage, "tf"), Watch(bench, "ekf_map")
    launched = launch(f"{tmp_path}/two.launch.xml config:={tmp_path} namespace_tf:=true")
    fix = NavSatFix(latitude=48.0, longitude=11.0)
    fix.status.status = 0

    def links():
        wheels.publish(Odometry())
        fixes.publish(fix)
        time.sleep(0.02)
        return {(t.header.frame_id, t.child_frame_id) for each in tf for t in each.transforms}

    bench.wait(lambda: len(links()) > 1 and all(heard.values()) and watch.statuses)
    assert links() == {("map", "odom"), ("odom", "base_link")}
    assert [{m.header.frame_id for m in each} for each in heard.values()] == [{"odom"}, {"map"}]
    assert bench.node.count_publishers(f"{bench.namespace}/ekf_map/fused") == 1
    assert not re.search("also publishes|another node broadcasts", launched.output)
