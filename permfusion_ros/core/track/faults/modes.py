"""The rig as a linear system, for each way in which it may differ from its model."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from permfusion_ros.core.linalg import Array, square_root
from permfusion_ros.core.paper.steady import solve_steady_state
from permfusion_ros.core.rig.model import Model


class _Kind(NamedTuple):
    """A bias b that moves at a rate r, in deviations of a reading from the others' prediction."""

    chance: float  # that it begins in a step
    offset: float  # of b, as it begins
    rate: float  # of r, likewise
    wander: float  # of b's random walk
    turn: float  # of r's
    deaf: bool = False  # b also takes back each move of the plant


FREEZES = 3e-5  # the chance that a sensor does, in a step

_KINDS = (
    _Kind(1e-4, 0.0, 0.1, 0.0, 0.003),  # a creep
    _Kind(3e-5, 0.5, 0.7, 0.5, 0.1),  # a quick drift
    _Kind(1e-5, 8.0, 0.0, 0.03, 0.0),  # a step
    # A freeze that still jitters, or whose repeats the packets are too coarse to show.
    _Kind(FREEZES, 0.0, 0.0, 1.0, 0.0, deaf=True),
)

# Real rigs differ from their models in two ways that are nobody's lie.
_AGILE = 16.0  # times the plant's noise, in a manoeuvre
_MANOEUVRES = 1e-4  # the chance that one begins in a step
_OFFSET_STEPS = 300  # for which each sensor keeps an offset as large as its noise
_OFFSETS_BEGIN = 1e-5  # the chance of that in a step
_OFFSETS_AT_FIRST = 0.02  # and from the start


class _Mode(NamedTuple):
    liar: int  # or -1
    chance: float  # that it begins in a step
    at_first: float  # that it holds in the first
    transition: Array
    noise: Array
    onset: Array  # the covariance that is added as it begins
    stuck: bool = False  # the liar repeats a reading, which says nothing of the plant


class Modes:
    """Matrices over the stack [x, x̂₁ … x̂_N, biases]; those in the plural have one for each mode.

    In mode 0 the model holds. In others, sensors read y = C x + b + v, or the plant is more agile.
    """

    def __init__(self, model: Model) -> None:
        steady, n, count = model.steady, len(model.states), len(model.all_sensors)
        self._model = model
        self._width = max(len(sensor.C) for sensor in model.all_sensors)
        self.rows = np.arange(n, n * (count + 1)).reshape(-1, n)  # of each x̂
        self.biases = slice(n * (count + 1), None)
        nothing, still = np.zeros((n, n)), np.zeros((count * self._width,) * 2)
        unmoved = np.zeros((len(still), n))
        self.jump = np.vstack((np.eye(n), *steady.KC, unmoved))  # what a move of x does at once
        self.shift = np.vstack((*[np.eye(n)] * (count + 1), unmoved))  # and in the end
        self.settled = block_diag(nothing, steady.joint, still)  # the covariance, given x
        self.apart = block_diag(*[np.diag(steady.scale)] * (count + 1), still)  # if they are not

        self._sound = sound = block_diag(nothing, *steady.F, still)
        sound[:, :n] += self.jump @ model.A
        self._own = own = block_diag(nothing, *steady.KRK, still)
        moves, none = self.jump @ model.Q @ self.jump.T, np.zeros_like(own)
        table = [
            _Mode(-1, 1.0, 1.0, sound, own + moves, none),
            _Mode(-1, _MANOEUVRES, _MANOEUVRES, sound, own + _AGILE * moves, (_AGILE - 1) * moves),
            self._offsets(own + moves),
            *[mode for liar in range(count) for mode in self._lies(liar)],
            *[_Mode(liar, 0.0, 0.0, sound, own + moves, none, True) for liar in range(count)],
        ]
        columns = [np.array(column) for column in zip(*table, strict=True)]
        self.liars, self.chances, self.at_first = columns[:3]
        self.transitions, self.noises, self.onsets, self.stuck = columns[3:]

    def _offsets(self, noise: Array) -> _Mode:
        """The biases are one offset for each sensor, in its own deviations."""
        sensors = enumerate(self._model.all_sensors)
        effect = np.hstack([self._effect(i, square_root(sensor.R), i) for i, sensor in sensors])
        transition, kept = self._sound.copy(), 1 - 1 / _OFFSET_STEPS
        transition[:, self.biases] = kept * effect
        onset = effect @ effect.T
        noise = noise + (1 - kept**2) * onset
        return _Mode(-1, _OFFSETS_BEGIN, _OFFSETS_AT_FIRST, transition, noise, onset)

    def _lies(self, liar: int) -> Iterator[_Mode]:
        """The biases are this sensor's b, and then its r."""
        model, unit = self._model, _unit(self._model, liar)
        bias, n = self._effect(liar, unit, 0), len(model.states)
        rate = self._effect(liar, 0 * unit, 1)
        seen = bias[:, : len(unit)] @ np.linalg.solve(unit, model.all_sensors[liar].C)  # of a move
        start = self.biases.start
        for kind in _KINDS:
            transition, moved = self._sound.copy(), self.jump - kind.deaf * seen
            transition[:, start : start + 2 * self._width] = np.hstack((bias, bias + rate))
            transition[:, :n] -= kind.deaf * seen @ (model.A - np.eye(n))
            wander = np.hstack((kind.wander * bias, kind.turn * rate))
            onset = np.hstack((kind.offset * bias, kind.rate * (bias + rate)))
            noise = self._own + moved @ model.Q @ moved.T + wander @ wander.T
            yield _Mode(liar, kind.chance, kind.chance, transition, noise, onset @ onset.T)

    def _effect(self, sensor: int, unit: Array, slot: int) -> Array:
        """On the stack, of a bias in a sensor's reading that is kept in this slot of the biases."""
        effect = np.eye(len(self._own), self._width, -self.biases.start - slot * self._width)
        effect[self.rows[sensor], : len(unit)] = self._model.steady.K[sensor] @ unit
        return effect


def _unit(model: Model, index: int) -> Array:
    """The root of the covariance of a sensor's reading about the others' prediction."""
    others = list(model.all_sensors)
    sensor = others.pop(index)
    C, R = np.vstack([other.C for other in others]), block_diag(*[other.R for other in others])
    P = solve_steady_state(model.A, model.Q, [(C, R)]).P[0]
    return square_root(sensor.C @ (model.A @ P @ model.A.T + model.Q) @ sensor.C.T + sensor.R)
