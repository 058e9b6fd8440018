"""Our methods beside Stone Soup and FilterPy, on the same packets or readings.

    pip install -r requirements/benchmarks.txt
    python benchmarks/peers.py [FOLDER OF RECORDINGS] [--readings-only]

error    mean squared error, summed over the states. A recording has no truth: there it is the
         mean squared distance from the limit, the best estimate with the senders known.
named    packets given to their true sender
NEES / n mean normalised error squared, over n: 1 is honest, more is overconfident
time     CPU time a step, and as a multiple of one FilterPy predict + update (4 states, 4 readings)

The first 50 steps are not scored. Stone Soup is helped in three ways that our methods are not: it
is told the senders in those steps, it is told the rate of loss, and it is tuned for each case on
the first part of the very packets that it is scored on.

The last rows are of the rigs of readings, on the recordings that have a truth. There the error is
the root mean squared distance from it, every step is scored, and the time is a reading's.
"""

import argparse
import os
import sys
import time
from pathlib import Path
from typing import NamedTuple

os.environ["OPENBLAS_NUM_THREADS"] = "1"
ROOT = Path(__file__).resolve().parents[1]
sys.path[:0] = [str(ROOT), str(ROOT / "test")]

# ruff: noqa: E402
import numpy as np
from peer_cases import recorded_cases, simulated_cases
from peer_filterpy import KnownSenders, filterpy_seconds
from peer_readings import rows as rows_of_readings
from peer_stonesoup import Gnn, Jpda, Tuning
from scoring import WARM_UP

from permfusion_ros.analysis.scoring.limit import LimitFilter
from permfusion_ros.api import Fuser
from permfusion_ros.cli.common import table
from permfusion_ros.core.naming.orders import MAX_ENUMERATED
from permfusion_ros.core.paper.methods import PAPER_METHODS

FIRST_TUNING = Tuning(noise=1e-5, inflation=1, weights="equal")
# Each walk ends where the error grows: JPDA takes exponential time once its gates overlap.
WALKS = [
    ("noise", (1e-3, 1e-1)),
    ("noise", (1e-7,)),
    ("inflation", (4, 16)),
    ("weights", ("trace",)),
]


class Ours:
    """With default settings. Like a peer, a step gives state, covariance and senders."""

    def __init__(self, model, method):
        self.fuser = Fuser(model, method)
        self.numbers = {name: number for number, name in enumerate(model.names)}

    def step(self, step):
        result = self.fuser.step(step.packets, step.reference, elapsed=step.elapsed)
        return result.state, result.covariance, [self.numbers[name] for name in result.senders]

    start = step


class Limit:
    def __init__(self, model):
        self.filter = LimitFilter(model)

    def step(self, step):
        return *self.filter.step(step.packets, step.senders, step.reference, step.elapsed), None

    start = step


class Run(NamedTuple):
    states: np.ndarray
    covariances: np.ndarray
    named: float | None  # None where the method is told the senders
    seconds: float  # a step

    def error(self, targets):
        return np.square(self.states - targets[: len(self.states)]).sum(axis=1).mean()

    def nees(self, truths):
        errors = self.states - truths
        return (errors * np.linalg.solve(self.covariances, errors[..., None])[..., 0]).mean()


def run(method, steps):
    for step in steps[:WARM_UP]:
        method.start(step)
    scored = steps[WARM_UP:]
    began = time.process_time()
    outputs = [method.step(step) for step in scored]
    seconds = (time.process_time() - began) / len(scored)
    states, covariances, senders = zip(*outputs, strict=True)
    named = None
    if senders[0] is not None:
        named = np.mean(np.concatenate(senders) == np.concatenate([s.senders for s in scored]))
    return Run(np.array(states), np.array(covariances), named, seconds)


def tune(peer, case, targets):
    """Choose one setting at a time, for the least error. A change must gain 1%."""

    def error(tuning):
        return run(peer(case.model, case.loss, tuning), case.steps[: case.trial_steps]).error(
            targets
        )

    best, least = FIRST_TUNING, error(FIRST_TUNING)
    for setting, values in WALKS:
        for value in values:
            tuning = best._replace(**{setting: value})
            if (tried := error(tuning)) < 0.99 * least:
                best, least = tuning, tried
            elif tried > 1.01 * least:
                break
    return best


def rows(case):
    model, steps = case.model, case.steps
    limit = run(Limit(model), steps)
    has_truth = steps[0].truth is not None
    targets = np.array([step.truth for step in steps[WARM_UP:]]) if has_truth else limit.states
    methods = ["track", *(PAPER_METHODS if len(model.sensors) <= MAX_ENUMERATED else ())]
    runs = [(method, run(Ours(model, method), steps), "") for method in methods]
    unit = filterpy_seconds()
    for name, peer in (("GNN", Gnn), ("JPDA", Jpda)):
        tuning = tune(peer, case, targets)
        note = f"noise {tuning.noise:g}, inflation {tuning.inflation}, {tuning.weights} weights"
        runs.append((f"Stone Soup {name} + CI", run(peer(model, case.loss, tuning), steps), note))
    runs += [("FilterPy", run(KnownSenders(model), steps), ""), ("the limit", limit, "")]
    for name, result, note in runs:
        yield [
            case.name,
            name,
            f"{result.error(targets):.4g}",
            "told" if result.named is None else f"{result.named:.2%}",
            f"{result.nees(targets):.2f}" if has_truth else "-",
            f"{result.seconds * 1e6:.0f}",
            f"{result.seconds / unit:.1f}",
            note,
        ]


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("recordings", nargs="?", type=Path, help="without it, only simulations")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--readings-only", action="store_true", help="no rigs of estimates")
    arguments = parser.parse_args()
    cases = [] if arguments.readings_only else list(simulated_cases(arguments.seed))
    if arguments.recordings and cases:
        cases += recorded_cases(arguments.recordings, arguments.seed)
    lines = [["case", "method", "error", "named", "NEES / n", "µs a step", "x FilterPy", "tuning"]]
    for case in cases:
        print(f"{case.name}: {len(case.steps)} steps", file=sys.stderr)
        lines += rows(case)
    if arguments.recordings:
        lines += rows_of_readings(arguments.recordings)
    print(table(lines, "<<>>>>><"))


if __name__ == "__main__":
    main()
