"""The step of `track` where packets are lost, but those that come are plainly named."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.optimize import linear_sum_assignment

from permfusion_ros.core.linalg import (
    Array,
    block_matrix,
    block_rows,
    cholesky,
    diagonals,
    quickest,
    sparse_blocks,
    symmetric,
)
from permfusion_ros.core.naming.matching import plausible_pairs
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.track.association import MARGIN
from permfusion_ros.core.track.belief import Belief
from permfusion_ros.core.track.twins import Twins

_CACHED_ENTRIES = 1_000_000  # about as many numbers as the plans of a rig may hold


class _Stack(NamedTuple):
    """How the stack [x, the carried sensors' estimates] moves on."""

    carried: Array
    transition: Array
    noise: Array
    blocks: Array  # where each carried sensor's own block is, in the flattened covariance
    own: Array  # a mask of those blocks
    added: Array  # what makes them the packets' covariances, and fills the rest of the diagonal


class _Plan(NamedTuple):
    """The update for one set of carried sensors and one of heard sensors."""

    heard: Array
    sensors: Array  # the heard ones' numbers
    whiteners: Array  # for their packets
    compress: Array  # from the whitened packets to the few numbers that say anything of the stack
    joint: Array  # from the stack to [those numbers, the next stack]
    noise: Array  # what is added there
    rows: Array  # of the next stack, in the flattened means
    missing: bytes


class Lean:
    """One Kalman filter, where `Belief` has a mixture, with its matrices cached by pattern of loss.

    `means` has a row for each of `all_sensors` and then x. `noise` is as for `Belief`.
    """

    def __init__(self, model: Model, noise: Array, twins: Twins) -> None:
        steady, A, n = model.steady, model.A, len(model.states)
        F, KC = steady.F, steady.KC
        self._model, self._noise, self._twins = model, noise, twins
        self._n, self._size, self._anonymous = n, len(F), len(model.sensors)
        self._move = quickest(
            sparse.bmat([[sparse_blocks(F), (KC @ A).reshape(-1, n)], [None, A]], format="csr")
        )
        self._packet_noise = diagonals(noise)
        self._private = steady.KRK + F @ self._packet_noise @ F.swapaxes(1, 2)
        own = self._private + self._packet_noise
        self._whiteners = np.linalg.inv(np.linalg.cholesky(own))
        self._readings = self._whiteners @ KC
        # For naming, x is taken to be no better known than to one sensor, whatever was lost.
        predicted = A @ steady.P.mean(axis=0) @ A.T + model.Q
        self._namers = np.linalg.inv(np.linalg.cholesky(own + KC @ predicted @ KC.swapaxes(1, 2)))
        self._ones, self._unit = np.ones(n), np.eye(n)[None]
        self._minus_twos = np.full((n, 1), -2.0)
        self._log_dets = self._log_determinants(self._namers)
        self._nobody = bytes(self._size)
        room = _CACHED_ENTRIES // ((self._size + 1) * n) ** 2
        self._stack = lru_cache(maxsize=room)(self._make_stack)
        self._plan = lru_cache(maxsize=room)(self._make_plan)
        self.pin(np.zeros((self._size + 1, n)), np.zeros((n, n)))

    @property
    def is_pinned(self) -> bool:
        """Whether the last step had every packet."""
        return self._missing == self._nobody

    def pin(self, means: Array, covariance: Array) -> None:
        """Go on from a step that had every packet."""
        self.means, self.covariance, self._missing = means, covariance, self._nobody

    def adopt(self, belief: Belief) -> None:
        """Go on from a belief of one component, which is used up."""
        belief.carry(np.arange(self._size))
        n, order = self._n, belief.carried.argsort()
        rows = block_rows(np.concatenate(([0], order + 1)), n)
        stack = belief.mean[0].reshape(-1, n)
        self.means = np.vstack((belief.values, stack[:1]))
        self.means[belief.carried] = stack[1:]
        self.covariance = belief.covariance[0][rows[:, None], rows]
        self._missing = (np.bincount(belief.carried, minlength=self._size) > 0).tobytes()

    def belief(self) -> Belief:
        """The same knowledge, for the general step."""
        carried = np.frombuffer(self._missing, dtype=bool).nonzero()[0]
        mean = np.concatenate((self.means[-1], self.means[carried].ravel()))
        belief = Belief(self._model, mean, self.covariance.copy(), carried)
        belief.values, belief.spreads = self.means[:-1].copy(), self._packet_noise.copy()
        return belief

    def distances(self, packets: Array) -> Array:
        """Squared distances, sensors by packets, from the next step's prediction."""
        means, covariance = self._predict(self.means, self.covariance, self._missing)
        return self._distances(packets, means, self._namers_for(covariance, self._missing))

    def step(
        self, estimates: Array, count: int, elapsed: int, temper: float, most: float
    ) -> tuple[Array, Array, float] | None:
        """The packets' senders, who was heard, and the chi-square, which must be below `most`.

        None, with no change, if the names are in doubt or the packets do not fit.
        """
        missing = self._missing
        means, covariance = self._predict(self.means, self.covariance, missing)
        for _ in range(elapsed - 1):
            plan = self._plan(missing, self._nobody)
            joint = plan.joint @ covariance @ plan.joint.T + plan.noise
            covariance, missing = joint[self._n :, self._n :], plan.missing
            means, covariance = self._predict(means, covariance, missing)
        senders = self._name(estimates[:count], means, covariance, missing, temper)
        if senders is None:
            return None
        heard, arrived = np.zeros(self._size, dtype=bool), means.copy()
        heard[senders], arrived[senders] = True, estimates[:count]
        if count < len(estimates):
            heard[-1], arrived[-2] = True, estimates[count]
        plan = self._plan(missing, heard.tobytes())

        white = (plan.whiteners @ (arrived - means).take(plan.sensors, 0)[:, :, None]).ravel()
        seen = plan.compress.dot(white)
        joint = plan.joint.dot(covariance).dot(plan.joint.T)
        joint += plan.noise
        size = len(seen)
        whitener = _whitener(joint[:size, :size])
        gains, residual = whitener.dot(joint[:size, size:]), whitener.dot(seen)
        chi_square = white.dot(white) - seen.dot(seen) + residual.dot(residual)
        if not chi_square <= most:
            return None
        arrived.ravel()[plan.rows] += residual.dot(gains)
        self.means, self._missing = arrived, plan.missing
        self.covariance = symmetric(joint[size:, size:] - gains.T.dot(gains))
        return senders, plan.heard, max(0.0, float(chi_square))

    def _predict(self, means: Array, covariance: Array, missing: bytes) -> tuple[Array, Array]:
        stack = self._stack(missing)
        covariance = stack.transition.dot(covariance).dot(stack.transition.T)
        covariance += stack.noise
        return self._move.dot(means.ravel()).reshape(-1, self._n), covariance

    def _namers_for(self, covariance: Array, missing: bytes) -> Array:
        """For each sensor, what whitens its packet on its own."""
        if missing == self._nobody:
            return self._namers
        stack, namers = self._stack(missing), self._namers.copy()
        # One factorisation of all the blocks is quicker than one of each.
        own = covariance * stack.own + stack.added
        namers[stack.carried] = _whitener(own).take(stack.blocks)
        return namers

    def _distances(self, packets: Array, means: Array, namers: Array) -> Array:
        # Measured from x, as namers are large. The directions come first, to be summed in one go.
        offsets = (namers @ (means[:-1] - means[-1])[:, :, None]).swapaxes(0, 1).reshape(-1, 1)
        white = namers.swapaxes(0, 1).reshape(-1, self._n).dot((packets - means[-1]).T)
        white -= offsets
        white *= white
        return self._ones.dot(white.reshape(self._n, -1)).reshape(self._size, -1)

    def _log_determinants(self, namers: Array) -> Array:
        """Of the anonymous sensors' covariances, as a column."""
        return np.log(namers[: self._anonymous].diagonal(0, 1, 2)).dot(self._minus_twos)

    def _name(
        self, packets: Array, means: Array, covariance: Array, missing: bytes, temper: float
    ) -> Array | None:
        """Each packet's sender, if `Association` would have no rival naming to weigh."""
        namers = self._namers_for(covariance, missing)
        costs = self._distances(packets, means, namers)[: self._anonymous]
        costs += temper * (
            self._log_dets if namers is self._namers else self._log_determinants(namers)
        )
        margin = 2 * temper * MARGIN
        senders, count = costs.argmin(axis=0), len(packets)
        close = np.count_nonzero(costs <= np.minimum.reduce(costs) + margin)
        if close == count == len(set(senders.tolist())):
            return senders
        allowed = plausible_pairs(costs.T, margin)
        if np.count_nonzero(allowed) == count:
            return allowed.argmax(axis=1)
        if self._twins.may_settle(allowed, np.arange(self._anonymous)):
            return linear_sum_assignment(costs.T)[1]
        return None

    def _make_stack(self, missing: bytes) -> _Stack:
        model, steady, n = self._model, self._model.steady, self._n
        carried = np.frombuffer(missing, dtype=bool).nonzero()[0]
        through = np.concatenate((np.eye(n), steady.KC[carried].reshape(-1, n)))
        size = len(through)
        rows = np.arange(n, size).reshape(-1, n)
        blocks = rows[:, :, None] * size + rows[:, None, :]
        transition, noise = np.zeros((size, size)), through @ model.Q @ through.T
        transition[:, :n] = through @ model.A
        transition.put(blocks, steady.F[carried])
        noise.ravel()[blocks] += steady.KRK[carried]
        own = np.zeros((size, size))
        own.put(blocks, 1)
        added = np.diag(np.concatenate((self._ones, self._noise[carried].ravel())))
        return _Stack(carried, transition, noise, blocks, own, added)

    def _make_plan(self, was_missing: bytes, now_heard: bytes) -> _Plan:
        n, unit = self._n, self._unit
        carried, heard = (np.frombuffer(mask, dtype=bool) for mask in (was_missing, now_heard))
        (pinned,), (back,) = (heard & ~carried).nonzero(), (heard & carried).nonzero()
        (missing,) = (~heard).nonzero()
        # Pinned sensors measure x alone, so all their packets add up to n numbers.
        basis, H = np.zeros((0, n)), np.zeros((n, n))
        if len(pinned):
            readings = self._readings[pinned].reshape(-1, n)
            basis = lapack.dorgqr(*lapack.dgeqrf(readings)[:2])[0]
            H = basis.T.dot(readings)
        returned = n * len(back)
        compress = np.zeros((n + returned, len(basis) + returned))
        compress[:n, : len(basis)] = basis.T
        np.fill_diagonal(compress[n:, len(basis) :], 1)
        sensors = np.concatenate((pinned, back))
        whiteners = self._whiteners[sensors]
        whiteners[len(pinned) :] = unit

        # Each block of rows takes a carried sensor from the stack, or is a matrix times x.
        places = carried.cumsum() * carried
        places = np.concatenate(([0], places[back], [0], places[missing]))
        KC = np.where(carried[missing, None, None], unit, self._model.steady.KC[missing])
        joint = np.zeros((len(places), n, np.count_nonzero(carried) + 1, n))
        factors = np.concatenate((H[None], unit.repeat(len(back) + 1, 0), KC))
        joint[np.arange(len(places)), :, places] = factors
        private = self._private[missing] * ~carried[missing, None, None]
        noise = block_matrix(np.concatenate((unit, self._packet_noise[back], 0 * unit, private)))
        rows = block_rows(np.concatenate(([self._size], missing)), n)
        joint = joint.reshape(len(noise), -1)
        return _Plan(heard, sensors, whiteners, compress, joint, noise, rows, (~heard).tobytes())


def _whitener(covariance: Array) -> Array:
    """L⁻¹ for the lower factor L. On small matrices, this and a product beat a solve."""
    return lapack.dtrtri(cholesky(covariance), lower=True)[0]
