"""Rigs whose senders are plain steady Kalman filters, and believe whatever they read."""

import os
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import rigs

from permfusion_ros.api import Centre, Fuser
from permfusion_ros.sim.channel import Channel
from permfusion_ros.sim.plant import Plant

SEED = int(os.environ.get("PERMFUSION_SEED", 0))  # of the tests of faults, which hold on any
STEPS, START, END = 300, 100, 200  # a fault lasts from START to END
WARM_UP = 30  # steps that are not scored
_SETTLING = 100  # steps before the first that is sent


def robot(deviations=(0.03, 0.1, 0.3), **settings):
    """Position sensors on a robot in a plane, ten steps a second."""
    plant = rigs.planar(deviations, **settings)
    return replace(plant, Q=0.09 * plant.Q, period=0.1)


def walk(*deviations):
    """Sensors of one slow state, by default three, whose names can only be probable."""
    return rigs.rig(1, 0.01**2, [(1, each**2) for each in deviations or (0.02, 0.05, 0.1)])


class Sent(NamedTuple):
    truth: np.ndarray
    packets: np.ndarray
    senders: np.ndarray
    reference: np.ndarray | None
    readings: list  # of all sensors, each as it is before any fault
    faulty: np.ndarray  # a mask of all sensors


def during(sensor, change, start=START, end=END):
    """A fault: `change(reading, steps since the start, reading at the start, random)`."""
    first = []

    def fault(number, index, reading, random):
        if index != sensor or not start <= number < end:
            return None
        if number == start:
            first[:] = [reading]
        return change(reading, number - start, first[0], random)

    return fault


def faults(sensor, unit=0.1):
    """The usual faults of one sensor, by name; `unit` is a typical sensor's noise."""

    def outliers(number, index, reading, random):
        if number >= WARM_UP and random.random() < 0.03:
            return reading + unit * random.choice([-1, 1], len(reading)) * random.uniform(20, 150)
        return None

    return {
        "spike": during(sensor, lambda y, *_: y + 150 * unit, end=START + 1),
        "frozen": during(sensor, lambda y, k, first, _: first),
        "restarted": during(sensor, lambda y, k, first, _: y - first),
        "creeping": during(sensor, lambda y, k, *_: y + 0.1 * unit * k),
        "creeping slowly": during(sensor, lambda y, k, *_: y + 0.03 * unit * k),
        "creeping quickly": during(sensor, lambda y, k, *_: y + unit * k),
        "noisy": during(sensor, lambda y, k, _, random: random.normal(y, 15 * unit)),
        "outliers": outliers,
    }


def lasting(model, seconds, sensors=None):
    """No fault: on top of their noise, sensors have errors of one deviation that last."""
    kept, errors = np.exp(-model.period / seconds), {}

    def fault(number, index, reading, random):
        if sensors is not None and index not in sensors:
            return None
        new = np.linalg.cholesky(model.all_sensors[index].R) @ random.standard_normal(len(reading))
        errors[index] = (
            kept * errors[index] + np.sqrt(1 - kept**2) * new if index in errors else new
        )
        return reading + errors[index]

    return fault


def sent(model, fault=None, seed=0, loss=0.0, velocity=None, jump=None, steps=STEPS):
    """`velocity` is a state that the plant has at first, and `jump` is added to it at START."""
    plant, channel = Plant(model, seed), Channel(model, seed, loss)
    random, steady = np.random.default_rng([seed, 9]), model.steady
    extra = np.zeros(len(model.states)) if velocity is None else np.array(velocity, dtype=float)
    estimates, run = np.tile(extra, (len(steady.K), 1)), []
    for number in range(-_SETTLING, steps):
        truth, readings = plant.step()
        extra = model.A @ extra + (np.array(jump) if jump is not None and number == START else 0)
        readings = [y + s.C @ extra for y, s in zip(readings, model.all_sensors, strict=True)]
        wrong = [fault and fault(number, i, y, random) for i, y in enumerate(readings)]
        estimates = np.array(
            [
                F @ x + K @ (y if other is None else other)
                for F, K, x, y, other in zip(
                    steady.F, steady.K, estimates, readings, wrong, strict=True
                )
            ]
        )
        senders, faulty = channel.draw(), np.array([other is not None for other in wrong])
        reference = None if model.reference is None else channel.rounded(estimates[-1])
        packets = channel.rounded(estimates[senders])
        run.append(Sent(truth + extra, packets, senders, reference, readings, faulty))
    return run[_SETTLING:]


def unsent(sound, run):
    """A `sound` run, less each packet that has a faulty reading in `run`, of the same seed."""
    kept = [~faulty.faulty[step.senders] for step, faulty in zip(sound, run, strict=True)]
    return [
        step._replace(
            packets=step.packets[rows],
            senders=step.senders[rows],
            faulty=faulty.faulty,
            reference=None if faulty.faulty[-1] else step.reference,
        )
        for step, faulty, rows in zip(sound, run, kept, strict=True)
    ]


def through_fuser(model, run):
    fuser = Fuser(model)
    return dict(enumerate(fuser.step(step.packets, step.reference) for step in run))


def through_centre(model, run, centre=None):
    """The results by step number; a step with nothing to fuse has none."""
    centre, fused, period = centre or Centre(Fuser(model)), [], round(model.period * 1e9)
    for number, step in enumerate(run):
        stamp, now = (number + 1) * period, number * model.period
        for packet in step.packets:
            fused += centre.receive(stamp, packet, now=now)
        if step.reference is not None:
            fused += centre.receive(stamp, step.reference, reference=True, now=now)
    return {step.stamp // period - 1: step.result for step in fused + centre.flush()}


def excluded(results):
    """The sensors that were left out more than twice: chance gives any one an outlier."""
    counts = Counter(name for result in results.values() for name in result.left_out)
    return {name for name, count in counts.items() if count > 2}


def normalised_error(result, step):
    """The NEES, over the number of states."""
    error = result.state - step.truth
    return error @ np.linalg.solve(result.covariance, error) / len(error)


def without_faults(model, run):
    """The yardstick: a Kalman filter that is told which readings are faulty, and leaves them out.

    It has a sensor's sound readings as soon as a packet of that sensor arrives.
    """
    sensors, states = model.all_sensors, {}
    x, P = run[0].truth, np.diag(model.steady.scale)
    settled, heard = [(x, P)], np.zeros(len(sensors), dtype=int)
    for number, step in enumerate(run[1:], start=1):
        arrived = [*step.senders, *range(len(model.sensors), len(sensors))]
        back = min([number - 1, *np.maximum(heard[arrived], number - 10)])
        heard[arrived] = number
        del settled[back + 1 :]
        for earlier in range(back + 1, number + 1):
            x, P = settled[-1]
            x, P = model.A @ x, model.A @ P @ model.A.T + model.Q
            for index in np.flatnonzero((heard >= earlier) & ~run[earlier].faulty):
                C, R = sensors[index].C, sensors[index].R
                K = np.linalg.solve(C @ P @ C.T + R, C @ P).T
                x, P = x + K @ (run[earlier].readings[index] - C @ x), P - K @ C @ P
            settled.append((x, (P + P.T) / 2))
        states[number] = x
    return states


def score(model, run, results, states=slice(None)):
    """The rms error over the yardstick's, and the mean normalised error squared over n."""
    best, numbers = without_faults(model, run), [k for k in results if k >= WARM_UP]
    errors = np.array([results[k].state - run[k].truth for k in numbers])
    least = np.array([best[k] - run[k].truth for k in numbers])
    covariances = np.array([results[k].covariance for k in numbers])
    nees = (errors * np.linalg.solve(covariances, errors[:, :, None])[:, :, 0]).mean()
    return np.sqrt((errors[:, states] ** 2).sum() / (least[:, states] ** 2).sum()), nees
