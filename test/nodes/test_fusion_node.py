"""The fusion node's outputs, and its place in a robot's stack."""

import time

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from nav_msgs.msg import Odometry
from rclpy.qos import qos_profile_sensor_data
from ros_nodes import FUSION, STOCK_EXECUTOR, Fusion, Watch, packet, stamps

from permfusion_ros.core.centre.centre import Centre
from permfusion_ros.core.fuser import DEFAULT_METHOD, Fuser
from permfusion_ros.msg import FusedEstimate, LocalEstimate
from permfusion_ros.sim.simulation import simulate


@pytest.mark.parametrize("prelude", ["", STOCK_EXECUTOR], ids=["events", "stock"])
def test_live_agrees_with_offline(prelude, bench):
    fusion = Fusion(bench, prelude=prelude).connected()
    today = time.time_ns() // 10**9 * 10**9
    steps = [s._replace(stamp=today + s.stamp) for s in simulate(fusion.model, 300, 1, loss=0.2)]
    steps = steps[: 1 + max(k for k, step in enumerate(steps) if len(step.packets) == 3)]
    fusion.play(steps)
    bench.wait(lambda: len(fusion.arrangements) == len(steps))

    centre = Centre(Fuser(fusion.model))
    expected = []
    for step in steps:
        for values in step.packets:
            expected += centre.receive(step.stamp, values)
        expected += centre.receive(step.stamp, step.reference, reference=True)
    expected += centre.flush()
    assert stamps(fusion.fused) == stamps(fusion.arrangements) == [step.stamp for step in steps]
    for fused, posterior, step in zip(fusion.fused, fusion.arrangements, expected, strict=True):
        np.testing.assert_allclose(fused.state, step.result.state, rtol=1e-9)
        np.testing.assert_allclose(fused.covariance, step.result.covariance.ravel(), rtol=1e-9)
        assert (fused.method, fused.packet_count) == (DEFAULT_METHOD, len(step.packets))
        assert tuple(posterior.senders) == step.result.senders
    prior = [entry.probability for entry in fusion.arrangements[-1].prior]
    np.testing.assert_allclose(prior, [p for _, p in centre.fuser.prior.orders()])

    watch = fusion.watch
    assert watch["short sets"] == sum(len(step.packets) < 3 for step in steps)
    assert watch["packets fused"] == fusion.sent
    assert 0.5 < watch["misfit"] < 2 and 0 <= watch["doubt"] < 0.3
    assert all(0 <= watch[f"last heard: {name} (s ago)"] < 60 for name in fusion.model.names)
    for key in ("rate (Hz)", "latency, mean (ms)"):
        figures = [v.value for status in watch.statuses for v in status.values if v.key == key]
        assert max(map(float, figures)) > 0
    assert DiagnosticStatus.OK in [status.level for status in watch.statuses]


def test_runs_with_a_model_alone_and_takes_a_best_effort_publisher(bench):
    fused = bench.listen(FusedEstimate, "fused")
    sensor = bench.publisher(LocalEstimate, "estimates", qos_profile_sensor_data)
    process = bench.start(FUSION, model="aircraft")
    steps = iter(range(1, 10**6))

    def fuses():
        sensor.publish(packet(next(steps) * 50_000_000, np.ones(4)))
        return fused

    bench.wait(lambda: "model_id" in process.output)
    bench.wait(fuses)
    assert (fused[0].packet_count, fused[0].reference_used) == (1, False)
    assert f"method: '{DEFAULT_METHOD}', prior: 'learn'" in process.output


def test_odometry_and_packets_by_sender(bench):
    odometry = bench.listen(Odometry, "odometry/filtered")
    senders = {name: bench.listen(LocalEstimate, f"senders/{name}") for name in ("lidar", "camera")}
    fusion = Fusion(bench, "ground_robot", republish=True).connected()
    steps = [*simulate(fusion.model, 40, seed=2)]
    fusion.play(steps)
    bench.wait(lambda: all(len(got) == 40 for got in (odometry, fusion.arrangements)))
    bench.wait(lambda: all(len(got) == 40 for got in senders.values()))

    assert stamps(odometry) == stamps(fusion.fused)
    pose, fused = odometry[-1].pose, fusion.fused[-1]
    assert (odometry[-1].header.frame_id, odometry[-1].child_frame_id) == ("odom", "base_link")
    assert (pose.pose.position.x, pose.pose.position.y) == tuple(fused.state[:2])
    assert (pose.covariance[0], pose.covariance[14]) == (pytest.approx(fused.covariance[0]), 1.0)
    for name, packets in senders.items():
        assert stamps(packets) == stamps(fusion.fused)
        for step, posterior, sent in zip(steps, fusion.arrangements, packets, strict=True):
            assert list(sent.state) == step.packets[posterior.senders.index(name)].tolist()


def test_broadcasts_the_pose_as_a_transform(bench):
    tf2_msgs = pytest.importorskip("tf2_msgs.msg", reason="tf2_msgs has no wheel")
    odometry = bench.listen(Odometry, "odometry/filtered")
    transforms = bench.listen(tf2_msgs.TFMessage, "/tf")
    fusion = Fusion(bench, "ground_robot", publish_tf=True).connected()
    fusion.play(simulate(fusion.model, 5, seed=2))
    bench.wait(lambda: len(transforms) == len(odometry) == 5)
    (stamped,), pose = transforms[-1].transforms, odometry[-1].pose.pose
    assert (stamped.header, stamped.child_frame_id) == (odometry[-1].header, "base_link")
    assert stamped.transform.rotation == pose.orientation
    assert stamped.transform.translation.y == pose.position.y != 0


def test_two_renamed_rigs_run_side_by_side(bench):
    left = Fusion(bench, "aircraft", under="left/", name="centre")
    right = Fusion(bench, "ground_robot", under="right/", name="centre")
    for rig, steps in ((left.connected(), 20), (right.connected(), 30)):
        rig.play(simulate(rig.model, steps, seed=3))
    assert (len(left.fused), len(right.fused)) == (20, 30)
    assert (len(left.fused[0].state), len(right.fused[0].state)) == (4, 6)
    assert bench.set_parameter("left/centre", "method", "map").successful
    left.watch.refresh()
    assert (left.watch.values["method"], right.watch.values["method"]) == ("map", DEFAULT_METHOD)


def test_remapping_qos_overrides_and_the_causes_of_silence(bench):
    watch, space = Watch(bench, "fusion_node"), bench.namespace
    overrides = {
        f"qos_overrides.{space}/radio.subscription.reliability": "reliable",
        f"qos_overrides.{space}/state.publisher.durability": "transient_local",
    }
    remap = {"estimates": "radio", "fused": "state"}
    bench.start(FUSION, model="aircraft", diagnostics_period=0.05, remap=remap, **overrides)
    assert watch.says(f"no publisher on {space}/radio").level == DiagnosticStatus.ERROR
    (output,) = bench.wait(lambda: bench.node.get_publishers_info_by_topic(f"{space}/state"))
    assert output.qos_profile.durability.name == "TRANSIENT_LOCAL"

    radio = bench.publisher(LocalEstimate, "radio", qos_profile_sensor_data)
    watch.says(f"incompatible QoS on {space}/radio")
    bench.node.destroy_publisher(radio)
    bench.publisher(LocalEstimate, "radio")
    bench.publisher(LocalEstimate, "reference")
    watch.says("the publishers send nothing")


def test_warns_of_another_model_id_and_of_packets_that_do_not_fit(bench):
    fusion = Fusion(bench).connected()
    steps = [*simulate(fusion.model, 110, seed=4)]
    fusion.play(steps[:10], model_id=fusion.model.model_id)
    assert fusion.watch["packets with another model_id"] == 0
    fusion.play(steps[10:30], model_id=7)
    fusion.watch.says("another model_id: packets carry 7")
    assert len(fusion.fused) == 30

    noise = np.random.default_rng(4).normal(0, 6, (110, 3, 4))
    fusion.play(s._replace(packets=s.packets + noise[k]) for k, s in enumerate(steps) if k >= 30)
    fusion.watch.says("do not fit the model")


def test_shows_the_models_cautions(bench, tmp_path):
    alike = "measures: [x], std: 1, input: {topic: at, type: std_msgs/Float64, fields: [data]}"
    (tmp_path / "identical.yaml").write_text(
        "period: 0.1\nmotion: {type: constant_velocity, axes: [x], noise: 1}\n"
        f"sensors: [{{name: a, {alike}}}, {{name: b, {alike}}}]"
    )
    watch = Watch(bench, "fusion_node")
    bench.start(FUSION, model=tmp_path / "identical.yaml", diagnostics_period=0.05)
    watch.says("a and b read the same fields of at")
