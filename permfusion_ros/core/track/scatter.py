"""Whose readings have been far noisier than the model says, while the others' have not."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtri

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.paper.steady import solve_steady_state
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.track.residuals import MEMORY, Residuals

_NOISY = 6.0  # times the variance that the others show, over the whole memory
_MOST = 25.0  # what one reading can count for, so that a few outliers convict nobody
_RECENT = 8  # readings
_LATELY = 32  # steps
_QUIET = 2.0  # times the usual variance; the recent readings of a sensor that is taken back
_WHITE = 0.3  # the most correlation from step to step; more is a bias, or the plant's doing
_FLOOR = 1e-6  # the least share of a reading's noise that is taken to stay in its residual


class ScatterTest:
    """Judges the sensors by how far each reading is from all that the others say."""

    def __init__(self, model: Model, residuals: Residuals) -> None:
        self._residuals = residuals
        H, n = residuals.H, len(model.states)
        together = np.linalg.qr(H.reshape(-1, n))[1]
        P = solve_steady_state(model.A, model.Q, [(together, np.eye(len(together)))]).P[0]
        # The state follows a reading that it uses, so the residual's variance is I - H P H'. That
        # of a reading which is left out is the inverse.
        shares, self._axes = np.linalg.eigh(np.eye(H.shape[1]) - H @ P @ H.swapaxes(1, 2))
        self._deviations = np.sqrt(np.maximum(shares, _FLOOR))
        self._medians = chdtri(residuals.ranks, 0.5)
        self._calm = _NOISY * MEMORY * residuals.ranks * self._deviations.min(axis=1) ** 2

    def is_calm(self) -> bool:
        """A quick look: whether no sensor can be noisy."""
        values = self._residuals.values
        return bool((np.einsum("tsi,tsi->s", values, values) < self._calm).all())

    def lately(self) -> float:
        """The variance that most sensors have shown in most of the last steps, and at least 1."""
        log = self._residuals
        known = log.known[-_LATELY:]
        squares = np.sort(np.where(known, (log.values[-_LATELY:] ** 2).sum(axis=2), np.inf), axis=0)
        counts = known.sum(axis=0)
        medians = squares[counts // 2, np.arange(len(counts))]
        return _usual(medians / self._medians, counts > 0)

    def judge(self, convicted: Array) -> tuple[Array, Array]:
        """Masks of the noisy sensors, and of those whose last readings have missed for any cause.

        At most one is added to those `convicted` so far.
        """
        log = self._residuals
        values = (log.values[:, :, None] @ self._axes)[:, :, 0]
        values *= np.where(log.unused[:, :, None], self._deviations, 1 / self._deviations)
        squares = (values**2).sum(axis=2) / log.ranks
        values /= np.sqrt(np.maximum(squares / _MOST, 1))[:, :, None]
        squares = np.minimum(squares, _MOST)
        totals, counts = squares.sum(axis=0), log.known.sum(axis=0)
        if np.count_nonzero(counts) < 2:
            return np.zeros_like(convicted), np.zeros_like(convicted)
        usual = _usual(totals, counts)

        recent = log.known & (np.cumsum(log.known[::-1], axis=0)[::-1] <= _RECENT)
        restless = (squares * recent).sum(axis=0) > _QUIET * usual * recent.sum(axis=0)
        white = (values[1:] * values[:-1]).sum(axis=(0, 2)) < _WHITE * totals * log.ranks
        accused = restless & white & (totals > _NOISY * usual * MEMORY)
        noisy = convicted & restless
        top = int(np.where(noisy, 0, totals).argmax())
        noisy[top] |= accused[top]
        return noisy, restless


def _usual(totals: Array, counts: Array) -> float:
    """The median of the sensors' mean squares, the worst aside; at least 1."""
    variances = np.sort(totals[counts > 0] / counts[counts > 0])
    return max(1.0, variances[max(len(variances) - 2, 0) // 2]) if len(variances) > 1 else 1.0
