"""The usual step of `track`, as a few products with constant matrices."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import sparse

from permfusion_ros.core.linalg import (
    Array,
    diagonals,
    quickest,
    sparse_blocks,
    square_root,
    symmetric,
)
from permfusion_ros.core.naming.result import CERTAIN, Naming
from permfusion_ros.core.rig.model import Model


class SteadyStep:
    """What `Association` does while sets are complete, names are plain and the gain is steady.

    `covariance` is the steady one of the fused state, and `noise` is as for `Mixture`.
    """

    def __init__(self, model: Model, covariance: Array, noise: Array) -> None:
        steady, A, n = model.steady, model.A, len(model.states)
        F, KC = steady.F, steady.KC
        self.size = count = len(F)
        self._n, self._anonymous = n, len(model.sensors)
        predicted = A @ covariance @ A.T + model.Q
        private = steady.KRK + F @ diagonals(noise) @ F.swapaxes(1, 2) + diagonals(noise)

        # A packet's distance from a sensor, alone: |T z - T (F x̂ + K C A x)|².
        T = np.linalg.inv(np.linalg.cholesky(private + KC @ predicted @ KC.swapaxes(1, 2)))
        by_state = np.arange(count * n).reshape(count, n).T.ravel()
        self._whiten = T.reshape(-1, n)[by_state]
        expect = sparse.hstack((sparse_blocks(T @ F), (T @ KC @ A).reshape(-1, n)), format="csr")
        self._expect = quickest(expect[by_state])

        # The update, from [last estimates, last x, new estimates]. With y = H (x - A x_last) + unit
        # noise, it is x = A x_last + P H' y, and the chi-square is |y|² - |√P H' y|².
        W = np.linalg.inv(np.linalg.cholesky(private))
        H = (W @ KC).reshape(-1, n)
        y = sparse.hstack((sparse_blocks(-W @ F), -H @ A, sparse_blocks(W)), format="csr")
        self.covariance = symmetric(np.linalg.solve(np.eye(n) + predicted @ H.T @ H, predicted))
        information = (y.T @ H).T
        state = self.covariance @ information
        state[:, count * n : (count + 1) * n] += A
        explained = square_root(self.covariance) @ information
        self._update = quickest(sparse.vstack((y, explained, state), format="csr"))
        self._signs = np.repeat([1.0, -1.0, 0.0], [count * n, n, n])

        self._ones = np.ones(n)
        self._inputs = np.zeros((2 * count + 1, n))
        self._flat = self._inputs.ravel()
        self._last, self._new = self._flat[: (count + 1) * n], self._inputs[count + 1 :]
        self.means = self._inputs[: count + 1]  # the last estimates and x; to read and to set
        self._estimates, self._state = self._inputs[:count], self._inputs[count]
        self._naming = lru_cache(maxsize=720 if count < 8 else 1)(self._name)

    def distances(self, estimates: Array) -> Array:
        """Squared distances, sensors by estimates, flattened."""
        white = self._whiten.dot(estimates.T)
        white -= self._expect.dot(self._last)[:, None]
        white *= white
        return self._ones.dot(white.reshape(self._n, -1))

    def step(
        self, estimates: Array, gate: float, most: float
    ) -> tuple[Array, Naming, float] | None:
        """The state, naming and chi-square of a complete set; None, with no change, if in doubt.

        Each sensor must be within `gate` of one estimate only, and the chi-square below `most`.
        """
        named = self._naming((self.distances(estimates) < gate).nonzero()[0].tobytes())
        if named is None:
            return None
        estimates.take(named[0], 0, self._new, "clip")
        out = self._update.dot(self._flat)
        chi_square = (out * self._signs).dot(out)
        if chi_square > most:
            return None
        state = out[-self._n :].copy()
        self._estimates[...] = self._new
        self._state[...] = state
        return state, named[1], max(0.0, float(chi_square))

    def _name(self, cells: bytes) -> tuple[Array, Naming] | None:
        """Each sensor's row of the estimates, and the naming, if the close pairs make one."""
        sensors, rows = np.divmod(np.frombuffer(cells, dtype=np.intp), self.size)
        everyone = np.arange(self.size)
        if len(rows) != self.size or (sensors != everyone).any():
            return None
        order = rows.argsort()
        if (rows[order] != everyone).any() or (rows != everyone)[self._anonymous :].any():
            return None
        return rows, Naming(order[None, : self._anonymous], CERTAIN)
