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

    @property
    def _free(self) -> list[int]:
        return self._always + self._chosen

    def begin(self) -> None:
        """The noises, gains and biases of the sample."""
        self._correct(self.sample, MOST_STEPS)

    def find_delays(self) -> None:
        """Each sensor's against the busiest's."""
        if len(self._delays) < 2:
            return
        items = self._unknowns.items
        busiest = max(self._delays, key=lambda n: self._counts[items[n].sensor or 0])
        others = [n for n in self._delays if n != busiest]
        for _ in range(_SWEEPS):
            before = self.values.copy()
            free = [n for n in self._free if items[n].kind not in VARIANCES]
            for number in others:
                self.values[number], self._deviations[number] = corrections.likeliest_delay(
                    self._likelihood, self.sample, self.values, number, free
                )
            if (self.values == before).all():
                break
            self._climb(self.sample, MOST_STEPS)
        known = [n for n in others if self.values[n] or self._deviations[n] < verdicts.CLOSE_DELAY]
        if self.values[known].any():
            self.values = corrections.from_the_promptest(
                self._likelihood, self._stretches, self.values, [busiest, *known]
            )
        if known:
            self._deviations[busiest] = self._deviations[known].min()

    def finish(self) -> list[verdicts.Verdict]:
        """From all the readings."""
        slope = self._correct(self._stretches, _LAST_STEPS)
        return verdicts.judge(
            self._likelihood, self._stretches, self.values, slope, self._deviations, self._bounds
        )

    def _climb(self, stretches: list[Stretch], most_steps: int) -> Slope:
        self.values, slope = climb(
            self._likelihood, stretches, self.values, self._free, self._bounds, most_steps
        )
        return slope

    def _correct(self, stretches: list[Stretch], most_steps: int) -> Slope:
        """Climb, drop the corrections that have become doubtful, and take on those now plain."""
        dropped = self._dropped
        for sweep in range(_SWEEPS + 1):
            slope = self._climb(stretches, most_steps)
            while (doubtful := self._most_doubtful(stretches, slope)) is not None:
                dropped.append(doubtful)
                self._chosen.remove(doubtful)
                self.values[doubtful] = self._unknowns.given[doubtful]
                slope = self._climb(stretches, most_steps)
            rest = [n for n in self._candidates if n not in self._chosen]
            if not rest:
                break
            wide = slope_at(self._likelihood, stretches, self.values, self._free + rest)
            for number in rest:
                beside = wide.only([*self._free, number])
                step, deviation = (abs(each[-1]) * beside.units[-1] for each in beside.top())
                self._deviations[number] = step if number in dropped else deviation
            offered = wide.only([n for n in wide.free if n not in dropped])
            more = corrections.plain_corrections(offered, self._free, self._trust)
            if not more or sweep == _SWEEPS:
                break
            self._chosen += more
        return slope

    def _most_doubtful(self, stretches: list[Stretch], slope: Slope) -> int | None:
        sizes = np.abs(self.values - self._unknowns.given)[slope.free] / slope.units
        sureness = dict(zip(slope.free, sizes / slope.top()[1], strict=True))
        for number in self._chosen:  # one that runs to its bound is chasing something else
            if (
                not self._bounds.lowest[number] * 1.01
                < self.values[number]
                < self._bounds.highest[number] / 1.01
            ):
                sureness[number] = 0.0
        channels = range(len(self._unknowns.channels) if self._chosen else 0)
        colour = max((verdicts.colour(self._likelihood, stretches, c) for c in channels), default=1)
        # Errors that last may also depend on the place, and so mimic a correction in every block.
        needed = corrections.SURE * min(colour, _MOST_WARY) if colour > 1 else _KEPT
        doubtful = [number for number in self._chosen if sureness[number] < needed]
        return min(doubtful, key=sureness.__getitem__, default=None)

    def _trust(self, number: int) -> float:
        """What a channel tells in all: the more readings and the less noise, the more."""
        unknowns, item = self._unknowns, self._unknowns.items[number]
        assert item.sensor is not None
        (place,), (channel,) = item.places, unknowns.channels_of(number)
        factor = unknowns.by_channel(Kind.STD, self.values)[channel]
        variance = factor * unknowns.rig.sensors[item.sensor].R[place, place]
        return float(self._counts[item.sensor] / variance)
