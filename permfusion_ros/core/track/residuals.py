"""The test of the innovations: whether some sender's readings keep missing the fused state."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from permfusion_ros.core import kalman
from permfusion_ros.core.linalg import Array, diagonals, quickest, sparse_blocks
from permfusion_ros.core.paper.steady import solve_steady_state
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.track.links import reading_filters, reading_gains

LASTING_ERROR = 2.0  # deviations: the most that a sound sensor's offset reaches
_WINDOWS = np.array([3.0, 12.0, 48.0])  # steps: the time constants of the moving averages
# For each sender and window, in a step. Names that are only probable hide much of a residual.
_FALSE_ALARM, _IN_DOUBT = 1e-7, 1e-3
_CLIP = 8.0  # deviations that one reading counts for, so that a spike is no offset


class ResidualTest:
    """A chi-square test on moving averages of each sender's residual y - C x.

    Two packets running give away the reading between them, so a sender is not judged by an
    estimate that remembers an old fault. In units of R, the residuals after the update are white,
    with the covariance I - H P H'. `excluded` is for rigs that have no fault filter.
    """

    def __init__(self, model: Model, noise: Array) -> None:
        steady, n, readers = model.steady, len(model.states), reading_filters(model)
        H = readers @ steady.KC
        together = np.linalg.qr(H.reshape(-1, n))[1]
        P = solve_steady_state(model.A, model.Q, [(together, np.eye(len(together)))]).P[0]
        rounding = kalman.predict(diagonals(noise), steady.F, diagonals(noise))
        own = kalman.predict(rounding, readers, readers @ reading_gains(model))
        shares, axes = np.linalg.eigh(own - H @ P @ H.swapaxes(1, 2))
        readers, H = axes.swapaxes(1, 2) @ readers, axes.swapaxes(1, 2) @ H
        # From [the estimates, x] to this step's part of the residuals, and to the next step's.
        blocks = [
            [sparse_blocks(readers), -H.reshape(-1, n)],
            [sparse_blocks(-readers @ steady.F), None],
        ]
        self._read = quickest(sparse.bmat(blocks, format="csr"))
        self._decays = np.repeat(1 - 1 / _WINDOWS[:, None], shares.size, axis=1)
        self._deviations = np.sqrt(np.maximum(shares, 1e-6))
        self._variances = self._deviations.ravel() ** 2 / (1 - self._decays**2)  # of the sums
        self._shape = (-1, *shares.shape)
        self._trusted = np.array([sensor.trusted for sensor in model.all_sensors])
        self.reset(exact=True)

    def reset(self, exact: bool, lasting: bool = False) -> None:
        """Forget the past steps, given whether names are `exact` and errors `lasting`."""
        self._bound = kalman.gate(self._shape[2], _FALSE_ALARM if exact else _IN_DOUBT)
        allowed = lasting * (LASTING_ERROR * _WINDOWS[:, None]) ** 2 / self._bound
        self._weights = 1 / (self._variances + allowed)
        self._sums = np.zeros_like(self._decays)
        self._carried: Array | None = None
        self.excluded, self.excludes = np.zeros_like(self._trusted), False

    def fails(self, means: Array, follows: bool, level: float, clip: bool = False) -> bool:
        """Take a step's estimate of each sender's and then of x, if it `follows` the last step."""
        both, size = self._read.dot(means.ravel()), self._sums.shape[1]
        carried, self._carried = self._carried, both[size:]
        if carried is None or not follows:
            return False
        residuals, sums = both[:size] + carried, self._sums
        sums *= self._decays
        sums += residuals.clip(-_CLIP * level**0.5, _CLIP * level**0.5) if clip else residuals
        weighted, bound = sums * self._weights, self._bound * level
        if np.vdot(weighted, sums) < bound:  # the usual answer in a small rig, quickly
            return False
        return bool((weighted * sums).reshape(self._shape).sum(axis=2).max() > bound)

    def exclude(self) -> None:
        """After a failure, exclude the sender that is farthest off. Take back those that agree."""
        averages = (self._sums / _WINDOWS[:, None]).reshape(self._shape)
        # The state follows a reading that it uses, so that one's residual is the smaller.
        units = np.where(self.excluded[:, None], 1, self._deviations)
        sizes = np.abs(averages[:2] / units).max(axis=2)
        recent, lasting = sizes / (LASTING_ERROR * max(1.0, 1.25 * np.median(sizes[1])))
        off = (recent > 1) & ~self._trusted
        self.excluded &= off
        worst = int((lasting * (off & ~self.excluded)).argmax())
        if off[worst] and lasting[worst] > 2 and 2 * (self.excluded.sum() + 1) < len(off):
            self.excluded[worst] = True
        self.excludes = bool(self.excluded.any())
