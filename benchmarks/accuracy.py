"""`track` against the limit and `bayes`, on the same simulated packets, after 50 steps.

    python benchmarks/accuracy.py [SEED]

named    packets given to their true sender
claimed  the mean probability that `track` gave to those names
NEES / n mean normalised error squared, over n
"""

import os
import sys
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"
ROOT = Path(__file__).resolve().parents[1]
sys.path[:0] = [str(ROOT), str(ROOT / "test")]

# ruff: noqa: E402
import rigs
from scoring import limit_mse, scored

from permfusion_ros.api import simulate
from permfusion_ros.cli.common import table
from permfusion_ros.core.naming.orders import MAX_ENUMERATED

CASES = [  # name, rig, loss, steps
    ("aircraft", rigs.aircraft(), 0.0, 30_000),
    ("aircraft, no reference", rigs.aircraft(reference=None), 0.0, 30_000),
    ("aircraft", rigs.aircraft(), 0.2, 30_000),
    ("aircraft", rigs.aircraft(), 0.5, 30_000),
    ("aircraft, rounded to 0.1", rigs.aircraft(resolution=0.1), 0.2, 30_000),
    ("planar, 4 position sensors", rigs.planar(), 0.2, 30_000),
    ("64 random one-reading sensors", rigs.swarm(64), 0.2, 3_000),
    ("one state", rigs.one_state(), 0.2, 5_000),
    ("sensors of the whole state", rigs.whole_state(), 0.2, 5_000),
    ("identical sensors", rigs.identical(), 0.2, 20_000),
]


def rows(seed):
    yield ["rig", "loss", "steps", "named", "claimed", "x limit", "x bayes", "NEES / n"]
    for name, model, loss, count in CASES:
        steps = list(simulate(model, count, seed, loss))
        track = scored(model, steps)
        small = len(model.sensors) <= MAX_ENUMERATED
        yield [
            name,
            f"{loss:.0%}",
            f"{count:,}",
            f"{track.named:.3%}",
            f"{track.claimed:.3%}",
            f"{track.mse / limit_mse(model, steps):.4f}",
            f"{track.mse / scored(model, steps, 'bayes').mse:.3f}" if small else "-",
            f"{track.nees:.3f}",
        ]


if __name__ == "__main__":
    print(table(list(rows(int(sys.argv[1]) if sys.argv[1:] else 1)), "<>>>>>>>"))
