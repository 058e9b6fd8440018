"""Rigs of readings, and ways to run and score them, that tests and benchmarks share."""

import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from permfusion_ros.api import Reading, load_model, make_centre, simulate_readings
from permfusion_ros.offline.recording import open_recording

SECOND = 10**9

THREE = """
period: 0.1
packets: readings
motion: {type: constant_velocity, dimensions: 2, noise: 0.3}
sensors:
  - {name: a, measures: [x, y], std: 0.03, input: {topic: /a, fields: [x, y]}}
  - {name: b, measures: [x, y], std: 0.1, input: {topic: /b, fields: [x, y]}}
  - {name: c, measures: [x, y], std: 0.3, input: {topic: /c, fields: [x, y]}}
"""
BEST_IS_FAST = {"a": (2, 0), "b": (10, 3), "c": (20, 7)}  # 50, 10 and 5 Hz, out of step
MOTION = """
period: 0.1
motion: {type: planar, noise: {x: 0.02, y: 0.02, yaw: 0.005, vx: 0.2, vyaw: 0.2}}
"""
START = "start: {x: [2, 0.1], y: [3, 0.1], yaw: [0.5, 0.05], vx: [1, 0.1], vy: [0, 0]}\n"
NO_START = "start: {vy: [0, 0]}\n"
WHEELS = "sensors:\n  - {name: wheels, measures: [vx, vyaw], std: [0.02, 0.01]}\n"
FIXES = "  - {name: gnss, measures: [x, y], std: 0.2}\n"
FIELD = "{n: [1, 14], e: [17, 2], s: [3, -9], w: [-12, 0], m: [8, 8]}"
SQUARE = "{n: [0, 10], e: [10, 0], s: [0, -10], w: [-10, 0]}"


def radio(measures="[range]", std="0.1", beacons=FIELD, more=""):
    """A sensor of beacons, whose readings the simulator labels."""
    fields = f"input: {{topic: /radio, fields: {measures}, id: beacon}}"
    reads = f"measures: {measures}, std: {std}, beacons: {beacons}"
    return f"  - {{name: radio, {reads}, {fields}{more}}}\n"


def model_of(*parts):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "rig.yaml")
        path.write_text("".join(parts))
        return load_model(path)


class Drive(NamedTuple):
    readings: list
    truth: dict  # by stamp


def drive(model, steps, seed=0, conditions=None):
    periods = list(simulate_readings(model, steps, seed, conditions))
    readings = [reading for period in periods for reading in period.readings]
    return Drive(readings, {period.stamp: period.truth for period in periods})


def straight(model, seed=0, steps=300, rates=None, jump=None):
    """Position sensors on a robot at 4 m/s that wanders as modelled, and may be carried off."""
    random, fine = np.random.default_rng(seed), 10
    dt, state = model.period / fine, np.array([0.0, 0.0, 4.0, 0.0])
    readings, truth = [], {}
    for tick in range(1, steps * fine + 1):
        stamp = round(tick * dt * SECOND)
        state[:2] += state[2:] * dt
        state[2:] += 0.3 * dt**0.5 * random.standard_normal(2)
        state[:2] += jump[1] if jump and tick == jump[0] * fine else 0
        truth[stamp] = state.copy()
        for sensor in model.sensors:
            every, phase = (rates or {}).get(sensor.name, (fine, 0))
            if tick % every == phase:
                values = state[:2] + np.sqrt(sensor.R.diagonal()) * random.standard_normal(2)
                readings.append(Reading(sensor.name, stamp, values, tag=sensor.name))
    return Drive(readings, truth)


def recorded(folder, seconds):
    """A recording's model, and the readings of its first seconds."""
    model = load_model(folder / "model.yaml")
    with open_recording(model, folder / "readings", _unexpected) as recording:
        readings = [each.reading for each in recording.readings()]
    return model, [each for each in readings if each.stamp < readings[0].stamp + seconds * SECOND]


def _unexpected(warning):
    raise AssertionError(warning)


def hidden(readings):
    return [reading._replace(label=None) for reading in readings]


FAULTS = {
    "spike": lambda values, first, seconds, _: values + 15 * (seconds == 0),
    "shifted": lambda values, *_: values + 1.5,
    "frozen": lambda _, first, *__: first,
    "restarted": lambda values, first, *_: values - first,
    "creeping": lambda values, _, seconds, __: values + 0.15 * seconds,
    "creeping slowly": lambda values, _, seconds, __: values + 0.04 * seconds,
    "creeping quickly": lambda values, _, seconds, __: values + 0.6 * seconds,
    "noisy": lambda values, _, __, random: values + random.normal(0, 1.5, len(values)),
}


def with_fault(readings, who, fault, since=10, until=20):
    """The readings with one sender's changed, and those that were left as they were."""
    changed, good, first, random = [], [], None, np.random.default_rng(9)
    for reading in readings:
        values = np.array(reading.values)
        if who in (reading.sensor, reading.label) and since <= reading.stamp / SECOND < until:
            first = first or reading
            seconds = (reading.stamp - first.stamp) / SECOND
            values = FAULTS[fault](values, np.array(first.values), seconds, random)
        changed.append(reading._replace(values=values))
        if np.array_equal(values, reading.values):
            good.append(reading)
    return changed, good


class Run(NamedTuple):
    centre: object
    steps: list
    seconds: np.ndarray
    errors: np.ndarray  # of the position
    nees: np.ndarray  # of the position, for each of its two states
    alerts: dict  # every one that was raised

    def rms(self, since=1.0, until=np.inf):
        return np.sqrt(np.mean(self.errors[(self.seconds >= since) & (self.seconds < until)] ** 2))

    @property
    def named(self):
        return np.mean(
            [a == b for s in self.steps for a, b in zip(s.result.senders, s.tags, strict=True)]
        )

    @property
    def claimed(self):
        results = [step.result for step in self.steps]
        return np.mean(
            [
                row[result.names.index(name)]
                for result in results
                for row, name in zip(result.probabilities, result.senders, strict=True)
            ]
        )


def run(model, readings, truth, **settings):
    centre, steps, alerts = make_centre(model, **settings), [], {}
    for reading in readings:
        if given := centre.receive(reading):
            steps += given
            alerts |= centre.alerts()
    steps += centre.flush()
    assert centre.counts.pending == 0
    scored = [step for step in steps if step.stamp in truth]
    gaps = np.array([step.result.state[:2] - truth[step.stamp][:2] for step in scored])
    spreads = np.array([step.result.covariance[:2, :2] for step in scored])
    nees = (gaps * np.linalg.solve(spreads, gaps[:, :, None])[:, :, 0]).mean(axis=1)
    seconds = np.array([step.stamp / SECOND for step in scored])
    return Run(centre, steps, seconds, np.hypot(*gaps.T), nees, alerts)
