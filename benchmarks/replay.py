"""How fast `permfusion replay` is on the aircraft (20 Hz), and that it streams.

    python benchmarks/replay.py [--steps K]

Each row is the whole command with default settings, start-up included, in a process of its own:
on K steps, and on ten times as many.

real time  the recording's length over the command's CPU time, on the longer input
a step     the CPU time that each further step costs
peer       that time, over what `rosbags` alone takes a step to read and decode the plain MCAP bag
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))

from permfusion_ros.cli.common import table  # noqa: E402

PERIOD = 0.05
PERMFUSION = ["-m", "permfusion_ros.cli.main"]
PEER = """
import pathlib, sys
from rosbags.highlevel import AnyReader
with AnyReader([pathlib.Path(sys.argv[1])]) as bag:
    wanted = [each for each in bag.connections if each.topic != "/truth"]
    for connection, _, data in bag.messages(wanted):
        bag.deserialize(data, connection.msgtype)
"""
# Copies a bag, adding a 640 x 480 colour image every five seconds.
ADD_IMAGES = """
import sys
from permfusion_ros.formats.bags.reader import BagReader
from permfusion_ros.formats.bags.writer import BagWriter
import numpy as np
image = dict(height=480, width=640, encoding="rgb8", is_bigendian=0, step=1920)
image["data"] = np.random.default_rng(0).integers(256, size=480 * 1920, dtype=np.uint8)
with BagReader(sys.argv[1]) as source, BagWriter(sys.argv[2]) as bag:
    bag.add_topic("/camera", "sensor_msgs/msg/Image")
    for topic in source.listing:
        bag.add_topic(topic.name, topic.type)
    for topic, time, data in source.cdr():
        if time % 5_000_000_000 == 0:
            bag.write("/camera", time, time, "camera", image)
        bag.write_raw(topic.name, time, data)
"""
CASES = {
    "MCAP to CSV": "run --out fused.csv",
    "sqlite3 to CSV": "run.db3 --out fused.csv",
    "MCAP with images to CSV": "images --out fused.csv",
    "CSV to CSV": "run.csv --reference run_reference.csv --out fused.csv",
    "MCAP to MCAP": "run --out fused",
}


def python(folder, *arguments, out=os.devnull):
    """CPU seconds and peak megabytes of a Python process, which prints to the file `out`.

    A child's peak starts at its parent's, so this process imports nothing large.
    """
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, *arguments]
    with open(out, "w") as printed:
        process = subprocess.Popen(command, cwd=folder, env=environment, stdout=printed)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"failed: {' '.join(command)}")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def measure(steps):
    """Each case's time and memory, and the peer's time."""
    with tempfile.TemporaryDirectory() as folder:
        for out in ("run", "run.db3", "run.csv"):
            python(folder, *PERMFUSION, "simulate", "aircraft", f"--steps={steps}", f"--out={out}")
        python(folder, "-c", ADD_IMAGES, "run", "images")
        replay = *PERMFUSION, "replay", "aircraft", "--force"
        cases = {name: python(folder, *replay, *case.split()) for name, case in CASES.items()}
        return cases, python(folder, "-c", PEER, "run")[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=5_000, help="of the shorter input")
    steps = parser.parse_args().steps
    (short, short_peer), (long, long_peer) = measure(steps), measure(10 * steps)
    sizes = f"{steps:,} steps", f"{10 * steps:,} steps"
    rows = [
        ["", "real time", "a step", "peer", *(f"{q}, {n}" for q in ("CPU", "MB") for n in sizes)]
    ]
    for name in CASES:
        times, peaks = zip(short[name], long[name], strict=True)
        further = times[1] - times[0]
        rows.append(
            [
                name,
                f"{10 * steps * PERIOD / times[1]:.0f} x",
                f"{further / (9 * steps) * 1e6:.0f} us",
                f"{further / (long_peer - short_peer):.1f} x",
                *(f"{time:.1f} s" for time in times),
                *(f"{peak:.0f}" for peak in peaks),
            ]
        )
    print(table(rows, "<" + ">" * 7))


if __name__ == "__main__":
    main()
