"""A fit from start to end: replay, linearise, search, and hold the result against the input."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

import numpy as np

from permfusion_ros.core.readings.reading import INFERRED, Reading
from permfusion_ros.core.rig.model import Model
from permfusion_ros.offline.arrivals import Progress
from permfusion_ros.offline.fitting.cautions import cautions
from permfusion_ros.offline.fitting.delays import rate_delays
from permfusion_ros.offline.fitting.linearising import linearise
from permfusion_ros.offline.fitting.meter import Meter
from permfusion_ros.offline.fitting.parameters import Kind, Parameters, Tuning
from permfusion_ros.offline.fitting.replaying import Replay, replay
from permfusion_ros.offline.fitting.sample import Sample, take_sample
from permfusion_ros.offline.fitting.search import Search
from permfusion_ros.offline.fitting.validation import Comparison, compare, validated
from permfusion_ros.offline.recording import unseen

_MOST_ROUNDS = 3  # each about the path, and with the senders, that the one before gave
_SETTLED = 0.05  # the share of the readings whose fate or sender may change in the last round
_FOLLOWS = 0.6  # the share of each feed, and of the time, in which a filter is fit to start from
_OPENING = 1000  # readings on which other starts are tried
# Factors on every noise, each after the one that must have won. Wider is safer, so goes further.
_STARTS = (3.0, 1.0), (10.0, 3.0), (1 / 3, 1.0)
_USUAL_RUNS = 20  # of the filters, for the progress bar


@dataclass
class Fit:
    """`fitted` is what the search found, and `tuning` what is left of it after the replays."""

    parameters: Parameters
    fitted: Tuning
    tuning: Tuning
    comparisons: list[Comparison]  # by feed
    readings: int  # valid ones in the recording
    seconds: float  # from its start, that were looked at
    used: int
    outliers: int
    warnings: list[str]

    @property
    def improved(self) -> bool:
        return bool(self.tuning.values.any())


def fit(
    model: Model,
    readings: Iterable[Reading],
    hide_senders: bool = False,
    progress: Progress = unseen,
) -> Fit:
    """Tune `model`, to readings that were read `with_stated_variances`."""
    parameters = Parameters(model)
    sample = take_sample(parameters, readings, hide_senders)
    kept, meter = sample.kept, Meter(progress, _USUAL_RUNS)

    def run(tuning: Tuning) -> Replay:
        meter.tick()
        return replay(parameters, tuning, kept, sample.origin)

    try:
        before = run(parameters.given())
        about = _start(parameters, sample, before)
        latest = run(about) if about.values.any() else before
        delays = rate_delays(parameters, sample.whole)
        for number, (delay, deviation) in delays.items():
            about.values[number], about.deviations[number] = delay, deviation
        top, best, used, outliers = None, (parameters.given(), before), 0, 0
        for _ in range(_MOST_ROUNDS):
            if (linear := linearise(parameters, kept, latest, about)) is None:
                break
            search = Search(parameters, linear, set(delays), meter.tick)
            top = search.climb(top or search.widened(about))
            earlier, about = (about, latest), search.select(top)
            tuning = _from_the_promptest(parameters, about)
            latest = run(tuning)
            if not used or _evidence(latest, sample) > _evidence(best[1], sample):
                best, outliers = (tuning, latest), search.score.outliers
                used = len(linear.times) - outliers
            latest = _shifted(latest, parameters, tuning, about)
            if _has_settled(parameters, earlier, (about, latest)):
                break
        tuning, after = validated(parameters, kept, before, *best, run)
    finally:
        meter.close()
    comparisons = compare(kept, len(parameters.feeds), before, after)
    warnings = list(cautions(parameters, sample, tuning, after))
    seconds = float(np.ptp(kept.times))
    return Fit(
        parameters, best[0], tuning, comparisons, sample.count, seconds, used, outliers, warnings
    )


def _start(parameters: Parameters, sample: Sample, before: Replay) -> Tuning:
    """The given model, or if that cannot follow the recording, the likeliest few times off."""
    kept, given = sample.kept, parameters.given()
    shares = [before.fused[kept.feeds == feed].mean() for feed in np.unique(kept.feeds)]
    if min(*shares, 1 - before.lost.mean()) > _FOLLOWS and not (kept.senders == INFERRED).any():
        return given
    rows = np.flatnonzero(~kept.held_out)[:_OPENING]
    opening = kept.rows(np.arange(rows[-1] + 1))

    @cache
    def tried(factor: float) -> tuple[float, Tuning]:
        tuning = parameters.given()
        tuning.values[parameters.of(Kind.NOISE, Kind.STD)] = math.log(factor)
        replayed = replay(parameters, tuning, opening, sample.origin, faults=False)
        return float(np.nansum(replayed.log_likelihoods[rows])), tuning

    best = 1.0
    for factor, better_than in _STARTS:
        if best == better_than and tried(factor)[0] > tried(best)[0]:
            best = factor
    return tried(best)[1]


def _evidence(replayed: Replay, sample: Sample) -> float:
    return float(np.nansum(replayed.log_likelihoods[~sample.kept.held_out]))


def _from_the_promptest(parameters: Parameters, tuning: Tuning) -> Tuning:
    """Only differences of delay show. No reading comes before what it is of."""
    numbers, values = parameters.of(Kind.DELAY), tuning.values.copy()
    sources = (parameters.sensors[parameters.items[each].sensor or 0].input for each in numbers)
    given = [max(source.delay, 0.0) if source else 0.0 for source in sources]
    values[numbers] -= np.min(values[numbers] + given, initial=0.0)
    return tuning._replace(values=values)


def _shifted(replayed: Replay, parameters: Parameters, ran: Tuning, wanted: Tuning) -> Replay:
    """On the clock of a tuning whose delays all differ by the same."""
    shift = (parameters.delays(ran.values) - parameters.delays(wanted.values))[0]
    return Replay(**{**vars(replayed), "times": replayed.times + shift})


def _has_settled(
    parameters: Parameters, earlier: tuple[Tuning, Replay], later: tuple[Tuning, Replay]
) -> bool:
    """Whether another linearisation would be much the same."""
    (old, was), (new, now) = earlier, later
    moved = np.abs(new.values - old.values)[parameters.of(Kind.MOUNT, Kind.DELAY, Kind.PLACE)]
    differ = (was.senders != now.senders) | (was.fused != now.fused)
    return bool(differ.mean() < _SETTLED and moved.max(initial=0.0) < 0.1)
