"""How the plant moves in any part of a step, for readings that fall between steps."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.linalg import expm, logm

from permfusion_ros.core.linalg import Array, symmetric
from permfusion_ros.core.rig.dynamics import discretise
from permfusion_ros.core.rig.model import Continuous, Model

DIGITS = 5  # of a time in steps; what is finer is the rounding of stamps
_NODES = 8  # of the quadrature, which is then exact for up to eight integrators
_TOLERANCE = 1e-3  # of Q, relative; files give it to a few digits
_LEAST_EIGENVALUE = 1e-6  # a motion that dies faster within a step has no usable logarithm


class Flow:
    """Where the file gave one step, this finds the motion in continuous time that gives it.

    Where no white noise gives Q, the noise is spread evenly over the step. An A that no
    such motion gives, such as a delay line's, is not `divisible`.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self._rate = None if model.continuous else _logarithm(model.A)
        self.divisible = model.continuous is not None or self._rate is not None
        self._continuous = model.continuous
        if self._rate is not None:
            self._continuous = _continuous(self._rate, model)
        self._known = lru_cache(maxsize=8)(self._compute)

    def over(self, steps: float) -> tuple[Array, Array]:
        """The transition and the process noise of a time that is not negative."""
        return self._known(max(0.0, round(steps, DIGITS)))

    def _compute(self, steps: float) -> tuple[Array, Array]:
        model = self._model
        if steps == 1:
            return model.A, model.Q
        if self._continuous:
            return discretise(*self._continuous, steps * model.period)
        whole, part = int(steps), steps % 1
        A = expm(self._rate * part) if self._rate is not None else np.eye(len(model.A))
        Q = part * model.Q
        power, noise = model.A, model.Q
        while whole:
            if whole & 1:
                A, Q = power @ A, power @ Q @ power.T + noise
            power, noise, whole = power @ power, power @ noise @ power.T + noise, whole >> 1
        return A, Q


def _logarithm(A: Array) -> Array | None:
    """The real matrix whose exponential is A, if there is one."""
    values = np.linalg.eigvals(A)
    flips = (values.real < 0) & (np.abs(values.imag) < _LEAST_EIGENVALUE)
    if flips.any() or np.abs(values).min() < _LEAST_EIGENVALUE:
        return None
    rate: Array = np.real(logm(A))
    return rate if np.allclose(expm(rate), A, atol=1e-9 * np.abs(A).max()) else None


def _continuous(rate: Array, model: Model) -> Continuous | None:
    """The density D for which Q is the integral of exp(rate t) D exp(rate t)' over one step."""
    times, weights = np.polynomial.legendre.leggauss(_NODES)
    moves = [expm(rate * (time + 1) / 2) for time in times]
    integral = sum(w / 2 * np.kron(move, move) for w, move in zip(weights, moves, strict=True))
    try:
        density = np.linalg.solve(integral, model.Q.ravel()).reshape(rate.shape)
    except np.linalg.LinAlgError:
        return None
    values, vectors = np.linalg.eigh(symmetric(density))
    density = vectors * np.maximum(values, 0) @ vectors.T
    deviations = np.sqrt(model.Q.diagonal())
    miss = np.abs(discretise(rate, density, 1.0)[1] - model.Q)
    if (miss > _TOLERANCE * np.outer(deviations, deviations)).any():
        return None
    return Continuous(rate / model.period, density / model.period)
