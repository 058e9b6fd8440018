"""`track` and the limit have no closed form, so they are tried on a short simulation."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import count, islice
from typing import NamedTuple

import numpy as np

from permfusion_ros.analysis.scoring.limit import LimitFilter
from permfusion_ros.analysis.theory.expected import Expected, Matches, mean_of_run
from permfusion_ros.core.fuser import Fuser
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.naming.orders import MAX_ENUMERATED
from permfusion_ros.core.rig.model import Model
from permfusion_ros.sim.simulation import simulate

WARM_UP = 50  # steps
MOST_STEPS = 4000
NEGLIGIBLE_DOUBT = 1e-3
DOUBTFUL_WORK = 1.5e8  # steps times the cube of the joint covariance's side: a few seconds
FEWEST_DOUBTFUL = 8  # steps, for a standard error that means something
MAX_GROWTH = 1e6  # of an unstable plant in one run, which is then started again


class Trial(NamedTuple):
    """What a simulation showed of `track`, once it had warmed up."""

    steps: int
    limit: Expected
    excess: Expected  # track's error beyond the limit's
    matches: Matches
    named: Array  # how many packets of each sensor (row) were given to each sensor (column)


class _Scored(NamedTuple):
    limit_covariance: Array
    distance: Array  # from the limit's estimate to track's
    senders: Array
    named: list[int]
    in_doubt: bool


def try_track(model: Model, loss: float, seed: int) -> Trial:
    """Run `track`, with the model's prior known, beside the limit.

    The limit's error is uncorrelated with anything made of the same packets, so the error of
    `track` is the limit's plus their mean squared distance. That is far less noisy than its
    distance from the truth.
    """
    steps, doubtful = _affordable(model, loss)
    scored = []
    for step in islice(_scored_steps(model, loss, seed, steps), steps):
        scored.append(step)
        doubtful -= step.in_doubt
        if not doubtful:
            break
    named = np.zeros((len(model.sensors),) * 2)
    for step in scored:
        named[step.senders, step.named] += 1
    right = np.mean([step.senders.tolist() == step.named for step in scored])
    return Trial(
        len(scored),
        mean_of_run(np.array([step.limit_covariance for step in scored])),
        mean_of_run(np.array([np.outer(step.distance, step.distance) for step in scored])),
        Matches(float(right), float(np.trace(named) / named.sum()) if named.any() else 1.0),
        named,
    )


def _affordable(model: Model, loss: float) -> tuple[int, int]:
    """How many steps take a few seconds, and how many of them may be in doubt.

    The limit's filter costs the cube of the joint covariance's side, and `track` is much slower
    while it weighs many orders. No clock is read, so that a seed always gives the same result.
    """
    sensors = len(model.sensors)
    steps = min(1.2e10 / (len(model.steady.joint) + 120) ** 3, MOST_STEPS)
    if model.reference is None:
        steps *= 1 - loss**sensors  # an empty step costs as much, and is not scored
    return max(int(steps), 4), min(4000 // min(sensors, MAX_ENUMERATED) ** 2, _doubtful(model))


def _doubtful(model: Model) -> int:
    """How many steps in doubt the rig's size allows: each factorises the joint covariance often."""
    return max(int(DOUBTFUL_WORK / len(model.steady.joint) ** 3), FEWEST_DOUBTFUL)


def _scored_steps(model: Model, loss: float, seed: int, steps: int) -> Iterator[_Scored]:
    """Steps after the warm-up that have any estimate, from one run after another."""
    length = WARM_UP + math.ceil(steps / (1 - loss))
    growth = np.abs(np.linalg.eigvals(model.A)).max()
    if growth > 1:
        length = max(2, min(length, int(math.log(MAX_GROWTH) / math.log(growth))))
    warm_up = min(WARM_UP, length // 2) if length < WARM_UP + steps else WARM_UP
    number = {name: index for index, name in enumerate(model.names)}
    fuser = Fuser(model, "track", "known")
    spare = _doubtful(model) // 2  # steps in doubt that the warm-up may take
    for run in count():
        fuser.reset()
        limit = LimitFilter(model)
        for index, step in enumerate(simulate(model, length, seed + (run << 32), loss)):
            result = fuser.step(step.packets, step.reference)
            in_doubt = result.doubt > NEGLIGIBLE_DOUBT
            spare -= in_doubt and index < warm_up
            if spare <= 0:
                warm_up = min(warm_up, index + 2)
            # Where few steps can be afforded there are many sensors, and the limit settles at once.
            if index >= warm_up - steps // 2:
                state, covariance = limit.step(step.packets, step.senders, step.reference)
            if index >= warm_up and (len(step.packets) or step.reference is not None):
                named = [number[name] for name in result.senders]
                yield _Scored(covariance, result.state - state, step.senders, named, in_doubt)
