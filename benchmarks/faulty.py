"""`track` when one sensor is faulty for 10 s of 30, and every sender is a plain Kalman filter.

    python benchmarks/faulty.py [SEEDS]

Each row has the median and the worst over the faulty sensor, 0 and 20% loss, and the seeds.

own      rms error, over `track`'s own when the faulty readings' packets are never sent
told     the same, over that of a filter which is told the senders, and leaves out those readings
within   the runs with that ratio under 1.5, and NEES / n under 3
NEES / n mean normalised error squared, over n

`own` is like for like: it is the cost of the fault. Where names are only probable, `told` also has
the cost of not knowing the senders, which the rows with no fault show.
"""

import os
import sys
from itertools import product
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"
ROOT = Path(__file__).resolve().parents[1]
sys.path[:0] = [str(ROOT), str(ROOT / "test")]

# ruff: noqa: E402
import faulty_senders
import numpy as np
import rigs

from permfusion_ros.cli.common import table

CASES = [  # name, rig, a typical sensor's noise, the first state, the states that are scored
    ("robot", faulty_senders.robot(), 0.1, [0, 0, 3.5, 2], slice(2)),
    ("aircraft", rigs.aircraft(), 2.0, None, slice(None)),
    ("aircraft, no reference", rigs.aircraft(reference=None), 2.0, None, slice(None)),
    ("one state", faulty_senders.walk(), 0.05, [3.0], slice(None)),
]
MOST_ERROR, MOST_NEES = 1.5, 3.0


def scored(model, run, states):
    return faulty_senders.score(model, run, faulty_senders.through_centre(model, run), states)


def scores(model, unit, start, states, sensor, loss, seed):
    """For each fault: the error over our own, that over the told filter's, and the NEES."""
    sound, own = faulty_senders.sent(model, None, seed, loss, start), {}
    for name, fault in {"none": None, **faulty_senders.faults(sensor, unit)}.items():
        run = faulty_senders.sent(model, fault, seed, loss, start)
        error, nees = scored(model, run, states)
        when = np.array([step.faulty for step in run]).tobytes()
        if when not in own:
            own[when] = (
                scored(model, faulty_senders.unsent(sound, run), states)[0] if fault else error
            )
        yield name, (error / own[when], error, nees)


def rows(seeds, totals):
    yield [
        "rig",
        "fault",
        *["own", "worst", "within", "told", "worst", "within"],
        "NEES / n",
        "worst",
    ]
    for name, *case in CASES:
        runs = [
            dict(scores(*case, sensor, loss, 10 + 3 * seed + sensor))
            for sensor, loss, seed in product(range(3), (0.0, 0.2), range(seeds))
        ]
        for fault in runs[0]:
            *ratios, nees = np.array([run[fault] for run in runs]).T
            cells = []
            if fault != "none":
                totals.extend(zip(ratios[0], nees, strict=True))
            for errors in ratios:
                within = ((errors < MOST_ERROR) & (nees < MOST_NEES)).sum()
                cells += [*median_and_worst(errors), f"{within} of {len(runs)}"]
            yield [name, fault, *cells, *median_and_worst(nees)]


def median_and_worst(values):
    return f"{np.median(values):.2f}", f"{values.max():.2f}"


if __name__ == "__main__":
    runs = []
    print(table(list(rows(int(sys.argv[1]) if sys.argv[1:] else 3, runs)), "<<>>>>>>>>"))
    errors, nees = np.array(runs).T
    within, honest = errors < MOST_ERROR, nees < MOST_NEES
    print(f"Of {len(runs)} runs, {within.sum()} are within; {(within & honest).sum()} also honest.")
