"""The motion's noise must also cover what the robot seldom did, or did not do that day."""

from __future__ import annotations

import math

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.offline.fitting.linearising import Linearised
from permfusion_ros.offline.fitting.parameters import Kind, Parameters, Tuning

_SPANS = (0.1, 0.3, 1.0)  # seconds over which a rate's changes are looked at
_RARE, _GATE = 0.005, 3.2**2  # the share of those that may be beyond so many deviations, squared
_FEWEST = 100  # changes
_FAINT = 0.1  # m/s or rad/s: a robot whose speed or turn changed by less did not try it
_STEADY = 4.0  # deviations of its estimate, within which a state did not really change


def with_room_to_move(
    parameters: Parameters, linear: Linearised, track: Array, tuning: Tuning
) -> Tuning:
    """`track` has the fitted filter's δ and its variances, by reading.

    The likeliest noise is that of the usual second. A filter with no more would take every sharp
    start for a fault, and the likeliest noise of a speed that never changed is none at all.
    """
    layout, values, deviations = linear.layout, tuning.values.copy(), tuning.deviations.copy()
    settled = linear.times - linear.times[linear.stretches] > _SPANS[-1]
    states = linear.path[:, : layout.n] + track[:, 0, : layout.n]
    for number in parameters.of(Kind.NOISE):
        places = list(parameters.items[number].places)
        if settled.any() and values[number] < 0:
            low, high = np.quantile(states[settled][:, places], [0.1, 0.9], axis=0)
            errors = np.sqrt(np.median(track[settled, 1][:, places], axis=0))
            faint = _FAINT * layout.space.steers * layout.rates[places]
            if (high - low <= np.maximum(_STEADY * errors, faint)).all():
                values[number], deviations[number] = 0.0, math.inf
        if len(places) == 1 and not (layout.model.stepwise or layout.space.moves[places].any()):
            needed = _sharpest(linear, states[:, places[0]], settled) / _GATE
            if needed > layout.density[places[0], places[0]] * math.exp(2 * values[number]):
                values[number] = math.log(needed / layout.density[places[0], places[0]]) / 2
    return Tuning(values, deviations, tuning.on)


def _sharpest(linear: Linearised, rates: Array, settled: Array) -> float:
    """The square of a rate's sharp changes, over the time that they take."""
    times, found = linear.times, [0.0]
    for span in _SPANS:
        later = np.minimum(np.searchsorted(times, times + span), len(times) - 1)
        known = settled & (linear.stretches[later] == linear.stretches) & (times[later] > times)
        if known.sum() > _FEWEST:
            changes = (rates[later] - rates)[known] ** 2 / (times[later] - times)[known]
            found.append(float(np.quantile(changes, 1 - _RARE)))
    return max(found)
