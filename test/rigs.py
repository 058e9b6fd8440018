"""Rigs that tests and benchmarks share."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.rig.sensors import Sensor
from permfusion_ros.formats.model_file import load_model

CONFIG = Path(__file__).resolve().parents[1] / "config"


def rig(A, Q, sensors, reference=None, **settings):
    """A model from (C, R) pairs; the sensors are named s0, s1, and so on."""

    def sensor(name, C, R):
        C = np.atleast_2d(np.array(C, dtype=float))
        return Sensor(name, C, R * np.eye(len(C)) if np.isscalar(R) else np.array(R, dtype=float))

    A = np.atleast_2d(np.array(A, dtype=float))
    return Model(
        period=0.05,
        states=tuple(f"x{i}" for i in range(len(A))),
        A=A,
        Q=Q * np.eye(len(A)) if np.isscalar(Q) else np.array(Q, dtype=float),
        sensors=tuple(sensor(f"s{i}", *pair) for i, pair in enumerate(sensors)),
        reference=None if reference is None else sensor("reference", *reference),
        **settings,
    )


def aircraft(**changes):
    """The paper's rig."""
    return replace(load_model(CONFIG / "aircraft.yaml"), **changes)


def planar(deviations=(0.3, 0.5, 1.0, 2.0), **settings):
    """Constant velocity in a plane, seen by position sensors of different noise."""
    dt = 0.1
    A = np.kron([[1, dt], [0, 1]], np.eye(2))
    Q = np.kron([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]], np.eye(2))
    return rig(A, Q, [(np.eye(2, 4), deviation**2) for deviation in deviations], **settings)


def swarm(count, seed=0, **settings):
    """The aircraft, seen by random sensors of one reading each."""
    plant = aircraft()
    random = np.random.default_rng(seed)
    sensors = [(random.standard_normal(4), random.uniform(0.5, 2)) for _ in range(count)]
    return rig(plant.A, plant.Q, sensors, **settings)


def one_state(variances=(0.5, 2.0, 8.0), Q=0.1, **settings):
    """A scalar plant: any packet can follow any other."""
    return rig(0.98, Q, [(1, variance) for variance in variances], **settings)


def whole_state(variances=(0.5, 2.0, 8.0), Q=1.0, **settings):
    """The aircraft, seen by sensors that each measure all of it."""
    return rig(aircraft().A, Q, [(np.eye(4), variance) for variance in variances], **settings)


def identical(count=3, **settings):
    """The aircraft, seen by sensors that nothing tells apart."""
    return rig(aircraft().A, 1.0, [([1, 0, 0, 0], 1.0)] * count, **settings)


def unstable(**settings):
    """A plant that grows by 2% a step."""
    A = [[1.02, 0.1, 0], [0, 0.95, 0.2], [0, -0.1, 0.9]]
    return rig(A, 0.5, [([1, 0, 0], 1.0), ([1, 1, 0], 0.5), ([1, 0, 1], 2.0)], **settings)
