"""What is learned of the sensors while they run, and is the same for every hypothesis."""

from __future__ import annotations

import math

from permfusion_ros.core import fault_modes
from permfusion_ros.core.readings.mixture.channels import Roster
from permfusion_ros.core.readings.mixture.monitor import SerialCorrelation
from permfusion_ros.core.readings.mixture.single import Outcome
from permfusion_ros.core.readings.reading import SECOND, Entry

_MEMORY = 100  # readings, of the shares
_IN_VIEW = 3 * SECOND
_SAME_THING = 6.0  # deviations between two detections, which allows for some motion
_CROWD = 2.0  # as scans of five have
_FAULT_MEMORY = 30.0  # seconds
_NOISE_LEVELS = [2.25**level for level in range(5)]  # factors on a stated variance
_NOISE_RISES, _NOISE_FALLS = 3e-4, 3e-3  # at a reading: to each other level; to the stated one
_JUMPS = 0.05  # their density, over the peak of the highest level's
_FIRST_NOISE = [0.9, 0.05, 0.03, 0.01, 0.01]  # the levels' probabilities at first
_MOSTLY_MOTION = 2.0  # times its noise; a rate that is predicted no better tells nothing of that


class FeedStatistics:
    """How many of a feed's readings are outliers, and how often its senders have been faulty."""

    def __init__(self, of_sightings: bool) -> None:
        self._outliers = self._manoeuvres = self._distance = 0.0
        self._count = self._distances = self._place = 0
        self._crowd = 1.0  # the mean number of readings before it with the same stamp
        self._recent: list[Entry] = []
        self.correlation = SerialCorrelation(of_sightings)
        self._faulty = self._drifting = 0.0  # the shares of the time

    @property
    def outliers(self) -> float:
        """The share of outliers, or of clutter."""
        most = fault_modes.SCAN_CLUTTER if self.is_crowded else fault_modes.OUTLIERS[1]
        return min(max(self._outliers, fault_modes.OUTLIERS[0]), most)

    @property
    def manoeuvres(self) -> float:
        """The share of readings at which a rate has jumped."""
        return min(max(self._manoeuvres, fault_modes.MANOEUVRES[0]), fault_modes.MANOEUVRES[1])

    @property
    def faulty(self) -> float:
        """The odds that one of its senders is faulty, by how they have lately been."""
        return _odds(self._faulty)

    @property
    def drifting(self) -> float:
        """Likewise that it has the least drift, which serial correlation is a sign of too."""
        return max(_odds(self._drifting), self.correlation.odds)

    @property
    def is_crowded(self) -> bool:
        """Whether its scans have so many detections that no one of them decides the place."""
        return self._crowd >= _CROWD

    @property
    def reach(self) -> float:
        """How far the sensor sees: twice the mean distance of what it has seen."""
        return 2 * self._distance

    def note_place_in_scan(self, entry: Entry) -> None:
        """Learn how many detections a scan has."""
        self._place = 0 if entry.opens_scan else self._place + 1
        self._crowd += (self._place - self._crowd) / _MEMORY * 4

    def note_detection(self, entry: Entry, variances: list[float]) -> None:
        """Fill in its `seen_again`, from the readings just before."""
        recent = self._recent = [
            each for each in self._recent if abs(entry.stamp - each.stamp) < _IN_VIEW
        ]
        stated = entry.variances or variances
        entry.seen_again = any(
            sum((a - b) ** 2 / v for a, b, v in zip(entry.values, each.values, stated, strict=True))
            < _SAME_THING**2
            for each in reversed(recent)
        )
        self._recent = [*recent[-_MEMORY // 4 :], entry]

    def note_distance(self, distance: float) -> None:
        """A beacon, or clutter, has been seen so far away."""
        self._distances = min(self._distances + 1, _MEMORY)
        most = 2 * self.reach if self._distances > 2 else math.inf  # one wild range counts little
        self._distance += (min(max(distance, 1e-3), most) - self._distance) / self._distances

    def note(self, outcome: Outcome) -> None:
        """A reading has been fused."""
        self._count += 1
        pace = min(self._count + _MEMORY // 5, _MEMORY)
        self._outliers += (outcome.outlier - self._outliers) / pace
        self._manoeuvres += (outcome.manoeuvre - self._manoeuvres) / pace

    def note_modes(self, faulty: float, drifting: float, seconds: float) -> None:
        """For so long, a sender has had a fault, or the least drift, with these probabilities."""
        pace = min(seconds / _FAULT_MEMORY, 1.0)
        self._faulty += (faulty - self._faulty) * pace
        self._drifting += (drifting - self._drifting) * pace


def _odds(share: float) -> float:
    """At most even, or what has been learned would keep itself true."""
    return share / (1 - share) if share < 0.5 else 1.0


class NoiseLevels:
    """Scales a sensor's white noise up, never down: a hidden Markov model over a few levels.

    It sees the differences of successive innovations, from which a lasting error cancels.
    """

    def __init__(self, roster: Roster) -> None:
        self._roster = roster
        self._last: dict[int, list[float]] = {}  # residuals, by pool
        self._chances: dict[int, list[list[float]]] = {}  # by sensor, value and level
        self.scaled: dict[int, list[float]] = {}  # by sensor, the factors that are not all 1

    def note(self, outcome: Outcome, may_rise: bool) -> None:
        """Learn from a reading that was this sender's."""
        roster, width = self._roster, len(outcome.residuals)
        sensor, pool = roster.sensor.item(outcome.sender), roster.pool.item(outcome.sender)
        if not may_rise and sensor not in self.scaled:
            return
        last, self._last[pool] = self._last.get(pool), outcome.residuals
        chances = self._chances.setdefault(sensor, [_FIRST_NOISE] * width)
        before, is_rate = (
            self.scaled.get(sensor, [1.0] * width),
            roster.measurements[sensor].is_rate,
        )
        factors = list(before)
        for i, (own, stated) in enumerate(zip(outcome.predicted, outcome.noises, strict=True)):
            if last and (not is_rate[i] or own < _MOSTLY_MOTION * factors[i] * stated):
                square = (outcome.residuals[i] - last[i]) ** 2
                chances[i] = _noise_chances(chances[i], square, own, stated)
                factors[i] = _NOISE_LEVELS[chances[i].index(max(chances[i]))]
        if factors != before:
            roster.noise[sensor, :width] = self.scaled[sensor] = factors
            if max(factors) == 1:
                del self.scaled[sensor]


def _noise_chances(before: list[float], square: float, own: float, stated: float) -> list[float]:
    """Those of each level, after a difference with this square. `own` is the prediction's part."""
    spreads = [2 * (own + stated * level) for level in _NOISE_LEVELS]
    jump = _JUMPS / math.sqrt(spreads[-1])  # an outlier or a shift makes a difference of any size
    chances = [chance * (1 - _NOISE_FALLS) + _NOISE_RISES for chance in before]
    chances[0] += _NOISE_FALLS
    for i, spread in enumerate(spreads):
        chances[i] *= math.exp(square / spread / -2) / math.sqrt(spread) + jump
    total = sum(chances)
    return [chance / total for chance in chances]
