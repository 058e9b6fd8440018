"""Readings from messages, and odometry from estimates, on real ROS message definitions."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from rosbags.typesys import Stores, get_typestore
from scipy.spatial.transform import Rotation

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.rig.model import OdometryMapping
from permfusion_ros.core.rig.sensors import Datum, Input
from permfusion_ros.formats.model_file import load_model
from permfusion_ros.formats.odometry import OdometryFiller
from permfusion_ros.formats.readings import ReadingMapper

TYPES = get_typestore(Stores.ROS2_JAZZY)
ODOMETRY, IMU = "nav_msgs/msg/Odometry", "sensor_msgs/msg/Imu"
FIX, RANGE = "sensor_msgs/msg/NavSatFix", "sensor_msgs/msg/Range"


def message(kind, values=None):
    """A message of zeros, but for `values` by path."""
    made = _zeros(kind)
    for path, value in (values or {}).items():
        *parents, last = path.split(".")
        holder = made
        for parent in parents:
            holder = getattr(holder, parent)
        setattr(holder, last, value)
    return made


def _zeros(kind):
    makers = {
        "NAME": _zeros,
        "BASE": lambda detail: "" if detail[0] == "string" else 0,
        "ARRAY": lambda detail: np.zeros(detail[1]),
        "SEQUENCE": lambda _: np.zeros(0),
    }
    fields = TYPES.fielddefs[kind][1]
    return TYPES.types[kind](**{name: makers[node.name](detail) for name, (node, detail) in fields})


def mapper(kind, *fields, **settings):
    return ReadingMapper(Input("/in", kind, fields, **settings))


def turned(roll, pitch, yaw):
    quaternion = Rotation.from_euler("xyz", [roll, pitch, yaw]).as_quat()
    return message(IMU, {f"orientation.{k}": v for k, v in zip("xyzw", quaternion, strict=True)})


def fix(latitude, longitude, altitude=0.0, status=0):
    place = {"latitude": latitude, "longitude": longitude, "altitude": altitude}
    return message(FIX, {**place, "status.status": status})


@pytest.mark.parametrize(
    ("kind", "path"),
    [
        (ODOMETRY, "twist.twist.linear.x"),
        (IMU, "angular_velocity.z"),
        ("geometry_msgs/msg/PoseStamped", "pose.position.y"),
        ("geometry_msgs/msg/PoseWithCovarianceStamped", "pose.pose.position.x"),
        ("geometry_msgs/msg/TwistStamped", "twist.angular.z"),
        ("geometry_msgs/msg/PointStamped", "point.z"),
        (RANGE, "range"),
    ],
)
def test_stamped_types(kind, path):
    sent = message(kind, {path: 2.5, "header.stamp.sec": 1700000000, "header.stamp.nanosec": 7})
    assert mapper(kind, path).read(sent).tolist() == [2.5]
    assert ReadingMapper.stamp(sent) == 1700000000_000000007
    assert ReadingMapper.stamp(message(kind)) is None


def test_a_plain_number_with_scale_and_offset():
    kind = "std_msgs/msg/Float64"
    sent = message(kind, {"data": 2.0})
    assert mapper(kind, "data", scale=(-3,), offset=(1,)).read(sent).tolist() == [-5]
    assert ReadingMapper.stamp(sent) is None


def test_array_elements():
    kind = "sensor_msgs/msg/LaserScan"
    sent = message(kind, {"ranges": np.array([1, 2, np.inf], dtype=np.float32)})
    assert mapper(kind, "ranges[1]", "ranges[0]").read(sent).tolist() == [2, 1]
    assert mapper(kind, "ranges[2]").read(sent) is None
    assert mapper(kind, "ranges[3]").read(sent) is None


def test_angles_are_unwrapped():
    angles = mapper(IMU, "orientation.roll", "orientation.pitch", "orientation.yaw")
    for yaw in np.arange(0, 20, 0.9):
        assert_allclose(angles.read(turned(-yaw / 2, 0.4, yaw)), [-yaw / 2, 0.4, yaw], atol=1e-12)
        assert angles.read(message(IMU)) is None


def test_a_fix_is_metres_from_the_datum():
    local = mapper(FIX, "east", "north", datum=Datum(45, 180))
    # At 45°, a degree is 78,847 m of longitude and 111,132 m of latitude.
    assert_allclose(local.read(fix(45.001, -179.999)), [78.847, 111.132], atol=0.002)
    assert_allclose(local.read(fix(44.999, 180, math.nan)), [0, -111.132], atol=0.002)
    assert_allclose(mapper(FIX, "up", datum=Datum(-33, 18, 5)).read(fix(-33, 18, 12)), [7])


def test_messages_that_say_they_have_no_reading():
    assert mapper(FIX, "east", datum=Datum(0, 0)).read(fix(1, 1, status=-1)) is None
    assert mapper(FIX, "east", datum=Datum(0, 0)).read(fix(math.inf, 1)) is None
    assert mapper(RANGE, "range").read(message(RANGE, {"range": 5.0, "max_range": 4.0})) is None
    imu = turned(0, 0, 1)
    imu.orientation_covariance[0] = -1
    assert mapper(IMU, "orientation.yaw").read(imu) is None
    assert mapper(IMU, "angular_velocity.z").read(imu).tolist() == [0]


@pytest.mark.parametrize(
    ("path", "mend"),
    [
        ("twist.twist.liner.x", "there is no liner; did you mean 'linear'?"),
        ("twist.linear.x", "there is no linear; use one of twist, covariance"),
        ("pose.pose.orientation", "is not a number; use one of x, y, z, w, roll, pitch, yaw"),
        ("pose.covariance", "is not a number; choose an element"),
        ("child_frame_id", "is not a number"),
        ("pose.pose[0]", "[0] follows no array"),
    ],
)
def test_a_wrong_path_says_what_is_there(path, mend):
    with pytest.raises(PermfusionError, match="input /in") as caught:
        mapper(ODOMETRY, path).read(message(ODOMETRY))
    assert mend in str(caught.value)


def odometry(mapping, state, covariance):
    filled = message(ODOMETRY)
    OdometryFiller(mapping, len(state)).fill(filled, np.array(state), covariance)
    return filled


def twist_of(filled):
    parts = filled.twist.twist.linear, filled.twist.twist.angular
    return np.array([getattr(part, axis) for part in parts for axis in "xyz"])


def test_a_robot_that_faces_north_and_drives_north_goes_forward():
    covariance = np.diag([0.1, 0.2, 0.01, 0.3, 0.4, 0.5])
    covariance[0, 1] = covariance[1, 0] = 0.05
    filled = odometry(
        load_model("ground_robot").odometry, [1, 2, math.pi / 2, 0, 3, 0.7], covariance
    )
    assert (filled.header.frame_id, filled.child_frame_id) == ("odom", "base_link")
    assert (filled.pose.pose.position.x, filled.pose.pose.position.y) == (1, 2)
    assert_allclose(twist_of(filled), [3, 0, 0, 0, 0, 0.7], atol=1e-12)
    assert_allclose(filled.pose.covariance[::7], [0.1, 0.2, 1, 1, 1, 0.01])
    assert filled.pose.covariance[1] == filled.pose.covariance[6] == 0.05
    assert_allclose(filled.twist.covariance[::7], [0.4, 0.3 + 3**2 * 0.01, 1, 1, 1, 0.5])


def test_body_rates_are_left_as_they_are(tmp_path):
    (tmp_path / "rig.yaml").write_text(
        "period: 1\nstates: [heading, speed]\nA: [[1, 0], [0, 1]]\nQ: 1\n"
        "sensors: [{name: a, measures: [heading, speed], std: 1}]\n"
        "odometry: {pose: {yaw: heading}, twist: {x: speed}, unused_variance: 9}"
    )
    filled = odometry(load_model(tmp_path / "rig.yaml").odometry, [1.0, 2.0], np.eye(2))
    assert twist_of(filled).tolist() == [2, 0, 0, 0, 0, 0]
    assert filled.twist.covariance[::7].tolist() == [1, 9, 9, 9, 9, 9]


def test_a_twist_in_space_and_its_covariance_follow_the_geometry():
    mapping = OdometryMapping("odom", "body", tuple(range(6)), tuple(range(6, 12)), True, 1.0)
    rng = np.random.default_rng(0)
    state, root, h = rng.normal(size=12), rng.normal(size=(12, 12)), 1e-4

    def body_twist(x):
        before, now, after = (Rotation.from_euler("xyz", x[3:6] + t * x[9:]) for t in (-h, 0, h))
        return np.r_[now.inv().apply(x[6:9]), (before.inv() * after).as_rotvec() / (2 * h)]

    slopes = np.array([body_twist(state + d) - body_twist(state - d) for d in h * np.eye(12)]).T
    spread = slopes @ root / (2 * h)
    filled = odometry(mapping, state, root @ root.T)
    quaternion = [getattr(filled.pose.pose.orientation, part) for part in "xyzw"]
    assert_allclose(abs(Rotation.from_euler("xyz", state[3:6]).as_quat() @ quaternion), 1)
    assert_allclose(twist_of(filled), body_twist(state), atol=1e-6)
    assert_allclose(filled.twist.covariance.reshape(6, 6), spread @ spread.T, atol=1e-4)
