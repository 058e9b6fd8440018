"""A recording's readings in memory: those to fit, and those that are held out to judge the fit."""

from __future__ import annotations

import math
from array import array
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.readings.reading import INFERRED, SECOND, Reading
from permfusion_ros.core.rig.grid import StepGrid
from permfusion_ros.core.rig.model import Model
from permfusion_ros.offline.fitting.parameters import Parameters

MOST_READINGS = 300_000  # that are read; they bound the memory
MOST_FITTED = 5_000  # and these the time: quick sensors are thinned
MOST_HELD_OUT = 2_000  # which are never thinned, so that the filter meets them as it would live
_MOST_DRIVEN = 30_000  # readings of a rig with an IMU, whose samples cannot be thinned
_BURSTS = 6  # one in so many of a thinned feed's messages keeps the next two
_LEAST_RATE = 10.0  # Hz, at which a thinned speed still shows the motion
_HELD_OUT = ((0.30, 0.08), (0.63, 0.08), (1.0, 0.09))  # where each stretch ends, and its share
_LARGEST = 1e12  # beyond this a value is a placeholder
_BREAK = 30.0, 100  # seconds and periods; a longer silence or jump of time ends a run
_TINY = 1e-12
_FEWEST = 20  # readings


class TooFewReadingsError(PermfusionError):
    """The message is about the recording, and follows its name."""


class Readings(NamedTuple):
    """A row for each. `values` and `stated` are as wide as the widest sensor."""

    times: Array  # seconds from the sample's origin
    feeds: Array
    senders: Array  # as labelled, or INFERRED
    values: Array
    stated: Array  # the messages' own variances; 0 where there is none
    held_out: Array

    def rows(self, chosen: Array) -> Readings:
        return Readings(*(each[chosen] for each in self))


@dataclass
class Sample:
    """`kept` is `whole` with the readings to fit thinned."""

    origin: int  # nanoseconds
    whole: Readings
    kept: Readings
    count: int  # of valid readings


def with_stated_variances(model: Model) -> Model:
    """The model with which to read the recording.

    A reading brings a stated variance only if that is above the model's, and a tuned `std` may be
    far below the given one.
    """
    if not model.of_readings:
        return model
    return replace(model, sensors=tuple(replace(s, R=s.R * _TINY) for s in model.sensors))


def take_sample(parameters: Parameters, readings: Iterable[Reading], hide_senders: bool) -> Sample:
    """The longest run of the readings that has no break."""
    rig = parameters.rig
    stamps, table = _read(parameters, readings, hide_senders)
    count = len(stamps)
    longest = round(max(_BREAK[0], _BREAK[1] * rig.period) * SECOND)
    runs = []
    for run in np.split(np.arange(count), np.flatnonzero(np.diff(stamps) < -longest) + 1):
        run = run[np.argsort(stamps[run], kind="stable")]
        runs += np.split(run, np.flatnonzero(np.diff(stamps[run]) > longest) + 1)
    rows = max(runs, key=len)
    if len(rows) < _FEWEST:
        raise TooFewReadingsError(
            f"has {count:,} valid readings of the model's inputs, and too few follow one another "
            "to fit anything; check the inputs with `permfusion replay --from-sensors`"
        )
    grid = StepGrid(rig.period)
    origin = grid.stamp(grid.step(int(stamps[rows[0]])))
    times, table = (stamps[rows] - origin) / SECOND, table[rows]
    values, stated = np.split(table[:, 2:], 2, axis=1)
    feeds, senders = table[:, :2].T.astype(int)
    whole = Readings(times, feeds, senders, values, stated, np.zeros(len(rows), dtype=bool))
    if not parameters.model.of_readings:
        whole = _one_a_step(whole, rig.period, parameters.rig.stepwise)
    whole = whole.rows(whole.times <= _end(whole, rig))
    whole = whole._replace(held_out=_held_out(whole.times))
    return Sample(origin, whole, whole.rows(_thinned(whole, parameters)), count)


def _read(
    parameters: Parameters, readings: Iterable[Reading], hide_senders: bool
) -> tuple[Array, Array]:
    """The stamps; and rows of feed, sender, values and stated variances."""
    rig = parameters.rig
    width = max(len(sensor.C) for sensor in rig.sensors)
    feeds = {}
    for number, (feed, sensors) in enumerate(zip(rig.feeds, parameters.feeds, strict=True)):
        labels = {rig.senders[each].label: each for each in feed.senders}
        sender = feed.senders[0] if len(feed.senders) == 1 else INFERRED
        own = np.max([each.R.diagonal() * _TINY for each in feed.sensors], axis=0).tolist()
        source = parameters.sensors[sensors[0]].input
        # In a rig of estimates, it is the sensor's filter that takes off the delay.
        delay = round(source.delay * SECOND) if source and not parameters.model.of_readings else 0
        feeds[feed.name] = number, sender, labels, own, delay
    stamps, table = array("q"), array("d")
    for name, stamp, values, label, variances, _ in readings:
        number, sender, labels, own, delay = feeds[name]
        if label and not hide_senders:
            sender = labels.get(label, -2)
        if sender < INFERRED or len(values) != len(own) or not math.hypot(*values) < _LARGEST:
            continue
        if not 0 <= stamp < 2**62:
            continue
        stated = []
        if variances is not None and parameters.model.of_readings:
            stated = [v * (v != R) for v, R in zip(variances, own, strict=True)]
        stamps.append(stamp - delay)
        table.extend((number, sender, *values, *[0.0] * (width - len(own))))
        table.extend((*stated, *[0.0] * (width - len(stated))))
        if len(stamps) == MOST_READINGS:
            break
    return np.array(stamps), np.reshape(table, (-1, 2 + 2 * width))


def _one_a_step(readings: Readings, period: float, at_steps: bool) -> Readings:
    """A sensor's own filter uses only the reading that is nearest to each step."""
    steps = readings.times / period
    nearest = np.rint(steps)
    order = np.lexsort((np.abs(steps - nearest), nearest, readings.feeds))
    keys = np.column_stack((nearest, readings.feeds))[order]
    first = np.diff(keys, axis=0, prepend=np.full((1, 2), math.inf)).any(axis=1)
    if at_steps:
        readings = readings._replace(times=nearest * period)
    return readings.rows(np.sort(order[first]))


def _end(readings: Readings, rig: Model) -> float:
    """The time by which there is as much as can be fitted, with no feed thinned too far."""
    times = readings.times
    seconds = max(float(np.ptp(times)), rig.period)
    rate = 0.0
    for feed in np.unique(readings.feeds):
        own = times[readings.feeds == feed]
        rate += min(len(own) / seconds, _LEAST_RATE * len(own) / len(np.unique(own)))
    fitted = 1 - sum(share for _, share in _HELD_OUT)
    end = times[0] + MOST_FITTED / fitted / rate
    return float(end if rig.imu is None else min(end, times[:_MOST_DRIVEN][-1]))


def _held_out(times: Array) -> Array:
    """Stretches that are spread over the recording, so that none of its parts is missed."""
    shares = np.searchsorted(times, times) / len(times)  # the same for a whole message
    shrink = min(1.0, MOST_HELD_OUT / (len(times) * sum(share for _, share in _HELD_OUT)))
    inside = [(end - share * shrink <= shares) & (shares < end) for end, share in _HELD_OUT]
    return np.asarray(np.any(inside, axis=0))


def _thinned(readings: Readings, parameters: Parameters) -> Array:
    """Each feed keeps at most the same number. The rest still follow the same model."""
    rig, fitted = parameters.rig, ~readings.held_out
    whole = [rig.sensors[feed[0]].differential or feed[0] == rig.imu for feed in parameters.feeds]
    counts = np.bincount(readings.feeds[fitted], minlength=len(whole)) * ~np.array(whole)
    most = float(counts.max())
    while np.minimum(counts, most).sum() > MOST_FITTED:
        most *= 0.95
    kept, random = np.ones(len(fitted), dtype=bool), np.random.default_rng(0)
    for feed in np.flatnonzero(counts > most):
        rows = np.flatnonzero(fitted & (readings.feeds == feed))
        messages = np.unique(readings.times[rows], return_inverse=True)[1]
        # One from each run of messages, by chance: beacons that are polled in turn all stay.
        starts = np.arange(0, messages[-1] + 1, counts[feed] / most)
        chosen = (starts + random.random(len(starts)) * counts[feed] / most).astype(int)
        # Only neighbours tell a precise sensor's white noise from the motion.
        bursts = chosen[::_BURSTS, None] + np.array([1, 2])
        kept[rows] = np.isin(messages, np.append(chosen, bursts))
    return kept
