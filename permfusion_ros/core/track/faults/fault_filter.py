"""Bayes' rule over the names, wild packets, biases and jumps together."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array, normalised
from permfusion_ros.core.naming.result import Naming
from permfusion_ros.core.prior.order_prior import OrderPrior
from permfusion_ros.core.prior.place_prior import PlacePrior
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.track.faults.hypotheses import Hypotheses, as_keys
from permfusion_ros.core.track.faults.modes import Modes
from permfusion_ros.core.track.faults.noise_level import NoiseLevel
from permfusion_ros.core.track.faults.prediction import Prediction
from permfusion_ros.core.track.faults.repeats import Repeats, Run
from permfusion_ros.core.track.faults.standstills import Standstills
from permfusion_ros.core.track.faults.update import Update
from permfusion_ros.core.track.mixture import moments

_SURPRISE = 10.0  # chi-square beyond the number of states, from which a jump is tried
_JUMPED = 0.999  # the probability from which one is followed
_APART = 4.0  # deviations, between hypotheses that put the plant in different places
_LOST = 0.5  # a spell that four wild packets running make
_MANY = 3  # wild packets; if they are half of a step's, it may be the prediction that is wrong
_HIDDEN = 3  # lost packets whose readings may still show as wild in the next


class FaultEstimate(NamedTuple):
    """What the filter makes of a step."""

    state: Array
    covariance: Array
    naming: Naming
    faulty: Array  # for each estimate, the probability that it is wild or its sender biased
    trouble: float  # that of any fault or jump
    unsupported: float  # that of all or many estimates being wild, with no liar known
    unsound: float  # that of some sensor being biased or lately wild, if the plant is at `state`
    lost: bool  # most sensors are biased, or have been wild for some steps


class FaultFilter:
    """Keeps the likeliest hypotheses of a rig's packets, and merges those that agree on a step.

    Nothing is decided: a hypothesis that blames the wrong sensor only loses weight. `noise` is
    the variance on a packet in each state.
    """

    def __init__(self, model: Model, prior: OrderPrior | PlacePrior, noise: Array) -> None:
        self._modes = modes = Modes(model)
        self._forecast, self._update = Prediction(model, modes), Update(model, modes, noise)
        self._model, self._prior, self._repeats = model, prior, Repeats(model)
        self._n, self._sensors = len(model.states), len(model.sensors)
        self.reset()

    def reset(self) -> None:
        """Forget the past steps."""
        self._hypotheses: Hypotheses | None = None
        self._habits = NoiseLevel(len(self._modes.rows))
        self._standstills = Standstills(self._model)
        self._repeats.reset()
        self._state = np.zeros(self._n)

    def step(
        self, estimates: Array, count: int, elapsed: int, offsets: bool = True
    ) -> FaultEstimate:
        """Take `count` packets and, in a last row of `estimates` if there is one, the reference.

        In a first step, `offsets` says whether sound sensors may well have some.
        """
        runs, habits = self._repeats.find(estimates, elapsed), self._habits
        freezes = self._standstills.freezes(runs, elapsed)
        if self._hypotheses is None:
            hypotheses = self._forecast.first(estimates, habits.level, offsets)
        else:
            hypotheses = self._expected(self._hypotheses, estimates, elapsed, freezes)
        habits.unheard += elapsed
        outlier_rate = habits.outlier_rate * np.minimum(habits.unheard, 1 + _HIDDEN)
        anonymous, reference = slice(0, self._sensors), slice(self._sensors, None)
        for row in self._sequence(estimates, count, runs):
            sensors = anonymous if row < count else reference
            hypotheses = self._update.observe(
                hypotheses, estimates[row], row, sensors, outlier_rate, runs[row]
            )
        hypotheses = hypotheses.merged()

        sent = hypotheses.places[:, None] == np.arange(len(estimates))[:, None]
        orders = sent[:, :count].argmax(axis=2)
        log_weights = hypotheses.log_weights + (self._prior.log_prior(orders) if count else 0.0)
        weights = normalised(log_weights)
        if not self._prior.learns:  # kept in the history, a learned prior would confirm itself
            hypotheses.log_weights[:] = log_weights
        hypotheses.log_weights[:] -= np.logaddexp.reduce(hypotheses.log_weights)
        followed = self._followed(hypotheses, weights, elapsed)
        if weights @ followed > _JUMPED and hypotheses.jumps[followed].any():
            hypotheses.jumps[:] = 0
        biased = self._modes.liars[hypotheses.modes, None] == np.arange(len(self._modes.rows))
        habits.learn(hypotheses, weights, biased)
        state, covariance = self._estimate(hypotheses, weights, followed)
        self._hypotheses, self._state = hypotheses, state

        excused = self._standstills.excused(runs, state, covariance)
        blamed = (hypotheses.wild | biased) & ~sent[:, excused].any(axis=1)
        alone = hypotheses.wild.sum(axis=1) >= min(len(estimates), max(_MANY, len(estimates) / 2))
        ills = np.maximum(hypotheses.spells, biased)
        worst = np.maximum(ills, hypotheses.wild).max(axis=1)
        return FaultEstimate(
            state,
            covariance,
            _naming(orders, weights),
            faulty=weights @ (sent & blamed[:, None]).any(axis=2),
            trouble=float(weights @ (blamed.any(axis=1) | (hypotheses.jumps > 0))),
            unsupported=float(weights @ (alone & ~biased.any(axis=1))),
            unsound=float(np.average(worst, weights=weights * followed)),
            lost=bool(2 * (weights @ ills > _LOST).sum() > ills.shape[1]),
        )

    def _sequence(self, estimates: Array, count: int, runs: list[Run | None]) -> list[int]:
        """The rows with the plainest names first, as hypotheses are pruned after each."""
        far = ((estimates - self._state) ** 2 / self._model.steady.scale).sum(axis=1)
        return sorted(range(len(runs)), key=lambda row: (row < count, not runs[row], -far[row]))

    def _expected(
        self, last: Hypotheses, estimates: Array, elapsed: int, freezes: Array
    ) -> Hypotheses:
        forecast, level = self._forecast, self._habits.level
        hypotheses = forecast.later(last, elapsed, level, freezes)
        surprise = self._update.surprise(hypotheses, estimates)
        if surprise > _SURPRISE + self._n:
            return forecast.with_jumps(hypotheses, estimates, elapsed, surprise, level)
        return hypotheses

    def _followed(self, hypotheses: Hypotheses, weights: Array, elapsed: int) -> Array:
        """A mask of those in which the plant has jumped no farther than is all but sure.

        How far it went may be in doubt too, as that depends on who sent the packets, and when.
        """
        if weights @ (hypotheses.jumps > 0) <= _JUMPED:
            return hypotheses.jumps == 0
        means, n = hypotheses.means[:, : self._n], self._n
        before = np.linalg.matrix_power(self._model.A, elapsed) @ self._state
        variances = hypotheses.covariances[:, :n, :n].diagonal(0, 1, 2)
        ranking = np.argsort(((means - before) ** 2 / (weights @ variances)).sum(axis=1))
        least = ranking[np.searchsorted(weights[ranking].cumsum(), 1 - _JUMPED)]
        reach = _APART * np.sqrt(variances + variances[least])
        return (np.abs(means - means[least]) <= reach).all(axis=1)

    def _estimate(
        self, hypotheses: Hypotheses, weights: Array, followed: Array
    ) -> tuple[Array, Array]:
        """The state is that of the `followed` hypotheses, but the covariance covers them all."""
        means, n = hypotheses.means[:, : self._n], self._n
        mean, covariance = moments(weights, means, hypotheses.covariances[:, :n, :n])
        stayed = weights * followed
        offset = stayed @ (means - mean) / stayed.sum()
        return mean + offset, covariance + np.outer(offset, offset)


def _naming(orders: Array, weights: Array) -> Naming:
    _, first, groups = np.unique(as_keys(orders), return_index=True, return_inverse=True)
    sums = np.bincount(groups, weights)
    possible = sums > 0
    return Naming(orders[first[possible]], sums[possible], int(sums[possible].argmax()))
