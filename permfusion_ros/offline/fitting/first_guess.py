"""Noises with which the centre can follow a recording, from a model that may be far off.

A fit goes by the centre's path and names. From a centre that is lost those are noise, and a fit to
them agrees with itself. So the guess comes from the wide side, where the centre is only vague.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import cache

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.offline.fitting.evidence import Evidence
from permfusion_ros.offline.fitting.gathering import Gathered, Source
from permfusion_ros.offline.fitting.likelihood import Likelihood
from permfusion_ros.offline.fitting.search import Search
from permfusion_ros.offline.fitting.unknowns import VARIANCES, Kind, Unknowns

_REFUSED = 0.2  # a centre that fused less of a sensor has not followed the rig
_TENFOLD = 100.0  # in variance
_WIDER = (_TENFOLD, 10 * _TENFOLD)
_OPENING = 300  # readings with no sender, by which the guesses are compared
_WORTH = 3.0  # of log-likelihood; for less, the wider guess is the safer
_MOST_GUESSES = 30
_LOST = 0.1  # of the time


def follows(gathered: Gathered) -> bool:
    """Whether the centre fused most of every sensor's readings."""
    return gathered.following.refused <= _REFUSED


def with_senders(source: Source) -> tuple[Array, Gathered]:
    """The model as it is, or as much wider as the centre needs; and what that gathered."""
    values, opening = source.unknowns.given.copy(), source.opening()
    for factor in _WIDER if source.needs_centre else ():
        if follows(opening.gather(values)):
            break
        values[source.unknowns.of(*VARIANCES)] = factor
    return values, source.gather(values)


def without_senders(
    source: Source, likelihood: Likelihood, evidence: Evidence
) -> tuple[Array, Gathered]:
    """The readings that have a sender tell what they can. The rest is narrowed while that pays."""
    values, untold = _by_the_labelled(source, likelihood)
    groups = _groups(source.unknowns, untold)
    values = _narrowed(values, groups, lambda tried: evidence.of(tried, _OPENING))
    best = values, source.gather(values)
    # The opening may be calmer than the rest, as when the robot is still parked.
    for factor in (math.sqrt(_TENFOLD), _TENFOLD):
        if not follows(best[1]) or best[1].following.lost > _LOST:
            wider = values.copy()
            wider[untold] *= factor
            best = max(best, (wider, source.gather(wider)), key=lambda b: b[1].log_likelihood)
    return best


def _by_the_labelled(source: Source, likelihood: Likelihood) -> tuple[Array, list[int]]:
    """The widest values that those readings allow, and the unknowns that they leave open."""
    unknowns = source.unknowns
    values, variances = unknowns.given.copy(), unknowns.of(*VARIANCES)
    values[variances] = _TENFOLD
    start, gathered = with_senders(source.labelled())
    if not gathered.stretches:
        return values, variances
    search = Search(likelihood, gathered, start)
    search.climb()
    widest = search.values + 2 * search.deviations
    told = [n for n in variances if widest[n] < max(_TENFOLD, 2 * search.values[n])]
    values[told] = widest[told]
    return values, [number for number in variances if number not in told]


def _groups(unknowns: Unknowns, numbers: list[int]) -> list[list[int]]:
    """Sensors that share an input go together, as do all drifts. The sensors come first."""
    first = {sensor: group[0] for group in unknowns.groups for sensor in group}
    groups: dict[object, list[int]] = {}
    for number in sorted(numbers, key=lambda n: unknowns.items[n].kind is not Kind.STD):
        item = unknowns.items[number]
        key = item.sensor is not None and (first[item.sensor],), item.places
        groups.setdefault(item.kind is Kind.DRIFT or key, []).append(number)
    return list(groups.values())


def _narrowed(values: Array, groups: list[list[int]], height: Callable[[Array], float]) -> Array:
    """A pattern search in powers of ten, from the widest: all groups at once, then one by one."""

    def moved(powers: Iterable[int]) -> Array:
        tried = values.copy()
        for group, power in zip(groups, powers, strict=True):
            tried[group] /= _TENFOLD**power
        return tried

    @cache
    def worth(powers: tuple[int, ...]) -> float:
        if not 0 <= min(powers) <= max(powers) <= 2 or worth.cache_info().currsize >= _MOST_GUESSES:
            return -math.inf
        return height(moved(powers)) - _WORTH * sum(powers)

    here, before = (0,) * len(groups), None
    while groups and here != before:
        before = here
        for move in (np.ones(len(groups), dtype=int), *np.eye(len(groups), dtype=int)):
            there = (tuple((here + sign * move).tolist()) for sign in (1, -1))
            here = next((each for each in there if worth(each) > worth(here)), here)
    return moved(here)
