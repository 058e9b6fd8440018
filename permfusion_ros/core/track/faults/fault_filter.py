"""Bayes' rule over the senders, outliers, offsets and jumps together."""

from __future__ import annotations

import numpy as np

from permfusion_ros.core import fault_modes, kalman, reduction
from permfusion_ros.core.fault_modes import WILD
from permfusion_ros.core.linalg import Array, normalised, symmetric
from permfusion_ros.core.naming.result import Naming, Result
from permfusion_ros.core.prior.order_prior import OrderPrior
from permfusion_ros.core.prior.place_prior import PlacePrior
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.track.faults.hypotheses import Hypotheses
from permfusion_ros.core.track.faults.modes import (
    JUMPED,
    LASTING,
    LASTING_BEGINS,
    PLANT,
    SENDERS,
    Modes,
    ordinary_offsets,
)
from permfusion_ros.core.track.faults.prediction import Prediction
from permfusion_ros.core.track.faults.repeats import Repeats
from permfusion_ros.core.track.faults.update import OUTLIER, PLAIN, REPEAT, STRAY, Update
from permfusion_ros.core.track.mixture import Mixture
from permfusion_ros.core.track.residuals import LASTING_ERROR

_ROOM = 32  # hypotheses, where a packet's values show its sender; else twice as many
_JITTER = 1e-6  # of a typical local variance, on each packet
_SURPRISE = 0.01  # the chance of an NIS from which a jump is tried, if half the packets reach it
_NEAR = 4.0  # deviations, between hypotheses that put the plant in one place
_FAR_OFF = 1e-3  # the chance of an ordinary offset that is large enough to be reported
_SURE = 0.99  # the probability from which a fault is reported
_PACE = 0.05  # at which each sender's noise is learned, for a packet; its outliers, at a fifth


class FaultFilter:
    """A multiple-model filter. It decides nothing: blaming the wrong sender only loses weight."""

    def __init__(self, model: Model, prior: OrderPrior | PlacePrior) -> None:
        self._modes = modes = Modes(model)
        self._prediction, self._update = Prediction(model, modes), Update(model, modes)
        self._model, self._prior, self._repeats = model, prior, Repeats(model)
        self._n, self._names = len(model.states), [sensor.name for sensor in model.all_sensors]
        self._ranks = modes.gains.any(axis=1).sum(axis=1).clip(1)
        self._anonymous = np.arange(len(self._names)) < len(model.sensors)
        self._ordinary = ordinary_offsets(model)
        self._may_freeze = np.array([rates.freeze > 0 for rates in modes.rates])
        # What is learned of the rig outlasts a run:
        self._scales = np.ones(len(self._names))  # each sender's mean NIS, by the model's noise
        self.has_lasting_errors = False

    def start(self, noise: Array, exact: bool, naming: Naming | None, new: bool) -> None:
        """Begin a run, given the variance on a packet, and the first step's senders if known.

        Unless the rig is `new`, the test that it has passed so far speaks against lasting errors.
        """
        self._lasting = 1.0 if self.has_lasting_errors else 0.1 if new else LASTING_BEGINS
        count = len(self._names)
        self._update.noise = noise + _JITTER * self._model.steady.scale
        self._room = _ROOM if exact else 2 * _ROOM
        self._hypotheses: Hypotheses | None = None
        self._repeats.reset()
        self._known = None if naming is None else naming.orders[naming.choice]
        self._outliers = np.full(count, fault_modes.OUTLIERS[0])
        self._unheard, self._repeated = np.zeros((2, count))
        self.faulty = np.zeros(count)  # each sender's probability, in the last step
        self.quiet = 0  # steps running in which the likeliest hypothesis has been the plain model
        self.astray = 0  # and in which most packets were of no use, or one was a stray

    @property
    def level(self) -> float:
        """The noise that most senders share, which is nobody's fault. Chance alone leaves 1.3."""
        return max(1.0, float(np.sort(self._scales)[(len(self._scales) - 1) // 2]) / 1.3)

    def step(self, estimates: Array, count: int, elapsed: int) -> Result:
        """Take `count` packets and, in a last row of `estimates` if there is one, the reference."""
        level = self.level
        hypotheses = self._predicted(estimates, elapsed, level)
        self._state = hypotheses.means[hypotheses.log_weights.argmax(), : self._n].copy()
        repeats = self._repeats.find(estimates, elapsed)
        self._unheard += elapsed - 1
        usual = self._update.chances(self._outliers, self._unheard)
        usual[:, PLAIN + 1 : STRAY] *= self._hypotheses is not None  # no reading shows at first
        # Hypotheses are pruned after each estimate, so those with the plainest names go first.
        far = ((estimates - self._state) ** 2 / self._model.steady.scale).sum(axis=1)
        for row in np.lexsort((-far, ~repeats.any(axis=1), np.arange(len(far)) < count)).tolist():
            chances = usual * (self._anonymous == (row < count))[:, None]
            if self._hypotheses is None and self._known is not None and row < count:
                chances[np.arange(len(chances)) != self._known[row]] *= 1e-6
            if repeats[row].any():
                # A quantised sensor repeats itself too: the odds of a freeze add up to even.
                chances[:, REPEAT] = (
                    chances[:, PLAIN] * self._may_freeze / (2 + self._repeated) ** 2
                )
                chances[~repeats[row]] *= 1e-9
            hypotheses = self._update.observe(hypotheses, estimates[row], row, chances, self._room)
        self._repeated += repeats.any(axis=0)

        orders = (hypotheses.places[:, None] == np.arange(count)[:, None]).argmax(axis=2)
        log_weights = hypotheses.log_weights + (self._prior.log_prior(orders) if count else 0.0)
        if not self._prior.learns:  # kept in the history, a learned prior would confirm itself
            hypotheses.log_weights[:] = log_weights
        hypotheses.log_weights[:] -= np.logaddexp.reduce(hypotheses.log_weights)
        weights = normalised(log_weights)
        naming, misfit = _naming(orders, weights), self._learn(hypotheses, weights, level)
        senders = [*naming.orders[naming.choice], len(self._names) - 1][: len(estimates)]
        left_out, disputed = self._blame(hypotheses, weights, level, senders)
        state, covariance = self._estimate(hypotheses, weights, bool(disputed))
        self._hypotheses = hypotheses.merged(self._n)
        names, degraded = self._model.names, self.astray > 0
        return Result(state, covariance, names, naming, misfit, degraded, left_out, disputed)

    def mixture(self) -> Mixture:
        """The likeliest hypothesis without its offsets, for the plain filter."""
        hypotheses = self._hypotheses
        assert hypotheses is not None
        best, size = hypotheses.log_weights.argmax(), self._n * (len(self._names) + 1)
        mean, P = hypotheses.means[best, :size].copy(), symmetric(hypotheses.P[best, :size, :size])
        return Mixture(self._model, mean, P, np.arange(len(self._names)))

    def _predicted(self, estimates: Array, elapsed: int, level: float) -> Hypotheses:
        if self._hypotheses is None:
            hypotheses = self._prediction.first(estimates, level, self._lasting)
            nis = (np.ptp(estimates, axis=0) ** 2 / self._model.steady.scale).sum()
        else:
            hypotheses = self._prediction.later(self._hypotheses, elapsed, level, self._room)
            nis = np.sort(self._update.least_nis(hypotheses, estimates))[len(estimates) // 2]
        if nis > kalman.gate(self._n, _SURPRISE):
            return self._prediction.with_jumps(hypotheses, estimates, elapsed, nis, level)
        return hypotheses

    def _estimate(
        self, hypotheses: Hypotheses, weights: Array, disputed: bool
    ) -> tuple[Array, Array]:
        """The mean of the hypotheses near the likeliest, and the covariance about it of all.

        A jump's size rests on who sent the packets. While that is in doubt, the least is taken.
        """
        n, best = self._n, weights.argmax()
        if hypotheses.modes[best, PLANT] >= JUMPED:
            moves = ((hypotheses.means[:, :n] - self._state) ** 2).dot(1 / self._model.steady.scale)
            likely = (weights > _SURPRISE * weights[best]) & (hypotheses.modes[:, PLANT] >= JUMPED)
            best = np.where(likely, moves, np.inf).argmin()
        origin, P = hypotheses.means[best, :n], hypotheses.P[:, :n, :n]
        gaps, variances = hypotheses.means[:, :n] - origin, P.diagonal(0, 1, 2)
        # In a dispute only the rates speak, and those are rough: the covariance heeds them by half.
        covered = np.sqrt(weights) / np.sqrt(weights).sum() if disputed else weights
        mean, covariance = reduction.moments(covered, gaps, P)
        near = weights * (gaps**2 <= _NEAR**2 * (variances + variances[best])).all(axis=1)
        shift = near @ gaps / near.sum()
        return origin + shift, symmetric(covariance + np.outer(shift - mean, shift - mean))

    def _learn(self, hypotheses: Hypotheses, weights: Array, level: float) -> float:
        """Follow each sender's noise and share of outliers, and return the step's misfit."""
        heard, events, best = hypotheses.places >= 0, hypotheses.events, weights.argmax()
        presence, freedoms = weights @ heard, np.minimum(self._ranks * (1 + self._unheard), self._n)
        # A slip counts as more noise too, so that one which never ends becomes the usual level.
        plant = hypotheses.modes[:, PLANT, None]
        squares = level * hypotheses.nis / freedoms * np.where((plant > 0) & (plant < JUMPED), 2, 1)
        excess = (np.minimum(squares, 6 * self._scales) - self._scales) * heard * (events != STRAY)
        self._scales += _PACE * weights @ excess
        outliers = (events == OUTLIER) & (hypotheses.modes[:, SENDERS] != WILD)
        self._outliers += _PACE / 5 * (weights @ outliers - presence * self._outliers)
        self._outliers = self._outliers.clip(*fault_modes.OUTLIERS)
        self._unheard = (self._unheard + 1) * (1 - presence)
        # An offset as small as a lasting error is one, whatever its mode.
        modes, offsets = hypotheses.modes[best], np.abs(hypotheses.means[:, self._modes.offsets])
        large = (offsets.max(axis=2) > LASTING_ERROR * level**0.5) * hypotheses.modes[:, SENDERS]
        eventful = (modes[SENDERS] >= WILD).any() or modes[PLANT] or events[best].any()
        self.quiet = 0 if eventful or weights @ large.any(axis=1) > 1 - _SURE else self.quiet + 1
        self.has_lasting_errors = bool(modes[SENDERS].any() or modes[LASTING])
        most_unused = (events[best] >= OUTLIER).sum() > max(1, heard[best].sum() / 2)
        self.astray = self.astray + 1 if most_unused or (events[best] == STRAY).any() else 0
        used = heard & (events == PLAIN)
        return float(weights @ ((squares * used).sum(axis=1) / used.sum(axis=1).clip(1)))

    def _blame(
        self, hypotheses: Hypotheses, weights: Array, level: float, senders: list[int]
    ) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Read `left_out` and `disputed` off the mixture, given the likeliest senders."""
        events, limit = hypotheses.events, kalman.gate(self._modes.gains.shape[2], _FAR_OFF)
        offsets = (hypotheses.means[:, self._modes.offsets] ** 2).sum(axis=2) / level
        wrong = (hypotheses.modes[:, SENDERS] > 0) & (offsets > limit * self._ordinary)
        wrong |= np.where(events == REPEAT, hypotheses.nis > limit, events >= OUTLIER)
        self.faulty = weights @ wrong
        sent = hypotheses.places[:, None] == np.arange(len(senders))[:, None]
        chances = weights @ (sent & wrong[:, None]).any(axis=2)
        left_out = tuple([self._names[senders[row]] for row in np.flatnonzero(chances > _SURE)])
        # Some sender is off, or would be if it were the one that has drifted.
        suspects = np.flatnonzero(weights @ (wrong | (offsets > limit)) > (1 - _SURE) / 2)
        undecided = weights @ wrong.any(axis=1) > 0.5 and self.faulty.max() <= _SURE
        if left_out or len(suspects) < 2 or not undecided:
            return left_out, ()
        return (), tuple([self._names[sensor] for sensor in suspects])


def _naming(orders: Array, weights: Array) -> Naming:
    codes = orders.dot((1 + orders.max(initial=0)) ** np.arange(orders.shape[1]))
    _, first, groups = np.unique(codes, return_index=True, return_inverse=True)
    sums = np.bincount(groups, weights)
    return Naming(orders[first[sums > 0]], sums[sums > 0], int(sums[sums > 0].argmax()))
