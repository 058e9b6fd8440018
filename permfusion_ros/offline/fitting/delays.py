"""The delays between sensors of one rate, from the shift that makes their readings most alike.

The motion does not say how such a rate changes, so the likelihood has no slope by its delay.
"""

from __future__ import annotations

import math
from itertools import product

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.offline.fitting.parameters import Kind, Parameters
from permfusion_ros.offline.fitting.sample import Readings

_SHIFTS = np.linspace(-1.0, 1.0, 401)  # seconds
_PARTS = 6  # of the recording, whose shifts must agree
_MOST = 6000  # readings that are compared


def rate_delays(parameters: Parameters, readings: Readings) -> dict[int, tuple[float, float]]:
    """By parameter, each delay that the likelihood is not to find, and its deviation.

    The quickest of these sensors sets the clock. Where there is none, the quickest of all does.
    """
    if parameters.rig.stepwise:
        return {}
    layout, readings = parameters.layout, readings.rows(~readings.held_out)
    counts = np.bincount(readings.feeds, minlength=len(parameters.feeds))
    feeds = np.argsort(-counts, kind="stable").tolist()
    sensors = [layout.model.sensors[feed[0]] for feed in parameters.feeds]
    undriven = [
        feed
        for feed in feeds
        if not layout.space.moves[list(layout.sees[sensors[feed]])].any()
        or parameters.feeds[feed][0] == parameters.rig.imu
    ]
    found: dict[int, tuple[float, float]] = {}
    for feed in undriven or feeds[:1]:
        tries = [
            (found[other][0] + shift, deviation)
            for other in found
            if not (sensors[feed].differential or sensors[other].differential)
            for (i, ours), (j, theirs) in product(
                enumerate(sensors[feed].C), enumerate(sensors[other].C)
            )
            if ours.any() and np.array_equal(ours, theirs)
            for shift, deviation in [
                _shift(*_signal(readings, feed, i), *_signal(readings, other, j))
            ]
        ]
        found[feed] = min(tries, key=lambda each: each[1], default=(0.0, math.inf))
        if not abs(found[feed][0]) > 4 * found[feed][1]:
            found[feed] = 0.0, found[feed][1]
    numbers = parameters.of(Kind.DELAY)
    return {numbers[feed]: delay for feed, delay in found.items()}


def _signal(readings: Readings, feed: int, place: int) -> tuple[Array, Array]:
    rows = readings.feeds == feed
    return readings.times[rows], readings.values[rows, place]


def _shift(times: Array, values: Array, their_times: Array, theirs: Array) -> tuple[float, float]:
    """How much later the first signal is than the second, and the deviation of that."""
    if min(len(times), len(their_times)) < 10 * _PARTS:
        return 0.0, math.inf
    # Interpolation averages the noise of two readings, and would draw the shift to between them.
    theirs = np.convolve(theirs, np.array([1, 2, 3, 2, 1]) / 9, "same")
    stride = 1 + len(times) // _MOST
    shifts = []
    for rows in np.array_split(np.arange(0, len(times), stride), _PARTS):
        ours = values[rows] - values[rows].mean()
        others = np.interp(times[rows] - _SHIFTS[:, None], their_times, theirs)
        others -= others.mean(axis=1, keepdims=True)
        gains = others @ ours / np.maximum((others * others).sum(axis=1), 1e-300)
        shifts.append(_SHIFTS[np.abs(ours - gains[:, None] * others).mean(axis=1).argmin()])
    middle = float(np.median(shifts))
    spread = 1.48 * float(np.median(np.abs(np.subtract(shifts, middle))))
    return middle, math.hypot(spread * 1.25 / math.sqrt(_PARTS), _SHIFTS[1] - _SHIFTS[0])
