"""Reasons to doubt a fit, as sentences for the user."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from permfusion_ros.offline.fitting.gathering import Gathered
from permfusion_ros.offline.fitting.likelihood import Likelihood
from permfusion_ros.offline.fitting.stretch import UNNAMED
from permfusion_ros.offline.fitting.unknowns import Kind
from permfusion_ros.offline.fitting.verdicts import FEWEST, Status, Verdict, is_steady

_MANY = 0.2  # of a sensor's readings; so many are not the odd outlier
_ALL_NOISE = 0.7  # a deviation that is this much of the readings' own spread explains nothing


def cautions(
    likelihood: Likelihood,
    gathered: Gathered,
    verdicts: list[Verdict],
    settled: bool,
    trouble: float,
) -> Iterator[str]:
    """`settled` is whether the last round named the readings as the one before did."""
    unknowns, stretches = likelihood.unknowns, gathered.stretches
    if trouble:
        yield (
            f"with the tuned model the rig is lost, or a sensor is left out, for {trouble:.0%} of "
            "the time, which is more than before; replay both models before you choose"
        )
    if not settled:
        yield (
            "the readings' senders changed from round to round, so the values may be far off; "
            "give a `start`, or fit to a recording with IDs"
        )
    if (nobodys := np.count_nonzero(gathered.names == UNNAMED)) > _MANY * gathered.inferred:
        yield (
            f"{nobodys / gathered.inferred:.0%} of the readings with no ID fit no sender; unless "
            "those are strangers', the rig was lost and the values are wrong"
        )
    for label, sender in gathered.swapped.items():
        yield (
            f"{label} carries {sender}'s readings, which were fitted as {sender}'s; put that right "
            "and fit again before you trust a scale, an offset or a delay"
        )
    for number, sensor in enumerate(unknowns.rig.sensors):
        channels = range(*unknowns.first_channel[number : number + 2])
        used = np.all([likelihood.channel(stretches, each, "used") for each in channels], axis=0)
        if len(used) < FEWEST:
            yield f"{sensor.name} has {len(used)} usable readings, too few to fit"
        elif (share := 1 - used.mean()) > _MANY:
            yield f"{share:.0%} of {sensor.name}'s readings were left out as outliers"
    for item, verdict in zip(unknowns.items, verdicts, strict=True):
        waits = item.kind is Kind.DELAY and not unknowns.model.of_readings
        if waits and verdict.value > unknowns.rig.period / 2:
            yield (
                f"with its delay, {unknowns.rig.names[item.sensor or 0]}'s packet for a step comes "
                f"{verdict.value:.2g} s later; if some are dropped as late, lengthen the timeout"
            )
    yield from _disagreements(likelihood, gathered, verdicts)


def _disagreements(
    likelihood: Likelihood, gathered: Gathered, verdicts: list[Verdict]
) -> Iterator[str]:
    """A wrong sign, unit or field comes out as a lasting noise as large as the signal."""
    unknowns = likelihood.unknowns
    for number in unknowns.of(Kind.STD):
        item, verdict = unknowns.items[number], verdicts[number]
        if verdict.status is Status.WIDENED:
            sensor, place = unknowns.rig.sensors[item.sensor or 0], item.places[0]
            read = likelihood.channel(gathered.stretches, unknowns.channels_of(number)[0], "values")
            noise = verdict.value * sensor.R[place, place]
            if noise > _ALL_NOISE**2 * read.var() and not is_steady(read):
                yield (
                    f"{sensor.name} disagrees with the other sensors by as much as it reads, so "
                    "its deviation came out huge; check its sign, its unit and its fields"
                )
