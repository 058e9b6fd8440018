"""A fit from start to end: name the readings, search, and name them again with the better model."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.readings.reading import Reading
from permfusion_ros.core.rig.model import Model
from permfusion_ros.offline.arrivals import Progress
from permfusion_ros.offline.fitting import first_guess
from permfusion_ros.offline.fitting.cautions import cautions
from permfusion_ros.offline.fitting.evidence import Evidence
from permfusion_ros.offline.fitting.gathering import Gathered, Source
from permfusion_ros.offline.fitting.likelihood import Likelihood
from permfusion_ros.offline.fitting.meter import Meter
from permfusion_ros.offline.fitting.search import Search
from permfusion_ros.offline.fitting.trial import widened_to_follow
from permfusion_ros.offline.fitting.unknowns import Unknowns
from permfusion_ros.offline.fitting.verdicts import Verdict
from permfusion_ros.offline.recording import unseen

_MOST_ROUNDS = 4  # of naming the readings and fitting to those names
_RENAMED = 0.02  # the share of inferred names that may change in the last round, beyond doubt
_USUAL_GUESSING = 100_000  # readings filtered for a first guess, for the progress bar
_USUAL_RUNS = 12  # of the likelihood in one stage, for the progress bar


class TooFewReadingsError(PermfusionError):
    """The message is about the recording, and follows its name."""


@dataclass
class Fit:
    """A verdict for each unknown."""

    unknowns: Unknowns
    verdicts: list[Verdict]
    readings: int  # valid ones in the recording
    used: int
    outliers: int
    warnings: list[str]


def fit(
    model: Model,
    readings: Callable[[], Iterable[Reading]],
    hide_senders: bool = False,
    progress: Progress = unseen,
) -> Fit:
    """Tune `model`. Each call of `readings` gives the recording's, from its start."""
    unknowns, meter = Unknowns(model), Meter(progress)
    likelihood = Likelihood(unknowns, meter.tick)
    source = Source(unknowns, readings, hide_senders)
    try:
        evidence = Evidence(source, meter.tick) if source.anonymous else None
        if evidence:
            meter.stage(20, _USUAL_GUESSING)
            values, gathered = first_guess.without_senders(source, likelihood, evidence)
        else:
            values, gathered = first_guess.with_senders(source)
        before, trouble = gathered.following, 0.0
        settled = not evidence and first_guess.follows(gathered)
        for round_ in range(_MOST_ROUNDS + 1):
            search = Search(likelihood, _checked(gathered), values)
            size = _USUAL_RUNS * sum(map(len, search.sample))
            meter.stage(50 - (0 if settled else 20 >> round_), size)
            search.climb()
            if settled or round_ == _MOST_ROUNDS:
                break
            if round_ == 0:
                search.refine()  # a gain that is far off spoils the names
            values, names = search.values, gathered.names
            gathered = source.gather(values)
            renamed = int(np.sum(gathered.names != names))
            settled = renamed <= (_RENAMED + gathered.doubts.max()) * gathered.inferred
        meter.stage(75, 2 * size)
        search.refine()
        kept = sum(map(len, gathered.stretches))
        meter.stage(90 if evidence else 100, _USUAL_RUNS * kept // 2)
        verdicts = search.finish()
        if evidence:
            meter.stage(100, size)
            verdicts = evidence.polish(verdicts, gathered.doubts)
        if source.needs_centre:
            verdicts, trouble = widened_to_follow(
                unknowns,
                verdicts,
                lambda tried: source.gather(tried).following,
                before,
                search.covering,
            )
    finally:
        meter.close()
    outliers = sum(int((~each.used).any(axis=1).sum()) for each in gathered.stretches)
    warnings = list(cautions(likelihood, gathered, verdicts, settled, trouble))
    return Fit(unknowns, verdicts, gathered.readings, kept - outliers, outliers, warnings)


def _checked(gathered: Gathered) -> Gathered:
    if not gathered.stretches:
        raise TooFewReadingsError(
            f"has {gathered.readings:,} valid readings of the model's inputs, and too few follow "
            "one another to fit anything; check the inputs with `permfusion replay --from-sensors`"
        )
    return gathered
