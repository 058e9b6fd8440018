"""Finds topics that repeat another's readings. Fusing both would count one source twice."""

from __future__ import annotations

from collections.abc import Collection
from itertools import combinations, product

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.offline.drafting.draft import Draft
from permfusion_ros.offline.drafting.motion import Motion
from permfusion_ros.offline.drafting.signals import CELL, SPAN, scatter, size, smooth
from permfusion_ros.offline.drafting.streams import IMU, Part, Stream, rate_of

_NOUNS = {"angular": "turn rate", "linear": "speed", "position": "position"}
_LEAST_CHANGES = 10  # values that must be found again, to call one topic a copy
_RELAY_DELAY = 0.1  # seconds within which a relay stamps a copy anew
_MOST_NEIGHBOURS = 50  # rows to each side, in which a copy is sought
_MOSTLY, _BY_CHANCE = 0.95, 0.35  # shares of the values that are found again
_MOST_TRIED = 500  # values
_SINGLE_PRECISION = 2e-7
_ROUNDING = 0.01  # of a signal's noise: all that a conversion adds
_LEAST_CELLS = 100  # to judge shared noise by
_LAGS = range(-3, 4)  # cells over which a filter spreads its input
_SHARED = 0.6  # the share of a signal's quick changes that is another's noise
_SHARED_BY_GYROS = 0.999  # two on one frame feel the same shaking
# Successive second differences correlate by -2/3 in white noise, and by -1/2 in a random walk.
_WHITE = -0.58


def drop_repeats(motions: list[Motion], included: Collection[str], draft: Draft) -> None:
    """Remove from the streams each part that another stream is the source of."""
    for name, noun in _NOUNS.items():
        for pair in combinations(motions, 2):
            one, other = (motion.stream.filled(name) for motion in pair)
            if one is None or other is None:
                continue
            made = ["heading"] if name == "position" else []
            if _is_copy(one, other) or _is_copy(other, one) or _is_converted(one, other):
                source, repeat = sorted(pair, key=lambda m: _precedence(m.stream, included))
                reason = f"Its {noun} is a copy of that of {source.topic}."
            elif name != "position" and (found := _shared_noise(pair, name, included)):
                source, repeat = found
                reason = (
                    f"Its {noun} carries the noise of {source.topic}, so it seems made from it."
                )
                made = ["position", "heading"] if name == "linear" else []  # by the same filter
            else:
                continue
            for part in (name, *made):
                repeat.stream.parts.pop(part, None)
            draft.sensor(repeat.stream).notes.append(reason)


def drop_derivatives(
    motions: list[Motion], placed: list[Motion], included: Collection[str], draft: Draft
) -> None:
    """Remove each part of a twist that is only the change of a pose which is fused."""
    for pose, twist in product(placed, motions):
        if twist.stream.type == IMU or twist.topic in included:
            continue
        steps = np.diff(pose.position @ np.array([1, 1j]), prepend=np.nan)
        # Along the way of travel, so that the noise keeps its sign.
        along = (steps * np.exp(-1j * np.angle(pose.velocity(SPAN)))).real
        changes = {"linear": along, "angular": np.diff(pose.heading, prepend=np.nan)}
        for name, change in changes.items():
            part = twist.stream.filled(name)
            if part is None or not _is_noise(part, part.liveliest):
                continue
            signal = _liveliest(twist, name)
            signal = signal * np.sign(smooth(signal)) if name == "linear" else signal
            if _explained(signal, change[:, None]) > _SHARED:
                del twist.stream.parts[name]
                draft.sensor(twist.stream).notes.append(
                    f"Its {_NOUNS[name]} has the noise of {pose.topic}: they seem one source."
                )


def _precedence(stream: Stream, included: Collection[str]) -> tuple[object, ...]:
    """Sorts an original before its copies, which are slower, poorer or later."""
    return (
        stream.topic not in included,
        stream.type != IMU,
        -round(np.log(stream.count) / np.log(1.5)),
        -len({"linear", "fix"} & set(stream.parts)),
        round(stream.lateness, 4),
        len(stream.topic),
    )


def _is_copy(copy: Part, source: Part) -> bool:
    """Whether the values of its liveliest column are the source's, far more often than by chance.

    A relay may drop messages, stamp them anew, and swap axes or signs.
    """
    values = np.abs(copy.values[:, copy.liveliest])
    inside = (source.times[0] <= copy.times) & (copy.times <= source.times[-1] + _RELAY_DELAY)
    rows = np.flatnonzero(inside & (np.diff(values, prepend=values[0]) != 0))
    if len(rows) < _LEAST_CHANGES:
        return False
    rows = rows[:: 1 + len(rows) // _MOST_TRIED]
    reach = min(1 + round(_RELAY_DELAY * rate_of(source.times)), _MOST_NEIGHBOURS)
    near = np.searchsorted(source.times, copy.times[rows])[:, None] + np.arange(-reach, reach + 1)
    # Far from the origin, single precision would pass for equal what a second sensor reads.
    tolerance = np.minimum(_SINGLE_PRECISION * values[rows], 1e-3 * size(np.diff(values)))

    def found(column: Array, places: Array) -> Array:
        gaps = np.abs(np.abs(column.take(places, mode="wrap")) - values[rows, None])
        return gaps <= tolerance[:, None]

    for column in source.values.T:
        here, elsewhere = found(column, near), found(column, near + 2 * reach + 1)
        # Coarse values are met again anywhere, but only a copy's at one distance.
        if here.mean(axis=0).max() > _MOSTLY and elsewhere.mean(axis=0).max() < 2 * _BY_CHANCE:
            return True
        if here.any(axis=1).mean() > _MOSTLY and elsewhere.any(axis=1).mean() < _BY_CHANCE:
            return True
    return False


def _is_converted(one: Part, other: Part) -> bool:
    """Whether, stamp by stamp, one is the other in another frame or unit, or less a bias."""
    _, ours, theirs = np.intersect1d(one.times, other.times, return_indices=True)
    column = one.liveliest
    target, inputs = one.values[ours, column], other.values[theirs]
    if np.count_nonzero(np.diff(target)) < 2 * _LEAST_CHANGES:
        return False
    target, inputs = target - target.mean(), inputs - inputs.mean(axis=0)
    left = target - inputs @ np.linalg.lstsq(inputs, target, rcond=None)[0]
    return size(left) < _ROUNDING * scatter(one, column)


def _shared_noise(
    pair: tuple[Motion, Motion], name: str, included: Collection[str]
) -> tuple[Motion, Motion] | None:
    """The source and the repeat, if one's quick changes are the other's noise, filtered."""

    def roughness(motion: Motion) -> float:
        part = motion.stream.parts[name]
        return scatter(part, part.liveliest)

    source, repeat = sorted(
        pair, key=lambda m: (m.topic not in included, m.stream.type != IMU, -roughness(m))
    )
    columns = [n for n in range(3) if _is_noise(source.stream.parts[name], n)]
    share = _explained(_liveliest(repeat, name), getattr(source, name)[:, columns])
    needed = _SHARED_BY_GYROS if repeat.stream.type == IMU else _SHARED
    return (source, repeat) if share > needed else None


def _liveliest(motion: Motion, name: str) -> Array:
    return np.asarray(getattr(motion, name)[:, motion.stream.parts[name].liveliest])


def _explained(signal: Array, sources: Array) -> float:
    """The share of a signal's quick changes that a filter on the columns of `sources` can give."""
    target, changes = np.diff(signal, 2), np.diff(sources, 2, axis=0)
    inputs = np.hstack([np.roll(changes, lag, axis=0) for lag in _LAGS])
    # A sudden change of speed is no noise, though both see it.
    calm = np.isfinite(inputs).all(axis=1) & (np.abs(target) <= 5 * size(target)) & (target != 0)
    if not inputs.size or calm.sum() < max(_LEAST_CELLS, 5 * inputs.shape[1]):
        return 0.0
    inputs, target = inputs[calm], target[calm]
    left = target - inputs @ np.linalg.lstsq(inputs, target, rcond=None)[0]
    return float(1 - (left @ left) / (target @ target))


def _is_noise(part: Part, column: int) -> bool:
    """Whether a column's quick changes are mostly white noise."""
    block = max(1, round(CELL * rate_of(part.times)))
    values = part.values[: len(part.times) // block * block, column]
    changes = np.diff(values.reshape(-1, block).mean(axis=1), 2)
    changes = np.clip(changes, -3 * size(changes), 3 * size(changes))
    return bool(changes[1:] @ changes[:-1] < _WHITE * (changes @ changes))
