"""What a centre of readings has estimated of its senders, as the outputs show it."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

from permfusion_ros.core.readings.centre import ReadingCentre

_FEW = 32  # senders, up to which the sound ones can be listed too
_NOTABLE = 0.01  # the probability of a fault from which a sender is always listed


def as_json(centre: ReadingCentre) -> dict[str, Any]:
    """`faults` and `survey`, each by sender."""
    return {
        "faults": {
            name: {"probability": fault.probability, "offset": fault.offset, "mode": fault.mode}
            for name, fault in centre.faults().items()
        },
        "survey": {
            name: {"place": place, "std": std} for name, (place, std) in centre.survey().items()
        },
    }


def fault_rows(centre: ReadingCentre, sound_too: bool) -> list[list[str]]:
    """Each sender's name, probability of a fault, likeliest mode and offset; worst first."""
    faults = centre.faults() if centre.fuser.model.fault_detection else {}
    least = 0.0 if sound_too and len(faults) <= _FEW else _NOTABLE
    return [
        [name, f"{fault.probability:.1%}", fault.mode, _numbers(fault.offset, "+.3g")]
        for name, fault in sorted(faults.items(), key=lambda each: -each[1].probability)
        if fault.probability >= least
    ]


def survey_rows(centre: ReadingCentre) -> list[list[str]]:
    """Each surveyed beacon's name, place, deviations, and distance from its stated place."""
    survey = centre.survey()
    if not survey:
        return []
    stated = {each.name: each.beacon for each in centre.fuser.model.senders if each.sensor.survey}
    return [
        [name, _numbers(place, ".3f"), _numbers(std, ".2g"), f"{moved:.3f}"]
        for name, (place, std) in survey.items()
        if (beacon := stated[name])
        for moved in [math.dist(place, beacon[1:][: len(place)])]
    ]


def _numbers(values: Iterable[float], form: str) -> str:
    return ", ".join(format(value, form) for value in values)
