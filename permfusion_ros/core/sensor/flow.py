"""How the plant moves in any part of a step, for readings that fall between steps."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.linalg import expm, logm

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.dynamics import discretise
from permfusion_ros.core.rig.model import Model

DIGITS = 5  # of a time in steps; what is finer is the rounding of stamps
_LEAST_EIGENVALUE = 1e-6  # a motion that dies faster within a step has no usable logarithm


class Flow:
    """Where the file gave one step, the motion within it is taken to be smooth and the noise even.

    An A that no such motion gives, such as a delay line's, is not `divisible`.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self._rate = None if model.continuous else _logarithm(model.A)
        self.divisible = model.continuous is not None or self._rate is not None
        self._known = lru_cache(maxsize=8)(self._compute)

    def over(self, steps: float) -> tuple[Array, Array]:
        """The transition and the process noise of a time that is not negative."""
        return self._known(round(steps, DIGITS))

    def _compute(self, steps: float) -> tuple[Array, Array]:
        model = self._model
        if steps == 1:
            return model.A, model.Q
        if model.continuous:
            return discretise(*model.continuous, steps * model.period)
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
