"""How likely a sound sender is to repeat a value exactly, which a frozen one always does."""

from __future__ import annotations

import math

from permfusion_ros.core.readings.models.measurement import Measurement
from permfusion_ros.core.readings.reading import Entry

_MOST_ODDS = 100  # against a run's first repeat
_LONGEST_RUN = 10  # repeats of one run that count as a habit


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
                    self._repeats[i] += min(run, _LONGEST_RUN)
                    self._runs[i], self._surprises[i] = 0, 0.0
                continue
            entry.repeats = entry.repeats or [0.0] * len(last)
            if self._is_rate[i] and not value:
                entry.repeats[i] = 1.0
                continue
            run, odds = self._runs[i], min(self._noisy[i] / self._repeats[i], _MOST_ODDS)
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
            odds = min(self._noisy[0] / self._repeats[0], _MOST_ODDS)
            chance = 1.0 if all(self._is_rate) and not any(key) else (1 + run) / (1 + odds + run)
            entry.repeats = [chance ** (1 / len(key))] * len(key)
            surprise -= math.log(chance)
            self._repeats[0] += not run
        lately[key] = run + 1, surprise
        if len(lately) > self._room:
            del lately[next(iter(lately))]
        self.surprise = max(each for _, each in lately.values())
        self.cleared = min(self.cleared, self.surprise)
