"""One step that does not fit: whose each packet is, and which of them the rest contradict."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve

from permfusion_ros.core.linalg import Array, cholesky
from permfusion_ros.core.naming.matching import best_assignment, plausible_pairs
from permfusion_ros.core.track.association import Step
from permfusion_ros.core.track.identical import IdenticalSensors
from permfusion_ros.core.track.mixture import Mixture

# What a packet's name must make up for, as chi-squares:
_FAR = 25.0  # a reading that is far off
_FAR_AGAIN = 8.0  # the same, from a suspect
_STRAY = 25.0  # and on top, a packet that its sender's filter cannot give

_SURE = 8.0  # log odds for a name that the packet's own values cannot confirm
_HARDLY = 1e-9  # relative; what no packet can show


class Guess(NamedTuple):
    """The likeliest sender of each estimate, allowing for any of them to be far off."""

    senders: Array
    sure: Array
    costs: Array  # packets by anonymous sensors
    mixture: Mixture  # the one history that fits best


class Tested(NamedTuple):
    """An explanation of a step."""

    out: Array  # the estimates that it leaves out
    chi_square: float  # of the rest
    jump: Array  # of the state


def identify(mixture: Mixture, step: Step, twins: IdenticalSensors, suspects: Array) -> Guess:
    """A wrong reading moves a packet along its sender's gain only, so the rest still names it."""
    count, sensors = step.count, np.arange(len(mixture.model.sensors))
    senders, sure = np.full(len(step.estimates), len(sensors)), np.ones(len(step.estimates), bool)
    white, log_dets = mixture.whitened(step.estimates[:count], sensors, step.conditions.noise)
    squares = white**2 / step.conditions.temper
    near, strayed = squares.sum(axis=2), _strays(mixture, step.estimates[:count], sensors, step)
    # How far a wrong reading is off has no scale, so only its logarithm counts.
    far = np.log1p(squares).sum(axis=2) + np.where(suspects[sensors], _FAR_AGAIN, _FAR)[:, None]
    fits = np.minimum(near, far + _STRAY * strayed)
    costs = (fits + log_dets[:, :, None]).swapaxes(1, 2) / 2 - step.evidence
    log_weights = mixture.log_weights - mixture.log_weights.max()
    component, senders[:count] = best_assignment(costs, log_weights)
    costs = (costs - log_weights[:, None, None]).min(axis=0)
    if count:
        rivals = twins.kinds != twins.kinds[senders[:count], None]
        sure[:count] = ~(plausible_pairs(costs, _SURE) & rivals).any(axis=1)
    return Guess(senders, sure, costs, mixture.component(component))


def strays(guess: Guess, step: Step, rows: Array, gates: Array) -> tuple[Array, Array]:
    """Of these estimates: which its sender's filter cannot give, and which is fair for all that."""
    mixture, noise, n = guess.mixture, step.conditions.noise, guess.mixture.n
    senders, estimates = guess.senders[rows], step.estimates[rows]
    spreads = mixture.model.steady.P[senders] + mixture.covariance[0, :n, :n] + np.diag(noise[0])
    errors = estimates - mixture.mean[0, :n]
    fair = (errors * np.linalg.solve(spreads, errors[:, :, None])[:, :, 0]).sum(axis=1)
    return _strays(mixture, estimates, senders, step)[0].diagonal(), fair < gates[senders]


def _strays(mixture: Mixture, packets: Array, sensors: Array, step: Step) -> Array:
    """Only a miss where the gain cannot reach shrinks when more noise on packets is allowed."""
    noise = step.conditions.noise
    near, nearer = (mixture.distances(packets, sensors, times * noise)[0] for times in (1, 9))
    return nearer < near / 2


class OutlierTest:
    """Tests each estimate against the prediction and all the others, the worst first.

    `gates` has, for each sensor, the chi-square that its packet may add.
    """

    def __init__(self, guess: Guess, step: Step, gates: Array) -> None:
        mixture, senders, n = guess.mixture.copy(), guess.senders, guess.mixture.n
        mixture.carry(senders)
        rows = mixture.rows(senders).ravel()
        spread = mixture.covariance[0][rows[:, None], rows]
        spread += np.diag(step.conditions.noise[senders].ravel())
        # Each packet is whitened on its own first, which keeps the inverse accurate.
        self._each = np.arange(len(senders))
        spread = spread.reshape(len(senders), n, -1, n)
        whiteners = np.linalg.inv(np.linalg.cholesky(spread[self._each, :, self._each]))
        for _ in range(2):
            spread = (whiteners @ spread.reshape(len(senders), n, -1)).reshape(len(rows), -1).T
        self._precision = cho_solve((cholesky(spread), True), np.eye(len(rows)))
        misses = step.estimates - mixture.mean[0, rows].reshape(-1, n)
        self._misses = (whiteners @ misses[:, :, None])[:, :, 0]
        self._units = np.sqrt(mixture.model.steady.scale)
        self._effects = whiteners @ mixture.model.steady.KC[senders] * self._units  # of a jump
        self._gates = gates[senders]

    def sift(self, barred: Array, may_jump: bool) -> Tested:
        """Leave out the `barred` estimates, and as few others as make the rest fit."""
        out, precision, n = barred.copy(), self._precision, len(self._units)
        effects = self._effects.reshape(-1, n)
        for row in np.flatnonzero(out).tolist():
            precision = self._without(precision, row)
        while True:
            misses, jump, tested = (self._misses * ~out[:, None]).ravel(), np.zeros(n), precision
            if may_jump:
                weighted = precision @ effects
                inverse = np.linalg.pinv(effects.T @ weighted, _HARDLY, hermitian=True)
                jump = inverse @ (weighted.T @ misses)
                misses = misses - effects @ jump
                tested = precision - weighted @ inverse @ weighted.T
            pulls = (precision @ misses).reshape(-1, n)
            blocks = tested.reshape(len(out), n, -1, n)[self._each, :, self._each]
            solved = np.linalg.solve(blocks + _HARDLY * np.eye(n), pulls[:, :, None])[:, :, 0]
            excess = np.where(out, 0, (pulls * solved).sum(axis=1) - self._gates)
            if not excess.max() > 0:
                return Tested(out, float(pulls.ravel() @ misses), jump * self._units)
            row = int(excess.argmax())
            out[row], precision = True, self._without(precision, row)

    def vouch_for_a_jump(self, rows: Array) -> bool:
        """Whether these estimates read more numbers than a jump could choose freely."""
        effects = self._effects[rows]
        if len(effects) < 2:
            return False
        least = np.sqrt(_HARDLY) * np.abs(effects).max()
        together = np.linalg.matrix_rank(effects.reshape(-1, len(self._units)), least)
        return bool(together < np.linalg.matrix_rank(effects, least).sum())

    def _without(self, precision: Array, row: int) -> Array:
        own = slice(row * len(self._units), (row + 1) * len(self._units))
        rest = precision - precision[:, own] @ np.linalg.solve(precision[own, own], precision[own])
        rest[own], rest[:, own] = 0, 0
        return rest
