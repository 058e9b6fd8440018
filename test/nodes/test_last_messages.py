"""Nodes that are ended all at once, as a launch ends them, lose none of the last messages."""

import sys
from pathlib import Path
from signal import SIGCONT, SIGINT, SIGSTOP, SIGUSR1

import numpy as np
import pytest
import yaml
from live_rig import LiveRig
from rcl_interfaces.srv import ListParameters
from rclpy.duration import Duration
from ros_harness import PATIENCE
from ros_nodes import FUSION, SENSOR, Watch, packet, stamps

from permfusion_ros.core.readings.reading import Reading
from permfusion_ros.formats.bags.reader import BagReader
from permfusion_ros.formats.messages import LOCAL_ESTIMATE
from permfusion_ros.msg import FusedEstimate, LocalEstimate
from permfusion_ros.nodes.compat import PROFILE_VARIABLE

RECORDER = "permfusion_ros.nodes.recorder_node:RecorderNode"
START, STEP = 1000 * 10**9, 10**8
# A prelude: from SIGUSR1 until SIGINT, messages come and the executor does not run.
BEHIND = """
import signal, threading, time
def stall(*_):
    threads = set(threading.enumerate())
    print("stalled", flush=True)
    while all(thread.is_alive() for thread in threads):  # one of them ends at SIGINT
        time.sleep(0.01)
signal.signal(signal.SIGUSR1, stall)
"""
LISTENER = """
import rclpy, signal, sys
from permfusion_ros.msg import FusedEstimate
def show(step):
    print(step.header.stamp.sec * 10**9 + step.header.stamp.nanosec, flush=True)
# rclpy's own handler ends the context from another thread, which can hang a spinning node.
ended = []
signal.signal(signal.SIGINT, lambda *_: ended.append(True))
rclpy.init(signal_handler_options=rclpy.SignalHandlerOptions.NO)
node = rclpy.create_node("listener", namespace=sys.argv[1])
node.create_subscription(FusedEstimate, "fused", show, 1000)
while not ended:
    rclpy.spin_once(node, timeout_sec=0.1)
node.destroy_node()
rclpy.shutdown()
"""


@pytest.fixture(autouse=True)
def _quick_acknowledgements(monkeypatch):
    """Fast DDS's own three seconds would only make the tests longer."""
    monkeypatch.setenv(PROFILE_VARIABLE, str(Path(__file__).with_name("quick_heartbeat.xml")))


def test_a_subscriber_that_stands_still_gets_the_steps_given_at_the_end(bench):
    listener = bench.run([sys.executable, "-c", LISTENER, bench.namespace])
    rig = LiveRig(bench, use_sim_time=True, linger=PATIENCE).connected()
    now = START
    while not listener.output:
        rig.send([Reading("gyro", now := now + STEP, [0.0])])
    # Only the end shows that this stamp is no outlier, so every step up to it is given then.
    rig.send([Reading("gyro", last := now + 590 * STEP, [0.0])])

    listener.signal(SIGSTOP)
    rig.process.signal(SIGINT)
    for publisher in rig.sensors.publishers.values():
        bench.node.destroy_publisher(publisher)
    bench.wait(lambda: stamps(rig.fused[-1:]) == [last], "the last step")
    listener.signal(SIGCONT)
    assert rig.process.wait() == 0
    bench.wait(lambda: str(last) in listener.output, "the listener's last step")
    assert listener.output.split()[-590:] == [str(each) for each in stamps(rig.fused[-590:])]


def test_readings_that_wait_in_a_sensor_node_reach_the_last_step(bench, tmp_path):
    source = {"topic": "a", "type": LOCAL_ESTIMATE, "fields": ["state[0]"]}
    sensors = [{"name": "a", "measures": ["x"], "std": 0.1, "input": source}]
    sensors += [{"name": "b", "measures": ["x"], "std": 1}]
    rig = {"period": 0.1, "states": ["x"], "A": [[1]], "Q": 1, "sensors": sensors}
    (tmp_path / "rig.yaml").write_text(yaml.safe_dump(rig))
    options = {"model": tmp_path / "rig.yaml", "use_sim_time": True, "diagnostics_period": 0.05}
    fused, readings = bench.listen(FusedEstimate, "fused"), bench.publisher(LocalEstimate, "a")
    centre, probe = Watch(bench, "fusion_node"), Watch(bench, "sensor_node")
    fusion = bench.start(FUSION, linger=PATIENCE, **options)
    sensor = bench.start(SENSOR, prelude=BEHIND, sensor="a", **options)
    centre.until("publishers on estimates", 1)
    for key in ("subscribers", "publishers of readings"):
        probe.until(key, 1)
    bench.wait(lambda: readings.get_subscription_count() and bench.hears_publishers())

    sensor.signal(SIGUSR1)
    bench.wait(lambda: "stalled" in sensor.output, "the stall")
    sent = range(START, START + 40 * STEP, STEP)
    for stamp in sent:
        readings.publish(packet(stamp, np.array([2 + stamp % 7 / 100])))
    fusion.signal(SIGINT)
    assert sensor.stop() == fusion.wait() == 0
    bench.wait(lambda: stamps(fused[-20:]) == [*sent[-20:]], "the last steps")


def test_the_recorder_keeps_what_is_published_after_its_signal(bench, tmp_path):
    packets = bench.publisher(LocalEstimate, "estimates", 1)  # when full, it asks for an answer
    recorder = bench.start(RECORDER, bag=tmp_path / "bag", linger=PATIENCE)

    def send(count):
        for _ in range(count):
            packets.publish(packet(START, np.zeros(1)))
            assert packets.wait_for_all_acked(Duration(seconds=PATIENCE))
            bench.spin(0.01)

    bench.wait(packets.get_subscription_count)
    bench.call(ListParameters, "recorder_node/list_parameters")  # it has started
    send(1)
    recorder.signal(SIGINT)
    send(60)
    bench.node.destroy_publisher(packets)
    assert recorder.wait() == 0
    with BagReader(tmp_path / "bag") as bag:
        assert bag.topics[f"{bench.namespace}/estimates"].count == 61
