"""What a sensor's fault costs, from the readings to the fused state.

    python benchmarks/faulty_sensors.py [FAULT ...]

Each fault is given to each sensor in turn. The error is over that of the same readings with the
faulty ones left out, or taken on the steps' times. The worst sensor and seed are shown.
"""

import argparse
import os
import sys
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"
ROOT = Path(__file__).resolve().parents[1]
sys.path[:0] = [str(ROOT), str(ROOT / "test")]

# ruff: noqa: E402
from sensor_faults import FAULTS, OF_ALL, compared


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("faults", nargs="*", default=list(FAULTS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--each", action="store_true", help="show each sensor and seed")
    args = parser.parse_args()
    print("| fault | error over the right one | NEES / n | steps lost |\n|---|---|---|---|")
    for fault in args.faults:
        sensors = range(1 if fault in OF_ALL else 3)
        runs = {(s, seed): compared(fault, s, seed) for s in sensors for seed in range(args.seeds)}
        rows = {f"{fault} {key}": run for key, run in runs.items()} if args.each else {}
        rows[fault] = [max(column) for column in zip(*runs.values(), strict=True)]
        for name, (ratio, nees, lost) in rows.items():
            print(f"| {name} | {ratio:.2f} | {nees:.2f} | {lost} |", flush=True)


if __name__ == "__main__":
    main()
