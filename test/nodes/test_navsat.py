"""The filtered fix, the datum, and robot_localization's services where they are installed."""

import math

import numpy as np
import pytest
from live_rig import LiveRig
from sensor_msgs.msg import NavSatFix

from permfusion_ros.core.readings.reading import Reading
from permfusion_ros.core.rig.sensors import Datum
from permfusion_ros.formats.fixes import LocalFrame
from permfusion_ros.formats.georeference import georeference
from permfusion_ros.formats.model_file import load_model
from permfusion_ros.nodes.topics import set_stamp

STEP, START = 10**8, 10**12
HERE = Datum(48.0, 11.0, 500.0)
NORTH = 111.19  # metres in 0.001°, there
ROBOT = """
period: 0.1
motion: {type: planar, noise: {vx: 0.01, vyaw: 0.01}}
start: {yaw: [1, 0.01], vx: [0, 0.01], vy: [0, 0], vyaw: [0, 0.01]}
datum: first_fix
sensors:
  - name: gps
    measures: [x, y]
    std: [0.1, 0.2]
    input: {topic: fix, type: sensor_msgs/NavSatFix, fields: [east, north]}
  - name: gyro
    measures: [vyaw]
    std: 0.01
    input: {topic: imu, type: sensor_msgs/Imu, fields: [angular_velocity.z]}
"""


@pytest.fixture
def rig(bench, tmp_path):
    (tmp_path / "rig.yaml").write_text(ROBOT)
    filtered = bench.listen(NavSatFix, "gps/filtered")
    rig = LiveRig(bench, str(tmp_path / "rig.yaml"), use_sim_time=True).connected()
    rig.filtered = filtered
    rig.set_clock(START)
    return rig


def step(rig, number, *, with_fix=True):
    """The fused step and the filtered fix, with the robot at `HERE`."""
    stamp = START + number * STEP
    if with_fix:
        fix = NavSatFix(**HERE._asdict())
        fix.status.status = 0
        set_stamp(fix.header.stamp, stamp)
        rig.sensors.publishers["gps"].publish(fix)
        rig.sensors.sent += 1
    rig.send([Reading("gyro", stamp, [0.0])])
    fused = rig.run_to(stamp)
    rig.bench.wait(lambda: rig.filtered and rig.filtered[-1].header.stamp == fused.header.stamp)
    return fused, rig.filtered[-1]


def place(point):
    return point.latitude, point.longitude, point.altitude


def test_a_new_datum_moves_the_pose_and_not_the_fix(bench, rig):
    fused, fix = step(rig, 1)
    assert place(fix) == pytest.approx(HERE, abs=1e-6)
    assert (fix.header.frame_id, fix.status.status) == ("base_link", 0)
    assert fix.position_covariance[[0, 4]] == pytest.approx(np.array(fused.covariance)[[0, 7]])

    assert "latitude and longitude" in bench.set_parameter("fusion_node", "datum", "91, 0").reason
    assert bench.set_parameter("fusion_node", "datum", "47.999, 11, 500").successful
    fused, fix = step(rig, 2, with_fix=False)
    assert fused.restarted and fix.status.status == -1
    for number in range(3, 6):
        fused, fix = step(rig, number)
        assert fused.state[:3] == pytest.approx([0, NORTH, 1], abs=0.02)
        assert place(fix) == pytest.approx(HERE, abs=1e-6) and fix.status.status == 0
    rig.watch.refresh()
    assert rig.watch.values["datum"] == "47.999000000, 11.000000000, 500.000"


def test_the_services_that_nav2_calls(request):
    types = pytest.importorskip("robot_localization.srv", reason="its types have no wheel")
    from geographic_msgs.msg import GeoPoint, GeoPose

    bench, rig = request.getfixturevalue("bench"), request.getfixturevalue("rig")
    assert rig.watch.values["fromLL and toLL"] == "waiting for a datum"
    step(rig, 1)
    waypoint = GeoPoint(latitude=48.001, longitude=11.0)  # with no altitude, as most are
    point = bench.call(types.FromLL, "fromLL", ll_point=waypoint).map_point
    assert (point.x, point.y, point.z) == pytest.approx((0, NORTH, 0), abs=0.02)
    back = bench.call(types.ToLL, "toLL", map_point=point).ll_point
    assert place(back) == pytest.approx((48.001, 11, 500), abs=1e-8)
    nowhere = GeoPoint(latitude=200.0)
    assert math.isnan(bench.call(types.FromLL, "fromLL", ll_point=nowhere).map_point.x)
    for point.x in (math.nan, math.inf, 1e300):
        assert math.isnan(bench.call(types.ToLL, "toLL", map_point=point).ll_point.latitude)

    datum = GeoPose(position=waypoint)
    datum.orientation.z = 0.5
    bench.call(types.SetDatum, "datum", geo_pose=datum)
    rig.watch.says("the datum was refused")
    datum.orientation.z = 0.0
    bench.call(types.SetDatum, "datum", geo_pose=datum)
    point = bench.call(types.FromLL, "fromLL", ll_point=waypoint).map_point
    assert (point.x, point.y) == pytest.approx((0, 0), abs=1e-6)
    assert step(rig, 2)[0].state[1] == pytest.approx(-NORTH, abs=0.02)


def test_the_frame_is_that_of_the_receivers_fields_scale_and_offset(tmp_path):
    (tmp_path / "rig.yaml").write_text("""
period: 0.1
motion: {type: constant_velocity, dimensions: 3, noise: 1}
datum: {latitude: 48, longitude: 11, altitude: 500}
sensors:
  - name: gps
    measures: [x, y, z]
    std: 1
    input: {topic: fix, type: sensor_msgs/NavSatFix, fields: [north, east, up],
            scale: [1, 1, -1], offset: [10, 20, 0]}
""")
    geo = georeference(load_model(tmp_path / "rig.yaml"), LocalFrame(HERE))
    position = geo.position(there := Datum(48.001, 11, 530))
    assert position == pytest.approx([10 + NORTH, 20, -30], abs=0.02)
    assert geo.place(position) == pytest.approx(there, abs=1e-7)
    assert geo.spread(np.diag(np.arange(1.0, 7))).diagonal().tolist() == [2, 1, 3]
    assert georeference(load_model("robot"), LocalFrame(HERE)) is None
