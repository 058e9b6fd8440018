"""All that can be said of a rig before it runs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from permfusion_ros.analysis.theory import confusion, linear_errors, theorems
from permfusion_ros.analysis.theory.expected import Expected, Matches
from permfusion_ros.analysis.theory.track_trial import try_track
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.naming.orders import MAX_ENUMERATED
from permfusion_ros.core.paper.theorems import upper_bound
from permfusion_ros.core.rig.model import Model

NOTABLE_CHANCE = 1e-4


class Pair(NamedTuple):
    """Two sensors that can be taken for each other."""

    sensors: tuple[str, str]
    one_step: float  # the chance that a step fits better with their names swapped
    history: str  # what in their history tells them apart: direction, statistics or nothing
    track: float  # the share of their packets that `track` gave to the other


@dataclass(frozen=True)
class Theory:
    """Errors are by method. The paper's methods are omitted where the rig is too large."""

    errors: dict[str, Expected]
    local: dict[str, float]  # each local filter's mean squared error
    bound: float
    matches: dict[str, Matches]
    pairs: list[Pair]  # the likeliest to be confused first
    hidden_renaming: dict[str, str]  # empty if the paper's condition for learning the prior holds
    samples: int
    track_steps: int


def analyze(model: Model, loss: float = 0.0, samples: int | None = None, seed: int = 0) -> Theory:
    """What to expect of a rig whose packets are each lost with probability `loss`, below 1."""
    trial = try_track(model, loss, seed)
    limit = trial.limit if loss or model.resolution else linear_errors.central_error(model)
    baselines = linear_errors.baseline_errors(model, loss, seed)
    errors = {"track": limit.plus(trial.excess)}
    matches = {"track": trial.matches}
    if len(model.sensors) <= MAX_ENUMERATED:
        samples = samples or theorems.default_samples(model)
        for method, integral in theorems.integrate(model, loss, samples, seed).items():
            errors[method] = baselines["oracle"].plus(integral.excess)
            matches[method] = integral.matches
    else:
        samples = 0
    local = zip(model.all_sensors, model.steady.P, strict=True)
    renaming = confusion.hidden_renaming(model)
    moved = [] if renaming is None else [(a, b) for a, b in enumerate(renaming) if a != b]
    return Theory(
        errors={**errors, **baselines, "limit": limit},
        local={sensor.name: float(np.trace(P)) for sensor, P in local},
        bound=upper_bound(model),
        matches=matches,
        pairs=_pairs(model, trial.named),
        hidden_renaming={model.names[a]: model.names[b] for a, b in moved},
        samples=samples,
        track_steps=trial.steps,
    )


def _pairs(model: Model, named: Array) -> list[Pair]:
    first, second = np.triu_indices(len(named), 1)
    sent = named.sum(axis=1)
    track = (named + named.T)[first, second] / np.maximum(sent[first] + sent[second], 1)
    one_step, history = confusion.swap_chances(model), confusion.history_signs(model)
    names = model.names
    return [
        Pair((names[first[k]], names[second[k]]), one_step.item(k), history.item(k), track.item(k))
        for k in np.lexsort((-one_step, -track))
        if one_step[k] >= NOTABLE_CHANCE or track[k] > 0
    ]
