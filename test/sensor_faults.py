"""A robot at 4 m/s with three position sensors, what goes wrong with them, and what is fused."""

from functools import cache
from typing import NamedTuple

import numpy as np

from permfusion_ros.api import Centre, Fuser, Model, SensorFilter
from permfusion_ros.core.rig.dynamics import discretise, integrator_chain
from permfusion_ros.core.rig.model import Continuous
from permfusion_ros.core.rig.sensors import Sensor

START = 1_700_000_000 * 10**9
PERIOD = 10**8
TICK = 10**6  # of the true motion


def robot(deviations=(0.03, 0.1, 0.3), noise=0.3):
    continuous = Continuous(*integrator_chain(2, np.full(2, noise)))
    sensors = [
        Sensor(name, np.eye(2, 4), deviation**2 * np.eye(2))
        for name, deviation in zip("abc", deviations, strict=False)
    ]
    A, Q = discretise(*continuous, PERIOD / 1e9)
    return Model(PERIOD / 1e9, ("x", "y", "vx", "vy"), A, Q, tuple(sensors), continuous=continuous)


MODEL = robot()


@cache
def drive(seed, speed=4.0, seconds=31):
    """The true state at each tick."""
    random, dt = np.random.default_rng(seed), TICK / 1e9
    kicks = 0.3 * np.sqrt(dt) * random.standard_normal((round(seconds / dt), 2))
    velocity = np.array([speed, 0.0]) + kicks.cumsum(axis=0)
    return np.hstack([2 + dt * velocity.cumsum(axis=0), velocity])


class Log(NamedTuple):
    """One sensor's readings. Times are from `START`."""

    times: np.ndarray
    values: np.ndarray
    variances: np.ndarray


def log(truth, sensor, seed, count=300, interval=PERIOD, phase=0, jitter=0):
    random = np.random.default_rng([seed, ord(sensor.name)])
    noise = random.standard_normal((count, 2)) * np.sqrt(sensor.R[0, 0])
    times = np.arange(1, count + 1) * interval + phase + random.uniform(-jitter, jitter, count)
    ticks = np.round(times / TICK).astype(int)
    return Log(ticks * TICK, truth[ticks, :2] + noise, np.zeros((count, 2)))


def sent(local, readings):
    """(time of arrival, stamp, estimate) for what a sensor's filter makes of a log."""
    return [
        (time, *packet)
        for time, values, variances in zip(readings.times.tolist(), *readings[1:], strict=True)
        if (packet := local.read(START + time, values, variances=variances, arrival=START + time))
    ]


def fused(model, logs, seed=0):
    """The steps of the default method, with packets that arrive together in any order."""
    random = np.random.default_rng(seed)
    packets = [
        packet
        for sensor, readings in zip(model.sensors, logs, strict=True)
        for packet in sent(SensorFilter(model, sensor), readings)
    ]
    centre, steps = Centre(Fuser(model)), []
    for time, stamp, estimate in sorted(packets, key=lambda packet: (packet[0], random.random())):
        steps += centre.receive(stamp, estimate, now=time / 1e9)
    return steps + centre.flush()


def score(steps, truth):
    """The position's root mean squared error, and the mean normalised error squared over n."""
    errors = np.array([s.result.state - truth[(s.stamp - START) // TICK] for s in steps])
    squares = [
        e @ np.linalg.solve(s.result.covariance, e) for e, s in zip(errors, steps, strict=True)
    ]
    return float(np.sqrt((errors[:, :2] ** 2).sum(axis=1).mean())), float(np.mean(squares) / 4)


# Each of these spoils a log in place, and returns the rows that it spoiled.
_SPELL = slice(100, 200)


def _shifted(rows, shift):
    def spoil(readings, random):
        readings.values[rows] += shift
        return rows

    return spoil


def _frozen(readings, random):
    readings.values[_SPELL] = readings.values[_SPELL.start - 1]
    return _SPELL


def _restarted(readings, random):
    readings.values[_SPELL] -= readings.values[_SPELL.start].copy()
    return _SPELL


def _zeros(readings, random):
    readings.values[_SPELL] = 0
    return _SPELL


def _poor(stated):
    def spoil(readings, random):
        readings.values[_SPELL] += 1.5 * random.standard_normal((100, 2))
        readings.variances[:] = 0.03**2 * stated
        readings.variances[_SPELL] = 1.5**2 * stated
        return _SPELL

    return spoil


def _outliers(size):
    def spoil(readings, random):
        rows = np.flatnonzero(random.random(len(readings.times)) < 0.03)
        readings.values[rows] += size * random.standard_normal((len(rows), 2))
        return rows

    return spoil


def _creeping(speed):
    return _shifted(slice(100, 300), np.outer(np.arange(1, 201) * speed * PERIOD / 1e9, [0, 1]))


_OF_VALUES = {
    "spike": _shifted(slice(100, 101), [15, 0]),
    "burst": _shifted(slice(100, 103), [3, 3]),
    "frozen": _frozen,
    "frozen, at 0.3 m/s": _frozen,
    "zeros": _zeros,
    "restarted": _restarted,
    "offset of 1 m": _shifted(_SPELL, [0, 1]),
    "poor fix": _poor(stated=True),
    "poor fix, unstated": _poor(stated=False),
    "creep of 0.1 m/s": _creeping(0.1),
    "creep of 0.5 m/s": _creeping(0.5),
    "outliers of 0.5 m on all": _outliers(0.5),
    "outliers of 5 m on all": _outliers(5),
}
_TIMINGS = {
    "40 ms late": {"phase": 0.4 * PERIOD},
    "40 ms early": {"phase": -0.4 * PERIOD},
    "jitter of 30 ms": {"jitter": 0.3 * PERIOD},
    "10.1 Hz": {"interval": PERIOD / 1.01},
    "9.9 Hz": {"interval": PERIOD / 0.99},
}
FAULTS = (*_OF_VALUES, *_TIMINGS)
OF_ALL = [fault for fault in FAULTS if fault in _TIMINGS or fault.endswith("on all")]


def compared(fault, faulty=0, seed=0):
    """The error over the right one, the NEES, and how many steps fewer there are."""
    truth = drive(seed, 0.3 if "at 0.3" in fault else 4.0)
    right = [log(truth, sensor, seed) for sensor in MODEL.sensors]
    wrong = [log(truth, sensor, seed, **_TIMINGS.get(fault, {})) for sensor in MODEL.sensors]
    random = np.random.default_rng(seed)
    if fault in _OF_VALUES:
        for number in range(3) if fault in OF_ALL else [faulty]:
            right[number].values[_OF_VALUES[fault](wrong[number], random)] = np.nan
    steps, right_steps = fused(MODEL, wrong, seed), fused(MODEL, right, seed)
    error, nees = score(steps, truth)
    return error / score(right_steps, truth)[0], nees, len(right_steps) - len(steps)
