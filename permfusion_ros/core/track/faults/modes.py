"""The rig as a jump-Markov linear system, with the modes and rates of `fault_modes`."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from permfusion_ros.core import fault_modes
from permfusion_ros.core.fault_modes import (
    DRIFTING,
    FROZEN,
    LAST_DRIFT,
    SHIFTED,
    SOUND,
    TRUSTED_RATES,
    WILD,
)
from permfusion_ros.core.fault_modes import SIGHTING_RATES as RATES
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.paper.steady import solve_steady_state
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.track.links import reading_filters, reading_gains

MODES = FROZEN + 1  # of a sender; the plant has fewer
JUMPED = len(fault_modes.SLIP_SIZES)  # the plant's mode after a jump, plus the steps since
SENDERS, PLANT, LASTING = slice(-2), -2, -1  # the columns of a hypothesis's modes
LASTING_BEGINS = 1e-4  # in a second: such errors belong to a rig, and seldom begin in mid-run
_HASTES = 1.0, 15.0  # lasting errors have the table's time, or this much less


class Modes:
    """Matrices over the stack [x, x̂₁ … x̂_N, each sender's offset b and its rate].

    A sender reads y = C x + √R (b + v), and its filter moves by x̂' = F x̂ + K y. A hypothesis has
    a mode for each sender, one for the plant, whose noise a slip multiplies, and one for lasting
    errors. Those are the drifts of the least size, which all sound senders have or none: their
    combinations would crowd out the faults.
    """

    def __init__(self, model: Model) -> None:
        steady, n, count = model.steady, len(model.states), len(model.all_sensors)
        self.gains = gains = reading_gains(model)
        m = gains.shape[2]
        unit, still = np.eye(stack_size(model)), np.zeros((2 * m * count,) * 2)
        self.estimates = np.arange(n, n * (count + 1)).reshape(count, n)  # their rows
        self._own = own = np.arange(n * (count + 1), len(unit)).reshape(count, 2 * m)
        self.offsets, self.selectors = own[:, :m], unit[self.estimates]
        self.jump = unit[:, :n] + (self.selectors.swapaxes(1, 2) @ steady.KC).sum(axis=0)
        self.shift = unit[:, :n] + self.selectors.sum(axis=0).T  # a jump, once all have followed
        self.settled = block_diag(0 * model.A, steady.joint, still)  # the covariance, given x

        # What a change of (b, its rate) does to the stack: in its step, and in the end.
        picks = unit[own]
        seen = self.selectors.swapaxes(1, 2) @ gains @ np.eye(m, 2 * m)
        effects = picks.swapaxes(1, 2) + seen
        lasting = self.selectors.swapaxes(1, 2) @ np.linalg.solve(np.eye(n) - steady.F, gains)
        self.onsets = _outer(effects[:, :, :m]), _outer(effects[:, :, m:])
        self.old_shifts = _outer(picks[:, :m].swapaxes(1, 2) + lasting)

        # A hypothesis's transition is the sum of one term for each of its modes; so is its noise.
        F, Q, self._lasting = _offset_dynamics(model.period)
        F, Q = np.kron(F, np.eye(m)), np.kron(Q, np.eye(m))
        transitions, noises = np.zeros((2, count + 1, len(F), *unit.shape))
        transitions[:-1] = effects[:, None] @ F @ picks[:, None]
        noises[:-1] = effects[:, None] @ Q @ effects[:, None].swapaxes(2, 3)
        transitions[-1] = block_diag(0 * model.A, *steady.F, still) + self.jump @ model.A @ unit[:n]
        noises[-1] = block_diag(0 * model.A, *steady.KRK, still)
        moves = self.jump @ model.Q @ self.jump.T
        noises[-1] += moves
        noises[-1, :JUMPED] += fault_modes.SLIP_SIZES[:, None, None] ** 2 * moves
        self._terms = np.concatenate((transitions, noises), axis=2).reshape(-1, 2 * unit.size)

        self.rates = [TRUSTED_RATES if each.trusted else RATES for each in model.all_sensors]
        self._may_drift = np.array([rates.small_drift > 0 for rates in self.rates])
        changes = model.period * np.array([*map(_changes, self.rates), _slips(), _lasting()])
        self.changes = changes / (1 + changes.sum(axis=2, keepdims=True))  # chances in a step

    def dynamics(self, modes: Array) -> tuple[Array, Array]:
        """The transition and its noise, for each row of `modes`."""
        terms = modes[:, :LASTING].copy()
        terms[:, :-1] += self._drifting(modes) * (FROZEN + modes[:, LASTING, None])
        chosen = (terms[:, :, None] == np.arange(MODES + len(_HASTES))).reshape(len(modes), -1)
        both = (chosen @ self._terms).reshape(len(modes), 2, *self.settled.shape)
        return both[:, 0], both[:, 1]

    def renew_offsets(self, means: Array, P: Array, old: Array, new: Array, level: float) -> None:
        """Where a change of modes begins a lasting error, that owes nothing to an old offset."""
        changed = (old != new)[:, SENDERS] | (old != new)[:, LASTING, None]
        each, senders = (self._drifting(new) & changed).nonzero()
        rows, variances = self._own[senders], level * self._lasting[new[each, LASTING] - 1]
        each = each[:, None]
        means[each, rows] = P[each, rows] = P[each, :, rows] = 0
        P[each, rows, rows] = variances.repeat(self.gains.shape[2], axis=1)

    def _drifting(self, modes: Array) -> Array:
        return (modes[:, SENDERS] == SOUND) & (modes[:, LASTING, None] > 0) & self._may_drift


def stack_size(model: Model) -> int:
    """How many numbers a hypothesis estimates."""
    n, sensors = len(model.states), model.all_sensors
    return n + len(sensors) * (n + 2 * min(n, max(len(sensor.C) for sensor in sensors)))


def ordinary_offsets(model: Model) -> Array:
    """For each sender, the variance of its b as the others see it, if all are a deviation off."""
    H, variances = reading_filters(model) @ model.steady.KC, []
    for sender, own in enumerate(H):
        others = np.delete(H, sender, axis=0).reshape(-1, H.shape[2])
        steady = solve_steady_state(model.A, model.Q, [(others, np.eye(len(others)))])
        seen = own @ np.linalg.solve(np.eye(len(model.A)) - steady.F[0], steady.K[0])
        variances.append(1 + (seen**2).sum() / len(own))
    return np.array(variances)


def _offset_dynamics(period: float) -> tuple[Array, Array, Array]:
    """F and Q of (b, its rate) by mode, and then for the lasting errors; and their variances."""
    F, Q = (each[:MODES].copy() for each in fault_modes.offset_transitions(period))
    F[WILD:] = 0  # such a sender's packets are not used, so its offset is forgotten
    variances = []
    for haste in _HASTES:
        units = np.array([1, haste])
        step, noise = (each[DRIFTING] for each in fault_modes.offset_transitions(haste * period))
        F = np.concatenate((F, [step * units[:, None] / units]))
        Q = np.concatenate((Q, [noise * units[:, None] * units]))
        variances.append(fault_modes.DRIFT_COVARIANCES[0].diagonal() * units**2)
    return F, Q, np.array(variances)


def _changes(rates: fault_modes.Rates) -> Array:
    """The rates, from mode to mode, of the changes that need no size from an innovation."""
    table, drifts = np.zeros((MODES, MODES)), np.arange(DRIFTING + 1, LAST_DRIFT)
    table[SHIFTED : WILD + 1, SOUND] = rates.end
    table[SOUND, DRIFTING + 1] = rates.small_drift
    table[drifts, drifts + 1] = table[drifts + 1, drifts] = rates.resize
    return table


def _lasting() -> Array:
    table, kinds = np.zeros((MODES, MODES)), slice(1, 1 + len(_HASTES))
    table[0, kinds], table[kinds, 0] = LASTING_BEGINS, fault_modes.POSE_RATES.small_drift_end
    table[kinds, kinds] = RATES.resize * (1 - np.eye(len(_HASTES)))
    return table


def _slips() -> Array:
    table, sizes = np.zeros((MODES, MODES)), np.arange(1, JUMPED - 1)
    table[0, 1], table[1:JUMPED, 0] = fault_modes.SLIP_BEGINS, fault_modes.SLIP_ENDS
    table[sizes, sizes + 1] = fault_modes.SLIP_GROWS
    return table


def _outer(columns: Array) -> Array:
    return columns @ columns.swapaxes(1, 2)
