"""The launch files' descriptions, run on real nodes."""

import numpy as np
import pytest
from nav_msgs.msg import Odometry
from ros_nodes import stamps
from rosgraph_msgs.msg import Clock

from permfusion_ros.cli.main import main
from permfusion_ros.core.fuser import Fuser
from permfusion_ros.formats.messages import stamp_ns
from permfusion_ros.formats.model_file import load_model
from permfusion_ros.msg import FusedEstimate, LocalEstimate
from permfusion_ros.nodes.launching.description import Simulation
from permfusion_ros.nodes.launching.replay import Replay
from permfusion_ros.offline.simulate import write_bag
from permfusion_ros.sim.simulation import simulate


def test_the_ground_robot_publishes_odometry_for_every_step(bench, start):
    odometry = bench.listen(Odometry, "odometry/filtered")
    truth = bench.listen(LocalEstimate, "truth")
    nodes = start(Simulation(model="ground_robot", steps=40, rate=2.0).processes())
    bench.wait(lambda: len(odometry) == len(truth) == 40, "every step")

    assert stamps(odometry) == stamps(truth)
    assert (odometry[0].header.frame_id, odometry[0].child_frame_id) == ("odom", "base_link")
    misses = [
        pose.pose.pose.position.x - true.state[0]
        for pose, true in zip(odometry, truth, strict=True)
    ]
    assert np.abs(misses).max() < 5 * np.sqrt(odometry[-1].pose.covariance[0])
    assert nodes["plant_node"].wait() == nodes["monitor_node"].wait() == 0
    assert "Mean squared error over 40 steps" in nodes["monitor_node"].output


def test_a_looping_bag_gives_the_offline_result_and_then_restarts(bench, start, tmp_path):
    model = load_model("aircraft")
    steps = list(simulate(model, 60, seed=1, loss=0.2))
    write_bag(model, steps, tmp_path / "bag", None, False)
    fused, clock = bench.listen(FusedEstimate, "fused"), bench.listen(Clock, "/clock")
    replay = Replay(
        model="aircraft", bag=str(tmp_path / "bag"), rate=2.0, loop=True, player="player_node"
    )
    nodes = start(replay.processes())
    bench.wait(lambda: len(fused) > len(steps), "the second lap")

    fuser = Fuser(model)
    expected = [fuser.step(step.packets, step.reference).state for step in steps]
    assert stamps(fused[: len(steps)]) == [step.stamp for step in steps]
    np.testing.assert_allclose([each.state for each in fused[: len(steps)]], expected, atol=1e-9)
    assert fused[len(steps)].restarted
    assert min(np.diff([stamp_ns(tick.clock) for tick in clock])) < 0
    assert nodes["player_node"].stop() == 0


def test_a_bag_of_readings_gives_its_steps_and_no_more(bench, start, tmp_path):
    bag = str(tmp_path / "bag")
    assert main(["simulate", "robot", "--steps", "8", "--out", bag]) == 0
    fused = bench.listen(FusedEstimate, "fused")
    nodes = start(Replay(model="robot", bag=bag, player="player_node").processes())
    bench.wait(lambda: not nodes["player_node"].running, "the bag's end")
    assert nodes["fusion_node"].stop() == 0
    bench.wait(lambda: len(fused) >= 8, "the last step")
    assert stamps(fused) == [step * 10**8 for step in range(1, 9)]


@pytest.mark.short_recording
def test_a_ros_1_bag_of_readings_plays_through_the_sensor_nodes(bench, start, recordings):
    fused = bench.listen(FusedEstimate, "fused")
    nodes = start(
        Replay(model="rover", bag=str(recordings / "rover/rover.bag"), rate=1.5).processes()
    )
    bench.wait(lambda: len(fused) >= 40, "the rover's steps")

    assert set(nodes) >= {"sensor_imu", "sensor_wheels", "sensor_stereo"}
    assert np.diff(stamps(fused)).min() == pytest.approx(0.11e9)
    assert np.mean([each.packet_count for each in fused]) > 2
