"""The recordings of beacons, in which one of those most in view is faulty for 20 s of a minute.

    python benchmarks/faulty_beacons.py FOLDER OF RECORDINGS

A cell has the median and the worst of four runs: the error over that with the faulty readings
removed. In brackets is the worst mean normalised error squared, over that of the same yardstick.
"""

import os
import sys
from collections import Counter
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"
ROOT = Path(__file__).resolve().parents[1]
sys.path[:0] = [str(ROOT), str(ROOT / "test")]

# ruff: noqa: E402
import numpy as np
from peer_readings import Step, read, scored
from reading_rigs import SECOND, hidden, with_fault

from permfusion_ros.api import make_centre
from permfusion_ros.cli.common import table

FAULTS = ("frozen", "restarted", "creeping", "noisy")
STARTS, LASTS = (30, 40, 50, 60), 20  # seconds


def score(model, readings, truth, since):
    centre, first = make_centre(model), (since - LASTS) * SECOND
    steps = [step for each in readings for step in centre.receive(each) if step.stamp > first]
    board = scored(model, [Step(step.stamp, step.result, None) for step in steps], truth)
    return np.array([board.position_rms, board.nees])


def ratios(model, readings, truth, seen, fault):
    for turn, start in enumerate(STARTS):
        since = readings[0].stamp / SECOND + start
        part = [each for each in readings if each.stamp / SECOND < since + 2 * LASTS]
        during = [each.label for each in part if since < each.stamp / SECOND < since + LASTS]
        faulty = Counter(filter(None, during)).most_common()[turn % 2][0]
        both = with_fault(part, faulty, fault, since, since + LASTS)
        spoilt, removed = (score(model, seen(each), truth, since) for each in both)
        yield spoilt / removed


if __name__ == "__main__":
    rows = [["recording", "IDs", *FAULTS]]
    for name in ("plaza", "labyrinth", "mrclam"):
        model, recorded, truth = read(Path(sys.argv[1]), name)
        readings = [each.reading for each in recorded]
        for ids, seen in (("told", list), ("hidden", hidden)):
            cells = []
            for fault in FAULTS:
                errors, nees = np.array([*ratios(model, readings, truth, seen, fault)]).T
                cells.append(f"{np.median(errors):.2f}, {errors.max():.2f} ({nees.max():.1f})")
            rows.append([name, ids, *cells])
    print(table(rows, "<<" + ">" * len(FAULTS)))
