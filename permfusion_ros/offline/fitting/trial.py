"""Tries the fitted model on the rig's own centre, and widens it if that cannot follow.

The likelihood is that of the usual reading. Where a few manoeuvres or errors are far larger than
the usual ones, the centre would refuse them, and then take itself for lost.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.offline.fitting.gathering import Gathered
from permfusion_ros.offline.fitting.unknowns import Kind, Unknowns
from permfusion_ros.offline.fitting.verdicts import Status, Verdict

_FACTORS = (4.0, 16.0, 64.0)  # on the variances
_MORE_LOST = 0.02  # of the steps, beyond those that were lost before the fit
_REFUSED = 0.08  # of a sensor's readings; more are its ordinary errors, if widening brings them in


class Tried(NamedTuple):
    """`lost` is the share of steps lost, where that is more than before the fit; else 0."""

    verdicts: list[Verdict]
    lost: float


def widened_to_follow(
    unknowns: Unknowns, verdicts: list[Verdict], gather: Callable[[Array], Gathered], lost: float
) -> Tried:
    """`lost` is the share of steps that were lost before. Widening that does not help is undone."""
    fitted = [
        number
        for number in unknowns.of(Kind.NOISE, Kind.STD)
        if verdicts[number].status is not Status.UNDETERMINED
    ]

    def outcome(factor: float) -> tuple[float, float]:
        values = np.array([verdict.value for verdict in verdicts])
        values[fitted] *= factor
        gathered = gather(values)
        return gathered.lost * (gathered.lost > lost + _MORE_LOST), gathered.refused

    first_lost, first_refused = outcome(1.0)
    if first_lost or first_refused > _REFUSED:
        for factor in _FACTORS if first_lost else _FACTORS[:1]:
            now_lost, refused = outcome(factor)
            if not now_lost and (first_lost or refused < first_refused / 2):
                wider = list(verdicts)
                for number in fitted:
                    value, deviation, _ = verdicts[number]
                    wider[number] = Verdict(value * factor, deviation * factor, Status.RAISED)
                return Tried(wider, 0.0)
    return Tried(verdicts, first_lost)
