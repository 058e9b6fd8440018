"""The motion model's F and Q from each reading to the next, along a given path."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from permfusion_ros.core import kalman
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.readings.models.layout import Layout
from permfusion_ros.core.readings.models.motion import DrivenMotion, Motion
from permfusion_ros.core.readings.reading import SECOND, Entry

Legs = list[tuple[Motion, float]]


class Transitions(NamedTuple):
    """Before each reading, the motion's part of δ becomes F δ + shift."""

    F: Array
    shift: Array
    Q: Array  # by reading; then that of the first motion, and what each other one has more


def transitions(
    layout: Layout,
    motions: Sequence[Motion],
    path: Array,
    times: Array,
    breaks: Array,
    inputs: Sequence[Entry],
) -> Transitions:
    """The motions differ only in their noise. Nothing moves before a reading that `breaks`.

    `inputs` are the readings that drive the motion, stamped from the same zero as `times`.
    """
    n, count = layout.n, len(times)
    F, Q = np.tile(np.eye(n, layout.size), (count, 1, 1)), np.zeros((count, len(motions), n, n))
    moved = path[np.maximum(np.arange(count) - 1, 0)]
    for number, motion in enumerate(motions):
        driven = isinstance(motion, DrivenMotion)
        for rows, legs in (
            _driven(motion, times, inputs, layout) if driven else _free(motion, times)
        ):
            rows = rows[~breaks[rows]]
            x = path[rows - 1]
            for leg, seconds in legs if len(rows) else ():
                for _ in range(steps := leg.steps(seconds)):
                    x, step, noise = leg.step(x, seconds / steps)
                    own = step[..., :n, :n]
                    Q[rows, number] = kalman.predict(Q[rows, number], own, noise[..., :n, :n])
                    if not number:
                        F[rows] = own @ F[rows]
                        F[rows, :, n:] += step[..., :n, n:]
                        moved[rows] = x
    Q[:, 1:] -= Q[:, :1]
    shift = layout.space.minus(moved, path)[:, :n]
    shift[breaks] = 0
    return Transitions(F, shift, Q)


def _free(motion: Motion, times: Array) -> Iterator[tuple[Array, Legs]]:
    """All steps of one length at once."""
    seconds = np.diff(times, prepend=times[0]).round(9)
    order = np.argsort(seconds, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(seconds[order])) + 1):
        if seconds[rows[0]]:
            yield rows, [(motion, float(seconds[rows[0]]))]


def _driven(
    motion: Motion, times: Array, inputs: Sequence[Entry], layout: Layout
) -> Iterator[tuple[Array, Legs]]:
    assert isinstance(motion, DrivenMotion)
    stamps = np.rint(times * SECOND).astype(np.int64).tolist()
    drive = motion.begin(min(stamps[0], inputs[0].stamp if inputs else 0), 0 * layout.density)
    ends = np.searchsorted([entry.stamp for entry in inputs], stamps, "right").tolist()
    for row, (stamp, first, end) in enumerate(zip(stamps, [0, *ends], ends, strict=False)):
        legs: Legs = []
        for old in inputs[first:end]:
            entry = Entry(old.stamp, old.feed, old.sender, old.values, old.variances, None)
            if motion.interrupts(drive, entry):
                more, drive = motion.legs(drive, entry.stamp)
                legs += more
            drive = motion.driven(drive, entry)
        more, drive = motion.legs(drive, stamp)
        yield np.array([row]), legs + more
