"""Finds by how much each sensor is late, against the others."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.offline.fitting.climbing import parabola, slope_at
from permfusion_ros.offline.fitting.corrections import SURE
from permfusion_ros.offline.fitting.likelihood import Likelihood
from permfusion_ros.offline.fitting.stretch import Stretch

LONGEST_DELAY = 2.0  # seconds, either way

_FIRST_SHIFT = 0.04  # seconds: less than most delays that matter, more than most stamps' jitter
_REFINEMENTS = 2
_SLIGHT = 0.5  # of log-likelihood: one deviation


class Delay(NamedTuple):
    """`gain` is in log-likelihood, over the delay that the sensor had."""

    seconds: float
    deviation: float
    gain: float = 0.0


class Delays:
    """A speed that is driven by noise has no slope in time, so the readings are really moved.

    The `free` gains and biases follow, since at a steady speed a delay looks like a bias.
    """

    def __init__(self, likelihood: Likelihood, stretches: Sequence[Stretch], free: list[int]):
        @cache
        def heights(values: tuple[float, ...]) -> Array:
            slope = slope_at(likelihood, stretches, np.array(values), free, learn=False)
            step = slope.top()[0]
            return slope.heights + (slope.gradients - slope.informations @ step / 2) @ step

        self._heights = heights

    def sweep(self, values: Array, numbers: list[int]) -> dict[int, Delay]:
        """A late sensor makes the others look early, so the one that gains most is moved first."""
        found, values = {n: self._likeliest(values, n) for n in numbers}, values.copy()
        for number in sorted(numbers, key=lambda n: -found[n].gain):
            if found[number].seconds != values[number]:
                found[number] = self._likeliest(values, number)
                values[number] = found[number].seconds
        return found

    def _likeliest(self, values: Array, number: int) -> Delay:
        """It is none, unless another is surely better."""

        def heights(delay: float) -> Array:
            return self._heights((*values[:number], delay, *values[number + 1 :]))

        def height(delay: float) -> float:
            return float(heights(delay).sum())

        best = now = float(values[number])
        three = [now - _FIRST_SHIFT, now, now + _FIRST_SHIFT]
        top, deviation = parabola(three, height)
        if not abs(top - now) < (1 if now else SURE / 2) * deviation:
            best, deviation = _summit(three, height)
            best = best if height(best) > height(now) + _SLIGHT else now
        gains = heights(best) - heights(0.0)
        # A delay of z deviations gains z² / 2, give or take z. The blocks show if it varies more.
        doubt = max(math.sqrt(2 * max(gains.sum(), 0)), math.sqrt(len(gains)) * gains.std())
        if gains.sum() > SURE / 2 * doubt and deviation < math.inf:
            deviation = max(deviation, abs(best) * doubt / (2 * gains.sum()))
            return Delay(best, deviation, height(best) - height(now))
        return Delay(0.0, max(deviation, abs(best)))


def _summit(three: list[float], height: Callable[[float], float]) -> tuple[float, float]:
    """The highest point uphill of three, and its deviation; that is infinite if there is none."""
    while (best := max(three, key=height)) != three[1]:
        further = best + 2 * (best - three[1])
        if abs(further) > LONGEST_DELAY or height(best) - height(three[1]) < _SLIGHT:
            break
        three = sorted((three[1], best, further))
    for _ in range(_REFINEMENTS):
        top, deviation = parabola(three, height)
        if not three[0] < top < three[2]:
            return best, math.inf if abs(best) > LONGEST_DELAY / 2 else deviation
        four = sorted({*three, top})
        middle = min(max(four.index(best := max(four, key=height)), 1), len(four) - 2)
        three = four[middle - 1 : middle + 2]
    return best, deviation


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
