"""Tries the fitted model on the rig's own centre, and widens it if that cannot follow.

The likelihood is that of the usual reading. Where some manoeuvres or errors are far larger than
the usual ones, the centre would refuse them, and then shut a sensor out or take itself for lost.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.offline.fitting.gathering import Following
from permfusion_ros.offline.fitting.unknowns import Kind, Unknowns
from permfusion_ros.offline.fitting.verdicts import Status, Verdict

_FACTORS = (4.0, 16.0, 64.0)  # on the variances
_MORE = 0.02  # of the time, beyond the trouble that there was before the fit
_REFUSED = 0.08  # of a sensor's readings; more are its ordinary errors, if widening brings them in


class Tried(NamedTuple):
    """`trouble` is `Following`'s, where that is more than before the fit; else 0."""

    verdicts: list[Verdict]
    trouble: float


def widened_to_follow(
    unknowns: Unknowns,
    verdicts: list[Verdict],
    follow: Callable[[Array], Following],
    before: Following,
    covering: Callable[[], list[Verdict] | None],
) -> Tried:
    """Widening that does not help is undone. `covering` fits anew, outliers and all."""

    def tried(verdicts: list[Verdict]) -> tuple[Following, float]:
        following = follow(np.array([verdict.value for verdict in verdicts]))
        return following, following.trouble * (following.trouble > before.trouble + _MORE)

    def remedies() -> Iterator[list[Verdict]]:
        if trouble and (covered := covering()):
            yield covered
        # A sensor that is only shut out may well be faulty, and must not be let in at any price.
        lost = first.lost > before.lost + _MORE
        for factor in _FACTORS if lost else _FACTORS[:1]:
            yield _raised(unknowns, verdicts, first.refusals > _REFUSED, factor)

    first, trouble = tried(verdicts)
    for wider in remedies() if trouble or first.refused > _REFUSED else ():
        following, left = tried(wider)
        if not left and (trouble or following.refused < first.refused / 2):
            return Tried(wider, 0.0)
    return Tried(verdicts, trouble)


def _raised(
    unknowns: Unknowns, verdicts: list[Verdict], refused: Array, factor: float
) -> list[Verdict]:
    """The motion's noises, and those of the sensors that are `refused`."""
    wider = list(verdicts)
    for number in unknowns.of(Kind.NOISE, Kind.STD):
        sensor, (value, deviation, status) = unknowns.items[number].sensor, verdicts[number]
        if status is not Status.UNDETERMINED and (sensor is None or refused[sensor]):
            wider[number] = Verdict(value * factor, deviation * factor, Status.RAISED)
    return wider
