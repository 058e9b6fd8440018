"""The sensor node on real readings of every kind."""

import math

import numpy as np
import pytest
import yaml
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import PointStamped, PoseStamped, PoseWithCovarianceStamped, TwistStamped
from nav_msgs.msg import Odometry
from rclpy.qos import qos_profile_sensor_data
from ros_harness import DEEP
from ros_nodes import SENSOR, Watch, stamps
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Imu, NavSatFix, Range
from std_msgs.msg import Empty, Float64
from std_srvs.srv import Trigger

from permfusion_ros.core.sensor.sensor_filter import SensorFilter
from permfusion_ros.formats.model_file import load_model
from permfusion_ros.msg import LocalEstimate
from permfusion_ros.nodes.topics import set_stamp

PERIOD = 50_000_000
START = 1_700_000_000 * 10**9
METRES_A_DEGREE = 110_574.3  # of latitude, at the equator


def message_with(kind, path, value, stamp=None):
    message = holder = kind()
    *parents, leaf = path.split(".")
    for name in parents:
        holder = getattr(holder, name)
    setattr(holder, leaf, value)
    if stamp is not None:
        set_stamp(message.header.stamp, stamp)
    return message


def fix(north, stamp):
    message = message_with(NavSatFix, "latitude", north / METRES_A_DEGREE, stamp)
    message.status.status = 0
    return message


def write_model(folder, kind=PointStamped, field="point.x"):
    source = {"topic": "reading", "type": f"{kind.__module__.split('.')[0]}/msg/{kind.__name__}"}
    sensor = {"C": [[1]], "R": [[0.1]], "input": {**source, "fields": [field]}}
    rig = {"period": 0.05, "states": ["x"], "A": [[1]], "Q": [[0.1]], "frame_id": "rig"}
    rig["datum"] = {"latitude": 0, "longitude": 0}
    rig["sensors"] = [{"name": "probe", **sensor}, {"name": "idle", "C": [[1]], "R": [[1]]}]
    rig["reference"] = sensor
    (folder / "rig.yaml").write_text(yaml.safe_dump(rig))
    return folder / "rig.yaml"


class Sensor:
    """A sensor node, with this process as its driver."""

    def __init__(
        self, bench, model, kind, *, topic="reading", out="estimates", qos=DEEP, **options
    ):
        self.bench = bench
        self.packets = bench.listen(LocalEstimate, out)
        self.readings = bench.publisher(kind, topic, qos)
        self.watch = Watch(bench, "sensor_node")
        options = {"sensor": "probe", "diagnostics_period": 0.05, **options}
        self.process = bench.start(SENSOR, model=model, **options)
        bench.wait(self.readings.get_subscription_count, "the node")
        self.watch.until("publishers of readings", 1)
        self.watch.until("subscribers", 1)
        bench.wait(bench.hears_publishers)

    def feed(self, messages):
        total = max(self.watch["readings"], 0) + len(messages)
        for message in messages:
            self.readings.publish(message)
        self.watch.until("readings", total)
        self.bench.wait(lambda: len(self.packets) >= self.watch["estimates sent"])


def assert_as_offline(packets, path, readings, sensor=0, tolerance=1e-12):
    model = load_model(path)
    offline = SensorFilter(model, model.all_sensors[sensor])
    expected = [sent for stamp, value in readings if (sent := offline.read(stamp, [value]))]
    assert len(expected) > 10
    assert stamps(packets) == [stamp for stamp, _ in expected]
    states = [packet.state for packet in packets]
    np.testing.assert_allclose(states, [state for _, state in expected], rtol=0, atol=tolerance)
    assert {(p.model_id, p.header.frame_id) for p in packets} == {(model.model_id, "rig")}
    assert all(stamp % PERIOD == 0 for stamp in stamps(packets))


def jittered(count=30):
    """Stamps a little off the grid, and values that a float32 holds exactly."""
    jitter = np.random.default_rng(0).integers(-PERIOD // 5, PERIOD // 5, count).tolist()
    return [(START + k * PERIOD + jitter[k], 1 + k / 8) for k in range(count)]


@pytest.mark.parametrize(
    ("kind", "field"),
    [
        (Odometry, "twist.twist.linear.x"),
        (Imu, "angular_velocity.z"),
        (PoseStamped, "pose.position.y"),
        (PoseWithCovarianceStamped, "pose.pose.position.x"),
        (TwistStamped, "twist.angular.z"),
        (PointStamped, "point.z"),
        (Range, "range"),
    ],
)
def test_reads_a_field_of(kind, field, bench, tmp_path):
    model = write_model(tmp_path, kind, field)
    sensor = Sensor(bench, model, kind, qos=qos_profile_sensor_data)
    sensor.feed([message_with(kind, field, value, stamp) for stamp, value in jittered()])
    assert_as_offline(sensor.packets, model, jittered())


def test_reads_a_fix_as_metres_from_the_datum(bench, tmp_path):
    model = write_model(tmp_path, NavSatFix, "north")
    sensor = Sensor(bench, model, NavSatFix)
    sensor.feed([fix(north, stamp) for stamp, north in jittered()])
    assert_as_offline(sensor.packets, model, jittered(), tolerance=1e-4)


def test_a_message_with_no_header_takes_the_nodes_clock(bench, tmp_path):
    clock = bench.publisher(Clock, "clock")
    model = write_model(tmp_path, Float64, "data")
    sensor = Sensor(bench, model, Float64, use_sim_time=True, remap={"/clock": "clock"})
    sensor.readings.publish(Float64(data=1.0))
    sensor.watch.says("no /clock")
    for stamp, value in jittered(16):
        sensor.watch.set_clock(clock, stamp)
        sensor.feed([Float64(data=value)])
    assert_as_offline(sensor.packets, model, jittered(16))


def test_the_reference_has_its_own_topic_and_an_input_can_be_replaced(bench, tmp_path):
    model = write_model(tmp_path)
    replaced = {"input_topic": "gyro", "input_type": "sensor_msgs/Imu"}
    replaced |= {"input_fields": "angular_velocity.x", "sensor": "reference"}
    sensor = Sensor(bench, model, Imu, topic="gyro", out="reference", **replaced)
    sensor.feed([message_with(Imu, "angular_velocity.x", x, stamp) for stamp, x in jittered()])
    assert_as_offline(sensor.packets, model, jittered(), sensor=-1)


def test_is_silent_for_a_while_after_a_bad_or_missed_reading_and_follows_a_loop(bench, tmp_path):
    model = write_model(tmp_path)
    sensor = Sensor(bench, model, PointStamped)
    readings = jittered(40)
    readings[15] = (readings[15][0], math.nan)
    del readings[25]
    readings += jittered(20)
    sensor.feed([message_with(PointStamped, "point.x", x, stamp) for stamp, x in readings])
    assert_as_offline(sensor.packets, model, readings)
    assert not {START + 15 * PERIOD, START + 25 * PERIOD} & set(stamps(sensor.packets[:-15]))
    assert (sensor.watch["steps missed"], sensor.watch["restarts"]) == (2, 1)
    sensor.watch.says("had no reading")


def test_leaves_out_what_is_refuted_or_disowned_and_says_so(bench, tmp_path):
    model = write_model(tmp_path, PoseStamped, "pose.position.x")
    sensor, readings = Sensor(bench, model, PoseStamped), jittered(40)
    messages = [message_with(PoseStamped, "pose.position.x", x, stamp) for stamp, x in readings]
    messages[20].pose.orientation.w = 0.0
    messages[30].pose.position.x += 15
    sensor.feed(messages)
    del readings[30], readings[20]
    assert_as_offline(sensor.packets, model, readings)
    assert (sensor.watch["readings not valid"], sensor.watch["readings refuted"]) == (1, 1)
    sensor.watch.says("1 reading(s) of probe were left out")


@pytest.mark.parametrize("by", ["topic", "service"])
def test_a_reset_leaves_no_trace_of_the_old_place(by, bench, tmp_path):
    model, resets = write_model(tmp_path), bench.publisher(Empty, "resets")
    sensor, readings = Sensor(bench, model, PointStamped), jittered(40)
    sensor.feed([message_with(PointStamped, "point.x", x - 1, t) for t, x in readings[:20]])
    if by == "topic":
        bench.wait(resets.get_subscription_count)
        resets.publish(Empty())
    else:
        assert bench.call(Trigger, "sensor_node/reset").success
    sensor.watch.until("resets", 1)
    before = len(sensor.packets)
    sensor.feed([message_with(PointStamped, "point.x", x, t) for t, x in readings[20:]])
    assert_as_offline(sensor.packets[before:], model, readings[20:])


def test_says_why_it_is_silent(bench, tmp_path):
    watch = Watch(bench, "sensor_node")
    reliable = {f"qos_overrides.{bench.namespace}/reading.subscription.reliability": "reliable"}
    model = write_model(tmp_path)
    bench.start(SENSOR, model=model, sensor="probe", diagnostics_period=0.05, **reliable)
    assert watch.says(f"no publisher on {bench.namespace}/reading").level == DiagnosticStatus.ERROR

    driver = bench.publisher(PointStamped, "reading", qos_profile_sensor_data)
    watch.says("incompatible QoS")
    bench.node.destroy_publisher(driver)
    driver = bench.publisher(PointStamped, "reading")
    watch.says("no message comes")
    watch.until("publishers of readings", 1)

    def after(value):
        driver.publish(message_with(PointStamped, "point.x", value, START))
        return watch.statuses[-1].message

    bench.wait(lambda: "no valid reading" in after(math.nan))
    bench.wait(lambda: "has not settled" in after(1.0))


def test_says_that_a_topic_has_another_type(bench, tmp_path):
    watch = Watch(bench, "sensor_node")
    bench.publisher(Imu, "reading")
    bench.start(SENSOR, model=write_model(tmp_path), sensor="probe", diagnostics_period=0.05)
    watch.says("sensor_msgs/msg/Imu, not geometry_msgs/msg/PointStamped")


@pytest.mark.parametrize(
    ("parameters", "said"),
    [
        ({"sensor": "prove"}, "did you mean 'probe'"),
        ({"sensor": "idle"}, "has no input"),
        ({"sensor": "probe", "input_fields": "point.w"}, "there is no w"),
        ({"sensor": "probe", "input_fields": "point.x,point.y"}, "must be 1 path"),
        ({"sensor": "probe", "input_type": "no_msgs/msg/Such"}, "is not installed"),
    ],
)
def test_a_mistake_is_one_line(parameters, said, bench, tmp_path):
    process = bench.start(SENSOR, model=write_model(tmp_path), **parameters)
    assert process.wait() == 1
    (line,) = process.output.splitlines()
    assert said in line
