"""The extended Kalman update: for stacked histories and senders, and quickly for one of each."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache
from operator import truediv
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import daxpy, ddot, dger
from scipy.special import chdtri

from permfusion_ros.core.linalg import Array, factorise_each
from permfusion_ros.core.readings.histories.belief import Belief, Entry
from permfusion_ros.core.readings.models.layout import wrapped
from permfusion_ros.core.readings.models.measurement import Candidates, Linearised, Measurement
from permfusion_ros.core.readings.reading import record

_FALSE_ALARM = 1e-5  # the share of a healthy sensor's readings that are taken for outliers
LOG_TAU = math.log(math.tau)


@dataclass(slots=True)
class Trust:
    """How a sender's reading is to be taken."""

    noise: float  # the factor on its variances
    fuse: bool
    leeway: list[float] | None  # for each value, the factor by which its gate is wider


@dataclass(slots=True)
class Evidence:
    """How a reading fitted the best history."""

    white: list[float]  # the innovation, whitened, and divided by its leeway
    shares: list[float]  # of each innovation's variance, the part that is the state's
    square: float
    fits: bool  # it is no outlier
    log_likelihood: float


class Innovations(NamedTuple):
    """Arrays run over histories, then candidates."""

    white: Array
    gains: Array  # L⁻¹ J P, for the innovation's covariance L L'
    squares: Array
    log_dets: Array
    variances: Array  # the diagonal of L L'
    noises: Array  # the part of that which is the sensor's


@cache
def gate(freedom: int) -> float:
    """The squared whitened innovation beyond which a reading is an outlier."""
    return float(chdtri(freedom, _FALSE_ALARM))


def innovations(
    belief: Belief, entry: Entry, candidates: Candidates, expected: Linearised, noise: float
) -> Innovations:
    """How a reading fits each history and candidate, with the variances taken `noise` times."""
    values, J, curvature = expected
    misses = entry.values - values
    if candidates.any_wraps:
        misses = np.where(candidates.wraps, wrapped(misses), misses)
    identity = candidates.identity
    R = noise * (candidates.R if entry.variances is None else identity * entry.variances)
    R = R + curvature[..., None] * identity
    JP = (J.reshape(len(J), -1, belief.x.shape[1]) @ belief.P).reshape(J.shape)
    S = JP @ J.swapaxes(2, 3) + R
    whiteners, log_dets = _whiteners(S)
    white = (whiteners @ misses[..., None])[..., 0]
    squares = (white * white).sum(axis=2)
    return Innovations(
        white, whiteners @ JP, squares, log_dets, S.diagonal(0, 2, 3), R.diagonal(0, 2, 3)
    )


def one_by_one(
    belief: Belief,
    entry: Entry,
    trust: Trust,
    measurement: Measurement,
    beacon: tuple[float, ...],
    variances: list[float],
) -> tuple[Belief, Evidence]:
    """The whole update of one history by one sender, a value at a time."""
    # BLAS is called directly, on copies that it changes in place: NumPy would cost twice as much.
    stamp, means, prior, histories, batch, due = belief
    means, covariances = means.copy(), prior.copy()
    x, P, noise = means[0], covariances[0], trust.noise
    before, transposed, size = x.tolist(), P.T, len(x)
    white, shares, square, log_det = [], [], 0.0, 0.0
    values, variances, wraps = entry.values, entry.variances or variances, measurement.wraps
    rows = measurement.rows(math, before, P.data, beacon)
    for i, (expected, slopes, curvature) in enumerate(rows):
        miss = math.remainder(values[i] - expected, math.tau) if wraps[i] else values[i] - expected
        place, slope = slopes[0]
        if slope == 1 and len(slopes) == 1:
            cross = prior[0, place] if not i else P[place].copy()
            own = cross.item(place)
            if i:
                miss -= x.item(place) - before[place]
        else:
            h = np.zeros(size)
            for place, slope in slopes:
                h[place] = slope
                if i:
                    miss -= slope * (x.item(place) - before[place])
            cross = P.dot(h)
            own = ddot(cross, h)
        spread = (own if own > 0 else 0.0) + noise * variances[i] + curvature
        z = miss / math.sqrt(spread)
        dger(-1 / spread, cross, cross, 1, 1, transposed, 1, 1, 1)
        daxpy(cross, x, size, miss / spread)
        white.append(z)
        shares.append(own / spread)
        square += z * z
        log_det += math.log(spread)
    evidence = evidence_of(white, shares, square, log_det, trust.leeway)
    if evidence.fits and trust.fuse:
        return record(Belief, (stamp, means, covariances, histories, batch, due)), evidence
    return belief, evidence


def _whiteners(S: Array) -> tuple[Array, Array]:
    """L⁻¹ and log det S, for each S = L L' on the last two axes."""
    if S.shape[-1] > 2 or not S[..., 0, 0].min() > 0:
        factors, log_dets = factorise_each(S)
        return np.linalg.inv(factors), log_dets
    # LAPACK takes a microsecond for each matrix, however small.
    first = S[..., 0, 0]
    if S.shape[-1] == 1:
        return S**-0.5, np.log(first)
    slope = S[..., 1, 0] / first
    second = S[..., 1, 1] - slope * S[..., 1, 0]
    if not second.min() > 0:
        raise np.linalg.LinAlgError("a covariance is not positive definite")
    whiteners = np.zeros(S.shape)
    whiteners[..., 0, 0], whiteners[..., 1, 1] = first**-0.5, second**-0.5
    whiteners[..., 1, 0] = -slope * whiteners[..., 1, 1]
    return whiteners, np.log(first * second)


def evidence_of(
    white: list[float],
    shares: list[float],
    square: float,
    log_det: float,
    leeway: list[float] | None,
) -> Evidence:
    """What a whitened innovation says of its reading."""
    limit, judged = gate(len(white)), square
    if leeway:
        white = [*map(truediv, white, leeway)]
        judged = math.hypot(*white) ** 2
    counted = square if judged < limit else square * limit / judged
    log_likelihood = -(counted + log_det + len(white) * LOG_TAU) / 2
    return Evidence(white, shares, square, judged < limit, log_likelihood)


def corrected(
    belief: Belief, fit: Innovations, rows: Array, choices: Array, fused: Array
) -> tuple[Array, Array]:
    """The Kalman update of each branch; those that are not `fused` stay as they were."""
    choices = choices * fused
    gains = fit.gains[rows, choices] * fused[:, None, None]
    shifts = (fit.white[rows, choices][:, None] @ gains)[:, 0]
    return belief.x[rows] + shifts, belief.P[rows] - gains.swapaxes(1, 2) @ gains
