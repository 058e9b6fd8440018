"""The robot's pose in its odometry's frame, and the correction that puts it in the map."""

import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from permfusion_ros.formats.model_file import load_model
from permfusion_ros.formats.odometry import quaternion
from permfusion_ros.nodes.frame_tree import FrameTree, Pose, Trail, correction
from permfusion_ros.nodes.frames import default_odom_frame

SECOND = 10**9


def flat(x, y, yaw):
    return (x, y, 0.0, *quaternion(0, 0, yaw))


def axes(pose):
    return [*pose.place, *pose.turn.as_euler("xyz")]


def test_a_pose_is_interpolated_the_short_way_and_never_extrapolated():
    trail = Trail("odom")
    trail.add(2 * SECOND, flat(4, 0, -3.1))
    trail.add(SECOND, flat(0, 0, 3.0))
    trail.add(5 * SECOND, flat(9, 0, 0))
    yaw = 3.0 + (math.tau - 6.1) / 4
    assert axes(trail.at(SECOND * 5 // 4)) == pytest.approx([1, 0, 0, 0, 0, yaw], abs=1e-4)
    assert trail.at(5 * SECOND).place[0] == 9
    assert [trail.at(stamp) for stamp in (SECOND - 1, 3 * SECOND, 5 * SECOND + 1)] == [None] * 3


def test_old_poses_are_forgotten_and_so_is_the_last_lap():
    trail = Trail("odom")
    for second in range(100):
        trail.add(second * SECOND, flat(second, 0, 0))
    assert trail.at(80 * SECOND) is None and trail.at(95 * SECOND).place[0] == 95
    trail.add(92 * SECOND, flat(-1, 0, 0))
    assert trail.at(95 * SECOND) is None and trail.at(92 * SECOND).place[0] == -1


def test_the_way_leads_through_fixed_frames():
    fixed = {"base_link": Trail("base_footprint", fixed=True)}
    fixed["base_link"].add(0, flat(1, 0, 0))
    tree = FrameTree("base_link", fixed)
    assert tree.robot_in("odom", SECOND) is None
    tree.add("odom", "base_footprint", SECOND, flat(2, 3, math.pi / 2))
    assert axes(tree.robot_in("odom", SECOND)) == pytest.approx([2, 4, 0, 0, 0, math.pi / 2])
    tree.add("base_link", "odom", SECOND, flat(0, 0, 0))
    assert tree.robot_in("elsewhere", SECOND) is None  # a loop ends


@pytest.mark.parametrize(
    "fused",
    [
        [5, -2, 1, 0.3, -0.2, 2.9],
        [5, -2, None, None, None, 2.9],
        [5, -2, None, None, None, None],
        [None, None, 7, None, None, None],
    ],
)
def test_the_robot_lands_on_the_fused_axes_and_keeps_the_others(fused):
    own = [1, 2, 0.5, 0.1, 0.05, -1.0]
    odometry = Pose(np.array(own[:3]), Rotation.from_euler("xyz", own[3:]))
    expected = [kept if given is None else given for given, kept in zip(fused, own, strict=True)]
    assert axes(correction(fused, odometry).then(odometry)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("frames", "beacons", "expected"),
    [
        ("frame_id: map", False, "odom"),
        ("frame_id: r1/map, child_frame_id: r1/base_link", False, "r1/odom"),
        ("frame_id: world", True, "odom"),
        ("frame_id: world", False, "world"),
        ("frame_id: odom", True, "odom"),
        ("frame_id: r1/odom", False, "r1/odom"),
    ],
)
def test_which_rigs_move_the_odometrys_frame(frames, beacons, expected, tmp_path):
    reads = "[range], beacons: {a: [1, 2]}" if beacons else "[vx]"
    (tmp_path / "rig.yaml").write_text(
        f"period: 0.1\nmotion: {{type: planar, noise: {{vx: 1}}}}\nodometry: {{{frames}}}\n"
        f"sensors: [{{name: one, std: 1, measures: {reads}}}]"
    )
    assert default_odom_frame(load_model(tmp_path / "rig.yaml")) == expected
