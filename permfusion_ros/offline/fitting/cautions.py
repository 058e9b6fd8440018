"""Reasons to doubt a fit, as sentences for the user."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from permfusion_ros.core.readings.reading import INFERRED
from permfusion_ros.offline.fitting.parameters import Parameters, Tuning
from permfusion_ros.offline.fitting.replaying import Replay
from permfusion_ros.offline.fitting.sample import Sample

_FEWEST = 20  # readings of a sensor
_MANY = 0.2  # of a sensor's readings, or of the time; so many are not the odd outlier
_OPPOSED = -0.7  # the correlation with the filter's state that shows a wrong sign
_ALL_NOISE = 0.7  # an error that is this much of the readings' own spread explains nothing


def cautions(
    parameters: Parameters, sample: Sample, tuning: Tuning, replay: Replay
) -> Iterator[str]:
    """`replay` is of the model that is written."""
    readings, model = sample.kept, parameters.tuned(tuning)
    if (lost := replay.lost.mean()) > _MANY:
        yield (
            f"the rig does not know where it is for {lost:.0%} of the time, so the values may be "
            "far off; give a `start`, or fit to a recording with IDs"
        )
    for label, sender in replay.swapped.items():
        yield (
            f"{label} carries {sender}'s readings, which were fitted as {sender}'s; put that right "
            "and fit again before you trust a scale, an offset or a delay"
        )
    for number, (feed, delay) in enumerate(
        zip(model.feeds, parameters.delays(tuning.values), strict=True)
    ):
        own = readings.feeds == number
        if own.sum() < _FEWEST:
            yield f"{feed.name} has {own.sum()} usable readings, too few to fit"
            continue
        if (share := 1 - replay.fused[own].mean()) > _MANY:
            anonymous = (readings.senders[own] == INFERRED).any()
            unless = "; unless they are clutter, the values are wrong" if anonymous else ""
            yield f"{share:.0%} of {feed.name}'s readings are not fused{unless}"
        if not parameters.model.of_readings and delay > model.period / 2:
            yield (
                f"with its delay, {feed.name}'s packet for a step comes {delay:.2g} s later; if "
                "some are dropped as late, lengthen the timeout"
            )
        sensor = feed.sensors[0]
        for place, row in enumerate(() if sensor.differential else sensor.C):
            read = readings.values[own, place]
            state = np.interp(readings.times[own], replay.times, replay.states @ row)
            moves = np.ptp(read) and state.var() > sensor.R[place, place] * _ALL_NOISE**2
            wraps = parameters.measurements[parameters.feeds[number][0]].wraps[place]
            if moves and not wraps and np.corrcoef(read, state)[0, 1] < _OPPOSED:
                yield (
                    f"{feed.name} reads the opposite of the other sensors; check its sign, its "
                    "unit and its fields"
                )
                break
