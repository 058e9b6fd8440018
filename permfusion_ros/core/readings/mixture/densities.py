"""The density of each value of a reading, under each thing that may have happened to it."""

from __future__ import annotations

import math

import numpy as np

from permfusion_ros.core.fault_modes import FROZEN, WILD, widening
from permfusion_ros.core.kalman import LOG_TAU
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.readings.mixture.channels import Residuals
from permfusion_ros.core.readings.reading import Entry

IMPOSSIBLE = -1e4  # a log probability, finite so that sums of them stay numbers


class Density:
    """That of a value, given an event."""

    AS_IT_IS = 0  # under the mode that the sender is in
    WIDE = 1  # the innovation's, widened by `fault_modes.widening`
    SOUND = 2  # with no offset
    SMALL_DRIFT = 3  # with an offset that has just been drawn
    UNINFORMED = 4  # wide, or clutter's where the sender is unknown
    REPEAT = 5
    CLUTTER = 6
    ALL = range(7)


def by_value(
    fit: Residuals,
    variances: Array,
    sound: tuple[Array, Array],
    entry: Entry,
    clutter: Array,
    uninformed: Array | None,
) -> Array:
    """Hypotheses by candidates by `Density` by values: the logarithms.

    `variances` are the innovations', and `sound` the residuals and variances with no offsets.
    `uninformed` is the density of a wild value, if that is not the wide one.
    """
    out = np.empty((*variances.shape[:2], len(Density.ALL), variances.shape[2]))
    out[:, :, Density.WIDE] = wide = _wide(fit.values, variances)
    out[:, :, Density.UNINFORMED] = wild = wide if uninformed is None else uninformed
    out[:, :, Density.CLUTTER] = clutter
    out[:, :, Density.SOUND] = _normal(*sound)
    out[:, :, Density.SMALL_DRIFT] = _normal(sound[0], sound[1] + fit.units**2)
    out[:, :, Density.REPEAT] = repeat = _repeat(entry, variances)
    usual = np.where(fit.modes == WILD, wild, _normal(fit.values, variances))
    out[:, :, Density.AS_IT_IS] = np.where(fit.modes == FROZEN, repeat, usual)
    return out


def of_unused(fit: Residuals, variances: Array, entry: Entry, uninformed: Array | None) -> Array:
    """Hypotheses by candidates: the log density of the wild and the frozen values."""
    wild = _wide(fit.values, variances) if uninformed is None else uninformed
    each = (fit.modes == WILD) * wild + (fit.modes == FROZEN) * _repeat(entry, variances)
    return np.asarray(each.sum(axis=2))


def _repeat(entry: Entry, variances: Array) -> Array | float:
    """A frozen sensor repeats for certain, and a sound one with the chance `entry.repeats`.

    That is where the sound one's density peaks, so it is the ratio between the two.
    """
    if not entry.repeats:
        return IMPOSSIBLE
    ratios = [-math.log(chance) if chance else IMPOSSIBLE for chance in entry.repeats]
    return ratios - (np.log(variances.min(axis=0)) + LOG_TAU) / 2


def _wide(residuals: Array, variances: Array) -> Array:
    return _normal(residuals, variances + widening(residuals, variances)) - 1


def _normal(residuals: Array, variances: Array) -> Array:
    return (residuals * residuals / variances + np.log(variances) + LOG_TAU) * -0.5
