"""`bayes`, `greedy` and `map` against the paper's own formulas and figures."""

from functools import cache
from itertools import permutations

import numpy as np
import pytest
import rigs
from scipy.linalg import solve_discrete_lyapunov
from scipy.special import softmax
from scoring import limit_mse, run, score

from permfusion_ros.analysis.scoring.baselines import average, direct, oracle
from permfusion_ros.api import Fuser, PermfusionError, simulate
from permfusion_ros.core.paper.gls import fit

MODEL = rigs.aircraft()


@cache
def flight(loss):
    return list(simulate(MODEL, 30_000, seed=2, loss=loss))


@cache
def fused(method, loss):
    return run(MODEL, flight(loss), method, "known")


def mean_square(steps, estimate):
    return np.mean([np.sum((estimate(step) - step.truth) ** 2) for step in steps])


def test_exact_errors_of_the_local_filters_and_the_oracle():
    traces = np.trace(MODEL.steady.P, axis1=1, axis2=2)
    assert traces == pytest.approx([14.999, 19.154, 45.884, 55.902], abs=1e-3)
    assert np.trace(fit(MODEL, range(4)).covariance) == pytest.approx(3.0315, abs=1e-4)


def test_cross_covariances_solve_their_lyapunov_equation():
    model = rigs.rig([[1.1, 1], [0, 0.9]], 0.3, [([1, 0], 2.0), (np.eye(2), [[2, 1], [1, 3]])])
    steady = model.steady
    F, KRK = np.zeros((2, 4, 4))
    for i in range(2):
        block = slice(2 * i, 2 * i + 2)
        F[block, block], KRK[block, block] = steady.F[i], steady.KRK[i]
    G = np.vstack(np.eye(2) - steady.KC)
    assert steady.joint == pytest.approx(solve_discrete_lyapunov(F, G @ model.Q @ G.T + KRK))


@pytest.mark.parametrize(
    ("loss", "figures", "tolerance"),
    [
        (0.0, {"greedy": 3.58, "map": 3.51, "bayes": 3.38, "oracle": 3.0315}, 0.02),
        (0.2, {"greedy": 8.2, "map": 8.1, "bayes": 7.2, "oracle": 5.319}, 0.04),
        (0.5, {"greedy": 18.5, "map": 18.4, "bayes": 17.1, "oracle": 14.94}, 0.04),
    ],
)
def test_errors_on_the_aircraft(loss, figures, tolerance):
    steps = flight(loss)
    errors = {
        "oracle": mean_square(steps, lambda s: oracle(MODEL, s.packets, s.senders, s.reference))
    }
    truth = np.array([step.truth for step in steps])
    for method in ("greedy", "map", "bayes"):
        states = np.array([result.state for result in fused(method, loss)])
        errors[method] = ((states - truth) ** 2).sum(axis=1).mean()
    assert errors == pytest.approx(figures, rel=tolerance)


def test_errors_of_the_baselines_and_the_limit():
    steps = flight(0.0)
    assert mean_square(steps, lambda s: direct(MODEL, s.packets, s.reference)) == pytest.approx(
        38.2, rel=0.03
    )
    assert mean_square(steps, lambda s: average(s.packets, s.reference)) == pytest.approx(
        18.7, rel=0.03
    )
    assert limit_mse(MODEL, flight(0.2)[:10_000]) == pytest.approx(3.87, rel=0.03)
    assert limit_mse(MODEL, flight(0.5)[:10_000]) == pytest.approx(6.13, rel=0.04)


def test_the_table_of_matches_needs_the_prior():
    def matches(method):
        sent = [tuple(MODEL.names[i] for i in step.senders) for step in flight(0.0)]
        right = [s for s, r in zip(sent, fused(method, 0.0), strict=True) if r.senders == s]
        return [right.count(order) / len(sent) for order, _ in MODEL.arrangements]

    assert matches("map") == pytest.approx(
        [0.0557, 0.2490, 0.0560, 0.2516, 0.0571, 0.2518], abs=7e-3
    )
    assert sum(matches("map")) == pytest.approx(0.922, abs=5e-3)
    assert sum(matches("greedy")) == pytest.approx(0.909, abs=5e-3)


@pytest.mark.parametrize(("method", "loss"), [("bayes", 0.0), ("bayes", 0.5), ("greedy", 0.2)])
def test_the_covariance_is_honest(method, loss):
    result = score(MODEL, flight(loss)[:10_000], fused(method, loss)[:10_000])
    assert result.nees == pytest.approx(1, abs=0.05)


def test_bayes_is_the_papers_formula_in_theta():
    joint, n = MODEL.steady.joint, 4
    to_theta = np.hstack((np.eye(12), -np.tile(np.eye(n), (3, 1))))  # θᵢ = x̂₀ - x̂ᵢ = eᵢ - e₀
    psi = to_theta @ joint @ to_theta.T
    stack = np.tile(np.eye(n), (4, 1))
    W = np.linalg.solve(stack.T @ np.linalg.solve(joint, stack), np.linalg.solve(joint, stack).T)
    for step, result in zip(flight(0.0)[:20], fused("bayes", 0.0), strict=False):
        logs, states = [], []
        for order, probability in MODEL.arrangements:
            restored = step.packets[np.argsort([MODEL.names.index(name) for name in order])]
            theta = (step.reference - restored).ravel()
            logs.append(np.log(probability) - theta @ np.linalg.solve(psi, theta) / 2)
            states.append(W @ np.concatenate((restored.ravel(), step.reference)))
        assert result.state == pytest.approx(softmax(logs) @ states, abs=1e-5)
        assert result.orders(1)[0].probability == pytest.approx(softmax(logs).max(), abs=1e-5)


@pytest.mark.parametrize("count", [6, 5, 2])
def test_a_larger_rig_agrees_with_one_fit_for_each_order(count):
    model = rigs.whole_state([1, 2, 3, 4, 5, 6])
    packets = next(simulate(model, 1, seed=0)).packets[:count]
    orders = list(permutations(range(6), count))
    fits = [fit(model, order) for order in orders]
    z = packets.ravel()
    weights = softmax([-(np.sum((f.residual @ z) ** 2) + f.log_det) / 2 for f in fits])
    states = np.array([f.weights @ z for f in fits])
    gaps = states - weights @ states
    covariance = np.tensordot(weights, [f.covariance for f in fits], 1) + gaps.T * weights @ gaps

    result = Fuser(model, "bayes", "known").step(packets)
    assert result.state == pytest.approx(weights @ states)
    assert result.covariance == pytest.approx(covariance)
    chosen = orders.index(tuple(map(model.names.index, result.senders)))
    assert weights[chosen] == pytest.approx(weights.max())  # two packets alone tie with their swap


def test_eight_sensors_are_exact_and_nine_are_refused():
    model = rigs.swarm(8)
    result = Fuser(model, "map").step(next(simulate(model, 1, seed=0)).packets)
    assert len(result.orders()) == 40_320
    assert result.probabilities.sum(axis=0) == pytest.approx(1)
    with pytest.raises(
        PermfusionError, match="at most 8, and this rig has 9; use the method track"
    ):
        Fuser(rigs.swarm(9), "bayes")


def test_likelihoods_too_small_for_a_float_still_give_probabilities():
    step = flight(0.0)[0]
    result = Fuser(MODEL, "bayes").step(step.packets * 1e6, step.reference)
    assert np.isfinite(result.covariance).all()
    assert result.probabilities.sum(axis=1) == pytest.approx(1)
