"""The innovations' log-likelihood: its gradient and its Fisher information, by the parameters.

One Kalman filter runs with the present values, and beside it one with each value nudged. With ν an
innovation and S its variance, a value's term is -(log S + ν² / S) / 2.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from permfusion_ros.core import kalman
from permfusion_ros.core.linalg import Array
from permfusion_ros.offline.fitting.linearising import Linearised
from permfusion_ros.offline.fitting.parameters import FACTORS, Kind, Parameters, Tuning

_GATE = kalman.gate(1, 3e-4)  # the NIS beyond which a value is a jolt or an outlier
_TAIL = 3 * _GATE  # an outlier within this is the tail of the noise, and counts as at the gate
_NUDGE = 1e-3  # of a prior's deviation
_CHUNK = 200  # readings whose matrices are laid out at once
_BLOCKS = 12  # of time, whose gradients show how far the model's own deviations can be trusted


class Score(NamedTuple):
    """By the parameters that were free."""

    gradients: Array  # a row for each block of time
    information: Array
    terms: Array  # by sensor's value, how many counted
    outliers: int  # readings
    last: tuple[Array, Array]  # the filtered vector at the end, and its deviations
    track: Array  # its δ after each reading, and the variances of that


class _Run(NamedTuple):
    residuals: Array  # by value, then by filter
    variances: Array
    counted: Array
    outliers: Array
    last: tuple[Array, Array]
    track: Array


def score(parameters: Parameters, linear: Linearised, tuning: Tuning, free: list[int]) -> Score:
    """Run the filters once."""
    items = parameters.items
    nudges = _NUDGE * np.array([1.0 if items[n].kind in FACTORS else items[n].above for n in free])
    stack = np.tile(tuning.values, (1 + len(free), 1))
    stack[1 + np.arange(len(free)), free] += nudges
    run = _Filters(parameters, linear, stack, tuning.on).run()
    residuals, variances = run.residuals[run.counted], run.variances[run.counted]
    deviation = np.sqrt(variances[:, :1])
    white = np.clip(residuals[:, :1] / deviation, -(_GATE**0.5), _GATE**0.5)
    by_mean = (residuals[:, 1:] - residuals[:, :1]) / deviation / nudges
    by_variance = np.log(variances[:, 1:] / variances[:, :1]) / nudges
    # A correction is told by where the readings lie. Their scatter is for the noises to explain.
    by_variance *= [items[number].kind in FACTORS for number in free]
    terms = by_variance * (white * white - 1) / 2 - white * by_mean
    gradients = np.array([block.sum(axis=0) for block in np.array_split(terms, _BLOCKS)])
    information = by_mean.T @ by_mean + by_variance.T @ by_variance / 2
    counts = np.bincount(linear.values.channel[run.counted], minlength=parameters.first_value[-1])
    outliers = len(np.unique(linear.values.reading[run.outliers]))
    return Score(gradients, information, counts, outliers, run.last, run.track)


class _Filters:
    """A Kalman filter for each row of `stack`."""

    def __init__(self, parameters: Parameters, linear: Linearised, stack: Array, on: Array) -> None:
        self._parameters, self._linear, self._stack = parameters, linear, stack
        layout, values = linear.layout, linear.values
        self._noise = np.column_stack((np.ones(len(stack)), np.expm1(2 * stack[:, linear.noisy])))
        self._variances = np.tile(layout.variance, (len(stack), 1))
        self._poles = np.zeros(self._variances.shape)  # 1 / time, of each Gauss-Markov state
        self._poles[:, layout.fading] = 1 / layout.fading_times
        self._drifts = np.tile(layout.density.diagonal(), (len(stack), 1))
        self._seconds = np.diff(linear.times, prepend=linear.times[0])
        for number, sensor in enumerate(layout.model.sensors):
            drifts = np.exp(2 * parameters.part(Kind.DRIFT, number, stack, len(sensor.C)))
            for value, place in enumerate(layout.slots[sensor].bias):
                if place is not None:
                    self._drifts[:, place] *= drifts[:, value]
            if parameters.of(Kind.LASTING, sensor=number):
                count, senders = len(sensor.C), len(sensor.beacons) or 1
                own = slice(first := layout.correlated[sensor], first + count * senders)
                factors = np.exp(2 * parameters.part(Kind.LASTING, number, stack, count))
                factors *= parameters.part(Kind.LASTING, number, on, count)
                self._variances[:, own] *= np.tile(factors, senders)
                self._poles[:, own] /= np.exp(parameters.part(Kind.TIME, number, stack, 1))
        self._owners = np.searchsorted(parameters.first_value, values.channel, side="right") - 1
        is_rate = np.concatenate([each.is_rate for each in parameters.measurements])[values.channel]
        # A rate that repeats is at rest or quantised, and says nothing of its noise. Anything
        # else that repeats is held, and is no new reading.
        self._skipped, self._counts = values.repeats & ~is_rate, ~values.repeats
        for channel in np.unique(values.channel[values.repeats]):
            own = values.channel == channel
            self._counts[own] &= values.repeats[own].mean() < 0.5
            self._skipped[own] &= values.repeats[own].mean() < 0.5
        # The first readings of a stretch find the state, and are too far from linear to count.
        self._counts &= values.reading >= linear.stretches[values.reading] + 2 * layout.n
        self._is_rate, self._gaps = is_rate, _gaps_to_path(linear, is_rate)

    def run(self) -> _Run:
        """A value beyond the gate is a jolt if the real filter followed it, else an outlier."""
        linear, count = self._linear, len(self._stack)
        layout, steps, values = linear.layout, linear.steps, linear.values
        n, size, seconds = layout.n, layout.size, self._seconds
        x = np.tile(layout.mean - linear.path[0], (count, 1))
        P = self._variances[:, :, None] * np.eye(size)
        residuals, variances = np.ones((2, len(values.read), count))
        counted, outliers = self._counts & ~self._skipped, np.zeros(len(values.read), dtype=bool)
        ends = np.searchsorted(values.reading, np.arange(len(seconds) + 1)).tolist()
        track, skipped = np.zeros((len(seconds), 2, size)), self._skipped.tolist()
        for first in range(0, len(seconds), _CHUNK):
            last = min(first + _CHUNK, len(seconds))
            rows = zip(
                range(ends[first], ends[last]), *self._values(ends[first], ends[last]), strict=True
            )
            for reading, (F, Q) in enumerate(self._steps(first, last), first):
                if seconds[reading]:
                    x, P = (F @ x[..., None])[..., 0], kalman.predict(P, F, Q)
                x[:, :n] += steps.shift[reading]
                if reading in linear.starts:
                    x[:, :n] = P[:, :n] = P[:, :, :n] = 0
                    P[:, range(n), range(n)] = linear.starts[reading]
                for _ in range(ends[reading + 1] - ends[reading]):
                    row, H, residual, R = next(rows)
                    if skipped[row]:
                        continue
                    residual = residual - (H @ x[..., None])[..., 0]
                    fit = kalman.innovation(P, H, residual, R)
                    residuals[row], variances[row] = residual[:, 0], fit.log_det
                    if fit.nis[0] > _GATE:
                        way = H[0, 0, :n] / (H[0, 0, :n] @ H[0, 0, :n] or 1.0) * residual[0, 0]
                        if self._gaps[row] > abs(residual[0, 0]) / 2:
                            outliers[row] = True
                            counted[row] &= fit.nis[0] < _TAIL
                            continue
                        P[:, :n, :n] += np.outer(way, way)
                        if not self._is_rate[row]:  # it has strayed from the path, in any state
                            P[:, range(n), range(n)] += x[0, :n] ** 2
                        fit = kalman.innovation(P, H, residual, R)
                    correction, P = kalman.update(P, fit)
                    x = x + correction
                track[reading] = x[0], P[0].diagonal()
            P = (P + P.swapaxes(1, 2)) / 2
        end = linear.path[0] + x[0], np.sqrt(np.abs(P[0].diagonal()))
        return _Run(residuals, np.exp(variances), counted, outliers, end, track)

    def _steps(self, first: int, last: int) -> Iterator[tuple[Array, Array]]:
        """Each reading's F and Q, by filter. They are overwritten for the next."""
        steps, layout = self._linear.steps, self._linear.layout
        n, size, seconds = layout.n, layout.size, self._seconds[first:last, None, None]
        fading = np.exp(-seconds * self._poles[:, n:])
        others = self._variances[:, n:] * (1 - fading**2) + seconds * self._drifts[:, n:]
        noises = np.einsum("kq,rqij->rkij", self._noise, steps.Q[first:last], optimize=True)
        F, Q = np.zeros((2, len(self._stack), size, size))
        F_rest, Q_rest = (
            each.reshape(len(F), -1)[:, n * (size + 1) :: size + 1] for each in (F, Q)
        )
        for row in range(last - first):
            F[:, :n], F_rest[:] = steps.F[first + row], fading[row]
            Q[:, :n, :n], Q_rest[:] = noises[row], others[row]
            yield F, Q

    def _values(self, first: int, last: int) -> tuple[Array, Array, Array]:
        """H, the residual and R, by value and then by filter."""
        parameters, stack, linear = self._parameters, self._stack, self._linear
        values = type(linear.values)(*(each[first:last] for each in linear.values))
        owners, moved = self._owners[first:last], stack - linear.about.values
        gain, offset, std = (
            parameters.table(kind, stack).T[values.channel]
            for kind in (Kind.SCALE, Kind.OFFSET, Kind.STD)
        )
        added, delay = np.zeros((2, *gain.shape))
        for feed, delays in zip(parameters.feeds, parameters.delays(moved).T, strict=True):
            delay[np.isin(owners, feed)] = delays
        R = values.variance[:, None] * np.exp(2 * std) * (1 + gain) ** 2
        for number, sensor in enumerate(parameters.rig.sensors):
            own = owners == number
            mount = parameters.part(Kind.MOUNT, number, moved, len(sensor.mount))[:, [0, 1, -1]]
            added[own] = values.by_mount[own] @ mount.T
            if parameters.of(Kind.ANCHOR, sensor=number):
                biases = parameters.part(Kind.ANCHOR, number, stack, len(sensor.beacons))
                added[own] += biases.T[values.beacon[own]]
            stated = values.stated[own, None]
            always = bool(sensor.input and sensor.input.covariance)
            R[own] = np.where(stated > (0 if always else R[own]), stated, R[own])
        added -= delay * values.pace[:, None]
        residual = (
            values.residual[:, None] - added - gain * (values.expected[:, None] + added) - offset
        )
        H = np.repeat(values.H[:, None], len(stack), axis=1)
        H[..., : values.H_pace.shape[1]] -= delay[..., None] * values.H_pace[:, None]
        H *= 1 + gain[..., None]
        return H[:, :, None], residual[..., None], (R + values.curvature[:, None])[..., None, None]


def _gaps_to_path(linear: Linearised, is_rate: Array) -> Array:
    """How far each value is from the real filter's path, which follows a jolt a little late."""
    values = linear.values
    gaps = np.abs(values.residual)
    for channel in np.unique(values.channel[is_rate]):
        rows = np.flatnonzero(values.channel == channel)
        for later in (1, 2):
            ahead = np.abs(values.read[rows[:-later]] - values.expected[rows[later:]])
            gaps[rows[:-later]] = np.minimum(gaps[rows[:-later]], ahead)
    return np.asarray(gaps)
