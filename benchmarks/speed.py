"""CPU time of `Fuser.step` with default settings, and its memory.

    pip install -r requirements/benchmarks.txt
    python benchmarks/speed.py

Times are multiples of one FilterPy predict + update (4 states, 4 readings), measured in turn with
each round; a row is the median of its rounds, after 50 steps.
"""

import os
import sys
import tempfile
import time
from itertools import islice
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"
ROOT = Path(__file__).resolve().parents[1]
sys.path[:0] = [str(ROOT), str(ROOT / "test")]

# ruff: noqa: E402
import resource

import numpy as np
import psutil
import rigs
import yaml
from peer_filterpy import filterpy_seconds
from scoring import WARM_UP

from permfusion_ros.api import Fuser, load_model, simulate
from permfusion_ros.cli.common import table

ROUNDS = 5
CASES = [  # name, rig, method, loss, steps a round
    ("aircraft", rigs.aircraft(), "bayes", 0.0, 4000),
    ("aircraft", rigs.aircraft(), "track", 0.0, 4000),
    ("aircraft, 20% loss", rigs.aircraft(), "track", 0.2, 2000),
    ("64 sensors", rigs.swarm(64), "track", 0.0, 500),
    ("64 sensors, 20% loss", rigs.swarm(64), "track", 0.2, 200),
    ("256 sensors", rigs.swarm(256), "track", 0.0, 200),
    ("256 sensors, 20% loss", rigs.swarm(256), "track", 0.2, 20),
    ("4 identical sensors, 20% loss", rigs.identical(4), "track", 0.2, 1000),
    ("8 identical sensors", rigs.identical(8), "track", 0.0, 1000),
    ("3 sensors of the whole state", rigs.whole_state(), "track", 0.0, 100),
    ("8 sensors of the whole state", rigs.whole_state(range(1, 9)), "bayes", 0.0, 20),
    ("8 sensors of the whole state", rigs.whole_state(range(1, 9)), "track", 0.0, 10),
]


def seconds_a_step(fuser, steps):
    inputs = [(step.packets, step.reference) for step in steps]
    began = time.process_time()
    for packets, reference in inputs:
        fuser.step(packets, reference)
    return (time.process_time() - began) / len(inputs)


def timings():
    yield ["rig", "method", "µs a step", "x FilterPy"]
    for name, model, method, loss, count in CASES:
        fuser, steps = Fuser(model, method), simulate(model, WARM_UP + ROUNDS * count, 1, loss)
        seconds_a_step(fuser, islice(steps, WARM_UP))
        rounds = np.array(
            [
                (seconds_a_step(fuser, islice(steps, count)), filterpy_seconds())
                for _ in range(ROUNDS)
            ]
        )
        ratio = np.median(rounds[:, 0] / rounds[:, 1])
        yield [name, method, f"{np.median(rounds[:, 0]) * 1e6:,.0f}", f"{ratio:,.2f}"]


def start_up():
    """Loading a file of 256 sensors, and its first steps, which are the costliest."""
    rig = rigs.swarm(256)
    sensors = [{"name": s.name, "C": s.C.tolist(), "R": s.R.tolist()} for s in rig.sensors]
    text = {"period": rig.period, "states": list(rig.states), "A": rig.A.tolist(), "Q": 1}
    steps = list(simulate(rig, 10, seed=1))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "swarm.yaml")
        path.write_text(yaml.safe_dump({**text, "sensors": sensors}))
        began = time.process_time()
        fuser = Fuser(load_model(path))
        loading = time.process_time() - began
    stepping = seconds_a_step(fuser, steps) * len(steps)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return (
        f"256 sensors: {loading:.2f} s to load, {stepping:.2f} s for the first {len(steps)} steps, "
        f"{peak:.0f} MB at the peak"
    )


def long_run():
    model, sizes = rigs.aircraft(), []
    fuser = Fuser(model)
    for number, step in enumerate(simulate(model, 1_000_000, seed=1, loss=0.005), start=1):
        fuser.step(step.packets, step.reference)
        if number in (10_000, 1_000_000):
            sizes.append(psutil.Process().memory_info().rss / 2**20)
    return "aircraft, 0.5% loss: {:.1f} MB after 10,000 steps, {:.1f} MB after a million".format(
        *sizes
    )


if __name__ == "__main__":
    print(start_up(), long_run(), sep="\n", flush=True)
    print(table(list(timings()), "<<>>"))
