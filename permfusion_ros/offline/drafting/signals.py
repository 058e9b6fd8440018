"""Measures and compares sensors' signals, whatever their rates, gaps and outliers."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.offline.drafting.streams import Part, Stream, rate_of

CELL = 0.1  # seconds between the points of the grid on which signals are compared
SPAN = 1.0  # seconds of smoothing, which hides a driver's delay and keeps a robot's turns
_LONGEST = 7200.0  # seconds of grid, so that a stray stamp cannot make it vast
_GAP = 4  # intervals without a message, or half a second if that is more: nothing is known there
_TRIMMED = 0.02  # the share of a signal that may be outliers
_UPPER_QUARTILE = 1.15  # of a normal error's size
_ACTIVE = 0.3  # of a signal's peak: below this, its noise would be compared
_LEAST_SPANS = 2  # of activity, to judge by
_ALIKE, _UNLIKE = 0.25, 0.4  # the usual difference of two signals, as a share of their size
_WELL_CORRELATED = 0.7
_LEAST_FAINT_SPANS = 20  # in which chance gives such a correlation less than once in a hundred


class Grid:
    """Times `CELL` apart, over the streams' recording. A signal on it is NaN where unknown."""

    def __init__(self, streams: list[Stream]) -> None:
        times = [part.times for stream in streams for part in stream.parts.values()]
        every = np.concatenate(times) if times else np.zeros(1)
        middle = np.sort(every)[len(every) // 2]
        near = every[np.abs(every - middle) <= _LONGEST / 2]
        self.times = near.min() + CELL * np.arange(math.ceil(np.ptp(near) / CELL) + 2)

    def means(self, part: Part) -> Array:
        """Each column's mean in each cell, as rows."""
        near = np.abs(part.times - self.times[0]) < 2 * _LONGEST
        times, first = np.unique(part.times[near], return_index=True)
        values = part.values[near][first]
        if len(times) < 2:
            return np.full((len(self.times), values.shape[1]), np.nan)
        centre, steps = np.median(values, axis=0), np.diff(times)
        areas = np.cumsum(((values[1:] + values[:-1]) / 2 - centre) * steps[:, None], axis=0)
        areas = np.vstack((np.zeros(len(centre)), areas))

        def integral(ends: Array) -> tuple[Array, Array]:
            row = np.clip(np.searchsorted(times, ends) - 1, 0, len(steps) - 1)
            beyond = (ends - times[row])[:, None]
            slope = (values[row + 1] - values[row]) / steps[row, None]
            known = (times[0] <= ends) & (ends <= times[-1]) & (steps[row] <= gap)
            return areas[row] + beyond * (values[row] - centre + slope * beyond / 2), known

        gap = max(_GAP / rate_of(times), 0.5)
        before, known_before = integral(self.times - CELL / 2)
        after, known_after = integral(self.times + CELL / 2)
        known = (known_before & known_after)[:, None]
        return np.where(known, centre + (after - before) / CELL, np.nan)


def smooth(signal: Array, span: float = SPAN) -> Array:
    """The mean over a triangle that reaches `span` to each side."""
    box = np.ones(round(span / CELL))
    kernel = np.convolve(box, box) / len(box) ** 2
    if len(signal) < len(kernel):
        return np.full(signal.shape, np.nan)
    padded = np.pad(signal, [(len(box) - 1,) * 2] + [(0, 0)] * (signal.ndim - 1), "edge")
    padded[: len(box) - 1] = padded[len(padded) - len(box) + 1 :] = np.nan
    return np.apply_along_axis(np.convolve, 0, padded, kernel, "valid")


def slope(signal: Array) -> Array:
    """The change in a second."""
    return np.asarray(np.gradient(signal, CELL, axis=0))


def size(signal: Array) -> float:
    """The root mean square of what is known, outliers apart; 0 if nothing is."""
    known = np.sort(np.abs(signal[np.isfinite(signal)]))
    kept = known[: math.ceil((1 - _TRIMMED) * len(known))]
    return float(np.sqrt(np.mean(kept**2))) if len(kept) else 0.0


def spread(signal: Array) -> float:
    """The deviation of normal errors with the same upper quartile, which a fault hardly moves."""
    known = np.abs(signal[np.isfinite(signal)])
    return float(np.quantile(known, 0.75)) / _UPPER_QUARTILE if len(known) else 0.0


def peak(signal: Array) -> float:
    """The greatest size, outliers apart; 0 if nothing is known."""
    known = np.abs(signal[np.isfinite(signal)])
    return float(np.quantile(known, 1 - _TRIMMED)) if len(known) else 0.0


def typical(signal: Array) -> float:
    """The median of what is known; NaN if nothing is."""
    known = signal[np.isfinite(signal)]
    return float(np.median(known)) if len(known) else math.nan


def scatter(part: Part, column: int) -> float:
    """The deviation of a column's noise: what a parabola through its neighbours leaves over.

    The neighbours are a cell apart or more, so that a driver's own smoothing does not hide the
    noise. Stretches in which the value stands still, as wheels do at rest, are passed over.
    """
    times, first = np.unique(part.times, return_index=True)
    lag = max(1, min(round(CELL * rate_of(times)), len(times) // 8))
    if len(times) <= 3 * lag:
        return 0.0
    rows = np.arange(len(times) - 3 * lag)[:, None] + lag * np.arange(4)
    at, values = times[rows], part.values[first, column][rows]
    weights = 1 / (at[:, :, None] - at[:, None] + np.eye(4)).prod(axis=2)  # divided differences
    left = (weights * (values - values[:, :1])).sum(axis=1) / np.linalg.norm(weights, axis=1)
    return size(left[np.ptp(values, axis=1) > 0])


class Likeness(NamedTuple):
    """How a signal compares with a reference. It may be neither alike nor unlike: too faint."""

    alike: bool = False
    unlike: bool = False
    gain: float = math.nan  # the signal over the reference
    difference: float = 0.0  # a deviation, in the reference's unit, with the gain taken out


def compare(signal: Array, reference: Array, faint: float, span: float = SPAN) -> Likeness:
    """Compare two signals, smoothed over `span`. Below `faint`, a bias may be all of one."""
    known = np.isfinite(signal) & np.isfinite(reference)
    signal, reference = signal[known], reference[known]
    cells = span / CELL
    ours, theirs = peak(signal), peak(reference)
    if len(signal) < _LEAST_SPANS * cells:
        return Likeness()
    if min(ours, theirs) < faint:
        likeness = _compare_faint(signal, reference, cells)
        stark = max(ours, theirs) > max(2 * faint, 5 * min(ours, theirs))
        return likeness._replace(unlike=stark and not likeness.alike)
    active = (np.abs(signal) > _ACTIVE * ours) | (np.abs(reference) > _ACTIVE * theirs)
    if active.sum() < _LEAST_SPANS * cells:
        return Likeness()
    a, b = signal[active] / ours, reference[active] / theirs
    # The line through the origin on which most points lie.
    angle = float(np.median(np.arctan2(np.abs(a), np.abs(b)))) * np.sign(np.median(a * b))
    along, across = b * np.cos(angle) + a * np.sin(angle), a * np.cos(angle) - b * np.sin(angle)
    share = 2 * np.median(np.abs(across) / np.hypot(along, across))
    gain = math.tan(angle) * ours / theirs
    if not 0.1 < abs(math.tan(angle)) < 10:
        return Likeness(unlike=True)
    return Likeness(share < _ALIKE, share > _UNLIKE, gain, spread(signal / gain - reference))


def _compare_faint(signal: Array, reference: Array, cells: float) -> Likeness:
    """By their changes alone, which takes longer."""
    if len(signal) < _LEAST_FAINT_SPANS * cells or min(np.ptp(signal), np.ptp(reference)) < 1e-9:
        return Likeness()
    correlation = np.corrcoef(signal, reference)[0, 1]
    gain = math.copysign(signal.std() / reference.std(), correlation)
    left = signal / gain - reference
    return Likeness(abs(correlation) > _WELL_CORRELATED, False, gain, size(left - left.mean()))
