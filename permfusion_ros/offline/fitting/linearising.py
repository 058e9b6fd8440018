"""The product's own motion and measurement models, linearised along the real filter's path.

What is left is a linear filter of δ, the step from that path to the truth.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.readings.differential import Differentiator, with_rates
from permfusion_ros.core.readings.models.layout import Layout
from permfusion_ros.core.readings.models.measurement import Measurement
from permfusion_ros.core.readings.models.motion import Motion, motion_of
from permfusion_ros.core.readings.models.spaces import wrapped
from permfusion_ros.core.readings.reading import INFERRED, SECOND, Entry
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.rig.sensors import IMU
from permfusion_ros.offline.fitting.parameters import Kind, Parameters, Tuning
from permfusion_ros.offline.fitting.replaying import Replay
from permfusion_ros.offline.fitting.sample import Readings
from permfusion_ros.offline.fitting.transitions import Transitions, transitions

_TICK = 2e-4  # seconds to which times are rounded, so that many steps are equally long
_SMALL = 1e-4  # seconds or metres, for a slope by differences
_DOUBT = 20.0**2  # times the filter's variance at a stretch's start: its model may be far off
_VAGUEST_ANGLE = 0.2  # radians; linearising errs by its square
_LONGEST_STEP = 2.0  # seconds with no reading, after which a new stretch starts
_MOSTLY_SOUND = (
    0.3  # of a sensor's readings; where more were refused, it is the model that is wrong
)


class Values(NamedTuple):
    """A row for each value of each reading, in order of time."""

    reading: Array  # its place among the steps
    channel: Array  # among all sensors' values
    beacon: Array  # the sender's number in its sensor
    read: Array
    expected: Array
    residual: Array
    H: Array
    curvature: Array
    variance: Array  # the model's
    stated: Array
    pace: Array  # the change of `expected` in a second
    H_pace: Array  # and that of H, by the motion's states
    by_mount: Array  # the slopes of `expected`, by x, y and yaw
    repeats: Array  # it is exactly the sender's last


@dataclass
class Linearised:
    """About the path of one replay, with the delays and mounts of `about`."""

    layout: Layout
    about: Tuning
    noisy: list[
        int
    ]  # the parameters of the motion's noise; `steps.Q` has each at twice the variance
    path: Array  # a filtered vector for each reading. Only the motion's states change.
    times: Array
    steps: Transitions
    starts: dict[int, Array]  # where a stretch begins, the variances of the motion's states
    values: Values

    @cached_property
    def stretches(self) -> Array:
        """For each reading, the first of its stretch."""
        firsts = np.array(sorted(self.starts))
        return np.asarray(firsts[np.searchsorted(firsts, np.arange(len(self.times)), "right") - 1])


def linearise(
    parameters: Parameters, readings: Readings, replay: Replay, tuning: Tuning
) -> Linearised | None:
    """The readings that are to be fitted; None if the filter could use none of them."""
    model = parameters.filtered(tuning)
    layout, inputs = Layout(with_rates(model)), _inputs(parameters, readings)
    readings, factors = _usable(parameters, readings, replay, tuning)
    if len(readings.times) < 2:
        return None
    nominal = layout.mean.copy()
    for number in parameters.of(Kind.PLACE):
        item = parameters.items[number]
        first = layout.surveyed[layout.model.sensors[item.sensor or 0]]
        place = first + item.places[0] * len(layout.space.position) + item.places[1]
        nominal[place] = tuning.values[number]
    path, variances = _path(layout, nominal, replay, readings.times)
    motion, (noisy, noisier) = motion_of(layout), _noisier(parameters, model)
    breaks = readings.held_out | (np.diff(readings.times, prepend=-math.inf) > _LONGEST_STEP)
    steps = transitions(layout, [motion, *noisier], path, readings.times, breaks, inputs)
    if layout.space.steers:  # where the filter turned to another hypothesis, no line follows it
        breaks |= (np.abs(steps.shift[:, layout.space.angles]) > _VAGUEST_ANGLE).any(axis=1)
    starts = {row: _start(layout, variances[row]) for row in np.flatnonzero(breaks).tolist()}
    parts = _values(parameters, layout, motion, readings, factors, path, variances)
    values = Values(*map(np.concatenate, zip(*parts, strict=True)))
    values = Values(*(each[np.argsort(values.reading, kind="stable")] for each in values))
    return Linearised(layout, tuning, noisy, path, readings.times, steps, starts, values)


def _inputs(parameters: Parameters, readings: Readings) -> list[Entry]:
    """The samples of the IMU that drives the motion. It sets the clock, and has no delay."""
    feeds = [number for number, feed in enumerate(parameters.feeds) if parameters.rig.imu in feed]
    own = readings.rows(np.isin(readings.feeds, feeds))
    rows = zip(own.times.tolist(), own.senders.tolist(), own.values.tolist(), strict=True)
    return [
        Entry(round(time * SECOND), feeds[0], sender, values[: len(IMU)], None, None)
        for time, sender, values in rows
    ]


def _usable(
    parameters: Parameters, readings: Readings, replay: Replay, tuning: Tuning
) -> tuple[Readings, Array]:
    """With their senders, delays and rates. `held_out` now marks the first after such a stretch.

    Also the factor on each one's `R`.
    """
    rig = parameters.rig
    times = readings.times - parameters.delays(tuning.values)[readings.feeds]
    readings = readings._replace(times=times, senders=replay.senders, values=readings.values.copy())
    usable, factors = replay.senders != INFERRED, np.ones(len(times))
    for feed in range(len(rig.feeds)):
        own = readings.feeds == feed
        if rig.imu in parameters.feeds[feed]:
            usable &= ~own
        elif own.any() and replay.excluded[own].mean() < _MOSTLY_SOUND:
            usable &= ~(own & replay.excluded)
    for number, sender in enumerate(
        rig.senders if any(s.differential for s in rig.sensors) else ()
    ):
        if sender.sensor.differential:
            differentiator, count = Differentiator(sender.sensor, rig), len(sender.sensor.C)
            for row in np.flatnonzero(replay.senders == number):
                pose = readings.values[row, :count]
                rates = differentiator.rates(round(times[row] * SECOND), pose.tolist(), None)
                usable[row] &= rates is not None
                if rates:
                    times[row], pose[:] = rates.stamp / SECOND, rates.values
                    factors[row] = rates.variances[0] / sender.sensor.R[0, 0]
                    readings.stated[row] = 0
    lost = np.interp(times, replay.times, replay.lost) > 0
    skipped = readings.held_out | (lost & (lost.mean() < 0.8))
    order = np.argsort(times, kind="stable")
    stretch = np.cumsum(skipped[order])
    chosen = usable[order] & ~skipped[order]
    rows = order[chosen]
    after = np.diff(stretch[chosen], prepend=0) > 0
    tick = rig.period if parameters.rig.stepwise else _TICK
    readings = readings.rows(rows)
    return readings._replace(times=np.rint(times[rows] / tick) * tick, held_out=after), factors[
        rows
    ]


def _path(layout: Layout, nominal: Array, replay: Replay, times: Array) -> tuple[Array, Array]:
    """The filtered vectors at these times, and the variances of the motion's states."""
    space, states = layout.space, list(range(len(layout.model.states)))
    after = np.clip(np.searchsorted(replay.times, times), 0, len(replay.times) - 1)
    before = np.maximum(after - 1, 0)
    needed, places = np.unique(np.concatenate((before, after)), return_inverse=True)
    means, variances = np.empty((2, len(needed), layout.size))
    blank = np.zeros((layout.size, layout.size))
    for row, step in enumerate(needed.tolist()):
        x, P = space.assigned(nominal, blank, states, replay.states[step], replay.covariances[step])
        means[row], variances[row] = x, P.diagonal()
    first, second = np.split(places, 2)
    length = np.maximum(replay.times[after] - replay.times[before], _TICK)
    shares = np.clip((times - replay.times[before]) / length, 0, 1)[:, None]
    moves = space.minus(means[second], means[first])
    return space.plus(means[first], shares * moves), variances[second, : layout.n]


def _start(layout: Layout, variances: Array) -> Array:
    start = np.minimum(_DOUBT * variances, np.maximum(layout.vagueness, variances))
    if layout.space.steers:
        start[layout.space.angles] = np.minimum(start[layout.space.angles], _VAGUEST_ANGLE**2)
    return np.asarray(start)


def _noisier(parameters: Parameters, model: Model) -> tuple[list[int], list[Motion]]:
    """For each parameter of the motion's noise, the motion with twice its variance."""
    numbers, motions = parameters.of(Kind.NOISE), []
    numbers += [] if model.imu is None else parameters.of(Kind.STD, sensor=model.imu)
    for number in numbers:
        tuning = parameters.given()
        tuning.values[number] = math.log(2) / 2
        tuned = parameters.tuned(tuning)
        pairs = zip(model.sensors, tuned.sensors, strict=True)
        sensors = tuple(replace(old, R=new.R) for old, new in pairs)
        noisier = replace(model, sensors=sensors, continuous=tuned.continuous)
        motions.append(motion_of(Layout(with_rates(noisier))))
    return numbers, motions


def _values(
    parameters: Parameters,
    layout: Layout,
    motion: Motion,
    readings: Readings,
    factors: Array,
    path: Array,
    variances: Array,
) -> Iterator[Values]:
    """Those of each sensor."""
    model = layout.model
    firsts = np.cumsum([0, *(len(sensor.beacons) or 1 for sensor in model.sensors)])
    for number, sensor in enumerate(model.sensors):
        rows = np.flatnonzero(
            (firsts[number] <= readings.senders) & (readings.senders < firsts[number + 1])
        )
        if not len(rows):
            continue
        count, beacons, x = len(sensor.C), readings.senders[rows] - firsts[number], path[rows]
        P = np.zeros((len(rows), layout.n, layout.n))
        P[:, range(layout.n), range(layout.n)] = variances[rows]
        measurement = Measurement(layout, sensor)
        expected, H, curvature = _expected(measurement, x, P, beacons)
        read = readings.values[rows, :count]
        residual = np.where(measurement.wraps, wrapped(read - expected), read - expected)
        pace, H_pace = np.zeros(expected.shape), np.zeros((*expected.shape, layout.n))
        if not parameters.rig.stepwise:
            soon, F, _ = motion.step(x, _SMALL)
            n = layout.n
            lasts = F.diagonal(axis1=-2, axis2=-1)[..., None, :n] > 0.5  # an IMU's rates do not
            slopes = H[..., :n] * lasts / _SMALL
            pace = (slopes @ layout.space.minus(soon, x)[:, :n, None])[..., 0]
            H_pace = slopes @ (F[..., :n, :n] - np.eye(n))
        by_mount = np.zeros((*expected.shape, 3))
        for each in parameters.of(Kind.MOUNT, sensor=number):
            (axis,) = parameters.items[each].places
            nudged = _expected(_nudged(model, number, axis), x, P, beacons)[0]
            by_mount[..., min(axis, 2)] = wrapped(nudged - expected) / _SMALL
        order = np.argsort(beacons, kind="stable")
        repeats = np.zeros(read.shape, dtype=bool)
        repeats[order[1:]] = np.diff(read[order], axis=0) == 0
        R = parameters.rig.sensors[number].R
        # R = L D L', so that the values of L⁻¹ y can be fused one by one.
        root = np.linalg.cholesky(R)
        apart = np.linalg.inv(root / root.diagonal())
        columns = (
            rows[:, None],
            parameters.first_value[number] + np.arange(count),
            beacons[:, None],
            read,
            expected,
            residual @ apart.T,
            apart @ H,
            curvature,
            factors[rows, None] * root.diagonal() ** 2,
            readings.stated[rows, :count],
            pace @ apart.T,
            apart @ H_pace,
            apart @ by_mount,
            repeats,
        )
        yield Values(
            *(
                np.broadcast_to(each, (*read.shape, *each.shape[2:])).reshape(-1, *each.shape[2:])
                for each in columns
            )
        )


def _expected(
    measurement: Measurement, x: Array, P: Array, beacons: Array
) -> tuple[Array, Array, Array]:
    values, H, curvature = measurement.linearise(
        x, P, beacons[:, None], measurement.places[beacons][:, None]
    )
    return values[:, 0], H[:, 0], curvature[:, 0]


def _nudged(model: Model, number: int, axis: int) -> Measurement:
    sensors = list(model.sensors)
    mount = sensors[number].mount + _SMALL * np.eye(len(sensors[number].mount))[axis]
    sensors[number] = replace(sensors[number], mount=tuple(mount.tolist()))
    return Measurement(Layout(replace(model, sensors=tuple(sensors))), sensors[number])
