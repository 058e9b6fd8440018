"""Looks at each of an IMU's samples once: how noisy it is, and whether it can be followed at all.

Nothing here depends on a hypothesis. docs/inertial.md has the reasons for the limits.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.readings.models import rotations
from permfusion_ros.core.readings.models.inertial_space import GRAVITY
from permfusion_ros.core.readings.reading import SECOND, record
from permfusion_ros.core.rig.sensors import Sensor

BLOCK = SECOND // 10  # over which samples are averaged
LONGEST_HOLD = SECOND // 4  # for which a sample stands in for those that are missing
LEAST_SPREAD = (2.0**2,) * 3 + (
    0.3**2,
) * 3  # the variances of forces and rates that nobody measures

# The ranges that IMUs are made with, and the least value that may be another one's end.
_FULL_SCALES = GRAVITY * 2.0 ** np.arange(1, 6), np.radians(125) * 2.0 ** np.arange(6)
_LEAST_LIMITS = (1.15 * GRAVITY,) * 3 + (0.5,) * 3
_BEYOND_ANY = 50 * GRAVITY, 75.0  # m/s² and rad/s
_WILDEST = 1e4  # in any unit
_SHOCK = 6 * 6.0**2  # a second difference of 6 deviations: it is as uncertain as it is sudden
_HARD = 3.0**2  # times the stated variance, from which vibration is reported
_SCATTER_TIME, _SPREAD_TIME, _CHECK_TIME = 0.5, 10.0, 3.0  # seconds of memory
_FASTEST_TURN = 7.0  # rad/s, which nothing keeps up for seconds
_DEGREES_HOLD = 30 * SECOND  # at rest, rates in degrees may look right for a while


class Block(NamedTuple):
    """The means of the samples in a tenth of a second, in the IMU's frame at their end."""

    force: Array
    rates: Array
    seconds: float
    variance: float  # of each entry of `force`, as its samples scatter
    up: Array | None  # the direction of the last seconds' mean force, if that is about gravity


class Sample(NamedTuple):
    """A reading of the IMU, ready to be summed."""

    stamp: int
    values: Sequence[float]
    variances: Sequence[float]
    usable: bool
    refused: bool  # not usable, though it is not one of the first
    wrong: bool  # refused for a cause that has misled the filter until now
    patience: float  # seconds after which the next is overdue
    spread: Sequence[float]  # the variance of the true values, for when samples are missing
    block: Block | None  # if it ends one


class SampleScreen:
    """`fault` says why the IMU is not followed, and `noted` when each trouble was last seen."""

    def __init__(self, imu: Sensor) -> None:
        self.name, self._stated = imu.name, imu.R.diagonal().tolist()
        self._up = rotations.matrices(rotations.from_euler(*imu.mount[3:]))[2]
        self.counts: Counter[str] = Counter()  # samples, by trouble
        self.seconds: defaultdict[str, float] = defaultdict(float)  # likewise the time
        self.longest_gap = 0.0
        self.reset(upright=True)

    def reset(self, upright: bool) -> None:
        """Begin again. `upright` says that the rig is taken to start about so."""
        self.fault = ""
        self.noted: dict[str, int] = {}
        self.last: Sample | None = None
        self.scatter = [0.0] * 6  # the variances that the samples show
        self._upright, self._proven = upright, False
        self._rows: list[Sequence[float]] = []  # of the block
        self._before: Sequence[float] = ()  # the last but one
        self._began = self._same_since = self._blocks = 0
        self._variances, self._spread = self._stated, list(LEAST_SPREAD)
        self._patience = LONGEST_HOLD / SECOND
        self._peaks, self._runs = list(_LEAST_LIMITS), [0] * 6
        self._mean, self._squares, self._steadied = np.zeros(6), np.zeros(6), np.zeros(3)
        self._recent, self._turning = np.zeros(3), 0.0
        self._weightless = self._tumbling = self._steady_for = 0.0  # seconds

    def sample(self, stamp: int, values: list[float], stated: list[float] | None) -> Sample:
        """The next sample. One that comes out of order is taken as the last one was."""
        last, block = self.last, None
        if last is not None and stamp <= last.stamp:
            return last._replace(stamp=stamp, values=values, block=None)
        if last is None or stamp - last.stamp > LONGEST_HOLD:
            self._rows, self._began, self._before = [], stamp, values
        if last is not None and (gap := (stamp - last.stamp) / SECOND) > self._patience:
            self.longest_gap = max(self.longest_gap, gap)
            self._note("gap", stamp, gap)
            self._steady_for *= gap < LONGEST_HOLD / SECOND
        variances = self._variances if stated is None else list(map(max, stated, self.scatter))
        usable = bool(self._blocks) and not self.fault
        if last is not None and usable:
            values, variances = self._widened(stamp, values, variances, last.values)
            if values != last.values:
                self._same_since = stamp
            elif stamp - self._same_since > BLOCK and self._was_noisy():
                self._note("frozen", stamp, (stamp - last.stamp) / SECOND)
                usable = False
        self._rows.append(values)
        if stamp - self._began >= BLOCK and len(self._rows) > 1:
            usable |= not self._blocks
            block = self._block(stamp)
            usable &= not self.fault
        refused = bool(self._blocks) and not usable
        rest = bool(self.fault), self._patience, self._spread, block
        self.last = record(Sample, (stamp, values, variances, usable, refused, *rest))
        return self.last

    def _note(self, trouble: str, stamp: int, seconds: float = 0.0) -> None:
        self.noted[trouble] = stamp
        self.counts[trouble] += 1
        self.seconds[trouble] += seconds

    def _was_noisy(self) -> bool:
        """A simulated IMU may have no noise, and then it repeats itself at rest."""
        return all(
            100 * own > stated for own, stated in zip(self.scatter, self._stated, strict=True)
        )

    def _widened(
        self, stamp: int, values: list[float], variances: list[float], last: Sequence[float]
    ) -> tuple[list[float], list[float]]:
        """With the doubt of a sample that is absurd, sudden or clipped."""
        before, self._before, peaks = self._before, last, self._peaks
        for i, value in enumerate(values):
            bend = value - 2.0 * last[i] + before[i]
            sudden = bend * bend > _SHOCK * variances[i]
            if not sudden and abs(value) < peaks[i]:
                continue
            variances = variances.copy()
            if abs(value) > _BEYOND_ANY[i // 3]:
                values = [*values[:i], last[i], *values[i + 1 :]]
                variances[i] += max(last[i] ** 2, self._spread[i])
                self._note("absurd", stamp)
            else:
                variances[i] += self._clipping(stamp, i, values, last) + bend * bend / 4 * sudden
        return values, variances

    def _clipping(self, stamp: int, i: int, values: list[float], last: Sequence[float]) -> float:
        """The largest value so far is the end of the range if it repeats, or is a usual one."""
        size = abs(values[i])
        if size < self._peaks[i]:
            return 0.0
        again = size == self._peaks[i] and values != last
        self._peaks[i] = size
        jumps = abs(last[i]) < 0.9 * size  # one that merely passes a usual end does not
        if not (again or (jumps and np.abs(size / _FULL_SCALES[i // 3] - 1).min() < 5e-4)):
            return 0.0
        self._note("clipped", stamp)
        self._steady_for *= i < 3
        # What is cut off may be half as much again, and errs the same way all through a run.
        self._runs[i] = run = self._runs[i] + 1 if values[i] == last[i] else 1
        return size * size / 4 * (2 * run - 1)

    def _block(self, stamp: int) -> Block:
        rows, seconds = np.clip(self._rows, -_WILDEST, _WILDEST), (stamp - self._began) / SECOND
        self._rows, self._began, self._blocks = self._rows[-1:], stamp, self._blocks + 1
        interval = seconds / (len(rows) - 1)
        self._patience = min(max(3 * interval, 0.02), LONGEST_HOLD / SECOND)
        mean = (rows[1:] + rows[:-1]).mean(axis=0) / 2

        def pace(memory: float) -> float:
            return min(max(seconds / memory, 1 / self._blocks), 1.0)

        if len(rows) > 2 and (rows[-1] != rows[-2]).any():
            # Smooth motion cancels from second differences, and white noise grows sixfold.
            # One shock is no vibration, so a mean far above the median does not count.
            squares = np.sort(np.square(rows[2:] - 2 * rows[1:-1] + rows[:-2]), axis=0) / 6
            bends = np.minimum(squares.mean(axis=0), 10 * squares[len(squares) // 2])
            self.scatter = (self.scatter + (bends - self.scatter) * pace(_SCATTER_TIME)).tolist()
        self._variances = list(map(max, self._stated, self.scatter))
        self._mean += (mean - self._mean) * pace(_SPREAD_TIME)
        self._squares += ((mean - self._mean) ** 2 - self._squares) * pace(_SPREAD_TIME)

        turned = rotations.matrices(rotations.exp(mean[3:] * seconds / 2))
        force = mean[:3].dot(turned)
        self._recent += (mean[:3] - self._recent) * pace(_SCATTER_TIME)
        self._steadied = self._steadied.dot(turned).dot(turned)
        self._steady_for += seconds
        self._steadied += (force - self._steadied) * seconds / min(self._steady_for, _CHECK_TIME)
        self._turning += (math.hypot(*mean[3:]) - self._turning) * min(seconds / _CHECK_TIME, 1)
        self.fault = self._diagnosis(stamp, seconds, math.hypot(*mean[3:]))
        if self.fault:
            self._note(self.fault, stamp, seconds)
            self._spread = list(LEAST_SPREAD)
        else:
            spreads = self._squares.reshape(2, 3).max(axis=1).repeat(3)
            spreads[3:] += mean[3:].dot(mean[3:])  # a turn that may go on, or stop
            self._spread = np.maximum(spreads, LEAST_SPREAD).tolist()
            if self._is_shaken(0) or self._is_shaken(3):
                self._note("vibration", stamp, seconds)
        weight, up = math.hypot(*self._steadied), None
        if self._steady_for > _CHECK_TIME / 2 and abs(weight / GRAVITY - 1) < 0.2:
            up = self._steadied / weight
        return Block(force, mean[3:], seconds, max(self.scatter[:3]) / len(rows), up)

    def _is_shaken(self, first: int, times: float = _HARD) -> bool:
        own = slice(first, first + 3)
        return bool(sum(self.scatter[own]) > times * sum(self._stated[own]))

    def _diagnosis(self, stamp: int, seconds: float, rate: float) -> str:
        """A wrong unit or sign, which no motion explains."""
        weight, up = math.hypot(*self._recent) / GRAVITY, self._recent.dot(self._up) / GRAVITY
        self._weightless = self._weightless + seconds if weight < 0.5 else 0.0
        if self._weightless > _CHECK_TIME * self._proven:  # a sound one may be falling
            usual = self._recent if self._proven else self._mean[:3]
            near_one = abs(usual.dot(self._up) - 1) < 0.25
            return self.fault or ("in_g" if near_one else "no_gravity")
        if self._upright and not self._proven and up < -weight / 2:
            return "upside_down"
        self._proven = self._proven or self._blocks * seconds > _CHECK_TIME
        # Whatever the motion, the mean force over seconds, in axes that do not turn, is gravity.
        tumbles = math.hypot(*self._steadied) < GRAVITY / 2 and abs(weight - 1) < 0.1
        self._tumbling = self._tumbling + seconds if tumbles and rate > 0.2 else 0.0
        noisy = self._is_shaken(3, 15.0**2) and not self._is_shaken(0)
        if self._tumbling > _CHECK_TIME / 2 or noisy or self._turning > _FASTEST_TURN:
            self.noted["degrees"] = stamp
        since = stamp - self.noted.get("degrees", -_DEGREES_HOLD)
        return "in_degrees" if 0 <= since < _DEGREES_HOLD else ""
