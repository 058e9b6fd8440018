"""Where the plant would be without each sensor, and how well the other sensors then fit.

In a small rig a liar drags the fused state, and so does leaving out the wrong sensor. These filters
run on the readings alone, so that no earlier decision weighs on the next. The one that does without
the liar has innovations of mean zero, and the right state.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array, symmetric
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.track.residuals import MEMORY, Residuals, append

MOST_SENSORS = 4  # in a larger rig, one liar hardly moves the majority

_UNKNOWN = 1e3  # times a vague variance, as the fused state that it starts from may be far off
_WILD = 5.0  # standard deviations
_LATELY = 32  # steps
_HARDLY = 1e-9  # keeps invertible what a filter has not seen


class Evidence(NamedTuple):
    """Windows first, and then sensors."""

    with_all: Array  # the chi-square of the mean innovations, in the filter that uses everyone
    without: Array  # the same in the filter that does without each sensor
    apart: Array  # the part of that which is the sensors' disagreement, and not the plant's
    misses: Array  # that sensor's mean residual in that filter
    precisions: Array  # of those


class Inquest:
    """A Kalman filter without each sensor, and a last one with them all.

    They cost nothing until a sensor is suspected, and then catch up from the steps in memory.
    """

    def __init__(self, model: Model, residuals: Residuals) -> None:
        self._log = residuals
        self._A, self._Q = model.A, model.Q
        self._unknown = _UNKNOWN * np.diag(model.steady.vagueness)
        count, size, n = residuals.H.shape
        self._H = residuals.H.reshape(-1, n)
        self._uses = np.repeat(1 - np.eye(count + 1, count), size, axis=1)
        self._unit = np.eye(count * size)
        self.states, self.covariances = np.zeros((count + 1, n)), np.zeros((count + 1, n, n))
        self._pulls = np.zeros((MEMORY, *self._uses.shape))  # S⁻¹ ν
        self._weights = np.zeros((*self._pulls.shape, count * size))  # S⁻¹, their covariance
        self._squares = np.zeros((MEMORY, count + 1))  # ν' S⁻¹ ν
        self._misses = np.zeros((MEMORY, count, size))
        self._used = np.zeros((MEMORY, count), dtype=bool)
        self._blank = np.ones(count + 1, dtype=bool)  # the filters that have yet to see a reading
        self._seen = 0  # the log's count of steps, when the filters last caught up

    def hear(self, usable: Array, windows: Array, scatter: float, offsets: Array) -> Evidence:
        """Catch up on the log's `usable` readings, and take the means over these windows.

        Sound sensors have `scatter` times the model's variance. `offsets` has, by window and
        sensor, the variance of the offset that they may keep.
        """
        self._catch_up(usable)
        H, size = self._log.H, self._misses.shape[2]
        pulls, weights = (
            np.tensordot(windows, self._pulls, 1),
            np.tensordot(windows, self._weights, 1),
        )
        kept = np.repeat(offsets, size, axis=1)[:, None, None]
        spreads = scatter * weights + (weights * kept) @ weights + _HARDLY * self._unit
        moved = weights @ self._H
        spreads = np.array([spreads, spreads + moved @ self._unknown @ moved.swapaxes(2, 3)])
        squares, apart = (pulls * np.linalg.solve(spreads, pulls[None, ..., None])[..., 0]).sum(
            axis=3
        )
        # What noise even the best explanation leaves is the plant's, whose word counts for less.
        freedoms = (usable[-_LATELY:].sum(axis=0) * self._log.ranks) @ self._uses[:, ::size].T
        levels = self._squares[-_LATELY:].sum(axis=0)[freedoms > 0] / freedoms[freedoms > 0]
        squares = apart + (squares - apart) / max(1.0, levels.min(initial=np.inf) / scatter)

        counts = np.maximum(windows @ usable, _HARDLY)
        misses = np.tensordot(windows, self._misses, 1) / counts[:, :, None]
        noise = (scatter / counts + offsets)[:, :, None, None] * np.eye(size)
        precisions = np.linalg.inv(noise + scatter * H @ self.covariances[:-1] @ H.swapaxes(1, 2))
        return Evidence(squares[:, -1:], squares[:, :-1], apart[:, :-1], misses, precisions)

    def _catch_up(self, usable: Array) -> None:
        log, new = self._log, self._log.steps - self._seen
        # Where an old reading has since been pardoned, or is no lone outlier, they start again.
        if new >= MEMORY or (self._used[new:] != usable[: MEMORY - new]).any():
            new = MEMORY
        if new == MEMORY or not self._used.any():
            new = MEMORY - int(usable.any(axis=1).argmax())
            self._start(-new)
            self._pulls[:] = self._weights[:] = self._squares[:] = self._misses[:] = 0
        if new:
            rows = [self._step(step, usable[step]) for step in range(-new, 0)]
            memories = self._pulls, self._weights, self._squares, self._misses
            for memory, column in zip(memories, zip(*rows, strict=True), strict=True):
                append(memory, np.array(column))
        self._used, self._seen = usable, log.steps

    def _start(self, step: int) -> None:
        self.states[:], self.covariances[:] = self._log.states[step], self._unknown
        self._blank[:] = True

    def _step(self, step: int, usable: Array) -> tuple[Array, ...]:
        log, A = self._log, self._A
        if not log.elapsed[step]:
            self._start(step)
        x, P = self.states, self.covariances
        for _ in range(log.elapsed[step]):
            x, P = x @ A.T, A @ P @ A.T + self._Q
        readings = log.readings[step]
        used = self._uses * np.repeat(usable, readings.shape[1])
        H = self._H * used[:, :, None]
        if (first := self._blank & used.any(axis=1)).any():
            # However far the fused state is from a filter's first readings, that is no evidence.
            moves = np.linalg.pinv(H) @ (readings.ravel() - x @ self._H.T)[:, :, None]
            x, self._blank = x + moves[:, :, 0] * first[:, None], self._blank ^ first
        innovations = (readings.ravel() - x @ self._H.T) * used
        cross = P @ H.swapaxes(1, 2)
        spread = H @ cross + self._unit
        taken = weights = np.linalg.inv(spread) * used[:, :, None]
        pulls = (weights @ innovations[:, :, None])[:, :, 0]

        # An outlier counts against a filter, but must not move it.
        excess = (innovations**2 / spread.diagonal(0, 1, 2)).reshape(len(x), *readings.shape)
        wild = (excess.max(axis=2) > _WILD**2) & log.unused[step]
        if wild.any():
            tame = used * np.repeat(~wild, readings.shape[1], axis=1)
            pairs = tame[:, :, None] * tame[:, None, :]
            taken = np.linalg.inv((spread - self._unit) * pairs + self._unit) * pairs
        gains = cross @ taken
        self.states = x + (gains @ innovations[:, :, None])[:, :, 0]
        self.covariances = symmetric(P - gains @ cross.swapaxes(1, 2))
        misses = readings - (log.H @ self.states[:-1, :, None])[:, :, 0]
        return pulls, weights, (pulls * innovations).sum(axis=1), misses * usable[:, None]
