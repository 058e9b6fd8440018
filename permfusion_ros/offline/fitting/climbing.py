"""Climbs the likelihood by Fisher scoring, and says how sharp its top is."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from permfusion_ros.core.linalg import Array
from permfusion_ros.offline.fitting.likelihood import Likelihood
from permfusion_ros.offline.fitting.stretch import Stretch
from permfusion_ros.offline.fitting.unknowns import VARIANCES, Kind

MOST_STEPS = 25

_ENOUGH = 0.5  # of log-likelihood left to gain: the last step is shorter than a deviation
_RIDGE = 0.01  # information that holds back what the readings say nothing of
_WIDEST_PRIOR = {Kind.SCALE: 1.0}  # so that a scale which all sensors share does not wander
_REACH = {Kind.SCALE: math.log(1.3), Kind.OFFSET: math.inf}  # of one step
_VARIANCE_REACH = math.log(50.0)


class Bounds(NamedTuple):
    """For every unknown."""

    lowest: Array
    highest: Array


class Slope(NamedTuple):
    """The log-likelihood near some values, with the priors of `calibrate`, in `units`."""

    free: list[int]
    units: Array
    heights: Array  # by block, as are the next two
    gradients: Array
    informations: Array

    @property
    def gradient(self) -> Array:
        return self.gradients.sum(axis=0)

    @property
    def information(self) -> Array:
        return self.informations.sum(axis=0)

    def only(self, free: Sequence[int]) -> Slope:
        """With the other unknowns held."""
        places = [self.free.index(number) for number in free]
        informations = self.informations[:, places][:, :, places]
        gradients = self.gradients[:, places]
        return Slope(list(free), self.units[places], self.heights, gradients, informations)

    def shifted(self, step: Array) -> Slope:
        """As it would be after a step, if it were a parabola. The heights are not kept up."""
        return self._replace(gradients=self.gradients - self.informations @ step)

    def summed(self) -> Slope:
        """As one block."""
        blocks = self.heights, self.gradients, self.informations
        return Slope(self.free, self.units, *(each.sum(axis=0, keepdims=True) for each in blocks))

    def gain(self) -> float:
        """How much higher the top is."""
        return float(self.gradient @ _inverse(self.information) @ self.gradient / 2)

    def spread(self) -> Array:
        """The deviations that the information alone gives."""
        return np.sqrt(_inverse(self.information).diagonal())

    def top(self) -> tuple[Array, Array]:
        """The step to the top, and its deviations.

        Errors that are not white make the information overstate what is known. They also make the
        blocks disagree, so the larger of the two deviations is taken.
        """
        inverse = _inverse(self.information)
        step = inverse @ self.gradient
        pulls = (self.gradients - self.informations @ step) @ inverse
        return step, np.sqrt(np.maximum(inverse.diagonal(), (pulls**2).sum(axis=0)))


def slope_at(
    likelihood: Likelihood,
    stretches: Sequence[Stretch],
    values: Array,
    free: list[int],
    learn: bool = True,
) -> Slope:
    """One run of the likelihood."""
    heights, gradients, informations = likelihood.run(stretches, values, free, learn)
    unknowns, units = likelihood.unknowns, likelihood.units(values)[free]
    items = [unknowns.items[number] for number in free]
    priors = np.array([min(item.prior, _WIDEST_PRIOR.get(item.kind, math.inf)) for item in items])
    precision = (units / priors) ** 2 / len(gradients)
    pull = precision * (unknowns.given - values)[free] / units
    return Slope(free, units, heights, gradients + pull, informations + np.diag(precision))


def climb(
    likelihood: Likelihood,
    stretches: Sequence[Stretch],
    values: Array,
    free: list[int],
    bounds: Bounds,
    most_steps: int = MOST_STEPS,
) -> tuple[Array, Slope]:
    """The likeliest values of the `free` unknowns, and the slope one short step before them.

    A variance is stepped in proportion, not by its logarithm, so one step mends a common factor.
    An unknown that overshoots may go only half as far back, which ends any swinging.
    """
    kinds = [likelihood.unknowns.items[number].kind for number in free]
    relative = np.array([kind is not Kind.OFFSET for kind in kinds], dtype=bool)
    farthest = np.array([_VARIANCE_REACH if k in VARIANCES else _REACH[k] for k in kinds])
    reach, last = farthest, np.zeros(len(free))
    values = np.clip(values, *bounds)
    for _ in range(most_steps):
        slope = slope_at(likelihood, stretches, values, free)
        room = [(limit - values)[free] / slope.units for limit in bounds]
        step = _bounded_step(slope, room, reach, relative)
        if (turned := step * last * slope.information.diagonal() < -1).any():
            reach = np.where(turned, np.minimum(reach, np.abs(last) / 2), reach)
            step = _bounded_step(slope, room, reach, relative)
        reach = np.where(turned, reach, np.minimum(3 * reach, farthest))
        last = np.where(relative, np.log1p(step * relative), step)
        values[free] += step * slope.units
        if step @ (slope.gradient - slope.information @ step / 2) < _ENOUGH:
            break
    return values, slope


def parabola(three: list[float], height: Callable[[float], float]) -> tuple[float, float]:
    """Its top, and the deviation that its curvature means."""
    rises = np.diff([height(each) for each in three]) / np.diff(three)
    curvature = 2 * (rises[0] - rises[1]) / (three[2] - three[0])
    if not curvature > 0:
        return math.inf, math.inf
    return (three[0] + three[1]) / 2 + rises[0] / curvature, 1 / math.sqrt(curvature)


def _bounded_step(slope: Slope, room: list[Array], reach: Array, relative: Array) -> Array:
    down, up = -reach, reach.copy()
    down[relative], up[relative] = np.expm1(down[relative]), np.expm1(up[relative])
    lowest, highest = np.maximum(room[0], down), np.minimum(room[1], up)
    information = slope.information + _RIDGE * np.eye(len(reach))
    sizes = np.sqrt(information.diagonal())
    root = np.linalg.cholesky(information / np.outer(sizes, sizes) + 1e-12 * np.eye(len(sizes)))
    target = np.linalg.solve(root, slope.gradient / sizes)
    limits = lowest * sizes - 1e-12, highest * sizes + 1e-12
    return lsq_linear(root.T, target, limits, method="bvls").x / sizes


def _inverse(information: Array) -> Array:
    """What is not known at all gets a vast variance."""
    sizes = np.sqrt(np.maximum(information.diagonal(), 1e-24))
    scaled = information / np.outer(sizes, sizes)
    np.fill_diagonal(scaled, 1 + 1e-9)
    return np.linalg.inv(scaled) / np.outer(sizes, sizes)
