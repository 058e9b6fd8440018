"""Rigs of readings in which one sender lies for 10 of 30 seconds.

    python benchmarks/faulty_readings.py [SEEDS [WORDS OF A RIG'S NAME]]

A cell is the worst liar's error over that with its faulty readings left out, as a mean over the
seeds; and, in brackets, the worst mean normalised error squared, over n. The last column counts
the single runs that are within 1.5 and 3.
"""

import os
import sys
from functools import partial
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


def among_radios(model, seed):
    return rigs.drive(model, 300, seed, Conditions(rates={"radio": 20}))


CASES = [  # name, model, its drive, the liars, what the fusion gets to see
    ("three position sensors", THREE, rigs.straight, "abc", list),
    ("at 50, 10 and 5 Hz", THREE, partial(rigs.straight, rates=rigs.BEST_IS_FAST), "abc", list),
    ("at 10, 50 and 10 Hz", THREE, partial(rigs.straight, rates=rigs.MIDDLE_IS_FAST), "abc", list),
    ("on one topic, with no IDs", SHARED, rigs.straight, "abc", list),
    ("wheels and five radios", RADIOS, among_radios, "en", list),
    ("the radios with no IDs", RADIOS, among_radios, "en", rigs.hidden),
]


def scores(model, readings, truth, liar, seen):
    """For each fault, the error's ratio and the honesty."""
    yardsticks = {}  # by the number of sound readings, which is the same for most faults
    for fault in rigs.FAULTS:
        changed, sound = rigs.with_fault(readings, liar, fault)
        if len(sound) not in yardsticks:
            yardsticks[len(sound)] = rigs.run(model, seen(sound), truth).rms()
        lied = rigs.run(model, seen(changed), truth)
        yield lied.rms() / yardsticks[len(sound)], lied.nees.mean()


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 3)
    rows = [["rig", *rigs.FAULTS, "runs"]]
    for name, model, drive, liars, seen in CASES:
        if " ".join(sys.argv[2:]) not in name:
            continue
        drives = [drive(model, seed) for seed in seeds]
        runs = np.array([[[*scores(model, *each, who, seen)] for each in drives] for who in liars])
        cells = ["{:.2f} ({:.1f})".format(*pair) for pair in runs.mean(axis=1).max(axis=0)]
        within = (runs < (1.5, 3)).all(axis=3)
        rows.append([name, *cells, f"{within.sum()} of {within.size}"])
    print(table(rows, "<" + ">" * (len(rigs.FAULTS) + 1)))
