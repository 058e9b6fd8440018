"""The fusion node on rigs of readings, over DDS."""

import math
import time
from itertools import pairwise

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import Pose, PoseArray, PoseWithCovarianceStamped
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState
from live_rig import LiveRig
from ros_nodes import FUSION, STOCK_EXECUTOR, Watch, stamps
from sensor_msgs.msg import NavSatFix
from std_msgs.msg import Float64
from std_srvs.srv import Trigger
from visualization_msgs.msg import MarkerArray

from permfusion_ros.core.centres import make_centre
from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.readings.reading import Reading
from permfusion_ros.formats.model_file import load_model, shipped_models
from permfusion_ros.formats.prior_file import load_prior
from permfusion_ros.msg import ArrangementPosterior, LocalEstimate
from permfusion_ros.nodes.reading_intake import live_inputs
from permfusion_ros.sim.readings import Conditions, SimulatedRig

STEP = 10**8
START = 1000 * 10**9
PLANAR = "period: 0.1\nmotion: {type: planar, noise: {vx: 0.3, vyaw: 0.3}}\n"
DEAD_RECKONING = f"""{PLANAR}
start: {{x: [0, 0], y: [0, 0], yaw: [0, 0], vy: [0, 0]}}
sensors:
  - name: wheels
    measures: [vx]
    std: 0.01
    input: {{topic: speed, type: std_msgs/Float64, fields: [data]}}
  - name: gyro
    measures: [vyaw]
    std: 0.01
    input: {{topic: imu, type: sensor_msgs/Imu, fields: [angular_velocity.z]}}
"""
SATELLITES = f"""{PLANAR}
datum: first_fix
sensors:
  - name: gps
    measures: [x, y]
    std: 0.1
    input: {{topic: fix, type: sensor_msgs/NavSatFix, fields: [east, north]}}
  - name: wheels
    measures: [vx]
    std: 0.1
    input: {{topic: joints, type: sensor_msgs/JointState, fields: ['velocity[0]']}}
"""


def written(folder, text):
    (folder / "rig.yaml").write_text(text)
    return str(folder / "rig.yaml")


def drive(rig, simulated, steps):
    """A second at a time; returns the readings."""
    sent = []
    for _ in range(steps // 10):
        sent += (readings := simulated.advance(simulated.stamp + 10 * STEP))
        rig.send(readings)
        rig.run_to(simulated.stamp)
    return sent


def change(bench, name):
    transition = Transition(id=getattr(Transition, f"TRANSITION_{name}"))
    return bench.call(ChangeState, "fusion_node/change_state", transition=transition).success


def test_it_names_the_beacons_as_the_centre_does_through_an_outage_and_a_loop(bench, tmp_path):
    posteriors = bench.listen(ArrangementPosterior, "arrangements")
    markers, door = (
        bench.listen(MarkerArray, "markers"),
        bench.listen(LocalEstimate, "senders/door"),
    )
    options = {"use_sim_time": True, "republish": True, "prior_file": tmp_path / "prior.yaml"}
    rig = LiveRig(bench, **options).connected()
    rig.set_clock(START)
    simulated = SimulatedRig(rig.model, 1, stamp=START)
    readings = drive(rig, simulated, 50)

    centre = make_centre(rig.model)
    steps = [*(step for each in readings for step in centre.receive(each)), *centre.flush()]
    assert stamps(rig.fused) == [step.stamp for step in steps]
    live, offline = [each.state for each in rig.fused], [step.result.state for step in steps]
    np.testing.assert_allclose(live, offline, atol=1e-4)  # a Range has only a float32
    assert math.dist(rig.fused[-1].state[:2], simulated.state[:2]) < 0.3
    bench.wait(lambda: len(posteriors) == len(rig.odometry) == 50 and door)
    ranges = [each for each in readings if each.sensor == "radio"]
    named = [name for each in posteriors for name in each.senders]
    assert named == [name for step in steps for name in step.result.senders]
    assert np.mean([name == each.tag for name, each in zip(named, ranges, strict=True)]) > 0.9
    assert list(door[0].state) == pytest.approx(ranges[named.index("door")].values)
    assert rig.odometry[-1].header.frame_id == "map"
    drawn = bench.wait(lambda: [each for array in markers for each in array.markers])
    assert {each.text for each in drawn if each.ns == "names"} == {each.tag for each in ranges}
    rig.watch.refresh()
    assert rig.watch.statuses[-1].level == DiagnosticStatus.OK, rig.watch.statuses[-1].message
    bias, _, deviation = rig.watch.values["bias: gyro"].split()
    assert abs(float(bias) - simulated.biases["gyro"][0]) < 4 * float(deviation) < 0.04

    sure = rig.fused[-1].covariance[0]
    assert rig.run_to(START + 120 * STEP).covariance[0] > 10 * sure
    assert stamps(rig.fused) == [START + step * STEP for step in range(1, 121)]
    rig.watch.says("not heard: wheels, gyro, radio")

    rig.set_clock(START)
    drive(rig, SimulatedRig(rig.model, 1, stamp=START), 10)
    assert stamps(rig.fused[120:]) == stamps(rig.fused[:10]) and rig.fused[120].restarted
    assert rig.fused[-1].state == pytest.approx(rig.fused[9].state, abs=0.02)
    assert rig.process.stop() == 0
    assert load_prior(tmp_path / "prior.yaml") is not None


def test_set_pose_moves_it_and_lateness_bounds_what_is_put_in_its_place(bench, tmp_path):
    model = written(tmp_path, DEAD_RECKONING)
    rig = LiveRig(bench, model, use_sim_time=True, lateness=3).connected()
    poses, pose = (
        bench.publisher(PoseWithCovarianceStamped, "set_pose"),
        PoseWithCovarianceStamped(),
    )
    bench.wait(poses.get_subscription_count)
    rig.set_clock(START)
    rig.send([Reading("wheels", 0, [0.0])])  # it has no header, and so takes the clock's time
    rig.send(Reading("gyro", START + step * STEP, [0.0]) for step in range(1, 11))
    rig.run_to(START + 10 * STEP)
    assert stamps(rig.fused)[0] == START

    pose.header.frame_id, pose.pose.pose.position.x = "map", 7.0
    poses.publish(pose)
    rig.watch.says("set_pose was refused: the pose is in the frame map, and the rig in odom")
    assert rig.run_to(START + 11 * STEP).state[0] == pytest.approx(0, abs=0.05)
    pose.header.frame_id, turn = "odom", pose.pose.pose.orientation
    turn.z = turn.w = 1.0
    poses.publish(pose)
    bench.wait(lambda: "set_pose: x 7.000" in rig.process.output)
    moved = rig.run_to(START + 12 * STEP)
    assert moved.state[:3] == pytest.approx([7, 0, math.pi / 2], abs=0.01)
    assert moved.covariance[0] == pytest.approx(0.25, abs=0.01)

    rig.send(Reading("gyro", START + step * STEP, [0.0]) for step in range(13, 41))
    rig.run_to(START + 40 * STEP)
    rig.send(Reading("gyro", START + step * STEP + 1, [0.0]) for step in (0, 15))
    rig.send([Reading("gyro", START + 41 * STEP, [0.0])])
    rig.run_to(START + 41 * STEP)
    rig.watch.until("packets fused", rig.sensors.sent - 1)
    assert rig.watch.dropped == {"late": 1}

    assert bench.call(Trigger, "fusion_node/reset").success
    rig.send([Reading("gyro", START + 42 * STEP, [0.0])])
    again = rig.run_to(START + 42 * STEP)
    assert again.restarted and again.state[0] == 0


@pytest.mark.parametrize("prelude", ["", STOCK_EXECUTOR])
def test_wheels_and_a_gyro_give_every_period_in_real_time_while_active(prelude, bench, tmp_path):
    rig = LiveRig(bench, written(tmp_path, DEAD_RECKONING), prelude=prelude).connected()
    rig.send([Reading("wheels", 0, [2.0]), Reading("gyro", time.time_ns(), [0.0])])
    bench.wait(lambda: len(rig.odometry) >= 8)
    assert {later - earlier for earlier, later in pairwise(stamps(rig.odometry))} == {STEP}
    ahead = [each.pose.pose.position.x for each in rig.odometry]
    assert ahead[-1] - ahead[-2] == pytest.approx(0.2, abs=0.01)

    assert change(bench, "DEACTIVATE")
    bench.wait(lambda: not rig.sensors.publishers["gyro"].get_subscription_count())
    paused = time.time_ns()
    bench.wait(lambda: time.time_ns() > paused + 4 * STEP)
    assert change(bench, "ACTIVATE")
    resumed = time.time_ns()
    bench.wait(lambda: stamps(rig.fused)[-1] > resumed)
    assert not [each for each in stamps(rig.fused) if paused + STEP < each < paused + 3 * STEP]
    assert change(bench, "DEACTIVATE") and change(bench, "CLEANUP")
    assert rig.process.stop() == 0 and "Traceback" not in rig.process.output


def test_the_first_fix_is_the_datum_and_each_silent_input_has_its_cause(bench, tmp_path):
    watch, space = Watch(bench, "fusion_node"), bench.namespace
    bench.start(FUSION, model=written(tmp_path, SATELLITES), diagnostics_period=0.05)
    status = watch.says(f"no publisher on {space}/fix; no publisher on {space}/joints")
    assert status.level == DiagnosticStatus.ERROR
    fixes = bench.publisher(NavSatFix, "fix")
    bench.publisher(Float64, "joints")
    watch.says(f"no message has come on {space}/fix")

    fix = NavSatFix(latitude=48.5, longitude=-3.25, altitude=20.0)
    fix.status.status = 0
    bench.wait(lambda: fixes.publish(fix) or watch["steps"] > 0)
    assert watch.values["datum"] == "48.500000000, -3.250000000, 20.000"
    watch.up_to_now()
    del watch.statuses[:-1]
    status = watch.says(f"wrong type on {space}/joints: std_msgs/msg/Float64")
    assert status.level == DiagnosticStatus.WARN


def test_diagnostics_tell_of_swapped_labels_a_faulty_sensor_and_a_field_that_is_not_there(
    bench, tmp_path
):
    text = (
        shipped_models()["robot"].read_text().replace("[range]}", "[range], id: header.frame_id}")
    )
    text += """
  - name: spare
    measures: [vyaw]
    std: 0.01
    input: {topic: spare, type: sensor_msgs/Imu, fields: [angular_velocity.z]}
  - name: marks
    measures: [x]
    std: 1
    input: {topic: marks, type: geometry_msgs/PoseArray, fields: ['poses[0].place.x']}
interchangeable: [[dock, door]]
"""
    rig = LiveRig(bench, written(tmp_path, text), use_sim_time=True).connected()
    rig.set_clock(START)
    simulated = SimulatedRig(
        rig.model, 1, Conditions(swapped={"dock": "door", "door": "dock"}), START
    )
    simulated.biases["spare"] += 0.5
    for second in range(1, 7):
        readings = simulated.advance(START + 10 * second * STEP)
        rig.send(each for each in readings if each.sensor != "marks")
        rig.run_to(simulated.stamp)
    rig.watch.until("left out: spare", 10)
    assert rig.watch.values["swapped"] == "dock carries door, door carries dock"
    rig.watch.says("contradict it: spare")
    assert float(rig.watch.values["fault: spare"].rpartition(" ")[2]) == pytest.approx(0.5, abs=0.1)

    rig.sensors.publishers["marks"].publish(PoseArray(poses=[Pose()]))
    rig.watch.says("the field poses[0].place.x: there is no place")
    assert rig.watch.dropped["not_finite"] == 1


def test_sets_are_fused_whole_and_one_that_is_too_large_is_counted(bench, tmp_path):
    old = "type: sensor_msgs/msg/Range, fields: [range]"
    new = "type: std_msgs/msg/Float32MultiArray, fields: ['data[*]']"
    text = shipped_models()["robot"].read_text().replace(old, new)
    rig = LiveRig(bench, written(tmp_path, text), use_sim_time=True).connected()
    rig.set_clock(START)
    radio = rig.sensors.publishers["radio"]
    for ranges in ([], [1.0] * 300, [7.05, 3.8, 12.8]):
        radio.publish(radio.msg_type(data=ranges))
    rig.watch.until("packets received", 4)
    assert rig.watch.dropped == {"too_many": 1}
    rig.run_to(START + STEP)
    assert [step.packet_count for step in rig.fused if step.packet_count] == [3]


@pytest.mark.parametrize(
    ("right", "wrong", "said"),
    [
        ("type: std_msgs/Float64, ", "", "the input speed has no `type`"),
        ("topic: speed", "topic: left-wheel", "left-wheel cannot be heard in ROS 2"),
        ("std_msgs/Float64", "no_msgs/Float64", "is not installed"),
        ("[data]", "[date]", "there is no date"),
        ("    input: {topic: speed", "#", "wheels has none"),
    ],
)
def test_an_input_that_cannot_be_heard_is_refused_at_the_start(right, wrong, said, tmp_path):
    model = load_model(written(tmp_path, DEAD_RECKONING.replace(right, wrong)))
    with pytest.raises(PermfusionError, match=said):
        live_inputs(model, 1.0)
