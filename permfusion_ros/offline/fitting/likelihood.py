"""The likelihood of the readings, with its gradient and Fisher information.

One Kalman filter runs for the present values, and one beside it for a small change in each unknown.
All are linearised about the same path, so they share F and H, and one product serves them all.
With e an innovation, S its variance and ' a derivative, each reading adds

    to the log-likelihood   -(log S + e² / S) / 2
    to the gradient         -e e' / S + (e² / S - 1) (log S)' / 2
    to the information      e' e'ᵀ / S + (log S)' (log S)'ᵀ / 2
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from permfusion_ros.core.linalg import Array
from permfusion_ros.offline.fitting.gate import Gate, Judge, Use
from permfusion_ros.offline.fitting.linearising import Linearising, Views
from permfusion_ros.offline.fitting.stretch import Stretch
from permfusion_ros.offline.fitting.unknowns import VARIANCES, Kind, Unknowns

BLOCKS = 32  # parts of the recording whose sums are kept apart, to see how well they agree
MEDIAN_SQUARE = 0.455  # of a standard Gaussian

_NUDGE = 1e-4  # of each unknown, in its own unit
_FIRST_LEVEL = 100.0  # until a run has shown better, the deviations may be ten times too small
_CHUNK_FLOATS = 2**18  # bounds the arrays of one chunk of readings


class Sums(NamedTuple):
    """Each has a first axis for the blocks. The unknowns are in their `units`."""

    log_likelihood: Array
    gradient: Array
    information: Array


class _Rows(NamedTuple):
    """A chunk's values, one by one, with independent noises. Last axes are for the filters."""

    reading: Array
    place: Array
    channel: Array
    H: Array
    gap: Array  # from what is expected on the path
    noise: Array


class Likelihood:
    """`tick` is told of every chunk of readings that has been filtered."""

    def __init__(self, unknowns: Unknowns, tick: Callable[[int], None]) -> None:
        self.unknowns = unknowns
        self.models = Linearising(unknowns)
        self._tick = tick
        sensors = unknowns.rig.sensors
        self._widths = np.array([len(sensor.C) for sensor in sensors])
        self._variances = np.concatenate([sensor.R.diagonal() for sensor in sensors])
        self._whiteners = {
            number: _decorrelating(sensor.R)
            for number, sensor in enumerate(sensors)
            if np.count_nonzero(sensor.R) > len(sensor.R)
        }
        # How many times larger than expected the squared innovations are.
        self._levels = np.full(len(unknowns.channels), _FIRST_LEVEL)

    def units(self, values: Array) -> Array:
        """What a change of 1 means for each unknown: for a variance or a scale, all of it."""
        units = np.ones(len(values))
        relative = self.unknowns.of(*VARIANCES, Kind.SCALE)
        units[relative] = values[relative]
        for number in self.unknowns.of(Kind.OFFSET):
            units[number] = math.sqrt(self._variances[self.unknowns.channels_of(number)[0]])
        return units

    def noises(self, values: Array) -> Array:
        """Each channel's deviation."""
        return np.sqrt(self._variances * self.unknowns.by_channel(Kind.STD, values))

    def channel(self, stretches: Sequence[Stretch], channel: int, name: str) -> Array:
        """One channel's part of the stretches' array of that name, in order."""
        sensor, place = self.unknowns.channels[channel][:2]
        own = [self.models.sensor_of[each.senders] == sensor for each in stretches]
        arrays = [getattr(each, name)[rows] for each, rows in zip(stretches, own, strict=True)]
        joined = np.concatenate(arrays)
        return joined[:, place] if joined.ndim > 1 else joined

    def run(
        self, stretches: Sequence[Stretch], values: Array, free: Sequence[int], learn: bool = True
    ) -> Sums:
        """The sums for the `free` unknowns.

        With `learn`, the stretches get a new path and new outliers. Without, they keep theirs, so
        that runs with different values can be compared.
        """
        count = len(free)
        tried = np.repeat(values[:, None], 1 + count, axis=1)
        tried[free, 1 + np.arange(count)] += _NUDGE * self.units(values)[free]
        sums = Sums(np.zeros(BLOCKS), np.zeros((BLOCKS, count)), np.zeros((BLOCKS, count, count)))
        total, before = sum(map(len, stretches)), 0
        for stretch in stretches:
            blocks = (before + np.arange(len(stretch))) * BLOCKS // total
            self._filter(stretch, tried, blocks, sums, learn)
            before += len(stretch)
        for channel in range(len(self._levels)) if learn else ():
            if len(misfits := self.channel(stretches, channel, "misfits")):
                self._levels[channel] = max(1.0, float(np.median(misfits**2)) / MEDIAN_SQUARE)
        return sums

    def _filter(
        self, stretch: Stretch, tried: Array, blocks: Array, sums: Sums, learn: bool
    ) -> None:
        unknowns, size = self.unknowns, self.models.layout.size
        sensors = self.models.sensor_of[stretch.senders]
        times = stretch.times - unknowns.delays(tried[:, 0])[sensors]
        order = np.argsort(times, kind="stable")
        seconds = np.diff(times[order], prepend=times[order[0]])
        tables = [unknowns.by_channel(kind, tried) for kind in (Kind.SCALE, Kind.OFFSET, Kind.STD)]
        weights = np.vstack((tried[self.models.noises], np.ones(tried.shape[1])))
        gate = Gate(unknowns, self._levels, stretch, sensors)

        # Each filter's covariance, with its mean's error from the path as a last column.
        state = np.zeros((size, size + 1, tried.shape[1]))
        state[:, :size] = np.diag(stretch.spread[order[0]])[:, :, None]
        origin = point = stretch.path[order[0]].copy()
        per_reading = size * (size + 1) * len(weights) + 4 * self._widths.max() * tried.shape[1]
        length = max(16, _CHUNK_FLOATS // per_reading)
        for start in range(0, len(order), length):
            chunk = order[start : start + length]
            origins = np.vstack((origin, stretch.path[chunk[:-1]]))
            origin = stretch.path[chunk[-1]].copy()
            moves = self.models.moves(origins, seconds[start : start + length])
            jumps = np.vstack((point, moves.points[:-1])) - origins
            point = moves.points[-1]
            added = np.zeros((len(chunk), size, size + 1, len(weights)))
            added[:, :, :size, :-1] = moves.Q
            added[:, :, size, -1] = (moves.F @ jumps[:, :, None])[:, :, 0]

            views = self.models.views(moves.points, stretch.senders[chunk])
            rows = self._rows(stretch[chunk], views, tables)
            at = chunk[rows.reading], rows.place
            judge = gate.judging(at, rows.channel) if learn else None
            state, errors, E, S, uses = _kalman(
                state, moves.F, added, weights, rows, gate.wraps, judge, stretch.uses[at]
            )
            if learn:
                stretch.path[chunk] = moves.points + errors
                stretch.uses[at], stretch.misfits[at] = uses, E[:, 0] / np.sqrt(S[:, 0])
                stretch.own_shares[at] = rows.noise[:, 0] / S[:, 0]
            scale = tables[0][rows.channel]  # the likelihood is that of the readings as they came
            most, used = gate.most[rows.channel], uses == Use.UPDATE
            _add(sums, blocks[at[0]][used], (E / scale)[used], (S / scale**2)[used], most[used])
            self._tick(len(chunk))

    def _rows(self, part: Stretch, views: Views, tables: list[Array]) -> _Rows:
        sensors = self.models.sensor_of[part.senders]
        reading, place = np.nonzero(np.arange(part.values.shape[1]) < self._widths[sensors, None])
        channel = self.unknowns.first_channel[sensors[reading]] + place
        scale, offset, factor = (table[channel] for table in tables)
        H = views.H[reading, place]
        gap = part.values[reading, place, None] * scale + offset
        gap -= views.expected[reading, place, None]
        stated = part.variances[reading, place, None]
        noise = np.where(stated > 0, stated, self._variances[channel, None] * factor) * scale**2
        for number, whitener in self._whiteners.items():
            own = np.flatnonzero(sensors[reading] == number).reshape(-1, len(whitener))
            own = own[~(stated[own[:, 0], 0] > 0)]
            wraps = [each.wraps for each in self.unknowns.channels if each.sensor == number]
            turns = np.rint(gap[own, :1] / math.tau) * np.array(wraps)[:, None]
            H[own], gap[own] = whitener @ H[own], whitener @ (gap[own] - math.tau * turns)
        return _Rows(reading, place, channel, H, gap, noise)


def _kalman(
    state: Array,
    F: Array,
    added: Array,
    weights: Array,
    rows: _Rows,
    wraps: Array,
    judge: Judge | None,
    used: Array,
) -> tuple[Array, Array, Array, Array, Array]:
    """The last state, the first filter's errors, and the innovations, their variances and use."""
    shape, size = state.shape, len(state)
    state[:, :size] = (state[:, :size] + state[:, :size].swapaxes(0, 1)) / 2
    right = np.zeros((len(F), size + 1, size + 1))
    right[:, :size, :size], right[:, size, size] = F, 1
    added = added.reshape(len(F), -1, len(weights))
    errors, E, S = np.empty((len(F), size)), np.empty_like(rows.gap), np.empty_like(rows.gap)
    uses = used.tolist()
    each = zip(
        rows.reading.tolist(),
        rows.place.tolist(),
        wraps[rows.channel].tolist(),
        *(rows.H, rows.gap, rows.noise, E, S),
        strict=True,
    )
    for row, (reading, place, is_angle, h, gap, noise, e, s) in enumerate(each):
        if not place:
            state = right[reading] @ F[reading].dot(state.reshape(size, -1)).reshape(shape)
            state += added[reading].dot(weights).reshape(shape)
        seen = h.dot(state.reshape(size, -1)).reshape(shape[1:])  # P h, then h x
        Ph, miss = seen[:size], seen[size]
        miss -= gap
        if is_angle:
            miss -= math.tau * np.rint(miss[0] / math.tau)
        np.negative(miss, e)
        np.add(h.dot(Ph), noise, s)
        if judge:
            uses[row] = judge(row, e.item(0), s.item(0))
        if uses[row]:
            if uses[row] == Use.RESTART:  # so that the jump is not taken for a speed
                state[:, :size] += (np.outer(h, h) * (e.item(0) / h.dot(h)) ** 2)[:, :, None]
                seen[:size] = h.dot(state.reshape(size, -1)).reshape(shape[1:])[:size]
                s = h.dot(Ph) + noise
            state -= (Ph / s)[:, None] * seen  # P - K h P, and x + K e
        errors[reading] = state[:, size, 0]
    return state, errors, E, S, np.array(uses, dtype=np.int8)


def _add(sums: Sums, blocks: Array, E: Array, S: Array, most: Array) -> None:
    """No row counts for more than `most` squared deviations: beyond, its loss is logarithmic."""
    deviation = np.sqrt(S[:, :1])
    misfit = E[:, :1] / deviation
    square = misfit**2
    weight = np.minimum(1.0, most[:, None] / np.maximum(square, 1.0))
    by_mean = (E[:, 1:] - E[:, :1]) / (_NUDGE * deviation)
    by_variance = np.log(S[:, 1:] / S[:, :1]) / _NUDGE
    loss = np.log(S[:, :1]) + weight * square * (1 - np.log(weight))
    gradient = (weight * square - 1) * by_variance / 2 - weight * misfit * by_mean
    for block in np.unique(blocks):
        own = blocks == block
        mean, variance = by_mean[own], by_variance[own]
        sums.log_likelihood[block] -= loss[own].sum() / 2
        sums.gradient[block] += gradient[own].sum(axis=0)
        sums.information[block] += mean.T @ (weight[own] * mean) + variance.T @ variance / 2


def _decorrelating(R: Array) -> Array:
    """A matrix that makes the noises independent, and leaves each its variance."""
    inverse = solve_triangular(np.linalg.cholesky(R), np.eye(len(R)), lower=True)
    return np.sqrt(R.diagonal())[:, None] * inverse
