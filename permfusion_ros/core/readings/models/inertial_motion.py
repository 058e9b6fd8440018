"""Motion that an IMU drives: strapdown navigation, as an error-state filter's prediction.

    dp/dt = v,   dv/dt = R (f - bias) + g,   dR/dt = R [ω - bias]×

The Earth is flat and does not turn.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.readings.models import rotations
from permfusion_ros.core.readings.models.imu_samples import (
    BLOCK,
    LEAST_SPREAD,
    LONGEST_HOLD,
    Sample,
    SampleScreen,
)
from permfusion_ros.core.readings.models.inertial_constraints import (
    FAINT_DENSITY,
    Constraints,
    Level,
)
from permfusion_ros.core.readings.models.inertial_space import (
    ATTITUDE,
    GRAVITY,
    HEADING,
    PLACE,
    STATES,
    TURN,
    VELOCITY,
    InertialSpace,
)
from permfusion_ros.core.readings.models.layout import Layout
from permfusion_ros.core.readings.models.motion import Constrained, DrivenMotion, Motion
from permfusion_ros.core.readings.models.preintegration import Sum, across_gap, extended, unmeasured
from permfusion_ros.core.readings.reading import SECOND, Entry, record

_DOWN = np.array([0.0, 0.0, -GRAVITY])
_LEAST_SLIP = 0.05, 0.003  # m/s and radians in a second, of a slip of size 1
_SLIP_SAMPLE = 0.01  # seconds; beside that, the noise of an IMU of this interval
_LONGEST_TUMBLE = 15.0  # seconds without samples, by when nothing is known of the attitude
_EACH = np.arange(STATES)
_LEVEL = [0, 1, 6, 7]  # the place and the velocity in the plane


class Drive(NamedTuple):
    """What the IMU has said since the last prediction."""

    sum: Sum
    last: Sample | None
    since: int  # the stamp of the last sample that was followed, or of the start
    level: Level | None  # None while it is not known where down is


class InertialMotion(DrivenMotion):
    """Its own `step` is for when there are no samples: the velocity and the attitude are kept."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        space, model = layout.space, layout.model
        assert isinstance(space, InertialSpace)
        self.layout, self.steered, imu = layout, space.steered, space.imu
        self.feed = next(i for i, feed in enumerate(model.feeds) if imu in feed.sensors)
        self.screen = SampleScreen(imu)
        self.to_robot = rotations.matrices(rotations.from_euler(*imu.mount[3:]))
        self.slip = np.zeros(layout.size)
        if not imu.trusted:
            own = imu.R.diagonal().reshape(2, 3).max(axis=1) * _SLIP_SAMPLE
            self.slip[VELOCITY], self.slip[ATTITUDE] = np.maximum(own, np.square(_LEAST_SLIP))
        gains, biases = layout.slots[imu]
        self._gains = [(i, place) for i, place in enumerate(gains) if place is not None]
        self._biases = np.zeros((6, layout.size))
        for i, place in enumerate(biases):
            if place is not None:
                self._biases[i, place] = 1
            if imu in layout.correlated:
                self._biases[i, layout.correlated[imu] + i] = 1
        self._constraints = Constraints(layout, self.to_robot, self._biases[:3])
        self._identity = np.eye(layout.size)
        self._integrals = np.eye(layout.size, k=VELOCITY.start)
        self._identity[TURN] = self._integrals[PLACE.stop :] = 0

    def begin(self, stamp: int, P: Array) -> Drive:
        """With no sample yet. A rig whose tilt is not known is taken to be about upright."""
        known = self._constraints.knows_tilt(P)
        self.screen.reset(upright=not known)
        return Drive(Sum(stamp), None, stamp, Level() if known else None)

    def interrupts(self, drive: Drive, entry: Entry) -> bool:
        """Whether the hypotheses must be brought up to a sample before it is `driven`."""
        if entry.sample is None:
            entry.sample = self.screen.sample(entry.stamp, entry.values, entry.variances)
        return entry.sample.block is not None or not _joins(drive.last, entry.sample)

    def driven(self, drive: Drive, entry: Entry) -> Drive:
        """With one more sample."""
        new, (total, last, since, level) = entry.sample, drive
        if level and last and _joins(last, new):
            total = extended(total, last, max(new.stamp, total.stamp), new)
        if last and (gap := (new.stamp - last.stamp) / SECOND) > last.patience and new.usable:
            total = across_gap(total, last, new, gap)
        return record(Drive, (total, new, new.stamp if level and new.usable else since, level))

    def is_blind(self, drive: Drive, stamp: int) -> bool:
        """Whether no sample has been followed for a while."""
        return stamp - drive.since > 2 * LONGEST_HOLD

    def legs(self, drive: Drive, stamp: int) -> tuple[list[tuple[Motion, float]], Drive]:
        """The motions up to a stamp, each with its seconds; and the drive that goes on from it."""
        total, last, since, level = drive
        legs: list[tuple[Motion, float]] = []
        if level and last and last.usable:
            if (end := min(stamp, last.stamp + LONGEST_HOLD)) > total.stamp:
                total = extended(total, last, end)
            if total.seconds:
                legs.append((_Measured(self, total, last, level), total.seconds))
        if stamp > total.stamp:
            spread = np.array(LEAST_SPREAD if last is None else last.spread)
            if last and last.usable and not level:  # it may be accelerating so hard, any way
                spread[:3] += abs(np.square(last.values[:3]).sum() - GRAVITY**2)
            coasting = _Coasting(self, (total.stamp - since) / SECOND, spread)
            legs.append((coasting, (stamp - total.stamp) / SECOND))
        return legs, Drive(Sum(max(stamp, total.stamp)), last, since, level)

    def constrained(self, drive: Drive, x: Array, P: Array) -> tuple[Drive, Constrained | None]:
        """After a sample that `interrupts`: what gravity and the wheels say of the hypotheses."""
        sample = drive.last
        if sample is None or sample.block is None:
            return drive, None
        if not (sample.usable or sample.wrong):
            return drive, None
        block = sample.block if sample.usable else None
        level, constrained = self._constraints.apply(x, P, block, drive.level)
        return drive._replace(level=level), constrained

    def step(self, x: Array, seconds: float) -> tuple[Array, Array, Array]:
        """The means `seconds` later, F and Q."""
        return _Coasting(self, 0.0, np.array(LEAST_SPREAD)).step(x, seconds)

    def errors(self, x: Array, total: Sum) -> tuple[Array, Array]:
        """By how much each hypothesis takes the six values to be off, and the Jacobian of that."""
        errors, J = x.dot(self._biases.T), self._biases
        if self._gains:
            J = np.tile(J, (len(x), 1, 1))
            read = np.append(total.velocity, rotations.log(np.array(total.turn))) / total.seconds
            for i, place in self._gains:
                true = (read[i] - errors[:, i]) / x[:, place]
                errors[:, i], J[:, i, place] = read[i] - true, true
                J[:, i] /= x[:, place, None]
        return errors, J

    def carried_on(self, x: Array, seconds: float) -> tuple[Array, Array]:
        """The means and stacked F at a constant velocity, with the rates of turn forgotten."""
        moved, F = x.copy(), (self._identity + self._integrals * seconds)[None].repeat(len(x), 0)
        moved[:, PLACE] += x[:, VELOCITY] * seconds
        if not self.steered:
            # Nothing can show the heading. With Jacobians at the first estimates of the velocity
            # (Huang, Mourikis and Roumeliotis), its corrections do not seem to.
            first, corrected = self.layout.parameters["first velocity"], x[:, 6:8] - x[:, -2:]
            F[:, 6:8, HEADING] = corrected[:, ::-1] * (-1, 1)
            F[:, first, first] = 0
        return moved, F

    def kept(self, moved: Array, Q: Array) -> None:
        """In place, note a predicted velocity as the first estimate. No update moves that."""
        if not self.steered:
            moved[:, -2:], Q[..., -1, -1], Q[..., -2, -2] = moved[:, 6:8], 1, 1


def _joins(last: Sample | None, new: Sample) -> bool:
    """Whether the time between two samples is measured."""
    if last is None:
        return False
    return last.usable and new.usable and new.stamp - last.stamp <= LONGEST_HOLD


class _Measured(Motion):
    """The motion of one sum of samples."""

    def __init__(self, motion: InertialMotion, total: Sum, last: Sample, level: Level) -> None:
        self.slip, self._motion = motion.slip, motion
        self._sum, self._last, self._level = total, last, level

    def step(self, x: Array, seconds: float) -> tuple[Array, Array, Array]:
        motion, total, last = self._motion, self._sum, self._last
        start = rotations.exp(x[:, ATTITUDE])
        R = rotations.matrices(start).dot(motion.to_robot)
        w, *axis = total.turn
        sine = math.hypot(*axis) or 1e-30
        half = math.atan2(sine, w) / sine
        turn = np.array(axis) * (2 * half)
        middle = R.dot(rotations.rows_of(math, *[each * half for each in axis]))
        way, gained = R.dot(total.way), R.dot(total.velocity)
        by_tilt = rotations.skew(-gained)

        # G takes the integrals of the six values' errors to the place, attitude and velocity.
        G = np.zeros((len(x), 9, 6))
        G[:, VELOCITY, :3] = G[:, ATTITUDE, 3:] = middle
        G[:, PLACE, :3] = middle * (seconds / 2)
        G[:, VELOCITY, 3:] = bent = by_tilt @ middle / 2
        G[:, PLACE, 3:] = bent * (seconds / 3)
        errors, by_state = motion.errors(x, total)
        change = (G @ errors[:, :, None])[:, :, 0] * -seconds
        change[:, PLACE] += way + _DOWN * (seconds * seconds / 2)
        change[:, VELOCITY] += gained + _DOWN * seconds

        moved, F = motion.carried_on(x, seconds)
        Q = (motion.layout.density * seconds)[None].repeat(len(x), 0)
        if self._level.faint and motion.steered:
            by_tilt[:, :, 2] = 0
        if self._level.still:
            # Its direction is not known, so a faint acceleration counts as noise.
            faint = FAINT_DENSITY * seconds + 4 * np.square(change[:, 6:8]).sum(axis=1)
            Q[:, 6, 6] += faint
            Q[:, 7, 7] += faint
            change[:, _LEVEL] = G[:, _LEVEL] = by_tilt[:, :2] = 0
        F[:, VELOCITY, ATTITUDE] += by_tilt
        F[:, PLACE, ATTITUDE] = by_tilt * (seconds / 2)
        for lag in motion.layout.parameters["lag"]:
            # The place is as of the other sensors' stamps, so it moves at v + lag a.
            F[:, PLACE, lag] = change[:, VELOCITY]
            change[:, PLACE] += x[:, lag, None] * change[:, VELOCITY]
        F[:, :9] -= G @ by_state * seconds
        Q[:, :9, :9] += (G * total.noise) @ G.swapaxes(1, 2)

        moved[:, :9] += change
        to_robot = motion.to_robot
        turns = rotations.exp((turn - errors[:, 3:] * seconds).dot(to_robot.T))
        moved[:, ATTITUDE] = rotations.log(rotations.product(start, turns))
        # The rates of turn are the last sample's.
        moved[:, TURN] = (last.values[3:] - errors[:, 3:]).dot(to_robot.T)
        F[:, TURN] = -to_robot @ by_state[..., 3:, :]
        stale = min(((total.stamp - last.stamp) / BLOCK) ** 2, 1.0)
        variances = [last.variances[i] + last.spread[i] * stale for i in range(3, 6)]
        Q[:, TURN, TURN] = (to_robot * variances).dot(to_robot.T)
        motion.kept(moved, Q)
        return moved, F, Q


class _Coasting(Motion):
    """The motion while nothing measures it, from `age` seconds after the last usable sample."""

    def __init__(self, motion: InertialMotion, age: float, spread: Array) -> None:
        self.slip, self._motion, self._age = motion.slip.copy(), motion, age
        self._force, self._rate = spread[:3].max(), spread[3:].max()
        if age:  # then a slip is a manoeuvre that is harder than any so far
            self.slip[VELOCITY], self.slip[ATTITUDE] = self._force, self._rate

    def step(self, x: Array, seconds: float) -> tuple[Array, Array, Array]:
        ages = self._age, self._age + seconds
        moved, F = self._motion.carried_on(x, seconds)
        moved[:, TURN] = 0
        Q, gained = self._motion.layout.density * seconds, self._force * unmeasured(*ages)
        place, velocity = _EACH[PLACE], _EACH[VELOCITY]
        Q[place, place] += gained * seconds * seconds / 3
        Q[place, velocity] = Q[velocity, place] = gained * seconds / 2
        Q[velocity, velocity] += gained
        tumble = unmeasured(*(min(age, _LONGEST_TUMBLE) for age in ages))
        Q[_EACH[ATTITUDE], _EACH[ATTITUDE]] += self._rate * tumble
        Q[_EACH[TURN], _EACH[TURN]] = self._rate
        self._motion.kept(moved, Q)
        return moved, F, Q
