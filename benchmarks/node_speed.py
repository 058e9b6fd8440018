"""The whole fusion node on the aircraft, beside a bare rclpy node that gets the same packets.

    python benchmarks/node_speed.py

CPU time is the whole process's, DDS threads included. The fusion node has its default settings,
and subscribers on both outputs. The two nodes take turns, step by step, so that they meet the same
noise. It exits with 1 if the fusion node uses more CPU time.
"""

import argparse
import sys
import time

from node_bench import HERE, cpu_time, private_bench, take_all

# isort: split
import numpy as np
from rclpy.serialization import serialize_message
from ros_harness import DEEP
from ros_nodes import FUSION, packet, stamps

from permfusion_ros.formats.model_file import load_model
from permfusion_ros.msg import ArrangementPosterior, FusedEstimate, LocalEstimate
from permfusion_ros.sim.simulation import simulate

PACES = [  # name, steps a second, seconds between a step's packets
    ("20 Hz, packets together", 20, 0),
    ("20 Hz, packets 2 ms apart", 20, 0.002),
    ("200 Hz, packets together", 200, 0),
]
TRIAL = 2.0  # seconds at each rate
GREATEST_LAG = 0.1  # seconds; a node that ends a trial further behind has not held the rate


class Contender:
    """A node in a namespace of its own, and the packets that it has yet to get."""

    def __init__(self, bench, name, method):
        space = f"{bench.namespace}/{name}"
        self.name = name
        self.inputs = [
            bench.publisher(LocalEstimate, f"{name}/{topic}")
            for topic in ("estimates", "reference")
        ]
        self.outputs = [bench.node.create_subscription(FusedEstimate, f"{name}/fused", id, DEEP)]
        if name == "bare":
            script = str(HERE / "node_bare.py")
            self.process = bench.run([sys.executable, script, "--ros-args", "-r", f"__ns:={space}"])
        else:
            chosen = {"method": method} if method else {}
            self.process = bench.start(FUSION, remap={"__ns": space}, model="aircraft", **chosen)
            topic = f"{name}/arrangements"
            self.outputs += [bench.node.create_subscription(ArrangementPosterior, topic, id, DEEP)]
        self._steps = simulate(load_model("aircraft"), 10**7, seed=1)

    def prepare(self, count):
        """Steps as (stamp, four serialised packets)."""
        return [
            (s.stamp, [serialize_message(packet(s.stamp, x)) for x in (*s.packets, s.reference)])
            for _, s in zip(range(count), self._steps, strict=False)
        ]

    def send(self, packets, gap=0):
        """Returns the time at which the last packet left."""
        for data in packets[:3]:
            self.inputs[0].publish(data)
            if gap:
                time.sleep(gap)
        left = time.time_ns()
        self.inputs[1].publish(packets[3])
        return left

    def collect(self):
        """When each whole step's output was received, by stamp."""
        for other in self.outputs[1:]:
            take_all(other, raw=True)
        return {
            stamps([fused])[0]: info["received_timestamp"]
            for fused, info in take_all(self.outputs[0])
            if self.name == "bare" or (fused.packet_count == 3 and fused.reference_used)
        }

    def warm_up(self, bench):
        def answers():
            for _, packets in self.prepare(1):
                self.send(packets)
            time.sleep(0.02)
            return self.collect()

        bench.wait(lambda: all(p.get_subscription_count() for p in self.inputs), self.name)
        for _ in range(100):
            bench.wait(answers, self.name)


def sleep_until(moment):
    if (delay := moment - time.monotonic()) > 0:
        time.sleep(delay)


def paced(contenders, count, rate, gap):
    """For each node: CPU time a step, and the latency's median and 99th percentile, in µs."""
    steps = [node.prepare(count) for node in contenders]
    left = [{} for _ in contenders]
    before = [cpu_time(node.process.pid) for node in contenders]
    start = time.monotonic()
    for k in range(count):
        for turn, node in enumerate(contenders):
            sleep_until(start + (k + turn / 2) / rate)
            stamp, packets = steps[turn][k]
            left[turn][stamp] = node.send(packets, gap)
    time.sleep(0.2)
    figures = []
    for node, sent, cpu in zip(contenders, left, before, strict=True):
        used = cpu_time(node.process.pid) - cpu
        latencies = [at - sent[stamp] for stamp, at in node.collect().items() if stamp in sent]
        if len(latencies) < 0.99 * count:
            sys.exit(f"{node.name} gave {len(latencies)} of {count} steps; is the machine busy?")
        figures.append((1e6 * used / count, *np.percentile(latencies, [50, 99]) / 1e3))
    return figures


def holds(node, rate):
    """Whether every step comes out whole, and the node keeps up."""
    steps = node.prepare(min(int(rate * TRIAL), DEEP.depth))
    start = time.monotonic()
    for k, (_, packets) in enumerate(steps):
        sleep_until(start + k / rate)
        left = node.send(packets)
    on_time = time.monotonic() - start < 1.02 * len(steps) / rate
    time.sleep(2 * GREATEST_LAG)
    received = node.collect()
    while time.sleep(0.2) or node.collect():
        pass
    whole = all(stamp in received for stamp, _ in steps)
    return on_time and whole and received[steps[-1][0]] - left < GREATEST_LAG * 1e9


def highest_rate(node):
    held, rate = 0, 400
    while holds(node, rate) or holds(node, rate):
        held, rate = rate, round(rate * 1.25, -1)
    return held


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=600, help="at each pace")
    parser.add_argument("--method", help="in place of the node's default")
    parser.add_argument("--no-rate", action="store_true", help="leave out the highest rate")
    args = parser.parse_args()
    ratios = []
    with private_bench() as bench:
        contenders = [Contender(bench, name, args.method) for name in ("fusion", "bare")]
        for node in contenders:
            node.warm_up(bench)
        print("| pace | node | CPU a step (µs) | ratio | latency, median (µs) | 99th percentile |")
        print("|---|---|---|---|---|---|")
        for pace, rate, gap in PACES:
            figures = paced(contenders, args.steps, rate, gap)
            ratios.append(figures[0][0] / figures[1][0])
            for node, (cpu, median, tail) in zip(contenders, figures, strict=True):
                ratio = cpu / figures[1][0]
                cells = f"{cpu:.0f} | {ratio:.2f} | {median:.0f} | {tail:.0f}"
                print(f"| {pace} | {node.name} | {cells} |", flush=True)
        if not args.no_rate:
            rates = [f"{node.name} {highest_rate(node):.0f}" for node in contenders]
            print(f"\nHighest rate held with no step lost, in steps a second: {', '.join(rates)}")
    return int(max(ratios) > 1)


if __name__ == "__main__":
    sys.exit(main())
