"""Scores a method on simulated steps, for tests and benchmarks."""

from typing import NamedTuple

import numpy as np

from permfusion_ros.analysis.scoring.limit import LimitFilter
from permfusion_ros.api import Fuser

WARM_UP = 50  # steps that are not scored


class Score(NamedTuple):
    mse: float
    nees: float  # mean normalised error squared, over n
    named: float  # share of the packets given to their sender
    claimed: float  # mean probability that the method gave to the senders it named
    degraded: float  # share of the steps
    misfit: float


def run(model, steps, method="track", prior="learn"):
    fuser = Fuser(model, method, prior)
    return [fuser.step(step.packets, step.reference) for step in steps]


def right_names(model, step, result):
    return [name == model.names[i] for name, i in zip(result.senders, step.senders, strict=True)]


def score(model, steps, results, start=WARM_UP):
    pairs = list(zip(steps, results, strict=True))[start:]
    errors = np.array([result.state - step.truth for step, result in pairs])
    covariances = np.array([result.covariance for _, result in pairs])
    normalised = errors * np.linalg.solve(covariances, errors[:, :, None])[:, :, 0]
    claims = [
        row[model.names.index(name)]
        for _, result in pairs
        for row, name in zip(result.probabilities, result.senders, strict=True)
    ]
    return Score(
        mse=(errors**2).sum(axis=1).mean(),
        nees=normalised.mean(),
        named=np.mean([right for pair in pairs for right in right_names(model, *pair)]),
        claimed=np.mean(claims),
        degraded=np.mean([result.degraded for _, result in pairs]),
        misfit=np.mean([result.misfit for _, result in pairs]),
    )


def scored(model, steps, method="track", prior="learn"):
    return score(model, steps, run(model, steps, method, prior))


def limit_mse(model, steps):
    limit = LimitFilter(model)
    errors = [limit.step(s.packets, s.senders, s.reference)[0] - s.truth for s in steps]
    return (np.array(errors[WARM_UP:]) ** 2).sum(axis=1).mean()
