"""How fast `permfusion replay` is on the recordings with a truth, with their senders hidden.

    python benchmarks/replay_recordings.py FOLDER OF RECORDINGS

Each row is the whole command in a process of its own: start-up, reading the input and the truth,
fusing, scoring, and writing the fused CSV.

real time  the recording's length over the command's CPU time
a reading  that time for each reading, as a multiple of one FilterPy predict + update
"""

import argparse
import json
import os
import tempfile
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from replay import PERMFUSION, python

from permfusion_ros.cli.common import table

INPUTS = {"plaza": "readings", "labyrinth": "readings", "mrclam": "readings", "highway": "bag"}
UNIT = "from peer_filterpy import filterpy_seconds; print(filterpy_seconds(10_000))"


def row(folder, scratch):
    paths = folder / "model.yaml", folder / INPUTS[folder.name]
    options = [f"--truth={folder / 'truth.csv'}", "--out=f.csv", "--force", "--json"]
    options += ["--hide-senders"] if INPUTS[folder.name] == "readings" else []
    printed = Path(scratch, "printed")
    seconds, megabytes = python(
        scratch, *PERMFUSION, "replay", *map(str, paths), *options, out=printed
    )
    summary = json.loads(printed.read_text())
    lines = Path(scratch, "f.csv").read_text().splitlines()
    first, last = (float(line.partition(",")[0]) for line in (lines[1], lines[-1]))
    python(Path(__file__).parent, "-c", UNIT, out=printed)
    return [
        folder.name,
        f"{last - first:.0f} s",
        f"{seconds:.1f} s",
        f"{(last - first) / seconds:.0f} x",
        f"{seconds / summary['received'] / float(printed.read_text()):.1f} x",
        f"{megabytes:.0f}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("recordings", type=Path)
    folder = parser.parse_args().recordings.resolve()
    with tempfile.TemporaryDirectory() as scratch:
        rows = [row(folder / name, scratch) for name in INPUTS]
    print(table([["", "length", "CPU", "real time", "a reading", "MB"], *rows], "<>>>>>"))


if __name__ == "__main__":
    main()
