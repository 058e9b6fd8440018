"""Which senders can vouch for one another, and which could have misled the belief."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.readings.disputes.standing import (
    FAULT,
    RETURN,
    Standing,
    Terms,
    strain_if_off,
)
from permfusion_ros.core.readings.histories.kalman import gate
from permfusion_ros.core.readings.models.layout import Layout
from permfusion_ros.core.readings.reading import SECOND
from permfusion_ros.core.rig.sensors import Sensor

_SILENT = 3  # of a sender's own intervals, after which it is no witness
_RECENT = 2 * SECOND  # it is one for at least this long
LONGEST_WAIT = 10 * SECOND  # for a slow witness
_PATIENCE = 2 * SECOND  # with a jump that only one sender sees, while others carry the rig on
_PATIENCE_ALONE = 0.3 * SECOND  # and where there is no other
_DOMINANT = 2.0  # times a sender's information, with which another draws the belief after it
_MOST_SUSPECTS = 3
_UNEASY = FAULT / 4  # a strain that chance seldom gives
# Robots start, stop and turn far more sharply than white noise does. So a speed may leave its gate
# by this factor, unless a second sensor reads it too and can say otherwise.
LEEWAY = 5.0


class Witnesses:
    """Senders are *related* where they see a state in common."""

    def __init__(self, layout: Layout) -> None:
        senders = layout.model.senders
        sees = np.array([[i in layout.sees[s.sensor] for i in range(layout.n)] for s in senders])
        self._related = sees @ sees.T
        self._drives = sees @ layout.drives @ sees.T  # entry (i, j): what j sees moves what i sees
        self._rates = (sees <= layout.rates).all(axis=1).tolist()
        self._sensors = [sender.sensor for sender in senders]
        self._precisions = [1 / float(np.diag(sender.sensor.R).max()) for sender in senders]

        readers = np.sum([sensor.C.any(axis=0) for sensor in layout.model.sensors], axis=0)
        unwitnessed = [
            ((s.C != 0) <= (layout.rates & (readers == 1))).all(axis=1) for s in self._sensors
        ]
        self.leeways = [
            np.where(rows, LEEWAY, 1.0).tolist() if rates and rows.any() else None
            for rows, rates in zip(unwitnessed, self._rates, strict=True)
        ]

    def terms(self, sender: int, grouped: bool) -> Terms:
        """How a sender is to be judged. `grouped` says that its label is interchangeable."""
        others = [i for i in np.flatnonzero(self._related[sender]).tolist() if i != sender]
        precision = _DOMINANT * self._precisions[sender]
        outweighed = len(others) > 1 and any(self._precisions[i] >= precision for i in others)
        beacons = self._sensors[sender].beacons
        # A precise sensor that creeps away shows only in the others. Where a third can decide,
        # they are judged sharply: leaving one of them out in error costs little.
        sharp = outweighed and not beacons
        # A label's scatter is the evidence that it is another sensor's, and must not be excused.
        return Terms(sharp, bool(beacons) or not grouped)

    def related(self, sender: int) -> Array:
        """A mask over the senders, with this one."""
        return self._related[sender]

    def reads_rates(self, sender: int) -> bool:
        """Whether it sees nothing but speeds."""
        return bool(self._rates[sender])

    def is_witnessed(self, standings: Sequence[Standing], sender: int, stamp: int) -> bool:
        """Whether any other that sees what it sees is being fused."""
        others = _heard(standings, self._related[sender], sender, stamp)
        return any(standings[other].out is None for other in others)

    def is_backed(
        self, standings: Sequence[Standing], sender: int, stamp: int, strain: float = _UNEASY
    ) -> bool:
        """Whether half of those who see what it sees are in dispute or so strained, as it is."""
        others = [standings[i] for i in _heard(standings, self._related[sender], sender, stamp)]
        backers = sum(other.in_dispute or other.strain >= strain for other in others)
        return 2 * (1 + backers) >= 1 + len(others)

    def vote(self, standings: Sequence[Standing], sender: int, stamp: int) -> int:
        """Of three or more who see what a sender sees: 1 if most agree, -1 if most are out."""
        voters = [sender, *_heard(standings, self._related[sender], sender, stamp)]
        if len(voters) < 3 or any(self._sensors[voter].beacons for voter in voters):
            return 0
        voting = [standings[voter] for voter in voters]
        agreed = sum(not each.in_dispute and each.samples >= RETURN for each in voting)
        out = sum(each.in_dispute for each in voting)
        return (2 * agreed > len(voters)) - (2 * out > len(voters))

    def is_seconded(self, standings: Sequence[Standing], sender: int, stamp: int) -> bool:
        """Whether most who read what a sender reads are in dispute, and by the same miss."""
        sensor, white = self._sensors[sender], standings[sender].white
        others = list(_heard(standings, self._related[sender], sender, stamp))
        own, seconds = sensor.R.diagonal(), 0
        for other in others:
            peer, standing = self._sensors[other], standings[other]
            if _reads_as(peer, sensor) and white and standing.white and standing.in_dispute:
                gap = np.sqrt(own) * white - np.sqrt(peer.R.diagonal()) * standing.white
                seconds += (gap**2 / (own + peer.R.diagonal())).sum() < gate(len(white))
        return bool(2 * (1 + seconds) > 1 + len(others) > 2)

    def patience(self, standings: Sequence[Standing], sender: int, stamp: int) -> float:
        """For how long a sender's fault is likelier than a jump that nobody has denied."""
        if len(self._sensors[sender].beacons) > 1:
            return math.inf  # a beacon is often out of place, and another will come into view
        if not any(True for _ in _heard(standings, self._drives[sender], sender, stamp)):
            return _PATIENCE_ALONE
        related = _heard(standings, self._related[sender], sender, stamp)
        slowest = max((standings[other].interval for other in related), default=0.0)
        return max(_PATIENCE, min(_SILENT * slowest, LONGEST_WAIT))

    def alibi(self, standings: Sequence[Standing], sender: int, suspect: int, stamp: int) -> float:
        """The cost of believing a sender against a suspect that third parties have agreed with.

        Only half the sender's gap is held against them, as their means lag behind a drift.
        """
        accuser, sensor = standings[sender], self._sensors[sender]
        gap = np.sqrt(sensor.R.diagonal()) * (accuser.mean or accuser.white or 0.0) / 2
        return sum(
            strain_if_off(standings[other], (gap / np.sqrt(peer.R.diagonal())).tolist())
            for other in _heard(standings, self._related[sender], sender, stamp)
            if other != suspect
            and _reads_as(peer := self._sensors[other], sensor)
            and not standings[other].in_dispute
        )

    def backing(self, standings: Sequence[Standing], sender: int, stamp: int) -> float | None:
        """The least `alibi` of the suspects against a sender; None if there is no suspect."""
        suspects = self.suspects(standings, sender, stamp)
        return min((self.alibi(standings, sender, each, stamp) for each in suspects), default=None)

    def suspects(self, standings: Sequence[Standing], sender: int, stamp: int) -> list[int]:
        """Those who may have made a truthful sender look wrong, the likeliest first."""

        def information(number: int) -> float:
            return self._precisions[number] / max(standings[number].interval, 1.0)

        backed, found = self.is_backed(standings, sender, stamp), []
        fused = {
            other: information(other)
            for other in _heard(standings, self._related[sender], sender, stamp)
            if not standings[other].in_dispute
        }
        for other in _heard(standings, self._drives[sender], sender, stamp):
            standing = standings[other]
            if standing.in_dispute:
                continue
            if not self._related[sender, other]:
                suspect = backed  # such as wheels that slip, against those who see the position
            else:
                own = self._sensors[other] is self._sensors[sender]
                rest = min(sum(fused.values()) - fused[other], information(sender))
                dominant = not own and fused[other] >= _DOMINANT * rest
                suspect = dominant or standing.strain >= FAULT / 2
            if suspect:
                found.append(other)
        found.sort(key=lambda other: (not self._related[sender, other], -information(other)))
        return found[:_MOST_SUSPECTS]


def _reads_as(peer: Sensor, sensor: Sensor) -> bool:
    """Whether their misses can be compared value by value."""
    return not peer.beacons and np.array_equal(peer.C, sensor.C)


def _heard(standings: Sequence[Standing], among: Array, sender: int, stamp: int) -> Iterator[int]:
    """The other senders of a mask that have not fallen silent."""
    for other in np.flatnonzero(among).tolist():
        heard, interval = standings[other].heard, standings[other].interval
        wait = min(max(_SILENT * interval, _RECENT), LONGEST_WAIT)
        if other != sender and heard is not None and stamp - heard <= wait:
            yield other
