"""What the covariance owes to a dispute that has not yet begun.

A precise sensor that creeps draws the belief after it, and shows only as a strain in the coarser
ones. Long before that is enough for a rival theory, the belief is many of its own deviations off.
"""

from __future__ import annotations

import math

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.readings.disputes.standing import FAULT, OUTLIER, Standing
from permfusion_ros.core.readings.disputes.witnesses import Witnesses
from permfusion_ros.core.readings.histories.belief import Belief
from permfusion_ros.core.readings.models.layout import Layout

_LEAST_STRAIN = 2.0  # below it, the odds are too long to matter
_LAG = 1.5  # a gap that grows, over its running mean


class Misgivings:
    """A strained sensor may be right, at the odds that its strain gives against a fault."""

    def __init__(self, layout: Layout, witnesses: Witnesses) -> None:
        self._n, self._witnesses = layout.n, witnesses
        self._sensors = {
            number: sender.sensor
            for number, sender in enumerate(layout.model.senders)
            if not sender.beacon and witnesses.related(number).sum() > 1
        }

    def cover(self, covariance: Array, standings: tuple[Standing, ...], belief: Belief) -> None:
        """Widen a covariance in place, for one theory's standings and belief."""
        for number, sensor in self._sensors.items():
            standing = standings[number]
            evidence, white = standing.strain, standing.recent or standing.mean
            if standing.refused and standing.out is None and not standing.has_leapt:
                evidence, white = evidence + OUTLIER, standing.white
            if evidence < _LEAST_STRAIN or standing.heard is None or not white:
                continue
            if (backing := self._witnesses.backing(standings, number, belief.stamp)) is not None:
                odds = math.exp(min(evidence - FAULT - backing, 0.0))
                gap = _LAG * np.sqrt(sensor.R.diagonal()) * white
                cross = belief.P[0, : self._n, : self._n] @ sensor.C.T
                shift = cross @ np.linalg.lstsq(sensor.C @ cross, gap, rcond=None)[0]
                covariance += odds / (1 + odds) * np.outer(shift, shift)
