"""A rig of readings beside a plain EKF with a 3-sigma gate, which is told every sender.

    python benchmarks/random_faults.py [--seeds 5] [--runs 200] [--first 0]

The first table pools faults that people report over seeds. The second draws rigs, noise and faults
at random (test/faulty_rigs.py), and ends with the worst runs, to be read.
"""

import argparse
import os
import sys
from multiprocessing import Pool
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"
ROOT = Path(__file__).resolve().parents[1]
sys.path[:0] = [str(ROOT), str(ROOT / "test")]

# ruff: noqa: E402
import numpy as np
from faulty_rigs import Noise, named_scenes, random_scene, trial

from permfusion_ros.cli.common import table

SHARES = [0.1, 0.5, 0.9, 0.95, 1.0]
WORST = 5


def named_run(job):
    name, seed = job
    done = trial(named_scenes(seed)[name], seed)
    return [*done.ours, *done.plain], sorted(done.centre.counts.left_out)


def random_run(seed):
    done = trial(random_scene(seed), seed)
    return [*done.ours, *done.plain]


def named_rows(pool, seeds):
    yield ["fault", "error, m", "plain", "ratio", "NEES / n", "plain", "left out"]
    for name in named_scenes(0):
        scores, left_out = zip(*pool.map(named_run, [(name, seed) for seed in seeds]), strict=True)
        ours, plain = np.sqrt(np.square(scores).mean(axis=0))[[0, 3]]
        nees = [f"{each:.1f}" for each in np.mean(scores, axis=0)[[1, 4]]]
        names = " ".join(sorted(set().union(*left_out)))
        yield [name, f"{ours:.3f}", f"{plain:.3f}", f"{ours / plain:.2f}", *nees, names]


def described(scene):
    odd = [
        f"{name} x{noise.scale:.1f}, {noise.lasting:.0%} lasting{', heavy' * noise.heavy}"
        if noise[:2] != Noise()[:2] or noise.heavy
        else name
        for name, noise in scene.noises
    ]
    faults = [
        f"{f.who} {f.kind} {f.size:.0f} at {f.since:.0f}-{f.until:.0f} s" for f in scene.faults
    ]
    return f"{'; '.join(odd)}{'; anonymous' * scene.anonymous}: {', '.join(faults) or 'no fault'}"


def report_random(pool, seeds):
    rms, nees, sure, plain_rms, plain_nees, plain_sure = np.transpose(
        pool.map(random_run, seeds, 1)
    )
    columns = {
        "error over the plain filter's": rms / plain_rms,
        "NEES / n": nees,
        "NEES / n, plain": plain_nees,
        "longest wrong and sure, s": sure,
        "longest wrong and sure, plain": plain_sure,
    }
    rows = [
        [key, *(f"{x:.3g}" for x in np.quantile(each, SHARES))] for key, each in columns.items()
    ]
    print(table([[f"{len(seeds)} runs", *(f"{share:.0%}" for share in SHARES)], *rows], "<>>>>>"))
    for i in dict.fromkeys([*np.argsort(-rms / plain_rms)[:WORST], *np.argsort(-sure)[:WORST]]):
        print(
            f"seed {seeds[i]}: {rms[i]:.2f} m ({plain_rms[i]:.2f}), NEES {nees[i]:.1f} "
            f"({plain_nees[i]:.1f}), sure {sure[i]:.1f} s. {described(random_scene(seeds[i]))}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=5, help="for each named fault")
    parser.add_argument("--runs", type=int, default=200, help="that are drawn at random")
    parser.add_argument("--first", type=int, default=0, help="seed")
    given = parser.parse_args()
    with Pool() as workers:
        if given.seeds:
            seeds = range(given.first, given.first + given.seeds)
            print(table(list(named_rows(workers, seeds)), "<>>>>><"))
        if given.runs:
            report_random(workers, range(given.first, given.first + given.runs))
