"""Bayes' rule over the names, wild packets, biases and jumps together."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array, normalised
from permfusion_ros.core.naming.result import Naming
from permfusion_ros.core.prior.order_prior import OrderPrior
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.track.appeal.accounts import Accounts
from permfusion_ros.core.track.appeal.forecast import Forecast
from permfusion_ros.core.track.appeal.habits import Habits
from permfusion_ros.core.track.appeal.modes import Modes
from permfusion_ros.core.track.appeal.repeats import Repeats
from permfusion_ros.core.track.appeal.standstills import Standstills
from permfusion_ros.core.track.appeal.update import Update
from permfusion_ros.core.track.belief import moments

_SURPRISE = 10.0  # chi-square beyond the number of states, from which a jump is tried
_JUMPED = 0.999  # the probability from which one is followed
_LOST = 0.5  # a spell that four wild packets running make
_HIDDEN = 3  # lost packets whose readings may still show as wild in the next


class Opinion(NamedTuple):
    """What the filter makes of a step."""

    state: Array
    covariance: Array
    naming: Naming
    faulty: Array  # for each estimate, the probability that it is wild or its sender biased
    trouble: float  # that of any fault or jump
    unsupported: float  # that of no estimate bearing the prediction out, with no liar known
    lost: bool  # most sensors are biased, or have been wild for some steps


class FaultFilter:
    """Keeps the likeliest accounts of a rig's packets, and merges those that agree on a step.

    Nothing is ever decided: an account that blames the wrong sensor only loses weight. `noise` is
    the variance on a packet in each state.
    """

    def __init__(self, model: Model, prior: OrderPrior, noise: Array) -> None:
        self._modes = modes = Modes(model)
        self._forecast, self._update = Forecast(model, modes), Update(model, modes, noise)
        self._model, self._prior, self._repeats = model, prior, Repeats(model)
        self._n, self._sensors = len(model.states), len(model.sensors)
        self.reset()

    def reset(self) -> None:
        """Forget the past steps."""
        self._accounts: Accounts | None = None
        self._habits = Habits(len(self._modes.rows))
        self._standstills = Standstills(self._model)
        self._repeats.reset()

    def step(self, estimates: Array, count: int, elapsed: int) -> Opinion:
        """Take `count` packets and, in a last row of `estimates` if there is one, the reference."""
        runs, habits = self._repeats.find(estimates, elapsed), self._habits
        accounts = self._expected(estimates, elapsed, self._standstills.freezes(runs, elapsed))
        habits.unheard += elapsed
        wildness = habits.wildness * np.minimum(habits.unheard, 1 + _HIDDEN)
        anonymous, reference = slice(0, self._sensors), slice(self._sensors, None)
        for row in sorted(reversed(range(len(estimates))), key=lambda row: runs[row] is None):
            sensors = anonymous if row < count else reference
            accounts = self._update.observe(
                accounts, estimates[row], row, sensors, wildness, runs[row]
            )
        accounts = accounts.merged()

        sent = accounts.places[:, None] == np.arange(len(estimates))[:, None]
        orders = sent[:, :count].argmax(axis=2)
        log_weights = accounts.log_weights + (self._prior.log_prior(orders) if count else 0.0)
        weights = normalised(log_weights)
        if not self._prior.learns:  # kept in the history, a learned prior would confirm itself
            accounts.log_weights[:] = log_weights
        accounts.log_weights[:] -= np.logaddexp.reduce(accounts.log_weights)
        if weights @ (accounts.jumps > 0) > _JUMPED:
            accounts.jumps[:] = 0
        biased = self._modes.liars[accounts.modes, None] == np.arange(len(self._modes.rows))
        habits.learn(accounts, weights, biased)
        self._accounts = accounts

        state, covariance = self._estimate(accounts, weights)
        excused = self._standstills.excused(runs, state, covariance)
        blamed = (accounts.wild | biased) & ~sent[:, excused].any(axis=1)
        faulty = weights @ (sent & blamed[:, None]).any(axis=2)
        trouble = float(weights @ (blamed.any(axis=1) | (accounts.jumps > 0)))
        alone = accounts.wild.sum(axis=1) == len(estimates)
        unsupported = float(weights @ (alone & ~biased.any(axis=1)))
        unsound = weights @ np.maximum(accounts.spells, biased) > _LOST
        lost = bool(2 * unsound.sum() > len(unsound))
        naming = self._naming(orders, weights)
        return Opinion(state, covariance, naming, faulty, trouble, unsupported, lost)

    def _expected(self, estimates: Array, elapsed: int, freezes: Array) -> Accounts:
        forecast, level = self._forecast, self._habits.level
        if self._accounts is None:
            return forecast.first(estimates, level)
        accounts = forecast.later(self._accounts, elapsed, level, freezes)
        surprise = self._update.surprise(accounts, estimates)
        if surprise > _SURPRISE + self._n:
            return forecast.with_jumps(accounts, estimates, elapsed, surprise, level)
        return accounts

    def _estimate(self, accounts: Accounts, weights: Array) -> tuple[Array, Array]:
        """A jump that is in doubt does not move the state, but the covariance covers it."""
        means, n = accounts.means[:, : self._n], self._n
        mean, covariance = moments(weights, means, accounts.covariances[:, :n, :n])
        stayed = weights * (accounts.jumps == 0)
        offset = stayed @ (means - mean) / stayed.sum()
        return mean + offset, covariance + np.outer(offset, offset)

    def _naming(self, orders: Array, weights: Array) -> Naming:
        codes = orders @ self._sensors ** np.arange(orders.shape[1])
        _, first, groups = np.unique(codes, return_index=True, return_inverse=True)
        sums = np.bincount(groups, weights)
        possible = sums > 0
        return Naming(orders[first[possible]], sums[possible], int(sums[possible].argmax()))
