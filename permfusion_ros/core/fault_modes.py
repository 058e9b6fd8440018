"""The model of faults, as data: the modes that a sender can be in, and how often they change.

A sender's value is off by `b`, in units of its deviation. Rates are per second, and shares are of
readings. docs/faults.md explains the table.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array

# The modes. A drift has six sizes: DRIFTING is the least, and LAST_DRIFT the largest.
SOUND, SHIFTED, DRIFTING = 0, 1, 2  # b is zero; constant; second-order Gauss-Markov
DRIFT_DEVIATIONS = np.array([1.0, 6.0, 24.0, 96.0, 384.0, 1536.0])
DRIFT_TIMES = np.array([30.0, 10.0, 10.0, 10.0, 10.0, 10.0])  # seconds
SIGHTING_HASTE = 10.0  # a sighting's least drift is so much quicker: it changes with the path
ONSET_TIME = 0.3  # seconds in which an abrupt drift is taken to have made its first residual
LAST_DRIFT = DRIFTING + len(DRIFT_TIMES) - 1
CREEPING = DRIFTING + 2
WILD = LAST_DRIFT + 1  # every value is an outlier
FROZEN = WILD + 1  # every value repeats the last exactly
MOVED = FROZEN + 1  # a landmark is elsewhere, or is unmapped; b is its place in the world


class Rates(NamedTuple):
    """How often a kind of sender changes its mode."""

    shift: float = 0.001
    long_shift: float = 0.001  # where the value is larger than expected by `LONG` deviations
    abrupt_drift: float = 0.001  # where it is off by as much, either way
    creep: float = 0.002  # a drift begins smoothly: of the size CREEPING, and of the next
    small_drift: float = 0.03  # of the least size, which is ordinary and no alarm
    small_drift_end: float = 0.01
    outgrow: float = 0.005  # that one grows by a size
    resize: float = 0.05  # a larger one grows or shrinks
    wild: float = 0.001
    freeze: float = 0.001
    end: float = 0.1  # of any other fault


POSE_RATES = Rates()  # fixes, poses and headings
SIGHTING_RATES = Rates(small_drift=0.001, small_drift_end=0.1)  # bearings and points; rates
RANGE_RATES = SIGHTING_RATES._replace(long_shift=0.03)  # a blocked path only ever reads long
# A rate that no other sensor reads has no drifts: they would only stand in for process noise.
LONE_RATE_RATES = SIGHTING_RATES._replace(abrupt_drift=0.0, creep=0.0, small_drift=0.0, wild=0.0)
# The slow drift of a pose that no other sensor sees cannot be told from that of dead reckoning.
LONE_POSE = {"creep": 0.0, "outgrow": 0.0}
TRUSTED_RATES = Rates(*[0.0] * len(Rates._fields))

LONG = 2.0
OUTLIERS = 0.01, 0.3  # the share at first and at least; the most that is learned
SCAN_CLUTTER = 0.1  # the most in a scan of many, which would else be let off with a few matches
MANOEUVRES = 0.01, 0.5  # likewise, of a rate sensor's readings
MANOEUVRE_SIZE = 5.0  # times the rate's noise in a second; larger ones are rarer, by their square
LONE_OUTLIERS = 0.1  # a factor on the share of a rate that no other sensor reads

SLIP_SIZES = np.array([0.0, 3.0, 12.0, 48.0])  # the pose's drift in a second, in rate deviations
SLIP_BEGINS, SLIP_GROWS, SLIP_ENDS = 0.001, 1.0, 0.2
CARRIED = 1e-4  # the robot is put somewhere else
# A pose's offset proves to have been the filter's own error: from a shift, the least drift, others.
STRAYED = 0.002, 0.01, 0.05
WRONG_START = 0.02  # the probability that it is not where the model starts it
LEAVES_MAP, ENTERS_MAP = 0.05, 0.2  # all that a detector sees becomes clutter, and stops being


def widening(residuals: Array, variances: Array) -> Array:
    """The variance that an event of unknown size adds: the residual's square, and 3 deviations'.

    Choosing it after the residual overstates the event's density, so that is divided by e.
    """
    return residuals * residuals + 9 * variances


def offset_transitions(seconds: float) -> tuple[Array, Array]:
    """By mode, F and Q of (b, its rate). A drift is critically damped, and stationary."""
    F, Q = np.zeros((2, MOVED + 1, 2, 2))
    F[[SHIFTED, WILD, FROZEN, MOVED], 0, 0] = 1
    drifts, pole = slice(DRIFTING, WILD), 1 / DRIFT_TIMES
    u = pole * seconds
    step = np.exp(-u) * np.array([[1 + u, seconds + 0 * u], [-pole * u, 1 - u]])
    F[drifts] = step.transpose(2, 0, 1)
    Q[drifts] = DRIFT_COVARIANCES - F[drifts] @ DRIFT_COVARIANCES @ F[drifts].swapaxes(1, 2)
    return F, Q


# By size, the stationary covariance of a drift's b and its rate.
DRIFT_COVARIANCES = np.array(
    [np.diag([b, b / time]) ** 2 for b, time in zip(DRIFT_DEVIATIONS, DRIFT_TIMES, strict=True)]
)
