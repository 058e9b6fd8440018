"""A car among a town's poles, beside an extended Kalman filter with nearest neighbour.

    python benchmarks/maps.py [--seeds N] [--seconds S] [--recordings FOLDER]

The car is the shipped model `poles`, on maps of its own density. A scan has about 20 detections, a
third of them clutter, and the GNSS is 2 m off. "unstated" leaves that error out of the model, but
for a wider `std`. With --recordings, `mrclam` is also sent as one PoseArray for each frame.

error      root mean square, in the plane; and that of the worst seed
NEES / n   the normalised error squared over what it should be
real time  the run's length over the CPU time of fusing it
"""

import argparse
import cmath
import itertools
import math
import os
import re
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from scipy.spatial import KDTree

from permfusion_ros.api import Conditions, load_model, make_centre, simulate_readings
from permfusion_ros.cli.common import table
from permfusion_ros.formats.inputs import Inputs
from permfusion_ros.formats.model_file import shipped_models
from permfusion_ros.offline.recording import open_recording

AREA = 400**2 / 600  # square metres for each pole, as in the shipped map
GATE = 9.21  # 99% of a chi-square of two
FIELDS = "fields: ['poses[*].position.{}', 'poses[*].position.{}']"


def town(folder, count, seed):
    """The model, and the same with its receiver's lasting error unstated."""
    half = math.sqrt(count * AREA) / 2
    poles = np.random.default_rng(seed).uniform(-half, half, (count, 2))
    np.savetxt(folder / "poles.csv", poles, "%.2f", ",", header="x,y", comments="")
    text = shipped_models()["poles"].read_text()
    for each in (text, re.sub(r"std: 0.5\n +correlated:.*", "std: 2", text)):
        (folder / "car.yaml").write_text(each)
        yield load_model(folder / "car.yaml")


def ours(model, readings):
    """Each step's stamp, place, covariance and names; and the CPU time of fusing."""
    centre, began = make_centre(model), time.process_time()
    steps = [step for reading in readings for step in centre.receive(reading)] + centre.flush()
    seconds = time.process_time() - began
    return [
        (s.stamp, s.result.state[:2], s.result.covariance[:2, :2], s.result.senders, s.tags)
        for s in steps
    ], seconds


class NearestNeighbour:
    """x, y, yaw, speed, turn, the wheels' gain, the gyro's bias, and the receiver's error."""

    def __init__(self, model):
        self.model, self.stamp = model, 0
        wheels, gyro, self.gnss, self.lidar = model.sensors
        self.poles = np.array([beacon[1:3] for beacon in self.lidar.beacons])
        self.tree = KDTree(self.poles)
        self.noise = {sensor.name: sensor.R for sensor in model.sensors}
        lasting, self.time = self.gnss.correlated or (np.zeros(2), math.inf)
        states = [0, 1, 2, 3, 5]
        self.x = np.array([*model.start.mean[states], 1, 0, 0, 0])
        known = np.minimum(model.start.deviation[states], 1)
        self.P = np.diag([*known, *wheels.calibrate.gain, *gyro.calibrate.bias, *lasting]) ** 2
        drifts = model.continuous.Q.diagonal()[states]
        self.Q = np.diag([*drifts, 0, 0, *(2 * lasting**2 / self.time)])

    def run(self, periods):
        steps, began = [], time.process_time()
        for period in periods:
            names, tags = [], []
            for reading in period.readings:
                self.advance(reading.stamp)
                if reading.sensor != "lidar":
                    self.update(*self.compare(reading), self.noise[reading.sensor])
                elif not reading.is_empty_set:
                    names.append(self.associate(reading.values))
                    tags.append(reading.tag)
            self.advance(period.stamp)
            steps.append((period.stamp, self.x[:2].copy(), self.P[:2, :2].copy(), names, tags))
        return steps, time.process_time() - began

    def advance(self, stamp):
        dt, self.stamp = (stamp - self.stamp) / 1e9, stamp
        if dt:
            yaw, speed, turn = self.x[2:5]
            cos, sin = math.cos(yaw + turn * dt / 2) * dt, math.sin(yaw + turn * dt / 2) * dt
            F = np.eye(9)
            F[:3, 2:5] += [[-speed * sin, cos, 0], [speed * cos, sin, 0], [0, 0, dt]]
            F[7:, 7:] *= math.exp(-dt / self.time)
            self.x[:3] += speed * cos, speed * sin, turn * dt
            self.x[7:] *= F[7, 7]
            halfway = (F + np.eye(9)) / 2
            self.P = F @ self.P @ F.T + halfway @ self.Q @ halfway.T * dt

    def compare(self, reading):
        x, H = self.x, np.zeros((len(reading.values), 9))
        if reading.sensor == "wheels":
            H[0, [3, 5]] = x[5], x[3]
            return reading.values - x[3] * x[5], H
        if reading.sensor == "gyro":
            H[0, [4, 6]] = 1
        else:
            H[:, :2] = H[:, 7:] = np.eye(2)
        return reading.values - H @ x, H

    def associate(self, point):
        cos, sin = math.cos(self.x[2]), math.sin(self.x[2])
        turn, point = np.array([[cos, -sin], [sin, cos]]), point + self.lidar.mount[:2]
        trials = []
        for number in self.tree.query(self.x[:2] + turn @ point, 3)[1]:
            expected, H = (self.poles[number] - self.x[:2]) @ turn, np.zeros((2, 9))
            H[:, :2], H[:, 2] = -turn.T, (expected[1], -expected[0])
            miss = point - expected
            square = miss @ np.linalg.solve(H @ self.P @ H.T + self.lidar.R, miss)
            trials.append((square, number, miss, H))
        square, number, miss, H = min(trials, key=lambda trial: trial[0])
        if square > GATE:
            return "nobody"
        self.update(miss, H, self.lidar.R)
        return self.lidar.beacons[number].name

    def update(self, miss, H, R):
        gain = np.linalg.solve(H @ self.P @ H.T + R, H @ self.P).T
        kept = np.eye(9) - gain @ H
        self.x, self.P = self.x + gain @ miss, kept @ self.P @ kept.T + gain @ R @ gain.T


def score(steps, seconds, truth):
    """Mean squared error, NEES, the share named rightly, and times real time."""
    misses = [(place - truth(stamp), covariance) for stamp, place, covariance, *_ in steps]
    pairs = [pair for *_, names, tags in steps for pair in zip(names, tags, strict=True)]
    return (
        np.mean([miss @ miss for miss, _ in misses]),
        np.mean([miss @ np.linalg.solve(covariance, miss) for miss, covariance in misses]) / 2,
        np.mean([name == tag for name, tag in pairs] or [math.nan]),
        (steps[-1][0] - steps[0][0]) / 1e9 / seconds,
    )


def row(case, method, scores):
    squares, nees, named, speed = np.transpose(scores)
    errors = (f"{math.sqrt(each):.3f} m" for each in (squares.mean(), squares.max()))
    share = "" if np.isnan(named).any() else f"{named.mean():.1%}"
    return [case, method, *errors, f"{nees.mean():.2f}", share, f"{np.median(speed):.1f} x"]


def car_rows(folder, count, seeds, seconds):
    scores = {}
    for seed in range(seeds):
        model, unstated = town(folder, count, seed)
        steps = round(seconds / model.period)
        periods = list(simulate_readings(model, steps, seed, Conditions(clutter=1 / 3)))
        truth = {period.stamp: period.truth[:2] for period in periods}.__getitem__
        readings = [reading for period in periods for reading in period.readings]
        runs = {
            "track": ours(model, readings),
            "nearest neighbour": NearestNeighbour(model).run(periods),
            "track, unstated": ours(unstated, readings),
            "nearest neighbour, unstated": NearestNeighbour(unstated).run(periods),
            "track, with no detections": ours(model, [r for r in readings if r.sensor != "lidar"]),
        }
        for method, run in runs.items():
            scores.setdefault(method, []).append(score(*run, truth))
    return [row(f"{count:,} poles", method, each) for method, each in scores.items()]


def as_sets(model, rows):
    """Each frame's ranges and bearings as a PoseArray, and that as the model reads it."""
    inputs = Inputs(model)
    for (sensor, stamp), group in itertools.groupby(rows, lambda each: each[:2]):
        frame = list(group)
        if sensor == "camera":
            places = (cmath.rect(*each.values) for each in frame)
            poses = [SimpleNamespace(position=SimpleNamespace(x=z.real, y=z.imag)) for z in places]
            read = inputs.read("camera", SimpleNamespace(poses=poses), stamp)
            frame = [new._replace(tag=old.tag) for new, old in zip(read, frame, strict=True)]
        yield from frame


def mrclam_rows(folder, recording):
    model = load_model(recording / "model.yaml")
    with open_recording(model, recording / "readings", print) as opened:
        rows = [each._replace(label=None, tag=each.label) for each, _ in opened.readings()]
    text = (recording / "model.yaml").read_text().replace("id: beacon", "")
    polar = text.replace("fields: [range, bearing]", FIELDS.format("range", "bearing"))
    points = text.replace("fields: [range, bearing]", FIELDS.format("x", "y"))
    points = points.replace("[range, bearing]", "[forward, left]").replace("0.2, 0.03", "0.2, 0.1")
    runs = {"track, from rows": ours(model, rows)}
    for how, each in (("range and bearing", polar), ("forward and left", points)):
        (folder / "sets.yaml").write_text(each)
        model = load_model(folder / "sets.yaml")
        runs[f"track, PoseArrays as {how}"] = ours(model, list(as_sets(model, rows)))
    known = np.genfromtxt(recording / "truth.csv", delimiter=",", names=True)

    def truth(stamp):
        return np.array([np.interp(stamp / 1e9, known["stamp"], known[axis]) for axis in "xy"])

    return [row("mrclam", method, [score(*run, truth)]) for method, run in runs.items()]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--recordings", type=Path)
    args, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as scratch:
        for count in (1000, 100_000) if args.seeds else ():
            rows += car_rows(Path(scratch), count, args.seeds, args.seconds)
        if args.recordings:
            rows += mrclam_rows(Path(scratch), args.recordings / "mrclam")
    head = ["", "", "error", "worst", "NEES / n", "named rightly", "real time"]
    print(table([head, *rows], "<<>>>>>"))


if __name__ == "__main__":
    main()
