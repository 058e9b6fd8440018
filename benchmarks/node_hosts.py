"""The aircraft on four hosts, over a network that loses 20% of its packets and fails for 5 s.

    sudo python benchmarks/node_hosts.py

It needs iproute2 and nftables. The hosts are network namespaces on a bridge in a fifth, all made
and removed here, and joined to nothing else. Each anonymous sensor has a host; the fusion node and
the reference share one. They find each other as static peers, with the loss already on. It exits
with 1 unless output goes on through the partition, and is as good as before soon after it.
"""

import argparse
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, suppress

import node_bench  # noqa: F401

# isort: split
import numpy as np
from ros_harness import Bench
from ros_nodes import FUSION, SENSOR, Watch, packet, stamps

from permfusion_ros.core.rig.grid import StepGrid
from permfusion_ros.formats.model_file import load_model
from permfusion_ros.msg import FusedEstimate, LocalEstimate
from permfusion_ros.sim.plant import Plant

MODEL = load_model("aircraft")
HOSTS = [sensor.name for sensor in MODEL.all_sensors]  # the last is the centre
ADDRESSES = [f"10.77.0.{number + 1}" for number in range(len(HOSTS))]
LOSS = """table ip loss { chain in { type filter hook input priority 0;
    iifname "eth0" numgen random mod 100 < 20 drop; }; }"""
PHASES = [("before", 20), ("partition", 5), ("first 2 s after", 2), ("after", 20)]
LONGEST_RUN = 300  # seconds, after which a host ends by itself


def ip(arguments):
    subprocess.run(["ip", *arguments.split()], check=True)


def build_network(prefix, cleanup):
    switch = f"{prefix}-switch"
    for name in (switch, *(f"{prefix}-{host}" for host in HOSTS)):
        ip(f"netns add {name}")
        cleanup.callback(ip, f"netns delete {name}")
    ip(f"-n {switch} link add name lan up type bridge")
    for host, address in zip(HOSTS, ADDRESSES, strict=True):
        name = f"{prefix}-{host}"
        ip(f"-n {switch} link add name {host} type veth peer name eth0 netns {name}")
        ip(f"-n {switch} link set dev {host} master lan up")
        ip(f"-n {name} address add {address}/24 dev eth0")
        ip(f"-n {name} link set eth0 up")
        ip(f"-n {name} link set lo up")
        nft = ["ip", "netns", "exec", name, "nft", "-f", "-"]
        subprocess.run(nft, input=LOSS, text=True, check=True)


def run_hosts():
    if os.geteuid() != 0 or not (shutil.which("ip") and shutil.which("nft")):
        sys.exit("this needs root, and the commands ip (iproute2) and nft (nftables)")
    prefix, first = f"permfusion{os.getpid()}", StepGrid(MODEL.period).step(time.time_ns())
    with ExitStack() as cleanup:
        build_network(prefix, cleanup)
        environment = os.environ | {
            "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST",
            "ROS_STATIC_PEERS": ";".join(ADDRESSES),
            "ROS_DOMAIN_ID": "0",
            "ROS_LOG_DIR": cleanup.enter_context(tempfile.TemporaryDirectory()),
        }
        # With its own /dev/shm, a host cannot reach the others through shared memory.
        own_memory = ["sh", "-c", 'mount -t tmpfs tmpfs /dev/shm && exec "$@"', "sh"]
        for host in HOSTS:
            command = [sys.executable, __file__, "--host", prefix, host, str(first)]
            process = subprocess.Popen(
                ["ip", "netns", "exec", f"{prefix}-{host}", *own_memory, *command],
                env=environment,
                start_new_session=True,
            )
            cleanup.callback(process.wait)
            cleanup.callback(process.terminate)
        return process.wait()


def drive(publisher, host, first, truths, stop):
    """Publishes one sensor's readings. Every host runs the same seeded plant on the same clock."""
    plant, grid = Plant(MODEL, seed=1), StepGrid(MODEL.period)
    for step in range(first, first + int(LONGEST_RUN / MODEL.period)):
        stamp = grid.stamp(step)
        truths[stamp], readings = plant.step()
        if stop.wait(max(0, (stamp - time.time_ns()) / 1e9)):
            return
        publisher.publish(packet(stamp, readings[HOSTS.index(host)]))


def be_host(prefix, host, first):
    truths, stop = {}, threading.Event()
    with Bench("/aircraft") as bench, ExitStack() as cleanup:
        source = {"input_topic": f"readings/{host}", "input_fields": "state[0]"}
        source |= {"input_type": "permfusion_ros/msg/LocalEstimate", "remap": {"__node": host}}
        bench.start(SENSOR, model="aircraft", sensor=host, **source)
        publisher = bench.publisher(LocalEstimate, f"readings/{host}")
        driver = threading.Thread(target=drive, args=(publisher, host, int(first), truths, stop))
        driver.start()
        cleanup.callback(driver.join)
        cleanup.callback(stop.set)
        if host == HOSTS[-1]:
            return observe(bench, f"-n {prefix}-switch link set dev {host}", truths)
        return int(stop.wait(LONGEST_RUN))


def observe(bench, port, truths):
    fused, watch = bench.listen(FusedEstimate, "fused"), Watch(bench, "fusion_node")
    bench.start(FUSION, model="aircraft")
    started = time.monotonic()
    bench.wait(lambda: fused and fused[-1].packet_count == 3 and fused[-1].reference_used)
    print(f"All hosts were heard {time.monotonic() - started:.1f} s after the start.\n")
    edges, said = [time.time_ns() + 3 * 10**9], {}
    for name, seconds in PHASES:
        ip(f"{port} {'nomaster' if name == 'partition' else 'master lan'}")
        edges.append(edges[-1] + seconds * 10**9)
        bench.wait(lambda: time.time_ns() >= edges[-1])
        said[name] = watch.statuses[-1].message
    bench.wait(lambda: stamps(fused[-1:])[0] >= edges[-1])

    print("| phase | steps out | packets a step | mean squared error | normalised (4 is honest) |")
    print("|---|---|---|---|---|")
    times, rows = np.array(stamps(fused)), {}
    for (name, seconds), start, end in zip(PHASES, edges, edges[1:], strict=False):
        steps = [fused[k] for k in np.flatnonzero((start <= times) & (times < end))]
        errors = [(f, f.state - truths[stamps([f])[0]]) for f in steps]
        mse = np.mean([e @ e for _, e in errors])
        nees = np.mean(
            [e @ np.linalg.solve(np.reshape(f.covariance, (4, 4)), e) for f, e in errors]
        )
        count, due = np.mean([f.packet_count for f in steps]), round(seconds / MODEL.period)
        rows[name] = len(steps) / due, count, mse
        print(f"| {name} | {len(steps)} of {due} | {count:.2f} | {mse:.2f} | {nees:.2f} |")
    back = next(t for t, f in zip(times, fused, strict=True) if t > edges[2] and f.packet_count)
    print(f"\nPackets were fused again {(back - edges[2]) / 1e9:.2f} s after the link came back.")
    print(f"In the partition, diagnostics said: {said['partition']}")
    print(f"Restarts: {watch['restarts']:.0f}. Dropped: {watch.dropped}")
    continued = all(share >= 0.99 for share, _, _ in rows.values()) and (np.diff(times) > 0).all()
    recovered = rows["after"][1] > 2.2 and rows["after"][2] < 1.5 * rows["before"][2]
    return int(not (continued and recovered and rows["partition"][1] < 0.1))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--host", nargs=3, help=argparse.SUPPRESS)
    host = parser.parse_args().host
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        return be_host(*host) if host else run_hosts()
    return 1


if __name__ == "__main__":
    sys.exit(main())
