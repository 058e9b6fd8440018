"""The simulated robot, as `robot.launch.py` and `permfusion demo --model robot` run it."""

import math
import os
from pathlib import Path

import yaml
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Odometry
from ros_nodes import stamps
from sensor_msgs.msg import Range
from visualization_msgs.msg import MarkerArray

from permfusion_ros.nodes.launching.description import SimulatedRobot
from permfusion_ros.nodes.launching.supervisor import command_line

VIEW = yaml.safe_load((Path(__file__).parents[2] / "config" / "robot.rviz").read_text())
SHOWN = {"MarkerArray": MarkerArray, "Odometry": Odometry, "Pose": PoseStamped}


def test_it_is_found_among_its_beacons_and_rviz_has_all_that_it_shows(bench, tmp_path):
    manager, summary = VIEW["Visualization Manager"], tmp_path / "summary.yaml"
    heard = {
        topic: bench.listen(SHOWN[each["Class"].split("/")[1]], topic)
        for each in manager["Displays"]
        if (topic := each.get("Topic", {}).get("Value"))
    }
    ranges, wheels = bench.listen(Range, "uwb"), bench.listen(Odometry, "odom")
    processes = {}
    for node in SimulatedRobot(steps=100, rate=4.0).processes():
        node.parameters.update({"summary": str(summary)} if node.leads else {})
        command = [*command_line(node), "-r", f"__ns:={bench.namespace}"]
        processes[node.name] = bench.run(command, env={**os.environ, **node.environment})
    bench.wait(lambda: all(heard.values()), "all that RViz shows")
    (tool,) = (each for each in manager["Tools"] if "Topic" in each)
    assert bench.node.count_subscribers(f"{bench.namespace}/{tool['Topic']['Value']}") == 1
    bench.wait(lambda: not processes["monitor_node"].running, "the monitor to end")

    assert "WARN" not in processes["fusion_node"].output + processes["monitor_node"].output
    scores = yaml.safe_load(summary.read_text())
    assert scores["steps"] == 100 and scores["identified"] > 0.9 and scores["position_rms"] < 0.15
    assert {each.header.frame_id for each in ranges} == {"base_link"}  # no beacon's name
    frames = {heard[topic][0].header.frame_id for topic in ("odometry/filtered", "sim/true_pose")}
    assert frames == {manager["Global Options"]["Fixed Frame"]}
    truth = heard["sim/true_pose"][-1]
    own = min(wheels, key=lambda each: abs(stamps([each])[0] - stamps([truth])[0]))
    near, far = own.pose.pose.position, truth.pose.position
    assert own.header.frame_id == "odom" and 0 < math.hypot(near.x - far.x, near.y - far.y) < 1.5
    assert processes["robot_node"].wait() == 0
