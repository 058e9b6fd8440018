"""What is learned of the sensors while they run, and is the same for every hypothesis."""

from __future__ import annotations

import math

from permfusion_ros.core import fault_modes
from permfusion_ros.core.readings.mixture.channels import Roster
from permfusion_ros.core.readings.mixture.monitor import SerialCorrelation
from permfusion_ros.core.readings.mixture.single import Outcome
from permfusion_ros.core.readings.models.measurement import Measurement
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

    def __init__(self) -> None:
        self._outliers = self._manoeuvres = self._distance = 0.0
        self._count = self._distances = self._place = 0
        self._crowd = 1.0  # the mean number of readings before it with the same stamp
        self._recent: list[Entry] = []
        self.correlation = SerialCorrelation()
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


class Repeats:
    """How likely one sound sender is to repeat a value exactly, as a quantised or idle one does.

    The chance of a run's next repeat is (1 + n) / (1 / ρ + n) after n of them, where ρ is the
    share of repeats among its repeats and its noisy changes. A rate of exactly zero is rest.
    """

    def __init__(self, measurement: Measurement) -> None:
        width = len(measurement.wraps)
        self._is_rate = measurement.is_rate
        self._last, self._steps = [math.nan] * width, [0.0] * width
        self._runs, self._repeats, self._noisy = [0] * width, [1.0] * width, [1.0] * width
        self.surprise = 0.0  # minus the log probability of the least likely run so far
        self.cleared = 0.0  # the greatest that has been an alarm in these runs
        self._surprises = [0.0] * width

    def note(self, entry: Entry) -> None:
        """Fill in the reading's `repeats`."""
        self.surprise, last, self._last = 0.0, self._last, entry.values
        for i, value in enumerate(entry.values):
            if step := value - last[i]:
                self._noisy[i] += step * self._steps[i] < 0  # noise turns back; a ramp does not
                self._steps[i] = step
                if run := self._runs[i]:
                    self._repeats[i] += min(run, _MEMORY // 10)
                    self._runs[i], self._surprises[i] = 0, 0.0
                continue
            entry.repeats = entry.repeats or [0.0] * len(last)
            if self._is_rate[i] and not value:
                entry.repeats[i] = 1.0
                continue
            run, odds = self._runs[i], min(self._noisy[i] / self._repeats[i], _MEMORY)
            entry.repeats[i] = chance = (1 + run) / (1 + odds + run)
            self._runs[i] += 1
            self._surprises[i] -= math.log(chance)
            self.surprise = max(self.surprise, self._surprises[i])
        if self.cleared > self.surprise:
            self.cleared = self.surprise


class SharedRepeats(Repeats):
    """Likewise for sensors on one input: a whole reading repeats one of the last few."""

    def __init__(self, measurement: Measurement, senders: int) -> None:
        super().__init__(measurement)
        self._room = 2 * senders
        self._lately: dict[tuple[float, ...], tuple[int, float]] = {}  # each one's run and surprise

    def note(self, entry: Entry) -> None:
        """Fill in the reading's `repeats`."""
        key, lately = tuple(entry.values), self._lately
        run, surprise = lately.pop(key, (-1, 0.0))
        if run < 0:
            self._noisy[0] += 1
        else:
            odds = min(self._noisy[0] / self._repeats[0], _MEMORY)
            chance = 1.0 if all(self._is_rate) and not any(key) else (1 + run) / (1 + odds + run)
            entry.repeats = [chance ** (1 / len(key))] * len(key)
            surprise -= math.log(chance)
            self._repeats[0] += not run
        lately[key] = run + 1, surprise
        if len(lately) > self._room:
            del lately[next(iter(lately))]
        self.surprise = max(each for _, each in lately.values())
        self.cleared = min(self.cleared, self.surprise)
