"""Finds topics that repeat another's readings. Fusing both would count one source twice."""

from __future__ import annotations

from collections.abc import Collection
from itertools import combinations, permutations

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.offline.drafting.draft import Draft
from permfusion_ros.offline.drafting.motion import Motion, compare_turns
from permfusion_ros.offline.drafting.signals import CELL, peak, scatter, size
from permfusion_ros.offline.drafting.streams import IMU, Part, Stream, rate_of

_NOUNS = {"angular": "turn rate", "linear": "speed", "position": "position"}
_LEAST_CHANGES = 10  # values that must be found again, to call one topic a copy
_RELAY_DELAY = 0.1  # seconds within which a relay stamps a copy anew
_MOST_NEIGHBOURS = 50  # rows to each side, in which a copy is sought
_SINGLE_PRECISION = 2e-7
_LEAST_CELLS = 100  # to judge shared noise by
_LAGS = range(-3, 4)  # cells over which a filter spreads its input
_SHARED = 0.75  # the share of a signal's quick changes that is another's noise
_SHARED_BY_GYROS = 0.999  # two on one frame feel the same shaking
_SAME_TURN = 0.01  # the share by which one orientation's turns differ in two frames
_WHITE = -0.3  # white noise's changes have a correlation of -0.5 with the next, and motion's none


def drop_repeats(motions: list[Motion], included: Collection[str], draft: Draft) -> None:
    """Remove from the streams each part that another stream is the source of."""
    _drop_repeated_orientations(motions, draft)
    for name, noun in _NOUNS.items():
        for pair in combinations(motions, 2):
            one, other = (motion.stream.filled(name) for motion in pair)
            if one is None or other is None:
                continue
            if _is_copy(one, other) or _is_copy(other, one):
                source, repeat = sorted(pair, key=lambda m: _precedence(m.stream, included))
                reason = f"Its {noun} is a copy of that of {source.topic}."
            elif name != "position" and (found := _shared_noise(pair, name, included)):
                source, repeat = found
                reason = f"Its {noun} carries the noise of {source.topic}, so it is made from it."
            else:
                continue
            for part in (name, "heading") if name == "position" else (name,):
                repeat.stream.parts.pop(part, None)
            draft.sensor(repeat.stream).notes.append(reason)


def _drop_repeated_orientations(motions: list[Motion], draft: Draft) -> None:
    """An Imu with no gyro that turns exactly as another does is that one, in another frame."""
    imus = [each for each in motions if each.stream.type == IMU and each.stream.filled("heading")]
    for source, repeat in permutations(imus, 2):
        if source.stream.filled("angular") and not repeat.stream.filled("angular"):
            likeness = compare_turns(repeat, source)
            if likeness.alike and likeness.difference < _SAME_TURN * size(source.turn()):
                repeat.stream.parts.pop("heading", None)
                draft.sensor(repeat.stream).notes.append(
                    f"It has no gyro, and its orientation repeats that of {source.topic}."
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
    values = np.abs(copy.values[:, copy.values.std(axis=0).argmax()])
    inside = (source.times[0] <= copy.times) & (copy.times <= source.times[-1] + _RELAY_DELAY)
    rows = np.flatnonzero(inside & (np.diff(values, prepend=values[0]) != 0))
    if len(rows) < _LEAST_CHANGES:
        return False
    rows = rows[:: 1 + len(rows) // 500]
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
        if here.mean(axis=0).max() > 0.95 > 2 * elsewhere.mean(axis=0).max() - 0.5:
            return True
        if here.any(axis=1).mean() > 0.9 and elsewhere.any(axis=1).mean() < 0.3:
            return True
    return False


def _shared_noise(
    pair: tuple[Motion, Motion], name: str, included: Collection[str]
) -> tuple[Motion, Motion] | None:
    """The source and the repeat, if one's quick changes are the other's noise, filtered."""

    def roughness(motion: Motion) -> float:
        part = motion.stream.parts[name]
        return scatter(part, int(part.values.std(axis=0).argmax()))

    source, repeat = sorted(
        pair, key=lambda m: (m.topic not in included, m.stream.type != IMU, -roughness(m))
    )
    ours, theirs = (np.diff(getattr(motion, name), 2, axis=0) for motion in (repeat, source))
    target = ours[:, repeat.stream.parts[name].values.std(axis=0).argmax()]
    columns = [n for n in range(3) if _is_noise(source.stream.parts[name], n)]
    if not columns:
        return None
    inputs = np.hstack([np.roll(theirs[:, columns], lag, axis=0) for lag in _LAGS])
    # A sudden change of speed is no noise, though both see it.
    calm = np.isfinite(inputs).all(axis=1) & (np.abs(target) <= 5 * size(target)) & (target != 0)
    if calm.sum() < max(_LEAST_CELLS, 5 * inputs.shape[1]) or not peak(target):
        return None
    inputs, target = inputs[calm], target[calm]
    left = target - inputs @ np.linalg.lstsq(inputs, target, rcond=None)[0]
    needed = _SHARED_BY_GYROS if repeat.stream.type == IMU else _SHARED
    return (source, repeat) if left @ left < (1 - needed) * (target @ target) else None


def _is_noise(part: Part, column: int) -> bool:
    """Whether a column's changes from cell to cell are mostly white noise."""
    block = max(1, round(CELL * rate_of(part.times)))
    values = part.values[: len(part.times) // block * block, column]
    changes = np.diff(values.reshape(-1, block).mean(axis=1))
    changes = np.clip(changes, -3 * size(changes), 3 * size(changes))
    return bool(changes[1:] @ changes[:-1] < _WHITE * (changes @ changes))
