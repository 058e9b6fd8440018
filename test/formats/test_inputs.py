"""From a rig's topics to its readings."""

import math

import numpy as np
import pytest
from test_message_mapping import FIX, IMU, ODOMETRY, RANGE, fix, mapper, message

from permfusion_ros.api import PermfusionError, load_model
from permfusion_ros.formats.inputs import Inputs

POSE, FLOAT = "geometry_msgs/msg/PoseStamped", "std_msgs/msg/Float64"
SECOND = 10**9
NOW = 1_700_000_000 * SECOND
RIG = """
period: 0.1
motion: {type: planar, noise: {vx: 0.3, vyaw: 0.1}}
datum: first_fix
sensors:
  - name: wheels
    measures: [vx, vyaw]
    std: 0.1
    input: {topic: odom, type: nav_msgs/Odometry, covariance: true, scale: [2, 1], delay: 0.25,
            fields: [twist.twist.linear.x, twist.twist.angular.z]}
  - {name: gyro, measures: vyaw, std: 0.1, input: {topic: rate, fields: [data]}}
  - name: radio
    measures: [range]
    std: 0.1
    beacons: {gate: [0, 0], mast: [5, 5]}
    input: {topic: uwb, type: sensor_msgs/Range, fields: [range], id: header.frame_id}
  - {name: a, measures: [x, y], std: 1, input: {topic: a, type: sensor_msgs/NavSatFix, fields: [east, north]}}
  - {name: b, measures: [x, y], std: 1, input: {topic: b, type: sensor_msgs/NavSatFix, fields: [east, north]}}
"""  # noqa: E501


@pytest.fixture
def inputs(tmp_path):
    (tmp_path / "rig.yaml").write_text(RIG)
    return Inputs(load_model(tmp_path / "rig.yaml"), {"rate": FLOAT})


def stamped(kind, seconds, values=None):
    return message(kind, {"header.stamp.sec": seconds, **(values or {})})


def test_a_reading_has_its_delay_taken_off_and_its_own_variances(inputs):
    sent = stamped(ODOMETRY, NOW // SECOND, {"twist.twist.linear.x": 1.5})
    assert inputs.read("odom", sent, NOW)[0].variances is None
    sent.twist.covariance[[0, 35]] = 0.25, 1e6
    (reading,) = inputs.read("odom", sent, NOW)
    assert reading[:3] == ("wheels", NOW - SECOND // 4, [3.0, 0.0])
    assert reading.variances == pytest.approx([1.0, 0.1**2])


def test_an_id_is_text(inputs):
    sent = message(RANGE, {"range": 2.0, "header.frame_id": "mast"})
    assert inputs.read("uwb", sent, NOW)[0].label == "mast"
    assert (
        mapper(RANGE, "range", id="field_of_view").label(message(RANGE, {"field_of_view": 7.0}))
        == "7"
    )
    with pytest.raises(PermfusionError, match="is not text or a number"):
        mapper(RANGE, "range", id="header").label(sent)


def test_the_first_real_fix_is_the_datum_of_all(inputs):
    for unreal in (fix(10, 10, status=-1), fix(0, 0)):
        assert np.isnan(inputs.read("a", unreal, NOW)[0].values).all()
    assert inputs.read("b", fix(45, 7), NOW)[0].values == [0, 0]
    assert inputs.read("a", fix(45.001, 7), NOW)[0].values == pytest.approx([0, 111.132], abs=1e-2)
    assert inputs.datum == (45, 7, 0)


@pytest.mark.parametrize(
    ("stated", "used"),
    [
        ([0.5, 400.0, 1e4, 2.0], [None, 400.0, 1e4, 2.0]),
        ([1e4, 1e4], [None, None]),  # a placeholder
        ([2345.6, 0.0], [2345.6, None]),  # a cold start
    ],
)
def test_a_fix_that_states_more_than_its_std_is_weighted_by_it(inputs, stated, used):
    sent = fix(45, 7)
    sent.position_covariance_type = 2
    for variance, weight in zip(stated, used, strict=True):
        sent.position_covariance[[0, 4]] = variance
        (reading,) = inputs.read("a", sent, NOW)
        assert (reading.values, reading.variances) == ([0, 0], weight and [weight] * 2)


def test_odometry_that_no_longer_knows_any_variance_is_lost(inputs):
    sent = message(ODOMETRY)
    for variance, cause in ((9999, None), (0.01, None), (9999, "invalid"), (0.01, None)):
        sent.twist.covariance[[0, 35]] = variance
        assert getattr(inputs.read("odom", sent, NOW)[0].values, "cause", None) == cause


def test_covariance_false_keeps_std_whatever_is_stated(tmp_path):
    (tmp_path / "rig.yaml").write_text(RIG.replace("covariance: true", "covariance: false"))
    sent = message(ODOMETRY, {"twist.covariance": np.full(36, 4.0)})
    assert Inputs(load_model(tmp_path / "rig.yaml")).read("odom", sent, NOW)[0].variances is None


def test_a_missing_reading_has_its_true_cause():
    limited = mapper(RANGE, "range", scale=(0.001,), valid=((0.1, 50),))
    for fields, cause in (
        ({"range": math.nan}, "not_finite"),
        ({"range": 0.0}, "out_of_range"),
        ({"range": 900.0, "max_range": 800.0}, "invalid"),
    ):
        assert limited.take(message(RANGE, fields)).cause == cause
    assert limited.take(message(RANGE, {"range": 900.0})) == [0.9]
    assert mapper(FIX, "east").take(fix(math.nan, 7, status=-1)).cause == "invalid"


@pytest.mark.parametrize(("seconds", "moved"), [(900, True), (NOW // SECOND - 1, False)])
def test_a_topic_with_no_stamps_is_timed_on_the_others_clock(inputs, seconds, moved):
    inputs.read("uwb", stamped(RANGE, seconds), NOW)
    (reading,) = inputs.read("rate", message(FLOAT), NOW + 5)
    assert reading.stamp == (seconds * SECOND if moved else NOW) + 5
    assert ["rate has no stamps" in text for text in inputs.findings()] == [True] * moved


@pytest.mark.parametrize(("kind", "pose"), [(POSE, "pose"), (ODOMETRY, "pose.pose")])
def test_a_zero_quaternion_disowns_a_position_unless_the_driver_never_sets_one(kind, pose):
    x, w = f"{pose}.position.x", f"{pose}.orientation.w"
    lazy, capture = mapper(kind, x), mapper(kind, x)
    assert lazy.values(message(kind)) is None
    assert lazy.values(message(kind, {x: 2.0})) == [2.0]
    assert capture.values(message(kind, {w: 1.0})) == [0.0]
    assert capture.values(message(kind, {x: 2.0})) is None


@pytest.mark.parametrize(
    ("kind", "path", "array", "index"),
    [
        (ODOMETRY, "pose.pose.position.y", "pose.covariance", 7),
        (ODOMETRY, "pose.pose.orientation.yaw", "pose.covariance", 35),
        (ODOMETRY, "twist.twist.angular.x", "twist.covariance", 21),
        (IMU, "angular_velocity.z", "angular_velocity_covariance", 8),
        (IMU, "orientation.pitch", "orientation_covariance", 4),
        (FIX, "up", "position_covariance", 8),
    ],
)
def test_where_a_message_states_a_fields_variance(kind, path, array, index):
    sent = message(kind, {array: np.arange(36.0)})
    if kind == FIX:
        assert mapper(kind, path).variances(sent) is None
        sent.position_covariance_type = 1
    assert mapper(kind, path).variances(sent) == [index]
    assert mapper(POSE, "pose.position.x").variances(message(POSE)) is None
