"""A robot that is carried away, with real sensor nodes in front of a real fusion node."""

import numpy as np
from geometry_msgs.msg import PointStamped
from ros_nodes import FUSION, SENSOR, Watch, stamps
from std_srvs.srv import Trigger

from permfusion_ros.msg import FusedEstimate
from permfusion_ros.nodes.topics import set_stamp

PERIOD = 10**8
START = 1_700_000_000 * 10**9
DEVIATIONS = {"a": 0.1, "b": 0.2}
RIG = "period: 0.1\nmotion: {type: constant_velocity, dimensions: 1, noise: 0.3}\nsensors:\n"
SENSOR_LINE = (
    "- {{name: {0}, measures: x, std: {1}, "
    "input: {{topic: {0}, type: geometry_msgs/PointStamped, fields: [point.x]}}}}\n"
)


def test_a_jump_is_followed_and_a_reset_leaves_no_trace(bench, tmp_path):
    model = tmp_path / "rig.yaml"
    model.write_text(RIG + "".join(SENSOR_LINE.format(*each) for each in DEVIATIONS.items()))
    fused, fusion = bench.listen(FusedEstimate, "fused"), Watch(bench, "fusion_node")
    options = {"model": model, "diagnostics_period": 0.05}
    bench.start(FUSION, timeout=3, **options)
    drivers = {name: bench.publisher(PointStamped, name) for name in DEVIATIONS}
    sensors = [Watch(bench, name) for name in DEVIATIONS]
    for name in DEVIATIONS:
        bench.start(SENSOR, sensor=name, remap={"__node": name}, **options)
    for sensor, driver in zip(sensors, drivers.values(), strict=True):
        bench.wait(driver.get_subscription_count, "a sensor node")
        for key in ("publishers of readings", "publishers of resets", "subscribers"):
            sensor.until(key, 1)
    fusion.until("publishers on estimates", 2)
    bench.wait(bench.hears_publishers)

    random = np.random.default_rng(0)

    def stay(place, steps):
        """The first step that is fused, and the farthest that any is from the place."""
        before = len(fused)
        for step in steps:
            reading = PointStamped()
            set_stamp(reading.header.stamp, START + step * PERIOD)
            for driver in drivers.values():
                reading.point.x = random.normal(place, 1e-4)  # equal packets would pass for copies
                driver.publish(reading)
            if step % 2:  # in step with one another, as sensors are in real time
                for sensor in sensors:
                    sensor.until("readings", step + 1)
        bench.wait(lambda: START + steps[-1] * PERIOD in stamps(fused), "the last step")
        errors = np.array([message.state for message in fused[before:]]) - [place, 0]
        return (stamps(fused)[before] - START) // PERIOD, np.abs(errors).max()

    stay(0.0, range(20))
    first, error = stay(40.0, range(20, 36))
    assert first < 30 and error < 1e-3

    assert bench.call(Trigger, "fusion_node/reset").success
    for sensor in sensors:
        sensor.until("resets", 1)
    assert stay(40.3, range(36, 56))[1] < 1e-3  # too near for any filter to refute
