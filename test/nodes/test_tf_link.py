"""Which transform a rig adds to /tf, among those of other nodes."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from permfusion_ros.formats.model_file import load_model
from permfusion_ros.formats.odometry import quaternion
from permfusion_ros.nodes.diagnostics import Status
from permfusion_ros.nodes.frames import in_frame_of_poses
from permfusion_ros.nodes.robot_odometry import TF
from permfusion_ros.nodes.tf_link import TfLink, Transform

STEP = 10**8
WHEELS = """{name: wheels, measures: [vx], std: 0.1,
  input: {topic: odom, type: nav_msgs/Odometry, fields: [twist.twist.linear.x]}}"""
POSES = """{name: mocap, measures: [x, y], std: 0.1,
  input: {topic: pose, type: geometry_msgs/PoseStamped,
          fields: [pose.position.x, pose.position.y]}}"""


def flat(x, y, yaw, z=0.0):
    return (x, y, z, *quaternion(0, 0, yaw))


class Stack:
    """A rig that is at (5, 6) and faces north, a step every 0.1 s. It hears itself, as on /tf."""

    def __init__(self, model, odom_frame=""):
        self.stamp = 0
        self.link = TfLink(model, odom_frame, clock=lambda: self.stamp / 1e9)
        self.variance = 0.01

    def hear(self, transform):
        if self.link.wants(TF, transform.child):
            self.link.hear(TF, transform)

    def run(self, steps, *others):
        """The transforms that it gave, while others broadcast these pairs of frames."""
        result = SimpleNamespace(
            state=np.array([5, 6, math.pi / 2, 0, 0, 0]), covariance=self.variance * np.eye(6)
        )
        sent = []
        for _ in range(steps):
            self.stamp += STEP
            for parent, child in others:
                self.hear(Transform(parent, child, self.stamp, flat(1, 0, 0)))
            step = SimpleNamespace(stamp=self.stamp, result=result, restarted=False)
            if transform := self.link.of_step(step):
                sent.append(transform)
                self.hear(transform)
        return sent

    def links(self, steps, *others):
        return {each[:2] for each in self.run(steps, *others)}

    @property
    def warnings(self):
        self.link.examine(status := Status(""))
        return "; ".join(status.warnings.values())


@pytest.fixture
def rig(tmp_path):
    def rig(frame, *sensors):
        (tmp_path / "rig.yaml").write_text(
            f"period: 0.1\nmotion: {{type: planar, noise: {{vx: 1}}}}\nframe_id: {frame}\n"
            f"sensors: [{', '.join(sensors)}]"
        )
        return load_model(tmp_path / "rig.yaml")

    return rig


@pytest.mark.parametrize("sensors", [[POSES], [POSES, WHEELS]])
@pytest.mark.parametrize("frame", ["world", "mocap", "map"])
def test_a_rig_on_poses_moves_the_odometrys_frame(rig, frame, sensors):
    stack = Stack(rig(frame, *sensors))
    assert not stack.run(20)  # the driver is found only after a while
    sent = stack.run(40, ("odom", "base_link"))
    assert {each[:2] for each in sent} == {(frame, "odom")} and len(sent) == 40
    assert sent[-1].numbers == pytest.approx(flat(5, 5, math.pi / 2))
    assert not stack.warnings


def test_with_no_odometry_the_robot_hangs_from_the_world_until_a_driver_starts(rig):
    stack = Stack(rig("world", POSES))
    assert stack.links(40) == {("world", "base_link")} and not stack.warnings
    assert stack.links(5, ("wheels", "base_link")) == {("world", "wheels")}


def test_poses_in_a_map_give_their_frame_to_a_rig_that_states_none(rig):
    model = rig("", POSES, WHEELS)
    assert not Stack(model).run(50, ("odom", "base_link"))
    moved = in_frame_of_poses(model, "/map")
    assert Stack(moved).links(5, ("odom", "base_link")) == {("map", "odom")}
    assert in_frame_of_poses(model, "camera_odom") is None
    assert in_frame_of_poses(rig("odom", POSES), "map") is None


def test_the_odometry_goes_to_the_top_of_the_fixed_frames(rig):
    stack = Stack(rig("odom", WHEELS))
    stack.link.odometry.add_fixed("base_footprint", "base_link", flat(0.2, 0, 0, z=0.3))
    (sent,) = stack.run(1)
    assert sent[:3] == ("odom", "base_footprint", STEP)
    assert sent.numbers == pytest.approx(flat(5, 5.8, math.pi / 2))
    assert not stack.warnings


@pytest.mark.parametrize(("frame", "child"), [("odom", "base_link"), ("map", "odom")])
def test_any_broadcaster_warns_of_a_rival_and_gives_no_second_parent(rig, frame, child):
    stack, driver = Stack(rig(frame, WHEELS)), [("odom", "base_link")] * (frame == "map")
    assert stack.links(5, *driver) == {(frame, child)} and not stack.warnings
    assert len(stack.run(5, (frame, child), *driver)) == 5
    assert f"another node broadcasts {frame} to {child}; stop it" in stack.warnings
    assert not stack.run(5, ("other", child), *driver)
    assert f"other to {child}, so {frame} to {child} is withheld" in stack.warnings
    assert stack.run(25, *driver) and not stack.warnings


def test_a_second_node_with_the_same_stamps_is_a_rival(rig):
    stack = Stack(rig("odom", WHEELS))
    stack.hear(*stack.run(1))
    assert "another node broadcasts odom to base_link" in stack.warnings


def test_no_loop_is_closed_through_fixed_frames(rig):
    stack = Stack(rig("odom", WHEELS))
    for child in ("odom", "base_link"):
        stack.link.odometry.add_fixed("world", child, flat(0, 0, 0))
    assert not stack.run(1) and "world to base_link" in stack.warnings


def test_a_guess_is_kept_off_tf_unless_the_rig_only_counts_its_way(rig):
    located, counting = Stack(rig("map", POSES), "map"), Stack(rig("odom", WHEELS))
    located.variance = counting.variance = 1e12
    assert counting.run(1) and not located.run(1)
    assert "the robot is not found yet" in located.warnings
