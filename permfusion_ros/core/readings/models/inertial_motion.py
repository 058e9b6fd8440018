"""Motion that an IMU drives: strapdown navigation, as an error-state filter's prediction.

    dp/dt = v,   dv/dt = R (f - bias) + g,   dR/dt = R [ω - bias]×

The Earth is flat and does not turn.
"""

from __future__ import annotations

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
    Stillness,
)
from permfusion_ros.core.readings.models.inertial_space import (
    ATTITUDE,
    GRAVITY,
    PLACE,
    STATES,
    TURN,
    VELOCITY,
    InertialSpace,
)
from permfusion_ros.core.readings.models.layout import Layout
from permfusion_ros.core.readings.models.motion import Constrained, DrivenMotion, Motion
from permfusion_ros.core.readings.models.preintegration import Sum, extended, unmeasured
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
    since: int  # the stamp of the last usable sample, or of the start
    stillness: Stillness | None = None  # None until gravity has been used


class InertialMotion(DrivenMotion):
    """Its own `step` is for when there are no samples: the velocity and the attitude are kept."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        space, model = layout.space, layout.model
        assert isinstance(space, InertialSpace)
        self.layout, imu = layout, space.imu
        self.feed = next(i for i, feed in enumerate(model.feeds) if imu in feed.sensors)
        self.screen = SampleScreen(imu)
        self.mount = rotations.from_euler(*imu.mount[3:])
        self.to_robot = rotations.matrices(self.mount)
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
        self._identity[TURN] = 0

    def begin(self, stamp: int, P: Array) -> Drive:
        """With no sample yet. A rig whose tilt is not known is taken to be about upright."""
        self.screen.reset(upright=not self._constraints.is_level(P[None]).all())
        return Drive(Sum(stamp), None, stamp)

    def interrupts(self, drive: Drive, entry: Entry) -> bool:
        """Whether the hypotheses must be brought up to a sample before it is `driven`."""
        if entry.sample is None:
            entry.sample = self.screen.sample(entry.stamp, entry.values, entry.variances)
        return entry.sample.block is not None or not _joins(drive.last, entry.sample)

    def driven(self, drive: Drive, entry: Entry) -> Drive:
        """With one more sample."""
        new, (total, last, since, stillness) = entry.sample, drive
        if last is not None and _joins(last, new):
            total = extended(total, last, max(new.stamp, total.stamp), new)
        return record(Drive, (total, new, new.stamp if new.usable else since, stillness))

    def legs(self, drive: Drive, stamp: int) -> tuple[list[tuple[Motion, float]], Drive]:
        """The motions up to a stamp, each with its seconds; and the drive that goes on from it."""
        total, last, since, stillness = drive
        legs: list[tuple[Motion, float]] = []
        if last is not None and last.usable:
            if (end := min(stamp, last.stamp + LONGEST_HOLD)) > total.stamp:
                total = extended(total, last, end)
            if total.seconds:
                still = stillness is not None and stillness.holds
                legs.append((_Measured(self, total, last, still), total.seconds))
        if stamp > total.stamp:
            spread = LEAST_SPREAD if last is None else last.spread
            coasting = _Coasting(self, (total.stamp - since) / SECOND, np.array(spread))
            legs.append((coasting, (stamp - total.stamp) / SECOND))
        return legs, Drive(Sum(max(stamp, total.stamp)), last, since, stillness)

    def constrained(self, drive: Drive, x: Array, P: Array) -> tuple[Drive, Constrained | None]:
        """After a sample that `interrupts`: what gravity and the wheels say of the hypotheses."""
        sample = drive.last
        if sample is None or sample.block is None:
            return drive, None
        if not sample.usable:
            if drive.stillness is None:
                return drive, None
            return drive._replace(stillness=None), self._constraints.unlevelled(x, P)
        stillness, constrained = self._constraints.apply(x, P, sample.block, drive.stillness)
        return drive._replace(stillness=stillness), constrained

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
        moved, F = x.copy(), np.repeat(self._identity[None], len(x), axis=0)
        moved[:, PLACE] += x[:, VELOCITY] * seconds
        F[:, _EACH[PLACE], _EACH[VELOCITY]] = seconds
        return moved, F


def _joins(last: Sample | None, new: Sample) -> bool:
    """Whether the time between two samples is measured."""
    if last is None:
        return False
    return last.usable and new.usable and new.stamp - last.stamp <= LONGEST_HOLD


class _Measured(Motion):
    """The motion of one sum of samples."""

    def __init__(self, motion: InertialMotion, total: Sum, last: Sample, still: bool) -> None:
        self.slip, self._motion = motion.slip, motion
        self._sum, self._last, self._still = total, last, still

    def step(self, x: Array, seconds: float) -> tuple[Array, Array, Array]:
        motion, total, last = self._motion, self._sum, self._last
        turn, start = np.array(total.turn), rotations.exp(x[:, ATTITUDE])
        frame = rotations.product(start, motion.mount)
        R = rotations.matrices(frame)
        halfway = np.add(turn, (1, 0, 0, 0))
        middle = R.dot(rotations.matrices(halfway) / halfway.dot(halfway))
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
        Q = np.repeat(motion.layout.density[None] * seconds, len(x), axis=0)
        if self._still:
            # Its direction is not known, so a faint acceleration counts as noise.
            faint = FAINT_DENSITY * seconds + 4 * np.square(change[:, 6:8]).sum(axis=1)
            Q[:, 6, 6] += faint
            Q[:, 7, 7] += faint
            change[:, _LEVEL] = G[:, _LEVEL] = by_tilt[:, :2] = 0
        F[:, VELOCITY, ATTITUDE] = by_tilt
        F[:, PLACE, ATTITUDE] = by_tilt * (seconds / 2)
        F[:, :9] -= G @ by_state * seconds
        Q[:, :9, :9] += (G * total.noise) @ G.swapaxes(1, 2)

        moved[:, :9] += change
        own = rotations.product(motion.mount, rotations.product(turn, motion.mount * _CONJUGATE))
        end = rotations.product(rotations.exp(change[:, ATTITUDE]), rotations.product(start, own))
        moved[:, ATTITUDE] = rotations.log(end)
        # The rates of turn are the last sample's.
        to_robot = motion.to_robot
        moved[:, TURN] = (last.values[3:] - errors[:, 3:]).dot(to_robot.T)
        F[:, TURN] = -to_robot @ by_state[..., 3:, :]
        stale = min(((total.stamp - last.stamp) / BLOCK) ** 2, 1.0)
        variances = np.add(last.variances[3:], np.multiply(last.spread[3:], stale))
        Q[:, TURN, TURN] = (to_robot * variances).dot(to_robot.T)
        return moved, F, Q


_CONJUGATE = np.array([1.0, -1.0, -1.0, -1.0])


class _Coasting(Motion):
    """The motion while nothing measures it, from `age` seconds after the last usable sample."""

    def __init__(self, motion: InertialMotion, age: float, spread: Array) -> None:
        self.slip, self._motion, self._age = motion.slip, motion, age
        self._force, self._rate = spread[:3].max(), spread[3:].max()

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
        return moved, F, Q
