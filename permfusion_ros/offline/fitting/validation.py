"""Holds a tuning against the given model, on the readings that it was not fitted to."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.offline.fitting.parameters import Kind, Parameters, Tuning
from permfusion_ros.offline.fitting.replaying import Replay
from permfusion_ros.offline.fitting.sample import Readings

_CHANCE = 0.02  # of a sensor's readings, or of the time: no two models refuse just the same
_BETTER = 1.0  # the least rise of the log-likelihood that is worth a new model
_FAR = 10.0  # of a reading's log-likelihood: one wild reading must not decide


class Comparison(NamedTuple):
    """Of one feed. Each pair is before and after."""

    readings: int  # that were held out
    log_likelihood: tuple[float, float]  # their mean
    gain: float  # the rise of their sum
    deviation: float  # of that
    fused: tuple[float, float]  # the share of all its readings
    loses: bool

    @property
    def gains(self) -> bool:
        """Whether more of its readings are fused."""
        return self.fused[1] >= self.fused[0] + _CHANCE

    def falls(self, margin: float) -> bool:
        """Whether it is predicted worse. A fault's mode predicts well, but uses no reading."""
        return self.gain < -margin and not self.gains


def compare(readings: Readings, feeds: int, before: Replay, after: Replay) -> list[Comparison]:
    """For each feed."""
    found = []
    for feed in range(feeds):
        own = readings.feeds == feed
        pairs = np.array(
            [each.log_likelihoods[own & readings.held_out] for each in (before, after)]
        )
        old, new = pairs[:, np.isfinite(pairs).all(axis=0)]
        rises = np.clip(new - old, -_FAR, _FAR)
        means = (old.mean(), old.mean() + rises.mean()) if len(old) else (math.nan, math.nan)
        fused, count = [int(each.fused[own].sum()) for each in (before, after)], int(own.sum())
        shares = fused[0] / max(count, 1), fused[1] / max(count, 1)
        loses = fused[0] - fused[1] > _CHANCE * count + 2
        deviation = math.sqrt(rises @ rises)
        found.append(Comparison(len(old), means, float(rises.sum()), deviation, shares, loses))
    return found


def validated(
    parameters: Parameters,
    readings: Readings,
    before: Replay,
    tuning: Tuning,
    after: Replay,
    replay: Callable[[Tuning], Replay],
) -> tuple[Tuning, Replay]:
    """What is left of a tuning once each part that does not predict better is undone."""
    given = parameters.given()
    feeds: dict[int | None, int] = {
        sensor: number for number, feed in enumerate(parameters.feeds) for sensor in feed
    }
    owners = np.array([feeds.get(each.sensor, -1) for each in parameters.items])  # -1: the motion
    # Delays count from one another, and so do the scales that were fitted with them.
    timing = np.isin(np.arange(len(owners)), parameters.of(Kind.DELAY))
    while (changed := _changed(tuning, given)).any():
        found = compare(readings, len(parameters.feeds), before, after)
        # The filter learns a noise that was given too small, so the right one may only tie.
        idle = [n for n, each in enumerate(found) if each.loses or each.falls(each.deviation)]
        harmed = any(each.loses or each.falls(2 * each.deviation + _BETTER) for each in found)
        # A filter that refused readings because it was sure and wrong does better to doubt.
        if not any(each.gains for each in found):
            harmed |= after.lost.mean() > before.lost.mean() + _CHANCE
        undone = changed & np.isin(owners, idle) & ~timing
        if not undone.any():
            if not harmed and sum(each.gain for each in found) > _BETTER:
                return tuning, after
            undone = next(
                each for each in (changed & (owners < 0), changed & timing, changed) if each.any()
            )
        tuning = Tuning(
            np.where(undone, 0.0, tuning.values),
            tuning.deviations,
            np.where(undone, given.on, tuning.on),
        )
        after = replay(tuning) if _changed(tuning, given).any() else before
    return tuning, before


def _changed(tuning: Tuning, given: Tuning) -> Array:
    return np.asarray((tuning.values != 0) | (tuning.on != given.on))
