"""The Kalman update of one hypothesis by one sender: `kalman.update`, several times quicker."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import daxpy, ddot, dger

from permfusion_ros.core.kalman import LOG_TAU
from permfusion_ros.core.readings.mixture.hypotheses import Hypotheses
from permfusion_ros.core.readings.models.measurement import Measurement
from permfusion_ros.core.readings.reading import Entry, record


class Outcome(NamedTuple):
    """How a reading fitted the heaviest hypothesis, and what the mixture made of it."""

    sender: int  # the likeliest
    residuals: list[float]
    variances: list[float]  # of the innovations
    predicted: list[float]  # the part of those that is the prediction's
    noises: list[float]  # the stated variances
    nis: float
    log_likelihood: float
    outlier: float = 0.0  # the probability that it was one, or clutter
    manoeuvre: float = 0.0
    doubt: float = 0.0  # that it was not `sender`'s
    nobody: float = 0.0  # that it was an outlier, clutter or unmapped


def updated_alone(
    old: Hypotheses,
    entry: Entry,
    sender: int,
    measurement: Measurement,
    number: int,
    noise: list[float],
) -> tuple[Hypotheses, Outcome]:
    """A value at a time, so its noise must be independent. `noise` has the learned factors."""
    # BLAS is called directly, on copies that it changes in place: NumPy would cost twice as much.
    means, covariances = old.x.copy(), old.P.copy()
    x, P = means[0], covariances[0]
    before, transposed, size = x.tolist(), P.T, len(x)
    stated, wraps = entry.variances or measurement.variances, measurement.wraps
    beacon = measurement.places[number].tolist() if measurement.sightings else ()
    rows = measurement.rows(math, before, P.data, beacon, number, entry.values)
    misses, spreads, predicted, nis, log_det = [], [], [], 0.0, 0.0
    for i, (expected, slopes, curvature) in enumerate(rows):
        miss = entry.values[i] - expected
        miss = math.remainder(miss, math.tau) if wraps[i] else miss
        place, slope = slopes[0]
        if slope == 1 and len(slopes) == 1:
            cross = P[place].copy() if i else old.P[0, place]
            own = cross.item(place)
            if i:
                miss -= x.item(place) - before[place]
        else:
            h = np.zeros(size)
            for place, slope in slopes:
                h[place] = slope
                if i:
                    miss -= slope * (x.item(place) - before[place])
            cross = P.dot(h)
            own = ddot(cross, h)
        predicted.append(own := curvature + own if own > 0 else curvature)
        spread = own + noise[i] * stated[i]
        dger(-1 / spread, cross, cross, 1, 1, transposed, 1, 1, 1)
        daxpy(cross, x, size, miss / spread)
        misses.append(miss)
        spreads.append(spread)
        nis += miss * miss / spread
        log_det += math.log(spread)
    if not measurement.space.adds:
        means = measurement.space.plus(old.x, means - old.x)
    log_likelihood = -(nis + log_det + len(rows) * LOG_TAU) / 2
    outcome = Outcome(sender, misses, spreads, predicted, stated, nis, log_likelihood)
    return record(Hypotheses, (old[0], means, covariances, *old[3:])), outcome
