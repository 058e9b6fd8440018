"""Inertial rigs, and ways to fly and score them, that tests and benchmarks share."""

from typing import NamedTuple

import numpy as np
import yaml
from reading_rigs import SECOND, drive, model_of
from scipy.spatial.transform import Rotation

from permfusion_ros.api import Conditions, make_centre
from permfusion_ros.formats.model_file import shipped_models

DRONE = yaml.safe_load(shipped_models()["drone"].read_text())
IMU, RADIO = DRONE["sensors"]
ASKEW = [0.3, -0.2, 0.1, 0.4, -0.3, 1.0]  # a mount
FIXES = {"measures": ["x", "y", "z"], "std": 0.1, "mount": ASKEW[:3]}


def rig(*aids, imu=None, **keys):
    """The shipped drone with other sensors beside its IMU. A key that is None is left out."""
    sensors = [IMU | (imu or {}), *({"name": f"aid{i}"} | aid for i, aid in enumerate(aids))]
    whole = DRONE | {"period": 0.1, "sensors": sensors} | keys
    return model_of(yaml.safe_dump({key: v for key, v in whole.items() if v is not None}))


def fly(model, seconds, seed=0, rates=None, **conditions):
    conditions = Conditions(rates={"imu": 50} | (rates or {}), **conditions)
    return drive(model, round(seconds / model.period), seed, conditions)


def edited(readings, sensor, change, since=0, until=np.inf):
    """`change` takes a reading's values, and gives others or None."""
    for reading in readings:
        if reading.sensor != sensor or not since <= reading.stamp / SECOND < until:
            yield reading
        elif (values := change(np.array(reading.values))) is not None:
            yield reading._replace(values=values)


class Flown(NamedTuple):
    centre: object
    steps: list
    seconds: np.ndarray
    errors: np.ndarray  # of the place, the attitude and the velocity, by step
    nees: np.ndarray  # likewise, for each of their three states
    alerts: dict  # the time and the words with which each was first raised

    def rms(self, since=0.0, until=np.inf):
        return np.sqrt(np.mean(self.errors[self._within(since, until)] ** 2, axis=0))

    def honesty(self, since=0.0, until=np.inf):
        return self.nees[self._within(since, until)].mean(axis=0)

    def degraded(self, since=0.0, until=np.inf):
        return np.array([step.result.degraded for step in self.steps])[self._within(since, until)]

    @property
    def named(self):
        pairs = (zip(step.result.senders, step.tags, strict=True) for step in self.steps)
        return np.mean([named == true for each in pairs for named, true in each])

    def _within(self, since, until):
        return (self.seconds >= since) & (self.seconds < until)


def fused(model, readings, truth):
    centre, steps, alerts = make_centre(model), [], {}
    for reading in readings:
        if given := centre.receive(reading):
            steps += given
            alerts = {k: (given[-1].stamp / SECOND, v) for k, v in centre.alerts().items()} | alerts
    steps = [step for step in steps + centre.flush() if step.stamp in truth]
    assert centre.counts.pending == 0
    states = np.array([step.result.state for step in steps])
    true = np.array([truth[step.stamp] for step in steps])
    own, real = (Rotation.from_euler("xyz", each[:, 3:6]) for each in (states, true))
    gaps = (states - true)[:, :9].reshape(-1, 3, 3)
    gaps[:, 1] = (gaps[:, 1] + np.pi) % (2 * np.pi) - np.pi
    spreads = [[s.result.covariance[i : i + 3, i : i + 3] for i in (0, 3, 6)] for s in steps]
    nees = (gaps * np.linalg.solve(spreads + 1e-12 * np.eye(3), gaps[..., None])[..., 0]).mean(2)
    errors = np.linalg.norm(gaps, axis=2)
    errors[:, 1] = (own * real.inv()).magnitude()
    seconds = np.array([step.stamp / SECOND for step in steps])
    return Flown(centre, steps, seconds, errors, nees, alerts)
