"""Inertial motion on two recordings and a simulated quadrotor, offline and in the live node.

    python benchmarks/inertial.py [--recordings FOLDER] [--seconds S] [--live S]

`car` has no fixes for 15 s in every 45 from 120 s on, and is scored in the plane in those gaps. The
others are scored in space. The quadrotor is the model `drone`, which flies a loop every 12 s.

honesty    the normalised error squared over what it should be
real time  the run's length over the CPU time of fusing it
"""

import argparse
import os
import time
from dataclasses import replace
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from node_bench import cpu_time, private_bench, take_all

# isort: split
import numpy as np
import psutil
from reading_rigs import SECOND, drive, recorded

from permfusion_ros.api import Conditions, load_model, make_centre
from permfusion_ros.cli.common import table

WARM_UP = 5  # seconds


def scored(name, model, readings, truth, axes=3, counts=np.isfinite):
    """A row of the table. `truth` has a row for each time: the seconds, x, y and z."""
    centre, began = make_centre(model), time.process_time()
    steps = [step for reading in readings for step in centre.receive(reading)]
    cpu = time.process_time() - began
    times = np.array([step.stamp / SECOND for step in steps])
    kept = counts(times) & (times >= truth[0, 0]) & (times <= truth[-1, 0])
    true = np.transpose([np.interp(times, truth[:, 0], truth[:, 1 + i]) for i in range(axes)])
    gaps = (np.array([step.result.state[:axes] for step in steps]) - true)[kept]
    spreads = np.array([step.result.covariance[:axes, :axes] for step in steps])[kept]
    honesty = np.mean(gaps * np.linalg.solve(spreads, gaps[..., None])[..., 0])
    named = [a == b for step in steps for a, b in zip(step.result.senders, step.tags, strict=True)]
    error, speed = np.sqrt(np.mean(gaps**2) * axes), np.ptp(times) / cpu
    share = f"{np.mean(named):.1%}" if named else ""
    return [name, f"{error:.3f}", share, f"{honesty:.2f}", f"{speed:.1f}"]


def recordings(folder):
    model, readings = recorded(folder / "walk", np.inf)
    truth = np.loadtxt(folder / "walk/truth.csv", delimiter=",", skiprows=1)
    hidden = [each._replace(label=None, tag=each.label) for each in readings]
    yield scored("walk, IDs told", model, readings, truth)
    yield scored("walk, IDs hidden", model, hidden, truth)
    yield scored(
        "walk, hidden, no fault modes", replace(model, fault_detection=False), hidden, truth
    )

    model, readings = recorded(folder / "car", np.inf)
    truth = np.loadtxt(folder / "car/truth.csv", delimiter=",", skiprows=1)
    first = readings[0].stamp / SECOND + 120

    def in_gap(seconds):
        return (seconds >= first) & ((seconds - first) % 45 < 15)

    kept = [each for each in readings if each.sensor == "imu" or not in_gap(each.stamp / SECOND)]
    yield scored("car, in the gaps", model, kept, truth, 2, in_gap)
    yield scored(
        "car, in the gaps, not wheeled", replace(model, wheeled=None), kept, truth, 2, in_gap
    )


def simulated(seconds):
    model = load_model("drone")
    conditions = Conditions(rates={"imu": 1000, "radio": 80}, loops=True)
    readings, states = drive(model, round(seconds / model.period), 0, conditions)
    truth = np.array([[stamp / SECOND, *state[:3]] for stamp, state in states.items()])
    told = [each._replace(label=each.tag) for each in readings]
    yield scored("drone at 1 kHz, IDs told", model, told, truth)
    yield scored("drone at 1 kHz, IDs hidden", model, readings, truth)


def live(seconds):
    """The fusion node's CPU time and memory, with an IMU at 400 Hz and 80 ranges a second."""
    from live_rig import LiveRig
    from rclpy.serialization import serialize_message

    from permfusion_ros.nodes.cdr import restamped

    model, conditions = load_model("drone"), Conditions(rates={"imu": 400, "radio": 80})
    readings = drive(model, round((WARM_UP + seconds) / model.period), 0, conditions).readings
    with private_bench() as bench:
        rig = LiveRig(bench, "drone", diagnostics_period=1).connected()
        outputs = [each for each in bench.node.subscriptions if each.topic != "/diagnostics"]
        node, publishers = psutil.Process(rig.process.pid), rig.sensors.publishers
        messages = [serialize_message(rig.sensors.message(reading)) for reading in readings]
        start, marks = time.time_ns(), []
        for reading, data in zip(readings, messages, strict=True):
            time.sleep(max(0, start + reading.stamp - time.time_ns()) / SECOND)
            publishers[reading.sensor].publish(restamped(data, start + reading.stamp))
            if reading.stamp > (WARM_UP + len(marks)) * SECOND:
                marks.append((cpu_time(node.pid), node.memory_info().rss / 1e6))
                for output in outputs:
                    take_all(output, raw=True)
        rig.watch.up_to_now()
        (used, memory), received = np.transpose(marks), rig.watch["packets received"]
        print(f"The node took {np.diff(used).mean():.0%} of a core, and received {received:.0f} of")
        print(
            f"{len(readings)} readings; dropped: {rig.watch.dropped}. In the run's second half its"
        )
        print(f"memory grew by {memory[-1] - memory[len(memory) // 2]:.1f} MB.")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--recordings", type=Path, help="the folder with `walk` and `car`")
    parser.add_argument("--seconds", type=int, default=30, help="of simulated flight; 0 is none")
    parser.add_argument("--live", type=int, default=60, help="seconds of the node; 0 is none")
    args = parser.parse_args()
    rows = [*(recordings(args.recordings) if args.recordings else ())]
    rows += simulated(args.seconds) if args.seconds else ()
    if rows:
        print(table([["", "error, m", "named", "NEES / n", "real time"], *rows], "<>>>>"))
    if args.live:
        live(args.live)


if __name__ == "__main__":
    main()
