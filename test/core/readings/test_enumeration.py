"""The mixture against Bayes' rule, summed over every sequence of events or of senders."""

import itertools

import numpy as np
import pytest
from reading_rigs import SECOND, model_of
from scipy.stats import norm

from permfusion_ros.api import Reading, make_centre
from permfusion_ros.core import fault_modes as table
from permfusion_ros.core import reduction
from permfusion_ros.core.fault_modes import DRIFTING, LAST_DRIFT, SHIFTED, SOUND, WILD
from permfusion_ros.core.readings.mixture import update, weighing
from permfusion_ros.core.readings.mixture.events import Odds
from permfusion_ros.core.readings.reading import Entry

WALK = """
period: 1
packets: readings
states: [x]
continuous: {A: [[0]], Q: [0.01]}
start: {x: [0, 0.5]}
"""
STD, OUTLIERS = 0.2, 0.05
H = np.array([1, STD, 0])  # of x, b and its rate


def widened(P, *variances):
    return P + np.diag(variances)


def children(weight, mode, x, P, z):
    """docs/faults.md for one fix a second: (odds, mode, x, P, factor on the density)."""
    rates, h = table.POSE_RATES._replace(**table.LONE_POSE), H * (1, mode != WILD, 0)
    miss, S = z - h @ x, h @ P @ h + STD**2
    s, still, none = miss**2 + 9 * S, np.array([1, mode != WILD, 0]), np.array([1, 0, 0])
    size = min(int(np.sum(abs(miss) / STD > table.DRIFT_DEVIATIONS[2:])) + 2, 5)
    kept, cleared = (x * still, P * still * still[:, None]), (x * none, P * none * none[:, None])
    events = [
        (1, mode, x, P, 1),
        (OUTLIERS / (1 - OUTLIERS), mode, x, P, None),
        (table.CARRIED / 2, mode, x, widened(P, s, 0, 0), 1 / np.e),
        (table.CARRIED / 2, mode, x, widened(P, s, 0, 0), 1 / np.e),
        (rates.shift, SHIFTED, kept[0], widened(kept[1], 0, s / STD**2, 0), 1 / np.e),
    ]
    if mode < WILD:
        abrupt = widened(P, 0, s / STD**2, s / (STD * table.ONSET_TIME) ** 2)
        events += [
            (
                rates.abrupt_drift * (abs(miss) > table.LONG * STD),
                DRIFTING + size,
                x,
                abrupt,
                1 / np.e,
            )
        ]
        events += [(rates.wild, WILD, *cleared, None), (rates.freeze, None, x, P, 0)]
    if mode == SOUND:
        events += [(rates.small_drift, DRIFTING, x, widened(P, 0, 1, 30.0**-2), 1)]
    else:
        events += [(rates.small_drift_end if mode == DRIFTING else rates.end, SOUND, *cleared, 1)]
    events += [(rates.outgrow if mode == DRIFTING else rates.resize, mode + 1, x, P, 1)] * (
        DRIFTING <= mode < LAST_DRIFT
    )
    if DRIFTING < mode <= LAST_DRIFT:
        fits = np.exp(-((x[1] / table.DRIFT_DEVIATIONS[mode - DRIFTING - 1]) ** 2) / 2)
        events += [(rates.resize * fits, mode - 1, x, P, 1)]
    if SHIFTED <= mode < WILD:
        T = np.array([H, 0 * H, 0 * H])
        events += [(table.STRAYED[min(mode - SHIFTED, 2)], SOUND, T @ x, T @ P @ T.T, 1)]
    total = sum(event[0] for event in events)
    for odds, new, mean, spread, factor in events:
        if factor is None or new == WILD:
            yield (
                weight * odds / total * norm.pdf(miss, 0, (S + s) ** 0.5) / np.e,
                new,
                mean,
                spread,
            )
        elif factor:
            y, variance = z - H @ mean, H @ spread @ H + STD**2
            K, density = spread @ H / variance, factor * norm.pdf(y, 0, variance**0.5)
            yield (
                weight * odds / total * density,
                new,
                mean + K * y,
                spread - np.outer(K, K) * variance,
            )


def enumerated(values):
    """The likelihood, the mean and variance of x, and the probability of each mode."""
    leaves, (Fs, Qs) = (
        [(1.0, SOUND, np.zeros(3), np.diag([0.25, 0, 0]))],
        table.offset_transitions(1),
    )
    for z in values:
        grown = []
        for weight, mode, x, P in leaves:
            F, Q = np.eye(3), np.diag([0.01, 0, 0])
            F[1:, 1:], Q[1:, 1:] = Fs[mode], Qs[mode]
            grown += children(weight, mode, F @ x, F @ P @ F.T + Q, z)
        leaves = grown
    weights, modes, means, spreads = map(np.array, zip(*leaves, strict=True))
    likelihood, weights = weights.sum(), weights / weights.sum()
    mean = weights @ means[:, 0]
    variance = weights @ (spreads[:, 0, 0] + (means[:, 0] - mean) ** 2)
    return [np.log(likelihood), mean, variance, *np.bincount(modes, weights, WILD + 1)]


def filtered(values):
    model = model_of(WALK, f"sensors: [{{name: fix, measures: x, std: {STD}}}]")
    fuser = make_centre(model).fuser
    parts, belief, log_likelihood = fuser.filter, fuser.belief, 0.0
    for second, z in enumerate(values, 1):
        entry = Entry(second * SECOND, 0, 0, [z], None, None)
        belief, source = parts.at(belief, entry.stamp), parts.sources.of(entry)
        done = parts.weigher.weigh(belief.main, entry, source, Odds(OUTLIERS, 0, 1.0), True, 24)
        belief = belief._replace(main=done.hypotheses)
        log_likelihood += done.outcome.log_likelihood
    main, weights = belief.main, np.exp(belief.main.log_weights)
    mean, P = reduction.moments(weights, main.x, main.P)
    return [log_likelihood, mean[0], P[0, 0], *np.bincount(main.modes[:, 0], weights, WILD + 1)]


STORIES = {"sound": [0.1, 0.3, -0.1], "spike": [0.1, 3.0, 0.2], "shift": [0.1, 3.0, 3.1]}


@pytest.mark.parametrize("story", STORIES)
def test_with_room_for_all_the_mixture_is_the_sum_over_all_events(story, monkeypatch):
    monkeypatch.setattr(update, "CHILDREN", 10**6)
    monkeypatch.setattr(update, "NEGLIGIBLE", 200.0)
    monkeypatch.setattr(weighing, "reduced", lambda hypotheses, *_: (hypotheses, 0.0))
    assert filtered(STORIES[story]) == pytest.approx(enumerated(STORIES[story]), abs=1e-7)


@pytest.mark.parametrize("story", STORIES)
def test_pruning_and_merging_change_little(story):
    assert filtered(STORIES[story]) == pytest.approx(enumerated(STORIES[story]), abs=0.01)


def test_the_arrangements_of_a_set_are_the_sum_over_all_assignments():
    stds, values, clutter = {"a": 0.1, "b": 0.2, "c": 0.4}, [0.05, 0.4, -0.2], 0.01
    shared = "measures: x, input: {topic: /x, fields: [x]}"
    sensors = ", ".join(f"{{name: {name}, std: {std}, {shared}}}" for name, std in stds.items())
    centre = make_centre(model_of(WALK, f"sensors: [{sensors}]"), prior="known")
    for value in values:
        centre.receive(Reading("a", SECOND, [value]))
    result, exact = centre.flush()[0].result, {}
    for order in itertools.permutations(stds):
        x, P, weight = 0.0, 0.25, (1 - clutter) ** 3
        for name, z in zip(order, values, strict=True):
            S = P + stds[name] ** 2
            x, P, weight = x + P / S * (z - x), P - P * P / S, weight * norm.pdf(z, x, S**0.5)
        exact[order] = weight
    named = {order: p for order, p in result.orders() if "nobody" not in order}
    assert sum(named.values()) > 0.97
    assert dict(list(named.items())[:3]) == pytest.approx(
        {order: exact[order] / sum(exact.values()) for order in list(named)[:3]}, abs=0.03
    )
    assert result.senders == max(exact, key=exact.get)
