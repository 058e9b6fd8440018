"""What `publish_tf` broadcasts for a rig in `map`, with upstream's tf2_msgs."""

import math
import re

import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped, TransformStamped
from live_rig import LiveRig
from nav_msgs.msg import Odometry
from rclpy.qos import DurabilityPolicy, QoSProfile
from ros_nodes import Fusion, stamps

from permfusion_ros.core.readings.reading import Reading
from permfusion_ros.formats.model_file import shipped_models
from permfusion_ros.formats.odometry import quaternion
from permfusion_ros.nodes.topics import set_stamp
from permfusion_ros.sim.simulation import simulate

TFMessage = pytest.importorskip("tf2_msgs.msg", reason="tf2_msgs has no wheel").TFMessage

MODEL = """
period: 0.05
motion: {type: constant_velocity, axes: [x, y, yaw], noise: 0.3}
sensors:
  - {name: lidar, measures: [x, y, yaw], std: 0.05}
  - name: wheels
    measures: [x, y, yaw]
    std: 0.2
    input:
      topic: odom
      type: nav_msgs/msg/Odometry
      fields: [pose.pose.position.x, pose.pose.position.y, pose.pose.orientation.yaw]
odometry: {frame_id: map, pose: {x: x, y: y, yaw: yaw}}
"""
LEAD = 200_000_000  # two periods and 0.1 s
MS = 1_000_000


def driven(stamp, start):
    """The robot's own odometry: x, y and yaw."""
    seconds = (stamp - start) / 1e9
    return 1 + 2 * seconds, -3.0, 0.5 + seconds


def put(place, turn, x, y, yaw):
    place.x, place.y = float(x), float(y)
    turn.x, turn.y, turn.z, turn.w = quaternion(0, 0, yaw)


def link(parent, child, stamp, pose):
    stamped = TransformStamped(child_frame_id=child)
    stamped.header.frame_id = parent
    set_stamp(stamped.header.stamp, stamp)
    put(stamped.transform.translation, stamped.transform.rotation, *pose)
    return TFMessage(transforms=[stamped])


def then(first, second):
    (x, y, yaw), (ahead, left, turn) = first, second
    cos, sin = math.cos(yaw), math.sin(yaw)
    return x + cos * ahead - sin * left, y + sin * ahead + cos * left, yaw + turn


def flat(stamped):
    shift, turn = stamped.transform.translation, stamped.transform.rotation
    return shift.x, shift.y, math.remainder(2 * math.atan2(turn.z, turn.w), math.tau)


def assert_same(pose, fused):
    assert pose[:2] == pytest.approx(fused.state[:2], abs=1e-4)
    assert math.remainder(pose[2] - fused.state[2], math.tau) == pytest.approx(0, abs=1e-5)


class Robot:
    def __init__(self, bench, folder, **options):
        (folder / "rig.yaml").write_text(MODEL)
        self.bench = bench
        self.tf, self.odometry = (
            bench.publisher(TFMessage, "/tf"),
            bench.publisher(Odometry, "odom"),
        )
        self._heard = bench.listen(TFMessage, "/tf")
        self.fusion = Fusion(bench, str(folder / "rig.yaml"), publish_tf=True, **options)
        self.fusion.connected()
        self.steps = [*simulate(self.fusion.model, 100, seed=2)]
        self.start = self.steps[0].stamp

    def listened_to(self):
        self.fusion.watch.until("tf: publishers heard", 3)
        self.bench.wait(lambda: self.tf.get_subscription_count() == 2)
        self.bench.wait(self.odometry.get_subscription_count)
        return self

    def sent(self, parent="map"):
        every = (each for message in self._heard for each in message.transforms)
        return [each for each in every if each.header.frame_id == parent]

    def play(self, steps):
        """The transform of the last of these steps."""
        self.fusion.watch.up_to_now()
        self.fusion.play(steps)
        self.bench.wait(lambda: steps[-1].stamp + LEAD in stamps(self.sent()), "map to odom")
        return self.sent()[-1]


def test_map_to_odom_puts_the_robot_where_it_was_fused(bench, tmp_path):
    robot, mount = Robot(bench, tmp_path).listened_to(), (0.3, 0.1, 0.2)
    fusion, steps = robot.fusion, robot.steps
    fusion.play(steps[:2])
    fusion.watch.says("no map to odom on /tf: no odometry: nothing gives odom to base_link")

    latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    bench.publisher(TFMessage, "/tf_static", latched).publish(link("foot", "base_link", 0, mount))
    fusion.watch.says("if foot is the odometry's frame, set odom_frame")
    for stamp in range(robot.start + 7 * MS, steps[10].stamp + 30 * MS, 30 * MS):
        robot.tf.publish(link("odom", "foot", stamp, driven(stamp, robot.start)))
    last = robot.play(steps[2:11])
    odometry = then(driven(steps[10].stamp, robot.start), mount)
    assert_same(then(flat(last), odometry), fusion.fused[-1])
    assert {each.child_frame_id for each in robot.sent()} == {"odom"}
    assert stamps(robot.sent()) == [step.stamp + LEAD for step in steps[2:11]]
    fusion.watch.up_to_now()
    assert "tf" not in fusion.watch.statuses[-1].message

    # Odometry that lags is not compared with a newer pose; the last correction stands.
    assert robot.play(steps[11:20]).transform == last.transform
    fusion.play(steps[20:60])
    fusion.watch.says("no odometry at the step's time: the last is stamped 2.4")
    assert stamps(robot.sent())[-1] < steps[55].stamp + LEAD

    robot.tf.publish(link("map", "odom", 5, mount))
    fusion.watch.says("another node broadcasts map to odom")


def test_an_odometry_input_serves_where_tf_has_none(bench, tmp_path):
    robot, message = Robot(bench, tmp_path).listened_to(), Odometry(child_frame_id="base_link")
    message.header.frame_id = "odom"
    for step in robot.steps[:5]:
        set_stamp(message.header.stamp, step.stamp)
        pose = message.pose.pose
        put(pose.position, pose.orientation, *driven(step.stamp, robot.start))
        robot.odometry.publish(message)
    last = robot.play(robot.steps[:5])
    assert_same(then(flat(last), driven(step.stamp, robot.start)), robot.fusion.fused[-1])
    robot.fusion.watch.says("nobody broadcasts odom to base_link")


def test_a_robot_with_no_odometry_may_hang_from_the_map(bench, tmp_path):
    robot = Robot(bench, tmp_path, odom_frame="map")
    bench.wait(lambda: bench.node.count_publishers("/tf") == 2)
    steps = iter(robot.steps)
    (first, *_) = bench.wait(lambda: robot.fusion.play([next(steps)]) or robot.sent())
    assert first.child_frame_id == "base_link"
    assert_same(flat(first), robot.fusion.fused[stamps(robot.fusion.fused).index(*stamps([first]))])


def test_a_robot_that_is_not_found_is_kept_off_tf_until_it_is_given_a_pose(bench, tmp_path):
    path, start = tmp_path / "rig.yaml", 10**12
    path.write_text(re.sub(r"start:.*", "", shipped_models()["robot"].read_text()))
    heard, tf = bench.listen(TFMessage, "/tf"), bench.publisher(TFMessage, "/tf")
    rig = LiveRig(bench, str(path), use_sim_time=True, publish_tf=True, transform_tolerance=0.7)
    poses, pose = (
        bench.publisher(PoseWithCovarianceStamped, "set_pose"),
        PoseWithCovarianceStamped(),
    )
    rig.connected().watch.until("tf: publishers heard", 3)
    bench.wait(lambda: poses.get_subscription_count() and tf.get_subscription_count() == 2)
    for stamp in (start, start + 1000 * MS):
        tf.publish(link("odom", "base_link", stamp, (1, 0, 0)))
    rig.set_clock(start)
    rig.send([Reading("wheels", start, [0.0, 0.0])])
    rig.run_to(start + 200 * MS)
    rig.watch.says("no map to odom on /tf: the robot is not found yet")

    put(pose.pose.pose.position, pose.pose.pose.orientation, 5, 6, math.pi / 2)
    poses.publish(pose)
    bench.wait(lambda: "set_pose: x 5.000" in rig.process.output)
    rig.run_to(start + 300 * MS)
    bench.wait(lambda: heard and heard[-1].transforms[0].child_frame_id == "odom")
    (sent,) = (each for message in heard[2:] for each in message.transforms)
    assert flat(sent) == pytest.approx((5, 5, math.pi / 2), abs=1e-3)
    assert stamps([sent]) == [start + 1000 * MS]
