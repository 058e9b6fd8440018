"""Finds the gains, biases and delays that a recording shows beyond doubt.

Only differences between sensors can be seen. So corrections are taken on one at a time, the
plainest first, and an error that all sensors could share is never among them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.offline.fitting.climbing import Slope, slope_at
from permfusion_ros.offline.fitting.likelihood import Likelihood
from permfusion_ros.offline.fitting.stretch import Stretch

SURE = (
    4.0  # deviations; among a hundred sound sensors, chance then corrects one in under 1% of fits
)
LONGEST_DELAY = 2.0  # seconds, either way

_AS_PLAIN = 0.97  # corrections that gain this much of the best one's gain explain the same thing
_FIRST_SHIFT = 0.04  # seconds: less than most delays that matter, more than most stamps' jitter
_REFINEMENTS = 2


def plain_corrections(slope: Slope, held: list[int], trust: Callable[[int], float]) -> list[int]:
    """Of the slope's unknowns that are not `held` already, those that are needed.

    Where either of two sensors could be the wrong one, the less trusted is corrected.
    """
    chosen: list[int] = []
    while rest := [number for number in slope.free if number not in held + chosen]:
        gains = {}
        for number in rest:
            beside = slope.only([*held, *chosen, number])
            step, deviations = beside.top()
            if abs(step[-1]) > SURE * deviations[-1]:
                gains[number] = step @ beside.gradient / 2
        if not gains:
            break
        enough = _AS_PLAIN * max(gains.values()) - 1
        chosen.append(min((number for number in gains if gains[number] >= enough), key=trust))
    return chosen


def likeliest_delay(
    likelihood: Likelihood,
    stretches: Sequence[Stretch],
    values: Array,
    number: int,
    free: list[int],
) -> tuple[float, float]:
    """A delay and its deviation. It stays as it is unless another is surely better.

    A speed that is driven by noise has no slope in time, so the readings are really moved. The
    `free` corrections follow, since at a steady speed a delay looks like a bias.
    """

    @cache
    def heights(delay: float) -> Array:
        moved = values.copy()
        moved[number] = delay
        slope = slope_at(likelihood, stretches, moved, free, learn=False)
        step = slope.top()[0]
        return slope.heights + (slope.gradients - slope.informations @ step / 2) @ step

    def height(delay: float) -> float:
        return float(heights(delay).sum())

    now = float(values[number])
    three = [now - _FIRST_SHIFT, now, now + _FIRST_SHIFT]
    top, deviation = parabola(three, height)
    if abs(top - now) < SURE / 2 * deviation < math.inf:
        return now, deviation
    while (best := max(three, key=height)) != three[1]:
        further = best + 2 * (best - three[1])
        if abs(further) > LONGEST_DELAY or height(best) - height(three[1]) < 0.5:
            break
        three = sorted((three[1], best, further))
    for _ in range(_REFINEMENTS):
        top, deviation = parabola(three, height)
        if not three[0] < top < three[2]:
            if abs(best) > LONGEST_DELAY / 2:
                return now, math.inf
            break
        four = sorted({*three, top})
        middle = min(max(four.index(best := max(four, key=height)), 1), len(four) - 2)
        three = four[middle - 1 : middle + 2]
    gains = heights(best) - heights(now)
    # A delay of z deviations gains z² / 2, give or take z. The blocks show how much more it varies.
    doubt = max(math.sqrt(2 * max(gains.sum(), 0)), math.sqrt(len(gains)) * gains.std())
    if gains.sum() > SURE / 2 * doubt:
        return best, max(deviation, abs(best - now) * doubt / (2 * gains.sum()))
    return now, max(deviation, abs(best - now))


def parabola(three: list[float], height: Callable[[float], float]) -> tuple[float, float]:
    """Its top, and the deviation that its curvature means."""
    rises = np.diff([height(each) for each in three]) / np.diff(three)
    curvature = 2 * (rises[0] - rises[1]) / (three[2] - three[0])
    if not curvature > 0:
        return math.inf, math.inf
    return (three[0] + three[1]) / 2 + rises[0] / curvature, 1 / math.sqrt(curvature)


def from_the_promptest(
    likelihood: Likelihood, stretches: Sequence[Stretch], values: Array, known: list[int]
) -> Array:
    """Shift the delays that are `known` against each other, so that the promptest sensor's stays.

    No sensor reads the future, so the one that is least late is taken to be on time. But a speed
    may be stamped anywhere in the interval that it spans, and so seem early by that much.
    """
    unknowns, shifted = likelihood.unknowns, values.copy()

    def lateness(number: int) -> float:
        sensor = unknowns.items[number].sensor or 0
        source, first = unknowns.rig.sensors[sensor].input, unknowns.first_channel[sensor]
        interval = np.median(np.diff(likelihood.channel(stretches, first, "times")))
        rates = all(each.of_rate for each in unknowns.channels if each.sensor == sensor)
        return float(values[number] + (source.delay if source else 0.0) + rates * interval)

    shifted[known] -= values[min(known, key=lateness)]
    return shifted
