"""Runs a tuning through the real filter: the centre that the node and `replay` use."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.readings.account.ledger import Journal
from permfusion_ros.core.readings.centre import ReadingCentre
from permfusion_ros.core.readings.fuser import ReadingFuser
from permfusion_ros.core.readings.reading import INFERRED, SECOND, Reading
from permfusion_ros.core.step import FusedStep
from permfusion_ros.offline.fitting.parameters import Kind, Parameters, Tuning
from permfusion_ros.offline.fitting.sample import Readings

_PERIOD = 0.05  # seconds; a path needs no more steps than this gives


@dataclass
class Replay:
    """What the filter made of some readings."""

    times: Array  # of its steps, in the readings' seconds
    states: Array
    covariances: Array
    lost: Array
    senders: Array  # by reading: whose it really was; INFERRED if nobody's, or not known
    log_likelihoods: Array  # of each reading as it was recorded, given those before it
    fused: Array
    excluded: Array  # its sender was held to be faulty
    swapped: dict[str, str]


def replay(
    parameters: Parameters, tuning: Tuning, readings: Readings, origin: int, faults: bool = True
) -> Replay:
    """The readings' times count from the stamp `origin`. It is quicker with no `faults`."""
    model = parameters.tuned(tuning)
    model = replace(model, fault_detection=model.fault_detection and faults)
    if not any(sensor.differential for sensor in model.sensors):
        model = replace(
            model, period=model.period if model.stepwise else max(model.period, _PERIOD)
        )
    journal = Journal({}, {})
    centre = ReadingCentre(ReadingFuser(model), journal=journal)
    corrected, log_gains = _corrected(parameters, tuning, readings, origin)
    senders, path = readings.senders.copy(), []
    numbers = {sender.name: number for number, sender in enumerate(model.senders)}

    def follow(steps: list[FusedStep]) -> None:
        for step in steps:
            result = step.result
            path.append(
                ((step.stamp - origin) / SECOND, result.state, result.covariance, result.degraded)
            )
            for tag, name in zip(step.tags, result.senders if step.tags else (), strict=True):
                if isinstance(tag, int) and senders[tag] == INFERRED:
                    senders[tag] = numbers.get(name, INFERRED)

    for reading in corrected:
        follow(centre.receive(reading))
    follow(centre.flush())
    rows, swapped = range(len(senders)), centre.swapped()
    fates = np.array([journal.fates.get(row, "") for row in rows])
    likelihoods = np.array([journal.log_likelihoods.get(row, np.nan) for row in rows]) - log_gains
    if swapped:
        labelled = readings.senders != INFERRED
        senders[labelled] = _true_senders(parameters, swapped)[senders[labelled]]
    times, states, covariances, lost = map(np.array, zip(*path, strict=True))
    fused, excluded = fates == "fused", fates == "contradicted"
    return Replay(times, states, covariances, lost, senders, likelihoods, fused, excluded, swapped)


def _corrected(
    parameters: Parameters, tuning: Tuning, readings: Readings, origin: int
) -> tuple[list[Reading], Array]:
    """The readings as the tuned inputs would give them, and the log of each one's Jacobian."""
    rig, values = parameters.rig, tuning.values
    model = parameters.tuned(tuning)
    stamps = np.rint((readings.times - parameters.delays(values)[readings.feeds]) * SECOND)
    stamps = stamps.astype(np.int64) + origin
    corrected, log_gains = [], np.zeros(len(stamps))
    for number, (feed, sensors) in enumerate(zip(model.feeds, parameters.feeds, strict=True)):
        rows, count = np.flatnonzero(readings.feeds == number), len(feed.sensors[0].C)
        gain, offset = (
            parameters.part(k, sensors[0], values, count) for k in (Kind.SCALE, Kind.OFFSET)
        )
        read = (readings.values[rows, :count] - offset) / (1 + gain)
        stated = readings.stated[rows, :count] / (1 + gain) ** 2
        own = np.max([sensor.R.diagonal() for sensor in feed.sensors], axis=0)
        heeded = stated > (0 if feed.input and feed.input.covariance else own)
        log_gains[rows] = np.log1p(gain).sum()
        for row, value, variances, has_own in zip(
            rows.tolist(),
            read.tolist(),
            np.where(heeded, stated, own).tolist(),
            heeded.any(axis=1),
            strict=True,
        ):
            sender = readings.senders[row]
            label = None if sender == INFERRED else rig.senders[sender].label
            stamp = stamps.item(row)
            corrected.append(
                Reading(feed.name, stamp, value, label, variances if has_own else None, row)
            )
    return sorted(corrected, key=lambda each: (each.stamp, each.tag)), log_gains


def _true_senders(parameters: Parameters, swapped: dict[str, str]) -> Array:
    """For each sender that a label names, the one whose readings that label really carries."""
    senders = parameters.rig.senders
    numbers = {(each.beacon and each.sensor, each.label): n for n, each in enumerate(senders)}
    keys = ((each.beacon and each.sensor, swapped.get(each.label, each.label)) for each in senders)
    return np.array([numbers[key] for key in keys])
