"""Rigs of readings in which one sender lies for 10 of 30 seconds.

    python benchmarks/faulty_readings.py [SEEDS]

A cell is the worst liar's error over that with its faulty readings left out, as a mean over the
seeds; and, in brackets, the worst mean normalised error squared, over n.
"""

import os
import sys
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"
ROOT = Path(__file__).resolve().parents[1]
sys.path[:0] = [str(ROOT), str(ROOT / "test")]

# ruff: noqa: E402
import numpy as np
import reading_rigs as rigs

from permfusion_ros.api import Conditions
from permfusion_ros.cli.common import table

THREE = rigs.model_of(rigs.THREE)
SHARED = rigs.model_of(rigs.THREE.replace("/b", "/a").replace("/c", "/a"))
RADIOS = rigs.model_of(rigs.MOTION, rigs.START, rigs.WHEELS, rigs.radio())
RATES = {"a": (2, 0), "b": (10, 3), "c": (20, 7)}


def among_radios(model, seed):
    return rigs.drive(model, 300, seed, Conditions(rates={"radio": 20}))


CASES = [  # name, model, its drive, the liars, what the fusion gets to see
    ("three position sensors", THREE, rigs.straight, "abc", list),
    ("at 50, 10 and 5 Hz", THREE, lambda *how: rigs.straight(*how, rates=RATES), "abc", list),
    ("on one topic, with no IDs", SHARED, rigs.straight, "abc", list),
    ("wheels and five radios", RADIOS, among_radios, "en", list),
    ("the radios with no IDs", RADIOS, among_radios, "en", rigs.hidden),
]


def cell(model, drives, liars, seen, fault):
    scores = np.empty((len(liars), len(drives), 2))
    for i, liar in enumerate(liars):
        for j, (readings, truth) in enumerate(drives):
            both = rigs.with_fault(readings, liar, fault)
            lied, left_out = (rigs.run(model, seen(each), truth) for each in both)
            scores[i, j] = lied.rms() / left_out.rms(), lied.nees.mean()
    return "{:.2f} ({:.1f})".format(*scores.mean(axis=1).max(axis=0))


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 3)
    rows = [["rig", *rigs.FAULTS]]
    for name, model, drive, *rest in CASES:
        drives = [drive(model, seed) for seed in seeds]
        rows.append([name, *(cell(model, drives, *rest, fault) for fault in rigs.FAULTS)])
    print(table(rows, "<" + ">" * len(rigs.FAULTS)))
