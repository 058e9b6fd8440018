"""The yardstick: the best estimate from all packets so far, with their senders known."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from permfusion_ros.analysis.scoring.baselines import with_reference
from permfusion_ros.core.linalg import Array, block_rows, cholesky, symmetric, whiten
from permfusion_ros.core.rig.model import Model

_LONGEST_GAP = 1000  # steps; after a longer one the filter starts again


class LimitFilter:
    """A plain Kalman filter on the whole stack [x, x̂₁ … x̂_N, x̂₀], observing what arrives.

    It shares none of the shortcuts of `track`, so that it can check them.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        steady, n = model.steady, len(model.states)
        # x̂ᵢ' = Fᵢ x̂ᵢ + Kᵢ Cᵢ (A x + w) + Kᵢ vᵢ
        through = np.vstack((np.eye(n), *steady.KC))
        self._transition = block_diag(model.A, *steady.F)
        self._transition[:, :n] = through @ model.A
        self._noise = through @ model.Q @ through.T + block_diag(np.zeros((n, n)), *steady.KRK)
        self._belief: tuple[Array, Array] | None = None

    def step(
        self,
        packets: Array,
        senders: Sequence[int] | Array,
        reference: Array | None,
        elapsed: int = 1,
    ) -> tuple[Array, Array]:
        """The state and its covariance, `elapsed` steps after the last call."""
        model, n = self._model, len(self._model.states)
        estimates = with_reference(packets, reference)
        if self._belief is None or elapsed > _LONGEST_GAP:
            mean, covariance = self._start(estimates)
        else:
            mean, covariance = self._belief
            for _ in range(elapsed):
                mean = self._transition @ mean
                covariance = self._transition @ covariance @ self._transition.T + self._noise
        if len(estimates):
            numbers = [*senders, len(model.sensors)][: len(estimates)]
            rows = block_rows(np.array(numbers, dtype=np.intp) + 1, n)
            noise = np.tile(model.steady.packet_noise(model.resolution), len(numbers))
            noise += 1e-12 * covariance[rows, rows] + (1e-15 * np.abs(estimates).max()) ** 2
            factor = cholesky(covariance[np.ix_(rows, rows)] + np.diag(noise))
            gain = whiten(factor, covariance[rows])
            mean = mean + gain.T @ whiten(factor, estimates.ravel() - mean[rows])
            covariance = symmetric(covariance - gain.T @ gain)
        if len(estimates) or self._belief is not None:
            self._belief = mean, covariance
        return mean[:n].copy(), covariance[:n, :n].copy()

    def _start(self, estimates: Array) -> tuple[Array, Array]:
        """x is all but unknown, and the filters' errors are in their steady state."""
        steady, n = self._model.steady, len(self._model.states)
        blocks = len(steady.P) + 1
        centre = estimates.mean(axis=0) if len(estimates) else np.zeros(n)
        covariance = np.tile(np.diag(steady.vagueness), (blocks, blocks))
        covariance[n:, n:] += steady.joint
        return np.tile(centre, blocks), covariance
