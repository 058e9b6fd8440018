"""What a message on `set_pose` asks of the centre."""

import math
from operator import attrgetter

import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.formats.model_file import load_model
from permfusion_ros.nodes.set_pose import requested_move


def pose(frame="map", covariance=None, **parts):
    message = PoseWithCovarianceStamped()
    message.header.frame_id = frame
    for path, value in parts.items():
        holder, name = path.split("_")
        setattr(attrgetter(holder)(message.pose.pose), name, float(value))
    for place, value in (covariance or {}).items():
        message.pose.covariance[place] = value
    return message


def test_the_mapped_axes_are_taken_and_the_others_are_not_looked_at():
    stated = {0: 4.0, 1: 0.5, 6: 0.5, 7: 1.0, 14: math.nan, 35: 0.01}
    message = pose("/map", stated, position_x=3, position_z=math.nan, orientation_z=-1)
    states, values, covariance = requested_move(load_model("robot"), message)
    assert (states, values) == ([0, 1, 2], pytest.approx([3, 0, -math.pi / 2]))
    assert covariance.tolist() == [[4, 0.5, 0], [0.5, 1, 0], [0, 0, 0.01]]


def test_a_variance_that_is_not_filled_in_is_that_of_rvizs_tool():
    move = requested_move(load_model("robot"), pose("", {7: 9.0}))
    assert move.covariance == pytest.approx(np.diag([0.25, 9, (math.pi / 12) ** 2]))


@pytest.mark.parametrize(
    ("message", "said"),
    [
        (pose("odom"), "in the frame odom, and the rig in map"),
        (pose(position_y=math.inf), "NaN, infinite or too large"),
        (pose(covariance={35: math.nan}), "NaN, infinite or too large"),
        (pose(orientation_w=0), "no rotation"),
        (pose(orientation_z=math.nan), "no rotation"),
        (pose(covariance={0: -1.0}), "not positive definite"),
        (pose(covariance={0: 1.0, 1: 2.0, 6: 2.0, 7: 1.0}), "not positive definite"),
    ],
)
def test_a_pose_that_cannot_be_followed_is_refused(message, said):
    with pytest.raises(PermfusionError, match=said):
        requested_move(load_model("robot"), message)


def test_a_model_with_no_pose_is_refused():
    with pytest.raises(PermfusionError, match="the model has no pose"):
        requested_move(load_model("rover"), pose(""))
