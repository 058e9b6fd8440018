"""CPU time of a reading through `ReadingCentre`, the steps that it gives included.

    pip install -r requirements/benchmarks.txt
    python benchmarks/reading_speed.py

Times are multiples of one FilterPy predict + update (4 states, 4 readings), measured in turn with
each round; a row is the median of its rounds, after a first that is not counted.
"""

import os
import sys
import time
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"
ROOT = Path(__file__).resolve().parents[1]
sys.path[:0] = [str(ROOT), str(ROOT / "test")]

# ruff: noqa: E402
import numpy as np
from peer_filterpy import filterpy_seconds
from reading_rigs import FIXES, MOTION, START, THREE, WHEELS, drive, hidden, model_of, radio

from permfusion_ros.api import Conditions, make_centre
from permfusion_ros.cli.common import table

ROUNDS = 7
GYRO = "  - {name: gyro, measures: vyaw, std: 0.005, calibrate: {bias: 0.01}}\n"
PLACES = np.random.default_rng(0).uniform(-10, 10, (15, 2)).round(2).tolist()
BEACONS = str({f"b{number}": place for number, place in enumerate(PLACES)})
CAMERA = radio("[range, bearing]", "[0.2, 0.03]", BEACONS)
RANGES = radio(beacons=BEACONS)
CASES = [  # name, model, readings a second, whose readings the time is divided by, steps a round
    ("gyro, wheels and fixes", (WHEELS, GYRO, FIXES), {"gyro": 100, "wheels": 50}, None, 100),
    ("three position sensors", None, {"a": 50, "b": 50, "c": 50}, None, 100),
    ("wheels, and 15 labelled landmarks", (WHEELS, CAMERA), {"wheels": 50, "radio": 50}, None, 100),
    ("wheels, and fixes, once a step", (WHEELS, FIXES), {}, None, 500),
    ("15 anonymous landmarks", (WHEELS, CAMERA), {"radio": 20}, "radio", 100),
    ("15 anonymous ranges", (WHEELS, RANGES), {"radio": 20}, "radio", 100),
]


def rows():
    yield ["readings", "µs each", "x FilterPy"]
    for name, sensors, rates, anonymous, steps in CASES:
        model = model_of(MOTION, START, *sensors) if sensors else model_of(THREE)
        readings = drive(model, steps * (ROUNDS + 1), 1, Conditions(rates=rates)).readings
        readings = hidden(readings) if anonymous else readings
        centre, size, times = make_centre(model), len(readings) // (ROUNDS + 1), []
        for start in range(0, size * (ROUNDS + 1), size):
            part = readings[start : start + size]
            began = time.process_time()
            for reading in part:
                centre.receive(reading)
            seconds = time.process_time() - began
            seconds /= sum(anonymous in (None, reading.sensor) for reading in part)
            times.append((seconds, seconds / filterpy_seconds()))
        seconds, ratio = np.median(times[1:], axis=0)
        yield [name, f"{seconds * 1e6:.0f}", f"{ratio:.1f}"]


if __name__ == "__main__":
    print(table(list(rows()), "<>>"))
