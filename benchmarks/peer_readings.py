"""The recordings with a truth: our rig of readings beside FilterPy's extended Kalman filter.

The peer has the same model file, the same calibration states and the same start, and takes each
reading at its own stamp. It is either told the senders, or takes the nearest neighbour by
Mahalanobis distance.
"""

import math
import time
from typing import NamedTuple

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter
from peer_filterpy import filterpy_seconds

from permfusion_ros.analysis.scoring.scoreboard import Scoreboard
from permfusion_ros.analysis.scoring.truth import TruthTrack
from permfusion_ros.core.centres import make_centre
from permfusion_ros.core.readings.models.layout import Layout
from permfusion_ros.core.rig.grid import StepGrid
from permfusion_ros.formats.model_file import load_model
from permfusion_ros.formats.truth_csv import TruthFile
from permfusion_ros.offline.recording import open_recording
from permfusion_ros.offline.replay import ReadingsReplay, with_senders_hidden

RECORDINGS = {"plaza": "readings", "labyrinth": "readings", "mrclam": "readings", "highway": "bag"}


class Estimate(NamedTuple):
    state: np.ndarray
    covariance: np.ndarray
    senders: list
    degraded: bool = False


class Step(NamedTuple):
    stamp: int
    result: Estimate
    tags: list
    method: str = "peer"


class Extended(ExtendedKalmanFilter):
    """Planar motion, with sensors at the robot's middle."""

    def __init__(self, model):
        self.layout = layout = Layout(model)
        super().__init__(dim_x=layout.size, dim_z=1)
        self.x, self.P = layout.mean.copy(), np.diag(layout.variance)
        self.model, self.stamp = model, None
        self.senders = {feed.name: [model.senders[i] for i in feed.senders] for feed in model.feeds}

    def steps(self, recorded):
        grid, names, tags, number = StepGrid(self.model.period), [], [], None
        for reading, _ in recorded:
            number = grid.step(reading.stamp) + 1 if number is None else number
            while (stamp := grid.stamp(number)) < reading.stamp:
                self.advance(stamp)
                yield Step(stamp, Estimate(self.x[:6].copy(), self.P[:6, :6].copy(), names), tags)
                names, tags, number = [], [], number + 1
            self.advance(reading.stamp)
            sender = self.take(reading)
            if reading.tag is not None:
                names.append(sender.name)
                tags.append(reading.tag)

    def advance(self, stamp):
        dt = 0 if self.stamp is None else (stamp - self.stamp) / 1e9
        self.stamp = max(stamp, self.stamp or stamp)
        if dt > 0:
            yaw, vx, vy, vyaw = self.x[2:6]
            cos, sin = math.cos(yaw + vyaw * dt / 2) * dt, math.sin(yaw + vyaw * dt / 2) * dt
            dx, dy = vx * cos - vy * sin, vx * sin + vy * cos
            self.F = np.eye(self.dim_x)
            self.F[0, 2:6] = -dy, cos, -sin, -dy * dt / 2
            self.F[1, 2:6] = dx, sin, cos, dx * dt / 2
            self.F[2, 5] = dt
            halfway = (self.F + np.eye(self.dim_x)) / 2
            self.Q = halfway @ self.layout.density @ halfway.T * dt
            self.predict(np.array([dx, dy, vyaw * dt]))

    def predict_x(self, u=0):
        self.x[:3] += u

    def take(self, reading):
        senders = self.senders[reading.sensor]
        rivals = [each for each in senders if reading.label in (None, each.label)]
        trials = [(sender, *self.compare(sender, reading.values)) for sender in rivals]
        sender, miss, H = trials[0] if len(trials) == 1 else min(trials, key=self.distance)
        self.update(miss, lambda _: H, lambda _: 0 * miss, sender.sensor.R)
        return sender

    def distance(self, trial):
        sender, miss, H = trial
        return miss @ np.linalg.solve(H @ self.P @ H.T + sender.sensor.R, miss)

    def compare(self, sender, values):
        """The innovation, and the Jacobian of the reading."""
        sensor, x = sender.sensor, self.x
        H = np.zeros((len(values), self.dim_x))
        H[:, :6] = sensor.C
        expected, miss = sensor.C @ x[:6], np.zeros(len(values))
        for row, (what, gain, bias) in enumerate(
            zip(sensor.measures, *self.layout.slots[sensor], strict=True)
        ):
            if sender.beacon:
                dx, dy = sender.beacon.x - x[0], sender.beacon.y - x[1]
                if what == "range":
                    expected[row] = far = math.hypot(dx, dy, sender.beacon.height)
                    H[row, :2] = -dx / far, -dy / far
                else:
                    expected[row] = math.remainder(math.atan2(dy, dx) - x[2], math.tau)
                    H[row, :3] = dy / (dx * dx + dy * dy), -dx / (dx * dx + dy * dy), -1
            if gain is not None:
                H[row] *= x[gain]
                H[row, gain] = expected[row]
                expected[row] *= x[gain]
            if bias is not None:
                H[row, bias] = 1
                expected[row] += x[bias]
            miss[row] = values[row] - expected[row]
            if what in ("bearing", "yaw"):
                miss[row] = math.remainder(miss[row], math.tau)
        return miss, H


def read(folder, name):
    """A recording's model, its readings and its truth."""
    model = load_model(folder / name / "model.yaml")
    with open_recording(model, folder / name / RECORDINGS[name], print) as recording:
        path = folder / name / "truth.csv"
        truth = TruthFile(path, model.states, model.period, print, recording.span)
        return model, list(recording.readings()), truth


def paired(model, steps, truth_file):
    """Each step, with the truth at its time or None."""
    truth, rows, latest = TruthTrack(model), iter(truth_file), -1
    for step in steps:
        while latest < step.stamp and (row := next(rows, None)):
            truth.add(*row)
            latest = row[0]
        yield step, truth.at(step.stamp)


def scored(model, steps, truth_file):
    board = Scoreboard(model)
    for step, truth in paired(model, steps, truth_file):
        board.add(step, truth, step.tags)
    return board


def rows(folder):
    """Rows of peers.py's table. Here the error is in metres, and the time is a reading's."""
    for name in RECORDINGS:
        model, told, truth = read(folder, name)
        hidden = list(with_senders_hidden(model, told))
        runs = [
            ("track, senders known", ReadingsReplay(make_centre(model)).run(told)),
            ("FilterPy EKF, senders known", Extended(model).steps(told)),
        ]
        if len(model.sender_names) > len(model.feeds) + 1:
            runs += [
                ("track", ReadingsReplay(make_centre(model)).run(hidden)),
                ("greedy", ReadingsReplay(make_centre(model, "greedy")).run(hidden)),
                ("FilterPy EKF, nearest neighbour", Extended(model).steps(hidden)),
            ]
        for method, run in runs:
            began = time.process_time()
            steps = list(run)
            seconds = (time.process_time() - began) / len(told)
            board = scored(model, steps, truth)
            yield [
                name,
                method,
                f"{board.position_rms:.3g} m",
                "told" if board.identified is None else f"{board.identified:.2%}",
                f"{board.nees / board.honest_nees:.2f}",
                f"{seconds * 1e6:.0f}",
                f"{seconds / filterpy_seconds():.1f}",
                "",
            ]
