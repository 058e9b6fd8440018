"""The fusion node with an IMU at 100 Hz and odometry at 50 Hz: its CPU time, and its memory.

    python benchmarks/node_robot.py

CPU time is the whole process's, DDS threads included, beside a bare rclpy node on the stock
executor that gets the same messages at the same time. Both have a subscriber to their odometry.
Then an hour of those messages is sent on simulated time, as fast as the node takes them. It exits
with 1 if the node takes over 0.6 times the bare one's CPU time, or its memory grows.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

from node_bench import HERE, cpu_time, private_bench, take_all

# isort: split
import numpy as np
import psutil
from live_rig import LiveRig, Sensors
from nav_msgs.msg import Odometry
from rclpy.serialization import serialize_message
from ros_harness import DEEP
from ros_nodes import FUSION, stamps
from rosgraph_msgs.msg import Clock

from permfusion_ros.formats.model_file import load_model
from permfusion_ros.nodes.cdr import restamped
from permfusion_ros.nodes.topics import set_stamp
from permfusion_ros.sim.readings import Conditions, SimulatedRig

MODEL = """
period: {period}
motion: {{type: planar, noise: {{x: 0.02, y: 0.02, yaw: 0.002, vx: 0.3, vyaw: 0.3}}}}
start: {{x: [0, 0], y: [0, 0], yaw: [0, 0], vy: [0, 0]}}
sensors:
  - name: wheels
    measures: [vx, vyaw]
    std: [0.03, 0.05]
    input:
      topic: odom
      type: nav_msgs/msg/Odometry
      fields: [twist.twist.linear.x, twist.twist.angular.z]
  - name: gyro
    measures: [vyaw]
    std: 0.01
    calibrate: {{bias: 0.01}}
    input: {{topic: imu, type: sensor_msgs/msg/Imu, fields: [angular_velocity.z]}}
"""
RATES = Conditions(rates={"gyro": 100, "wheels": 50})
GREATEST_RATIO = 0.6
GREATEST_GROWTH = 2.0  # MB, after the first tenth of the run
WARM_UP = 3  # seconds
SECOND = 10**9


def model_file(folder, period):
    path = Path(folder, f"every_{period}.yaml")
    path.write_text(MODEL.format(period=period))
    return str(path)


def compare(bench, path, seconds):
    """Each node's CPU time a second, and the ages of the fusion node's outputs, in seconds."""
    model, names = load_model(path), ("fusion", "bare")
    sensors = Sensors(bench, model)
    outputs = [bench.node.create_subscription(Odometry, name, id, DEEP) for name in names]
    fusion = bench.start(FUSION, model=path, remap={"odometry/filtered": "fusion"})
    remaps = ["--ros-args", "-r", f"__ns:={bench.namespace}", "-r", "odometry/filtered:=bare"]
    bare = bench.run([sys.executable, str(HERE / "node_bare_robot.py"), str(model.period), *remaps])
    bench.wait(lambda: all(p.get_subscription_count() == 2 for p in sensors.publishers.values()))
    bench.wait(bench.hears_publishers)

    readings = SimulatedRig(model, 1, RATES).advance((WARM_UP + seconds) * SECOND)
    messages = [serialize_message(sensors.message(reading)) for reading in readings]
    start, before = time.time_ns(), None
    for reading, data in zip(readings, messages, strict=True):
        time.sleep(max(0, start + reading.stamp - time.time_ns()) / SECOND)
        sensors.publishers[reading.sensor].publish(restamped(data, start + reading.stamp))
        if before is None and reading.stamp > WARM_UP * SECOND:
            take_all(outputs[0], raw=True)
            before = [cpu_time(node.pid) for node in (fusion, bare)]
    used = np.subtract([cpu_time(node.pid) for node in (fusion, bare)], before) / seconds
    ages = [info["source_timestamp"] - stamps([sent])[0] for sent, info in take_all(outputs[0])]
    if len(ages) < 0.98 * min(seconds / model.period, DEEP.depth):
        sys.exit(f"the node gave only {len(ages)} steps\n{fusion.output}")
    return used, np.divide(ages, SECOND)


def soak(bench, path, seconds):
    """Whether memory stays flat, and every reading and step is accounted for."""
    rig = LiveRig(bench, path, use_sim_time=True, diagnostics_period=1).connected()
    node, sensors = psutil.Process(rig.process.pid), rig.sensors
    fused, odometry = (each for each in bench.node.subscriptions if each.topic != "/diagnostics")
    simulated, ticks = SimulatedRig(rig.model, 1, RATES, SECOND), bench.publisher(Clock, "/clock")
    rig.set_clock(SECOND)
    memory, steps, began, tick = [], 0, time.monotonic(), Clock()
    for second in range(1, seconds + 1):
        for reading in simulated.advance((second + 1) * SECOND):
            sensors.send(reading)
        set_stamp(tick.clock, simulated.stamp + round(rig.model.period * SECOND / 2))
        end = time.monotonic() + 30
        while steps < round(second / rig.model.period):  # a best-effort link has little room
            if time.monotonic() > end:
                sys.exit(f"output stopped after {steps} steps\n{rig.process.output}")
            ticks.publish(tick)
            time.sleep(0.005)
            steps += len(take_all(fused, raw=True))
            take_all(odometry, raw=True)
        if second % max(seconds // 10, 1) == 0:
            memory.append(node.memory_info().rss / 1e6)
            print(f"{second:>6} s  {memory[-1]:7.1f} MB", flush=True)
    took, watch, growth = time.monotonic() - began, rig.watch, max(memory) - memory[0]
    watch.until("steps", steps)
    watch.refresh()
    print(f"{seconds} s of messages in {took:.0f} s; {steps} steps; memory grew by {growth:.1f} MB")
    print(f"sent {sensors.sent}, received {watch['packets received']:.0f}, dropped {watch.dropped}")
    return growth <= GREATEST_GROWTH and sensors.sent == watch["packets received"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--periods", type=float, nargs="*", default=[0.1, 0.04, 0.02])
    parser.add_argument("--seconds", type=int, default=30, help="at each period")
    parser.add_argument("--soak", type=int, default=3600, help="seconds of messages; 0 is none")
    args = parser.parse_args()
    held = True
    with tempfile.TemporaryDirectory() as folder:
        print(
            "| output | fusion (ms/s) | bare (ms/s) | ratio | age in periods, median | greatest |"
        )
        print("|---|---|---|---|---|---|")
        for period in args.periods:
            with private_bench() as bench:
                (ours, bare), ages = compare(bench, model_file(folder, period), args.seconds)
            cells = f"{1e3 * ours:.1f} | {1e3 * bare:.1f} | {ours / bare:.2f}"
            aged = f"{np.median(ages) / period:.2f} | {ages.max() / period:.2f}"
            print(f"| {1 / period:.0f} Hz | {cells} | {aged} |", flush=True)
            held &= ours / bare <= GREATEST_RATIO
        if args.soak:
            with private_bench() as bench:
                held &= soak(bench, model_file(folder, 0.1), args.soak)
    return int(not held)


if __name__ == "__main__":
    sys.exit(main())
