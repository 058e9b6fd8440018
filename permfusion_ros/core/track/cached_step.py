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
    diagonals,
    quickest,
    sparse_blocks,
    symmetric,
    whitener,
)
from permfusion_ros.core.naming.matching import plausible_pairs
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.track.association import MARGIN
from permfusion_ros.core.track.identical import IdenticalSensors
from permfusion_ros.core.track.mixture import Mixture

_CACHED_ENTRIES = 1_000_000  # about as many numbers as the plans of a rig may hold
_MOST_PLANS = 2000

# What is known of a sensor's estimate, by the packets that it has just missed:
_PINNED = 0  # none: its value
_LAGGING = 1  # one: it depends on that step's x alone, and needs no place in the stack
_CARRIED = 2  # more: it is in the stack


class _Stack(NamedTuple):
    """How [x, the carried estimates] moves on to [x, the last x, the carried estimates]."""

    carried: Array
    transition: Array
    noise: Array
    blocks: Array  # where each carried sensor's own block is, in the flattened covariance
    own: Array  # a mask of those blocks
    added: Array  # what makes them the packets' covariances, and fills the rest of the diagonal
    namers: Array  # what whitens each other sensor's packet on its own
    log_dets: Array  # of those packets' covariances, if none is carried


class _Plan(NamedTuple):
    """The update for one pattern of past loss, and one set of heard sensors."""

    heard: Array
    sensors: Array  # the heard ones' numbers
    whiteners: Array  # for their packets
    compress: Array  # from the whitened packets to the few numbers that say anything of the stack
    joint: Array  # from the predicted stack to [those numbers, the next stack]
    noise: Array  # what is added there
    rows: Array  # of the flattened means that the update moves
    lift: Array  # from the next stack to those rows
    missed: bytes


class CachedStep:
    """One Kalman filter, in place of a `Mixture`, with its matrices cached by pattern of loss.

    Few sensors miss two packets running, so the filter stays small in a large rig.
    `means` has a row for each of `all_sensors` and then x. `noise` is as for `Mixture`.
    """

    def __init__(self, model: Model, noise: Array, alike: IdenticalSensors) -> None:
        steady, A, n = model.steady, model.A, len(model.states)
        F, KC = steady.F, steady.KC
        self._model, self._noise, self._alike = model, noise, alike
        self._n, self._size, self._anonymous = n, len(F), len(model.sensors)
        self._move = quickest(
            sparse.bmat([[sparse_blocks(F), (KC @ A).reshape(-1, n)], [None, A]], format="csr")
        )
        # For a pinned and a lagging sensor: how its next estimate depends on [x, the last x], and
        # the noise that is its own.
        self._views = np.array([np.dstack((KC, 0 * KC)), np.dstack((KC, F @ KC))])
        self._packet_noise = diagonals(noise)
        once = steady.KRK + F @ self._packet_noise @ F.swapaxes(1, 2)
        self._private = np.array([once, steady.KRK + F @ once @ F.swapaxes(1, 2)])
        own = self._private + self._packet_noise
        self._whiteners = np.linalg.inv(np.linalg.cholesky(own))
        self._readings = self._whiteners @ self._views
        # For naming, x is taken to be no better known than to one sensor, whatever was lost.
        last = steady.P.mean(axis=0)
        both = np.block([[A @ last @ A.T + model.Q, A @ last], [last @ A.T, last]])
        seen = self._views @ both @ self._views.swapaxes(2, 3)
        self._namers = np.linalg.inv(np.linalg.cholesky(own + seen))
        self._ones, self._unit, self._each = np.ones(n), np.eye(n), np.arange(self._size)
        self._minus_twos = np.full((n, 1), -2.0)
        self._nobody = bytes(self._size)
        room = min(_CACHED_ENTRIES // ((self._size + 1) * n) ** 2, _MOST_PLANS)
        self._stack = lru_cache(maxsize=max(room, 1))(self._make_stack)
        self._plan = lru_cache(maxsize=room)(self._make_plan)
        self.pin(np.zeros((self._size + 1, n)), np.zeros((n, n)))

    @property
    def is_pinned(self) -> bool:
        """Whether the last step had every packet."""
        return self._missed == self._nobody

    def pin(self, means: Array, covariance: Array) -> None:
        """Go on from a step that had every packet."""
        self.means, self.covariance, self._missed = means, covariance, self._nobody

    def adopt(self, mixture: Mixture) -> None:
        """Go on from a mixture of one component."""
        rows = block_rows(np.concatenate(([0], mixture.carried.argsort() + 1)), self._n)
        self.means = mixture.marginal_means()
        self.covariance = mixture.covariance[0][rows[:, None], rows]
        missed = np.where(mixture.awaited, _LAGGING, _PINNED).astype(np.int8)
        missed[mixture.carried] = _CARRIED
        self._missed = missed.tobytes()

    def mixture(self) -> Mixture:
        """The same knowledge, for the general step."""
        missed, x = np.frombuffer(self._missed, dtype=np.int8), self.means[-1]
        carried, lagging = np.flatnonzero(missed == _CARRIED), missed == _LAGGING
        mean = np.concatenate((x, self.means[carried].ravel()))
        mixture = Mixture(self._model, mean, self.covariance.copy(), carried)
        mixture.values = self.means[:-1] - self._model.steady.KC @ x * lagging[:, None]
        mixture.spreads = np.where(lagging[:, None, None], self._private[0], self._packet_noise)
        mixture.awaited = lagging
        return mixture

    def distances(self, packets: Array) -> Array:
        """Squared distances, sensors by packets, from the next step's prediction."""
        means, covariance = self._predict(self.means, self.covariance, self._missed)
        return self._distances(packets, means, self._namers_for(covariance, self._missed))

    def step(
        self, estimates: Array, count: int, elapsed: int, temper: float, most: float
    ) -> tuple[Array, Array, float] | None:
        """The packets' senders, who was heard, and the chi-square, which must be below `most`.

        None, with no change, if the names are in doubt or the packets do not fit.
        """
        missed = self._missed
        means, covariance = self._predict(self.means, self.covariance, missed)
        for _ in range(elapsed - 1):
            plan = self._plan(missed, self._nobody)
            covariance, missed = plan.joint @ covariance @ plan.joint.T + plan.noise, plan.missed
            means, covariance = self._predict(means, covariance, missed)
        senders = self._name(estimates[:count], means, covariance, missed, temper)
        if senders is None:
            return None
        heard, arrived = np.zeros(self._size, dtype=bool), means.copy()
        heard[senders], arrived[senders] = True, estimates[:count]
        if count < len(estimates):
            heard[-1], arrived[-2] = True, estimates[count]
        plan = self._plan(missed, heard.tobytes())

        white = (plan.whiteners @ (arrived - means).take(plan.sensors, 0)[:, :, None]).ravel()
        seen = plan.compress.dot(white)
        joint = plan.joint.dot(covariance).dot(plan.joint.T)
        joint += plan.noise
        size = len(seen)
        inverse = whitener(joint[:size, :size])  # from here on `kalman.update`, with fewer calls
        gains, residual = inverse.dot(joint[:size, size:]), inverse.dot(seen)
        chi_square = white.dot(white) - seen.dot(seen) + residual.dot(residual)
        if not chi_square <= most:
            return None
        arrived.ravel()[plan.rows] += plan.lift.dot(residual.dot(gains))
        self.means, self._missed = arrived, plan.missed
        self.covariance = symmetric(joint[size:, size:] - gains.T.dot(gains))
        return senders, plan.heard, max(0.0, float(chi_square))

    def _predict(self, means: Array, covariance: Array, missed: bytes) -> tuple[Array, Array]:
        stack = self._stack(missed)
        covariance = stack.transition.dot(covariance).dot(stack.transition.T)
        covariance += stack.noise
        return self._move.dot(means.ravel()).reshape(-1, self._n), covariance

    def _namers_for(self, covariance: Array, missed: bytes) -> Array:
        """For each sensor, what whitens its packet on its own."""
        stack = self._stack(missed)
        if not len(stack.carried):
            return stack.namers
        namers = stack.namers.copy()
        # One factorisation of all the blocks is quicker than one of each.
        own = covariance * stack.own + stack.added
        namers[stack.carried] = whitener(own).take(stack.blocks)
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
        self, packets: Array, means: Array, covariance: Array, missed: bytes, temper: float
    ) -> Array | None:
        """Each packet's sender, if `Association` would have no other naming to weigh."""
        stack, namers = self._stack(missed), self._namers_for(covariance, missed)
        costs = self._distances(packets, means, namers)[: self._anonymous]
        costs += temper * (
            stack.log_dets if namers is stack.namers else self._log_determinants(namers)
        )
        margin = 2 * temper * MARGIN
        senders, count = costs.argmin(axis=0), len(packets)
        close = np.count_nonzero(costs <= np.minimum.reduce(costs) + margin)
        if close == count == len(set(senders.tolist())):
            return senders
        allowed = plausible_pairs(costs.T, margin)
        if np.count_nonzero(allowed) == count:
            return allowed.argmax(axis=1)
        if self._alike.may_settle(allowed, np.arange(self._anonymous)):
            return linear_sum_assignment(costs.T)[1]
        return None

    def _make_stack(self, pattern: bytes) -> _Stack:
        model, steady, n = self._model, self._model.steady, self._n
        missed = np.frombuffer(pattern, dtype=np.int8)
        (carried,) = (missed == _CARRIED).nonzero()
        through = np.concatenate((self._unit, 0 * self._unit, *steady.KC[carried]))
        size = len(through)
        rows = np.arange(2 * n, size).reshape(-1, n)
        blocks = rows[:, :, None] * size + rows[:, None, :]
        transition, noise = np.zeros((size, size - n)), through.dot(model.Q).dot(through.T)
        transition[:, :n] = through.dot(model.A)
        transition[n : 2 * n, :n] = self._unit
        transition[2 * n :, n:] = block_matrix(steady.F[carried])
        noise.ravel()[blocks] += steady.KRK[carried]
        own = np.zeros((size, size))
        own.put(blocks, 1)
        added = np.diag(np.concatenate((self._ones, self._ones, *self._noise[carried])))
        namers = self._namers[missed % _CARRIED, self._each]
        log_dets = self._log_determinants(namers)
        return _Stack(carried, transition, noise, blocks, own, added, namers, log_dets)

    def _make_plan(self, pattern: bytes, now_heard: bytes) -> _Plan:
        n, unit = self._n, self._unit
        missed, heard = np.frombuffer(pattern, dtype=np.int8), np.frombuffer(now_heard, dtype=bool)
        carried, after = missed == _CARRIED, np.minimum(missed + 1, _CARRIED) * ~heard
        (direct,), (back,) = (heard & ~carried).nonzero(), (heard & carried).nonzero()
        (kept,), (lagging,) = (after == _CARRIED).nonzero(), (after == _LAGGING).nonzero()
        # The others' packets measure [x, the last x] alone, so they add up to 2 n numbers.
        H = self._readings[missed[direct], direct].reshape(-1, 2 * n)
        basis = lapack.dorgqr(*lapack.dgeqrf(H)[:2])[0] if len(H) > 2 * n else np.eye(len(H))
        wide, few = basis.shape
        compress = np.zeros((few + n * len(back), wide + n * len(back)))
        compress[:few, :wide] = basis.T
        np.fill_diagonal(compress[few:, wide:], 1)
        sensors = np.concatenate((direct, back))
        whiteners = self._whiteners[missed[sensors] % _CARRIED, sensors]
        whiteners[len(direct) :] = unit

        # Each further block of rows is one of the stack's, or a lagging sensor's that joins it.
        places = np.concatenate((carried.cumsum() + 1, [0]))[np.concatenate((back, [-1], kept))]
        picks = np.zeros((len(places), n, np.count_nonzero(carried) + 2, n))
        picks[np.arange(len(places)), :, places] = unit
        picks = picks.reshape(len(places), n, -1)
        (joining,) = (~carried[kept]).nonzero()
        joins, blocks = kept[joining], joining + len(back) + 1
        picks[blocks] = 0
        picks[blocks, :, : 2 * n] = self._views[_LAGGING, joins]
        noises = np.zeros((len(places), n, n))
        noises[: len(back)] = self._packet_noise[back]
        noises[blocks] = self._private[_LAGGING, joins]
        joint = np.zeros((few + n * len(places), picks.shape[2]))
        joint[:few, : 2 * n], joint[few:] = basis.T.dot(H), picks.reshape(n * len(places), -1)
        noise = np.eye(len(joint))
        noise[few:, few:] = block_matrix(noises)

        rows = block_rows(np.concatenate(([self._size], kept, lagging)), n)
        lift = np.eye(len(rows), n * (1 + len(kept)))
        lift[lift.shape[1] :, :n] = self._model.steady.KC[lagging].reshape(-1, n)
        return _Plan(heard, sensors, whiteners, compress, joint, noise, rows, lift, after.tobytes())
