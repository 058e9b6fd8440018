"""The search for the likeliest values, on readings whose senders are settled."""

from __future__ import annotations

import math

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.offline.fitting import verdicts
from permfusion_ros.offline.fitting.climbing import MOST_STEPS, Slope, climb, slope_at
from permfusion_ros.offline.fitting.corrections import SURE, fewest_corrections, least_sure
from permfusion_ros.offline.fitting.delays import Delays, from_the_promptest
from permfusion_ros.offline.fitting.gathering import Gathered
from permfusion_ros.offline.fitting.likelihood import Likelihood
from permfusion_ros.offline.fitting.stretch import Stretch, spread_out
from permfusion_ros.offline.fitting.unknowns import VARIANCES, Kind
from permfusion_ros.offline.fitting.verdicts import Status

_SAMPLE, _PIECES = 20_000, 4  # readings for the long first climb, and for the delays
_LAST_STEPS = 5  # over all the readings, from the sample's top
_SWEEPS = 3  # at most, over the delays, which depend on one another
_KEPT = SURE - 1  # deviations; the margin keeps a correction from coming and going
_LOOSE = 0.1  # the deviation of a scale that the readings do not hold
_BLURRED = 0.01  # seconds; a delay that the sample tells less well is sought in all the readings
_MOST_WARY = 3.0  # times as many deviations as are needed where all errors are white


class Search:
    """Goes on from `values`. Noises and what `calibrate` declares are always free."""

    def __init__(self, likelihood: Likelihood, gathered: Gathered, values: Array) -> None:
        stretches = gathered.stretches
        self._likelihood, self._unknowns = likelihood, likelihood.unknowns
        self._stretches, self.values = stretches, values.copy()
        self.sample = spread_out(stretches, _SAMPLE, _PIECES)
        self._bounds = verdicts.bounds(likelihood, stretches, gathered.whole)
        self._deviations = np.full(len(values), math.inf)  # of what is not free
        unknowns, movable = self._unknowns, np.less(*self._bounds)
        linear = [n for n in unknowns.of(Kind.SCALE, Kind.OFFSET) if movable[n]]
        self._always = [n for n in unknowns.of(*VARIANCES) if movable[n]]
        self._always += [n for n in linear if unknowns.items[n].prior < math.inf]
        self._candidates = [n for n in linear if n not in self._always]
        self._chosen = [n for n in self._candidates if values[n] != unknowns.given[n]]
        self._shared: list[int] = []
        self._fullest: Array | None = None  # the likeliest values with every correction free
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
        """With the gains, biases and delays.

        One fault that is not corrected mimics others. So all corrections are first taken on
        together, and only then is it asked which of them are needed.
        """
        self._free_all(self.sample)
        self._find_delays(self.sample, self._delays, _SWEEPS)
        self._choose(self.sample)
        if self._candidates:  # a delay may show only where no bias can stand in for it
            self._find_delays(self.sample, self._delays, _SWEEPS)

    def finish(self) -> list[verdicts.Verdict]:
        """From all the readings."""
        if sum(map(len, self.sample)) < sum(map(len, self._stretches)):
            self._free_all(self._stretches)
            self._choose(self._stretches)
            blurred = [n for n in self._delays if _BLURRED < self._deviations[n] < math.inf]
            self._find_delays(self._stretches, blurred[:1], 1)
        return self._verdicts()

    def covering(self) -> list[verdicts.Verdict] | None:
        """Anew, with sensors' frequent outliers as their ordinary errors; None if none has such."""
        floors = verdicts.covering_floors(self._likelihood, self._stretches, self.values)
        if not floors.any():
            return None
        np.maximum(self._bounds.lowest, floors, out=self._bounds.lowest, where=floors > 0)
        self._climb(self.sample)
        return [
            verdict._replace(status=Status.RAISED) if floor else verdict
            for verdict, floor in zip(self._verdicts(), floors, strict=True)
        ]

    def _verdicts(self) -> list[verdicts.Verdict]:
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
            shifted = from_the_promptest(self._likelihood, self._stretches, self.values, known)
            for number in known:
                status = Status.FITTED if shifted[number] else Status.RIGHT
                found[number] = found[number]._replace(value=shifted[number], status=status)
        return found

    def _climb(self, stretches: list[Stretch]) -> None:
        most = MOST_STEPS if stretches is self.sample else _LAST_STEPS
        self.values, self._slope = climb(
            self._likelihood, stretches, self.values, self._free, self._bounds, most
        )

    def _find_delays(self, stretches: list[Stretch], numbers: list[int], sweeps: int) -> None:
        """Each sensor's against all the others'. Of two sensors, one's tells the other's."""
        told = self._delays[-1:] if len(self._delays) <= 2 else []
        numbers = [number for number in numbers if number not in told]
        linear = [n for n in self._free if self._unknowns.items[n].kind not in VARIANCES]
        for _ in range(sweeps if numbers else 0):
            found = Delays(self._likelihood, stretches, linear).sweep(self.values, numbers)
            seconds = [found[number].seconds for number in numbers]
            self._deviations[numbers] = [found[number].deviation for number in numbers]
            self._deviations[told] = self._deviations[numbers[0]]
            if (self.values[numbers] == seconds).all():
                break
            self.values[numbers] = seconds
            self._climb(stretches)

    def _free_all(self, stretches: list[Stretch]) -> None:
        if self._fullest is not None:
            self._fullest[self._delays] = self.values[self._delays]
            self.values = self._fullest
        elif scales := [n for n in self._candidates if n in self._unknowns.of(Kind.SCALE)]:
            self._hold_shared(scales, stretches)
        self._chosen = [number for number in self._candidates if number not in self._shared]
        self._climb(stretches)

    def _hold_shared(self, scales: list[int], stretches: list[Stretch]) -> None:
        """A scale that all sensors could share would wander, so the most trusted one's is held."""
        free = self._always + self._candidates
        slope = slope_at(self._likelihood, stretches, self.values, [*free], learn=False).summed()
        for number in sorted(scales, key=self._trust, reverse=True):
            if slope.only(free).spread()[free.index(number)] > _LOOSE:
                free.remove(number)
                self._shared.append(number)

    def _choose(self, stretches: list[Stretch]) -> None:
        """Of all the corrections, keep those that are needed and beyond doubt."""
        if not self._candidates:
            return
        given, always, self._fullest = self._unknowns.given, self._always, self.values.copy()
        channels = range(len(self._unknowns.channels))
        colour = max(verdicts.colour(self._likelihood, stretches, each) for each in channels)
        # Errors that last may also depend on the place, and so mimic a correction in every block.
        needed = SURE * min(colour, _MOST_WARY) if colour > 1 else _KEPT

        slope = slope_at(self._likelihood, stretches, self.values, always + self._candidates, False)
        self.values[self._candidates] = given[self._candidates]
        slope = slope.shifted((self.values - self._fullest)[slope.free] / slope.units)
        self._chosen = fewest_corrections(slope, always, self._trust)
        while True:
            step = (own := slope.only(self._free)).top()[0]
            if (doubtful := least_sure(own, self._chosen, step, needed)) is None:
                break
            self._chosen.remove(doubtful)
        linear = [self._unknowns.items[number].kind not in VARIANCES for number in own.free]
        self.values[own.free] += step * own.units * linear
        self._climb(stretches)
        while (doubtful := self._doubtful(needed)) is not None:
            self._chosen.remove(doubtful)
            self.values[doubtful] = given[doubtful]
            self._climb(stretches)
        for number in set(self._candidates) - set(self._chosen):
            steps, deviations = (beside := slope.only([*self._free, number])).top()
            # One that is large, but not beyond doubt, cannot be said to agree.
            close = abs(steps[-1]) < SURE * deviations[-1]
            self._deviations[number] = deviations[-1] * beside.units[-1] if close else math.inf

    def _doubtful(self, needed: float) -> int | None:
        """A correction that runs to its bound is chasing something else."""
        slope, values, (lowest, highest) = self._slope, self.values, self._bounds
        inside = ~(np.isclose(values, lowest) | np.isclose(values, highest))
        sizes = (inside * (values - self._unknowns.given))[slope.free] / slope.units
        return least_sure(slope, self._chosen, sizes, needed)

    def _trust(self, number: int) -> float:
        """What a channel tells in all: the more readings and the less noise, the more."""
        unknowns, item = self._unknowns, self._unknowns.items[number]
        assert item.sensor is not None
        (place,), (channel,) = item.places, unknowns.channels_of(number)
        factor = unknowns.by_channel(Kind.STD, self.values)[channel]
        variance = factor * unknowns.rig.sensors[item.sensor].R[place, place]
        return float(self._counts[item.sensor] / variance)
