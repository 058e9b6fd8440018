"""The Kalman filter's prediction and update. Arrays may be stacked along any leading axes."""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from permfusion_ros.core.linalg import Array, whitener

LOG_TAU = math.log(math.tau)


class Innovation(NamedTuple):
    """A residual y with the covariance S = H P H' + R = L L'."""

    white: Array  # L⁻¹ y
    gain: Array  # L⁻¹ H P, so that the Kalman gain is K = gain' L⁻¹
    nis: Array  # y' S⁻¹ y, the normalised innovation squared
    log_det: Array  # of S

    @property
    def log_likelihood(self) -> Array:
        """log N(y; 0, S)."""
        return (self.nis + self.log_det + self.white.shape[-1] * LOG_TAU) * -0.5


def predict(P: Array, F: Array, Q: Array) -> Array:
    """F P F' + Q."""
    return F @ P @ F.swapaxes(-1, -2) + Q


def innovation(P: Array, H: Array, residual: Array, R: Array) -> Innovation:
    """How a measurement z = H x + v, v ~ N(0, R), fits. `residual` is z less its prediction."""
    HP = H @ P
    return innovation_of(HP, HP @ H.swapaxes(-1, -2) + R, residual)


def innovation_of(HP: Array, S: Array, residual: Array) -> Innovation:
    """The same from H P and S, where those are cheaper than H: as when it only picks states."""
    inverse, log_det = whiteners(S)
    white = (inverse @ residual[..., None])[..., 0]
    return Innovation(white, inverse @ HP, (white * white).sum(axis=-1), log_det)


def update(P: Array, fit: Innovation) -> tuple[Array, Array]:
    """The correction K y to the mean, and the covariance P - K S K'."""
    correction = (fit.white[..., None, :] @ fit.gain)[..., 0, :]
    return correction, P - fit.gain.swapaxes(-1, -2) @ fit.gain


@cache
def gate(freedom: int, false_alarm: float) -> float:
    """The NIS that this share of a consistent filter's innovations exceeds."""
    return float(chdtri(freedom, false_alarm))


def whiteners(S: Array) -> tuple[Array, Array]:
    """L⁻¹ and log det S, for each S = L L' on the last two axes."""
    first = S[..., 0, 0]
    if S.shape[-1] > 2 or not first.min() > 0:
        if S.size == S.shape[-1] ** 2:  # for one matrix, LAPACK's own routines are quicker
            inverse = whitener(S.reshape(S.shape[-2:])).reshape(S.shape)
        else:
            inverse = np.linalg.inv(np.linalg.cholesky(S))
        return inverse, -2 * np.log(inverse.diagonal(0, -1, -2)).sum(axis=-1)
    # LAPACK takes a microsecond for each matrix, however small.
    if S.shape[-1] == 1:
        return S**-0.5, np.log(first)
    slope = S[..., 1, 0] / first
    second = S[..., 1, 1] - slope * S[..., 1, 0]
    if not second.min() > 0:
        raise np.linalg.LinAlgError("a covariance is not positive definite")
    inverse = np.zeros(S.shape)
    inverse[..., 0, 0], inverse[..., 1, 1] = first**-0.5, second**-0.5
    inverse[..., 1, 0] = -slope * inverse[..., 1, 1]
    return inverse, np.log(first * second)
