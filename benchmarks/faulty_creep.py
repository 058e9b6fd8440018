"""How much of a creep's cost no filter can avoid.

    python benchmarks/faulty_creep.py [SEEDS]

The ideal filter has every reading with its sender's name. It is told that one sensor may creep at a
steady rate, how large such rates typically are, and when the creep ends. It is not told which
sensor, from when, or the rate itself: it runs a Kalman filter for each sensor and first step, and
takes their posterior mean. No packet is lost. Errors are as in faulty.py, and on its seeds.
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
from scipy.linalg import block_diag

from permfusion_ros.cli.common import table

CASES = [  # name, rig, a typical sensor's noise, the first state, fault, its rate over that noise
    ("aircraft, no reference", rigs.aircraft(reference=None), 2.0, None, "creeping", 0.1),
    ("one state", faulty_senders.walk(), 0.05, [3.0], "creeping slowly", 0.03),
]
ONSET = 1e-3  # the chance that a sensor begins to creep in a step: about one creep a run
MOST_ERROR = 1.5


def ideal(model, run, fault, rate):
    """The states until the creep ends, by filters on [x, bias, rate]. Readings are scalars."""
    n, sensors = len(model.states), model.all_sensors
    A, Q = block_diag(model.A, [[1, 1], [0, 1]]), block_diag(model.Q, 0, 0)
    x, P = np.append(run[0].truth, [0, 0])[None], np.diag([*model.steady.scale, 0, 0])[None]
    faulty, log_weights, states = np.array([-1]), np.zeros(1), {}
    for number in range(1, faulty_senders.END):
        parents = np.append(np.arange(len(x)), [0] * len(sensors))
        x, P, log_weights = x[parents], P[parents], log_weights[parents]
        P[len(faulty) :, -1, -1] = rate**2
        log_weights[len(faulty) :] += np.log(ONSET)
        faulty = np.append(faulty, range(len(sensors)))
        x, P = x @ A.T, A @ P @ A.T + Q
        for index, (sensor, y) in enumerate(zip(sensors, run[number].readings, strict=True)):
            wrong = fault(number, index, y, None)
            C = np.column_stack((np.tile(sensor.C, (len(x), 1)), faulty == index, 0 * faulty))
            PC = (P @ C[:, :, None])[:, :, 0]
            S = (PC * C).sum(axis=1) + sensor.R[0, 0]
            miss = (y if wrong is None else wrong) - (C * x).sum(axis=1)
            K = PC / S[:, None]
            x, P = x + K * miss[:, None], P - K[:, :, None] * PC[:, None]
            log_weights -= (miss**2 / S + np.log(S)) / 2
        states[number] = np.average(
            x[:, :n], axis=0, weights=np.exp(log_weights - log_weights.max())
        )
    return states


def error(run, states):
    return np.sqrt(
        sum(
            ((states[k] - run[k].truth) ** 2).sum() for k in range(faulty_senders.WARM_UP, len(run))
        )
    )


def rows(seeds):
    yield ["rig", "fault", "filter", "error", "worst", "runs within 1.5", "where track is worst"]
    for name, model, unit, start, kind, rate in CASES:
        ratios = []
        for sensor, seed in product(range(3), range(seeds)):
            fault = faulty_senders.faults(sensor, unit)[kind]
            run = faulty_senders.sent(model, fault, 10 + 3 * seed + sensor, 0.0, start)
            best = faulty_senders.without_faults(model, run)
            bound = error(run, best | ideal(model, run, fault, rate * unit)) / error(run, best)
            ratios.append(
                (
                    faulty_senders.score(model, run, faulty_senders.through_centre(model, run))[0],
                    bound,
                )
            )
        columns = np.array(ratios).T
        for who, errors in zip(("track", "ideal"), columns, strict=True):
            median, worst, there = np.median(errors), errors.max(), errors[columns[0].argmax()]
            within = f"{(errors < MOST_ERROR).sum()} of {len(errors)}"
            yield [name, kind, who, f"{median:.2f}", f"{worst:.2f}", within, f"{there:.2f}"]


if __name__ == "__main__":
    print(table(list(rows(int(sys.argv[1]) if sys.argv[1:] else 3)), "<<<>>>>"))
