"""`track` when one sensor lies for 10 s of 30, and every sender is a plain Kalman filter.

    python benchmarks/faulty.py [SEEDS]

Each row has the median and the worst over the faulty sensor, 0 and 20% loss, and the seeds.

error    rms, over that of a filter which is told the senders, and leaves out the faulty readings
honesty  mean normalised error squared, over n
"""

import os
import sys
from itertools import product
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"
ROOT = Path(__file__).resolve().parents[1]
sys.path[:0] = [str(ROOT), str(ROOT / "test")]

# ruff: noqa: E402
import lies
import numpy as np
import rigs

from permfusion_ros.cli.common import table

CASES = [  # name, rig, a typical sensor's noise, the first state, the states that are scored
    ("robot", lies.robot(), 0.1, [0, 0, 3.5, 2], slice(2)),
    ("aircraft", rigs.aircraft(), 2.0, None, slice(None)),
    ("aircraft, no reference", rigs.aircraft(reference=None), 2.0, None, slice(None)),
    ("one state", lies.walk(), 0.05, [3.0], slice(None)),
]
MOST_ERROR, MOST_NEES = 1.5, 3.0


def rows(seeds):
    yield ["rig", "fault", "error", "worst", "honesty", "worst", "runs within 1.5 and 3"]
    for (name, model, unit, start, states), fault in product(CASES, lies.faults(0)):
        scores = []
        for sensor, loss, seed in product(range(3), (0.0, 0.2), range(seeds)):
            seed = 10 + 3 * seed + sensor
            run = lies.sent(model, lies.faults(sensor, unit)[fault], seed, loss, start)
            scores.append(lies.score(model, run, lies.through_centre(model, run), states))
        errors, nees = np.array(scores).T
        figures = [f"{f(values):.2f}" for values in (errors, nees) for f in (np.median, np.max)]
        within = ((errors < MOST_ERROR) & (nees < MOST_NEES)).sum()
        yield [name, fault, *figures, f"{within} of {len(scores)}"]


if __name__ == "__main__":
    print(table(list(rows(int(sys.argv[1]) if sys.argv[1:] else 3)), "<<>>>>>"))
