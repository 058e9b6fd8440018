"""The simulated quadrotor, as `drone.launch.py` and `permfusion demo --model drone` fly it."""

import os

import pytest
import yaml
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Odometry
from ros_nodes import stamps
from scipy.spatial.transform import Rotation
from visualization_msgs.msg import MarkerArray

from permfusion_ros.nodes.launching.description import SimulatedDrone
from permfusion_ros.nodes.launching.supervisor import command_line


def parts(pose):
    place, turn = pose.position, pose.orientation
    return [place.x, place.y, place.z], Rotation.from_quat([turn.x, turn.y, turn.z, turn.w])


def test_odometry_and_markers_follow_it_into_the_air(bench, tmp_path):
    fused, true = (
        bench.listen(Odometry, "odometry/filtered"),
        bench.listen(PoseStamped, "sim/true_pose"),
    )
    markers, summary, processes = bench.listen(MarkerArray, "markers"), tmp_path / "summary", {}
    for node in SimulatedDrone(steps=140, rate=2.0).processes():
        node.parameters.update({"summary": str(summary)} if node.leads else {})
        command = [*command_line(node), "-r", f"__ns:={bench.namespace}"]
        processes[node.name] = bench.run(command, env={**os.environ, **node.environment})
    bench.wait(lambda: not processes["monitor_node"].running, "the monitor to end")

    scores = yaml.safe_load(summary.read_text())
    assert scores["steps"] == 140 and scores["identified"] > 0.9 and scores["position_rms"] < 0.4
    own = fused[stamps(fused).index(stamps(true)[-1])].pose
    (place, turn), (true_place, true_turn) = parts(own.pose), parts(true[-1].pose)
    assert true_place[2] > 1 and place == pytest.approx(true_place, abs=0.5)
    assert (turn * true_turn.inv()).magnitude() < 0.25 and 0 < max(own.covariance[::7]) < 0.1
    lines = [each for array in markers for each in array.markers if each.ns == "senders"]
    assert lines[-1].points[0].z > 1
