"""How the filtered vector moves in any length of time.

Means are stacked as (hypotheses, size), and covariances as (hypotheses, size, size).
"""

from __future__ import annotations

import math
import struct
import threading
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import dgemm

from permfusion_ros.core import kalman
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.readings.models.layout import Layout
from permfusion_ros.core.readings.models.spaces import VX, VY, VYAW, YAW, X, Y
from permfusion_ros.core.readings.reading import Entry
from permfusion_ros.core.rig.dynamics import discretise
from permfusion_ros.core.rig.model import Model

_MOST_STEPS = 40  # in one prediction; by then it is too vague for the linearisation to matter
_TERMS = 16  # of a linear plant's series, exact to rounding while |A| t is below _SERIES_REACH
_SERIES_REACH = 0.4

_pack: Callable[..., None] = struct.Struct("17d").pack_into


class _Scratch(threading.local):
    """Room for one hypothesis's features and for their product; then views of its move, F and W."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        rows, end = np.empty(shape), 1 + shape[1]
        self.shape = shape
        self.parts = np.empty(17), rows.ravel(), rows[:1], rows[1:end].T, rows[end:].T

    def __reduce__(self) -> tuple[Any, ...]:
        return _Scratch, (self.shape,)  # the copy of a view would be none


class Motion:
    """A motion model. A new kind gives `step`; the rest has defaults."""

    longest = math.inf  # seconds over which `step` is accurate

    def __init__(self, layout: Layout) -> None:
        self.slip = _slip_density(layout)  # the process noise that a slip of size 1 adds

    def step(self, x: Array, seconds: float) -> tuple[Array, Array, Array]:
        """The means `seconds` later, F and Q. The matrices are stacked, or serve all."""
        raise NotImplementedError

    def steps(self, seconds: float) -> int:
        """Into how many steps a time is cut."""
        return min(math.ceil(seconds / self.longest), _MOST_STEPS) or 1

    def predict(self, x: Array, P: Array, seconds: float) -> tuple[Array, Array]:
        """The means and covariances `seconds` later."""
        count = self.steps(seconds)
        for _ in range(count):
            x, F, Q = self.step(x, seconds / count)
            P = kalman.predict(P, F, Q)
        return x, P


class Constrained(NamedTuple):
    """Hypotheses after what a motion knows without a reading."""

    x: Array
    P: Array
    log_likelihoods: Array | None  # None where it says nothing of their weights


class DrivenMotion(Motion):
    """A motion that the readings of one `feed` drive: they are its input, and never an update.

    A *drive* holds what they have said since the last prediction. It is never changed in place,
    and is the same for all hypotheses.
    """

    feed: int

    def begin(self, stamp: int, P: Array) -> Any:
        """The drive of a filter that starts with this covariance."""
        raise NotImplementedError

    def interrupts(self, drive: Any, entry: Entry) -> bool:
        """Whether the hypotheses must be predicted up to a reading before it is `driven`."""
        raise NotImplementedError

    def driven(self, drive: Any, entry: Entry) -> Any:
        """The drive with one more reading."""
        raise NotImplementedError

    def constrained(self, drive: Any, x: Array, P: Array) -> tuple[Any, Constrained | None]:
        """After a reading that `interrupts`: the drive, and the hypotheses if they change."""
        raise NotImplementedError

    def is_blind(self, drive: Any, stamp: int) -> bool:
        """Whether the input has been missing or wrong for a while."""
        raise NotImplementedError

    def legs(self, drive: Any, stamp: int) -> tuple[list[tuple[Motion, float]], Any]:
        """The motions up to a stamp, each with its seconds; and the drive that goes on from it."""
        raise NotImplementedError


def _slip_density(layout: Layout) -> Array:
    """What a rate moves drifts by its best sensor's deviation; an unread rate, by its own noise."""
    density, moves = np.zeros(layout.size), layout.space.moves
    told = sorted(set().union(*layout.sees.values()))
    for rate in np.flatnonzero(layout.rates).tolist():
        moved = np.flatnonzero(moves[:, rate] & (np.arange(layout.n) != rate))
        readers = [
            (sensor.R[i, i], sensor.trusted)
            for sensor, reads in layout.reads.items()
            for i, states in enumerate(reads)
            if rate in states
        ]
        if not readers:
            density[rate] += layout.density[rate, rate]
        elif layout.drives[told][:, moved].any() and not any(sure for _, sure in readers):
            density[moved] = np.maximum(density[moved], min(readers)[0])
    return density


class PlanarMotion(Motion):
    """Constant speeds in the robot's own frame, with white noise on every state.

    With F = I + E the Jacobian of a step of length t and D the root of the noise's density, the
    step's noise is W W', where W = √t [(I + E / 2) D, E D / √12]. Every entry of F, W and the
    mean's move is linear in a few features of the state, so one product gives them all.
    """

    longest = 0.25

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        size = layout.size
        parts = np.zeros((8, size, size))  # of F, by feature
        parts[0] = np.eye(size)
        parts[1, YAW, VYAW] = 1
        parts[2, [X, Y], [VX, VY]] = 1
        parts[3, [X, Y], [VY, VX]] = -1, 1
        parts[[4, 5, 6, 7], [Y, X, Y, X], [YAW, YAW, VYAW, VYAW]] = 1, -1, 0.5, -0.5
        roots = np.sqrt(layout.density.diagonal())
        first = np.concatenate((parts[:1], parts[1:] / 2)) * roots
        first[6:] *= 2 / 3  # the turn's part grows with the square of the time
        second = np.concatenate((0 * parts[:1], parts[1:] / math.sqrt(12))) * roots
        noise = np.concatenate((first, second), axis=2)
        noise = noise[:, :, noise.any(axis=(0, 1))]
        # Rows of the product: the mean's move, F', and W'.
        basis = np.zeros((17, 1 + size + noise.shape[2], size))
        basis[[4, 5, 8], 0, [X, Y, YAW]] = 1
        basis[:8, 1 : 1 + size] = parts.swapaxes(1, 2)
        basis[9:, 1 + size :] = noise.swapaxes(1, 2)
        self._of_F, self._of_W = slice(1, 1 + size), slice(1 + size, None)
        self._basis, self._shape = basis.reshape(17, -1), basis.shape[1:]
        self._scratch = _Scratch(self._shape)

    def transition(self, x: Array, seconds: float | Array) -> tuple[Array, Array, Array]:
        """The moved means, and the transposes of F and W, for one short arc."""
        features = _features(np, x[:, YAW], x[:, VX], x[:, VY], x[:, VYAW], seconds)
        one = np.ones(len(x))
        table = np.array((one, one * seconds, *features[2:]))
        rows = np.concatenate((table, table[:-1] * np.sqrt(seconds))).T.dot(self._basis)
        rows = rows.reshape(-1, *self._shape)
        return x + rows[:, 0], rows[:, self._of_F], rows[:, self._of_W]

    def step(self, x: Array, seconds: float) -> tuple[Array, Array, Array]:
        """The means `seconds` later, F and Q."""
        moved, Ft, Wt = self.transition(x, seconds)
        return moved, Ft.swapaxes(1, 2), Wt.swapaxes(1, 2) @ Wt

    def predict(self, x: Array, P: Array, seconds: float) -> tuple[Array, Array]:
        """The means and covariances `seconds` later."""
        if len(x) > 1 or seconds > self.longest:
            return super().predict(x, P, seconds)
        # One hypothesis is the usual case, and plain numbers are several times quicker.
        (state,), (room, rows, move, F, W) = x.tolist(), self._scratch.parts
        features = _features(math, state[YAW], state[VX], state[VY], state[VYAW], seconds)
        _, t, c, s, dx, dy, dxt, dyt, _ = features
        r = math.sqrt(seconds)
        _pack(room, 0, *features, r, r * t, r * c, r * s, r * dx, r * dy, r * dxt, r * dyt)
        room.dot(self._basis, rows)
        # F P F' + W W', by BLAS directly. Its column order is no matter to a symmetric matrix.
        moved = dgemm(
            1.0, W, W, 1.0, dgemm(1.0, dgemm(1.0, F, P[0].T), F, 0.0, None, 0, 1), 0, 1, 1
        )
        return x + move, moved.T[None]


def _features(xp: Any, yaw: Any, vx: Any, vy: Any, vyaw: Any, t: Any) -> list[Any]:
    """Those of F, and the turn. For floats with `xp` as math, or for arrays with NumPy."""
    turn = vyaw * t
    heading = yaw + turn / 2
    chord = t / (1 + turn * turn / 24)  # an arc's chord is shorter than the arc
    c, s = xp.cos(heading) * chord, xp.sin(heading) * chord
    dx, dy = c * vx - s * vy, s * vx + c * vy
    return [1.0, t, c, s, dx, dy, dx * t, dy * t, turn]


class LinearMotion(Motion):
    """dx/dt = A x + w. F and Q are power series in the time, finite for integrators."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        assert layout.model.continuous is not None
        A = np.zeros((layout.size, layout.size))
        A[: layout.n, : layout.n] = layout.model.continuous.A
        self._A, self._density = A, layout.density
        terms = [np.array([np.eye(len(A)), 0 * A]), np.array([A, layout.density])]
        while terms[-1].any() and len(terms) < _TERMS:
            F, Q = terms[-1]
            terms.append(np.array([A @ F, A @ Q + Q @ A.T]) / len(terms))
        self._reach = _SERIES_REACH / np.abs(A).sum(axis=0).max() if terms[-1].any() else math.inf
        self._series = np.reshape(terms, (len(terms), -1))
        self._powers = np.arange(len(terms), dtype=float)

    def transition(self, seconds: float) -> tuple[Array, Array]:
        """F and Q."""
        if seconds > self._reach:
            return discretise(self._A, self._density, seconds)
        pair = (seconds**self._powers).dot(self._series).reshape(2, *self._A.shape)
        return pair[0], pair[1]

    def transitions(self, seconds: Array) -> tuple[Array, Array]:
        """F and Q, stacked for several lengths of time."""
        terms = np.minimum(seconds, self._reach)[:, None] ** self._powers
        pairs = terms.dot(self._series).reshape(len(seconds), 2, *self._A.shape)
        for far in np.unique(seconds[seconds > self._reach]):
            pairs[seconds == far] = self.transition(far)
        return pairs[:, 0], pairs[:, 1]

    def step(self, x: Array, seconds: float) -> tuple[Array, Array, Array]:
        """The means `seconds` later, F and Q."""
        F, Q = self.transition(seconds)
        return x.dot(F.T), F, Q

    def predict(self, x: Array, P: Array, seconds: float) -> tuple[Array, Array]:
        """The means and covariances `seconds` later."""
        F, Q = self.transition(seconds)
        moved = F @ P @ F.T if len(x) > 1 else F.dot(P[0]).dot(F.T)[None]
        moved += Q
        return x.dot(F.T), moved


class StepMotion(Motion):
    """x' = A x + w once a period, for `fit` to filter the readings of a rig that is given so."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self._model, self._Q = layout.model, layout.density
        self._F = np.eye(layout.size)
        self._F[: layout.n, : layout.n] = layout.model.A

    def step(self, x: Array, seconds: float) -> tuple[Array, Array, Array]:
        """The means after the nearest number of periods, F and Q."""
        F, Q = np.eye(len(self._F)), 0 * self._Q
        for _ in range(round(seconds / self._model.period)):
            F, Q = self._F @ F, kalman.predict(Q, self._F, self._Q)
        return x.dot(F.T), F, Q


def motion_of(layout: Layout) -> Motion:
    """The model's kind of motion."""
    if layout.model.inertial:
        from permfusion_ros.core.readings.models.inertial_motion import InertialMotion

        return InertialMotion(layout)
    if layout.model.stepwise:
        return StepMotion(layout)
    return PlanarMotion(layout) if layout.model.planar else LinearMotion(layout)


def moved(model: Model, state: Array, seconds: float) -> Array:
    """The model's states `seconds` later, with no noise."""
    layout, motion = _of_model(model)
    x, P = np.concatenate((state, layout.mean[layout.n :])), np.zeros((layout.size, layout.size))
    x, _ = motion.predict(layout.space.filtered(x, P)[0][None], P[None], seconds)
    return layout.space.published(x[0], P)[0] if model.inertial else x[0, : layout.n]


@lru_cache(maxsize=8)
def _of_model(model: Model) -> tuple[Layout, Motion]:
    layout = Layout(model)
    return layout, motion_of(layout)
