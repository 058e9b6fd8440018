"""The search for the likeliest values, on readings whose senders are settled."""

from __future__ import annotations

import math

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.offline.fitting import corrections, verdicts
from permfusion_ros.offline.fitting.climbing import MOST_STEPS, Slope, climb, slope_at
from permfusion_ros.offline.fitting.likelihood import Likelihood
from permfusion_ros.offline.fitting.stretch import Stretch, spread_out
from permfusion_ros.offline.fitting.unknowns import VARIANCES, Kind
from permfusion_ros.offline.fitting.verdicts import Status

_SAMPLE, _PIECES = 20_000, 4  # readings for the long first climb, and for the delays
_LAST_STEPS = 5  # over all the readings, from the sample's top
_SWEEPS = 3  # at most, over the corrections or the delays, which depend on one another
_KEPT = corrections.SURE - 1  # deviations; the margin keeps a correction from coming and going
_MOST_WARY = 3.0  # times as many deviations as are needed where all errors are white


class Search:
    """Goes on from `values`. Noises and what `calibrate` declares are always free."""

    def __init__(self, likelihood: Likelihood, stretches: list[Stretch], values: Array) -> None:
        self._likelihood, self._unknowns = likelihood, likelihood.unknowns
        self._stretches, self.values = stretches, values.copy()
        self.sample = spread_out(stretches, _SAMPLE, _PIECES)
        self._bounds = verdicts.bounds(likelihood, stretches)
        self._deviations = np.full(len(values), math.inf)  # of what is not free
        unknowns, movable = self._unknowns, np.less(*self._bounds)
        linear = [n for n in unknowns.of(Kind.SCALE, Kind.OFFSET) if movable[n]]
        self._always = [n for n in unknowns.of(*VARIANCES) if movable[n]]
        self._always += [n for n in linear if unknowns.items[n].prior < math.inf]
        self._candidates = [n for n in linear if n not in self._always]
        self._chosen = [n for n in self._candidates if values[n] != unknowns.given[n]]
        self._dropped: list[int] = []
        self._delays = [n for n in unknowns.of(Kind.DELAY) if movable[n]]
        self._counts = [
            len(likelihood.channel(stretches, first, "times"))
            for first in unknowns.first_channel[:-1]
        ]
        self._delays.sort(key=lambda n: self._counts[unknowns.items[n].sensor or 0])
        self._slope: Slope  # of the last climb

    @property
    def _free(self) -> list[int]:
        return self._always + self._chosen

    @property
    def deviations(self) -> Array:
        """Of the values, in their own units; infinite where nothing is known."""
        deviations = self._deviations.copy()
        deviations[self._slope.free] = self._slope.top()[1] * self._slope.units
        return deviations

    def climb(self) -> None:
        """To the sample's top, with no new correction."""
        self._climb(self.sample)

    def refine(self) -> None:
        """Delays come first: a late sensor also looks like one with too small a gain."""
        self._find_delays()
        if self._correct(self.sample):
            self._find_delays()

    def finish(self) -> list[verdicts.Verdict]:
        """From all the readings."""
        if sum(map(len, self.sample)) < sum(map(len, self._stretches)):
            self._climb(self._stretches)
            self._correct(self._stretches)
        found = verdicts.judge(
            self._likelihood,
            self._stretches,
            self.values,
            self._slope,
            self.deviations,
            self._bounds,
        )
        known = [n for n in self._delays if self.values[n] or found[n].status is Status.RIGHT]
        if self.values[known].any():
            known = sorted({*known, *sorted(self._delays, key=self._deviations.__getitem__)[:2]})
            shifted = corrections.from_the_promptest(
                self._likelihood, self._stretches, self.values, known
            )
            for number in known:
                status = Status.FITTED if shifted[number] else Status.RIGHT
                found[number] = found[number]._replace(value=shifted[number], status=status)
        return found

    def _climb(self, stretches: list[Stretch]) -> None:
        most = MOST_STEPS if stretches is self.sample else _LAST_STEPS
        self.values, self._slope = climb(
            self._likelihood, stretches, self.values, self._free, self._bounds, most
        )

    def _find_delays(self) -> None:
        """Each sensor's against all the others'. Of two sensors, one's tells the other's."""
        others = self._delays[: len(self._delays) - (len(self._delays) <= 2)]
        linear = [n for n in self._free if self._unknowns.items[n].kind not in VARIANCES]
        for _ in range(_SWEEPS if others else 0):
            before = self.values.copy()
            for number in others:
                self.values[number], self._deviations[number] = corrections.likeliest_delay(
                    self._likelihood, self.sample, self.values, number, linear
                )
            self._deviations[self._delays[len(others) :]] = self._deviations[others[0]]
            if (self.values == before).all():
                break
            self._climb(self.sample)

    def _correct(self, stretches: list[Stretch]) -> bool:
        """Take on the corrections that are plain, and drop the doubtful. True if any changed."""
        given, first = self._unknowns.given, list(self._chosen)
        for _ in range(_SWEEPS):
            chosen, values, slope = list(self._chosen), self.values.copy(), self._slope
            if more := self._plain(stretches):
                self._chosen += more
                self._climb(stretches)
            while (doubtful := self._last_doubtful(stretches)) is not None:
                self._chosen.remove(doubtful)
                self._dropped.append(doubtful)
                self._deviations[doubtful] = math.inf
                self.values[doubtful] = given[doubtful]
                if self._chosen == chosen:
                    self.values = values.copy()
                    slope_at(self._likelihood, stretches, values, [])  # for its path and outliers
                    self._slope = slope
                else:
                    self._climb(stretches)
            if self._chosen == chosen:
                break
        return self._chosen != first

    def _plain(self, stretches: list[Stretch]) -> list[int]:
        rest = [n for n in self._candidates if n not in self._chosen + self._dropped]
        if not rest:
            return []
        wide = slope_at(self._likelihood, stretches, self.values, self._free + rest)
        for number in rest:
            beside = wide.only([*self._free, number])
            self._deviations[number] = beside.top()[1][-1] * beside.units[-1]
        return corrections.plain_corrections(wide, self._free, self._trust)

    def _last_doubtful(self, stretches: list[Stretch]) -> int | None:
        """The last goes first, as it may have been taken on only to make up for another."""
        if not self._chosen:
            return None
        slope, (lowest, highest) = self._slope, self._bounds
        sizes = np.abs(self.values - self._unknowns.given)[slope.free] / slope.units
        # One that runs to its bound is chasing something else.
        inside = ~(np.isclose(self.values, lowest) | np.isclose(self.values, highest))
        sureness = dict(zip(slope.free, inside[slope.free] * sizes / slope.top()[1], strict=True))
        channels = range(len(self._unknowns.channels))
        colour = max(verdicts.colour(self._likelihood, stretches, each) for each in channels)
        # Errors that last may also depend on the place, and so mimic a correction in every block.
        needed = corrections.SURE * min(colour, _MOST_WARY) if colour > 1 else _KEPT
        doubtful = [number for number in self._chosen if sureness[number] < needed]
        return doubtful[-1] if doubtful else None

    def _trust(self, number: int) -> float:
        """What a channel tells in all: the more readings and the less noise, the more."""
        unknowns, item = self._unknowns, self._unknowns.items[number]
        assert item.sensor is not None
        (place,), (channel,) = item.places, unknowns.channels_of(number)
        factor = unknowns.by_channel(Kind.STD, self.values)[channel]
        variance = factor * unknowns.rig.sensors[item.sensor].R[place, place]
        return float(self._counts[item.sensor] / variance)
