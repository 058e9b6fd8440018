"""`analyze` against exact figures, the theorems as printed, and simulation."""

from dataclasses import replace
from functools import cache
from itertools import permutations

import numpy as np
import pytest
import rigs

from permfusion_ros.analysis.scoring import baselines
from permfusion_ros.analysis.scoring.limit import LimitFilter
from permfusion_ros.analysis.theory import linear_errors, theorems
from permfusion_ros.analysis.theory.expected import mean_of_run
from permfusion_ros.analysis.theory.rig_theory import analyze
from permfusion_ros.core.fuser import Fuser
from permfusion_ros.core.naming.orders import Arrangement
from permfusion_ros.core.paper.methods import PAPER_METHODS
from permfusion_ros.core.paper.theorems import upper_bound
from permfusion_ros.sim.simulation import simulate

LOPSIDED = (Arrangement(("s2", "s0", "s1"), 0.8), Arrangement(("s0", "s2", "s1"), 0.2))


def blind_to_a_state():
    """No sensor sees the second state, so all make the same error in it: 𝒫 is singular."""
    sensors = [([1, 0], 0.5), ([1, 0], 4.0), ([1, 0], 20.0)]
    return rigs.rig(np.diag([0.9, 0.5]), 1.0, sensors, reference=([1, 0], 2.0))


@cache
def aircraft_theory(loss):
    return analyze(rigs.aircraft(), loss, samples=20_000)


def test_the_aircraft_gives_the_exact_figures():
    theory = aircraft_theory(0.0)
    local = {"reference": 55.902, "airspeed": 14.999, "velocity": 19.154, "pitch": 45.884}
    assert theory.local == pytest.approx(local, abs=5e-4)
    assert theory.errors["oracle"].mse == pytest.approx(3.0315, abs=5e-5)
    assert theory.errors["limit"].mse == pytest.approx(3.0171, abs=5e-5)
    assert theory.bound == pytest.approx(1112.9526, abs=5e-4)


@pytest.mark.parametrize(
    ("loss", "figures"),
    [
        (0.0, {"direct": 38.2, "average": 18.7, "greedy": 3.58, "map": 3.51, "bayes": 3.38}),
        (0.2, {"greedy": 8.2, "map": 8.1, "bayes": 7.2, "limit": 3.87}),
        (0.5, {"greedy": 18.5, "map": 18.4, "bayes": 17.1, "limit": 6.13}),
    ],
)
def test_the_aircraft_gives_the_figures_of_long_simulations(loss, figures):
    errors = aircraft_theory(loss).errors
    assert {method: errors[method].mse for method in figures} == pytest.approx(figures, rel=0.03)


@pytest.mark.parametrize(("loss", "mse"), [(0.2, 5.319), (0.5, 14.94)])
def test_the_oracle_is_exact_with_loss(loss, mse):
    oracle = aircraft_theory(loss).errors["oracle"]
    assert (oracle.mse, oracle.standard_error) == (pytest.approx(mse, rel=1e-4), 0)


def test_the_papers_rate_of_matches_is_that_of_map():
    matches = aircraft_theory(0.0).matches
    assert matches["map"].steps == pytest.approx(0.9212, abs=0.004)
    assert matches["greedy"].steps == pytest.approx(0.909, abs=0.004)


@pytest.mark.parametrize("method", ["bayes", "greedy"])
def test_the_matrices_are_the_theorems_as_printed(method):
    model, n, N = rigs.aircraft(), 4, 3
    joint, own = model.steady.joint, slice(N * n, None)
    differences = np.hstack((np.eye(N * n), -np.tile(np.eye(n), (N, 1))))  # θᵢ = eᵢ - e₀
    psi, cross = differences @ joint @ differences.T, differences @ joint[:, own]
    stack = np.tile(np.eye(n), (N + 1, 1))
    gain = np.linalg.solve(joint, stack).T
    W = np.linalg.solve(gain @ stack, gain)[:, : N * n]
    alpha = np.array([chance for _, chance in model.arrangements])
    gammas = [
        np.kron(np.eye(N)[[model.names.index(name) for name in order]], np.eye(n))
        for order, _ in model.arrangements
    ]
    random, expected = np.random.default_rng(0), joint[own, own].copy()
    for chance, gamma in zip(alpha, gammas, strict=True):
        white = random.standard_normal((30_000, N * n))
        white = np.linalg.solve(np.linalg.cholesky(white.T @ white / len(white)), white.T).T
        theta = white @ np.linalg.cholesky(psi).T @ gamma.T
        restored = np.array([theta @ guess for guess in gammas])
        squares = ((restored @ np.linalg.inv(psi)) * restored).sum(axis=2)
        weights = alpha[:, None] * np.exp(-squares / 2)
        if method == "greedy":
            weights = squares == squares.min(axis=0)
        mixed = np.einsum("hs,hsi->si", weights / weights.sum(axis=0), restored)
        middle = W @ (mixed.T @ theta / len(theta)) @ gamma @ np.linalg.solve(psi, cross)
        expected += chance * (W @ (mixed.T @ mixed / len(theta)) @ W.T + middle + middle.T)
    np.testing.assert_allclose(aircraft_theory(0.0).errors[method].matrix, expected, atol=0.025)


@pytest.mark.parametrize(
    ("model", "loss"),
    [
        pytest.param(rigs.aircraft(resolution=2.0), 0.0, id="rounded"),
        pytest.param(rigs.aircraft(reference=None), 0.3, id="no reference, loss"),
        pytest.param(rigs.one_state(Q=3.0, arrangements=LOPSIDED), 0.2, id="lopsided prior"),
        pytest.param(blind_to_a_state(), 0.0, id="singular"),
        pytest.param(rigs.swarm(4), 0.1, id="uniform prior"),
    ],
)
def test_the_theory_holds_in_simulation(model, loss):
    expected = linear_errors.baseline_errors(model, loss, seed=0)
    integrals = theorems.integrate(model, loss, samples=5000, seed=0)
    expected |= {name: expected["oracle"].plus(each.excess) for name, each in integrals.items()}

    fusers = {method: Fuser(model, method, "known") for method in PAPER_METHODS}
    misses = {method: [] for method in expected}
    right = {method: [] for method in fusers}
    for step in simulate(model, 2000, seed=5, loss=loss):
        packets, reference = step.packets, step.reference
        if not len(packets) and reference is None:
            continue
        misses["direct"].append(baselines.direct(model, packets, reference) - step.truth)
        misses["average"].append(baselines.average(packets, reference) - step.truth)
        oracle = baselines.oracle(model, packets, step.senders, reference)
        misses["oracle"].append(oracle - step.truth)
        for method, fuser in fusers.items():
            result = fuser.step(packets, reference)
            misses[method].append(result.state - step.truth)
            right[method].append(
                np.array(result.senders, str) == np.take(model.names, step.senders)
            )

    for method, theory in expected.items():
        seen = mean_of_run(np.einsum("si,sj->sij", misses[method], misses[method]))
        allowed = 3.5 * np.hypot(seen.standard_error, theory.standard_error)
        np.testing.assert_allclose(seen.matrix, theory.matrix, atol=allowed, err_msg=method)
        assert seen.mse == pytest.approx(theory.mse, abs=allowed), method
    for method, steps in right.items():
        seen = np.mean([step.all() for step in steps]), np.concatenate(steps).mean()
        assert seen == pytest.approx(integrals[method].matches, abs=0.03), method
        assert loss or expected[method].mse <= upper_bound(model)


def test_the_standard_error_is_the_spread_between_seeds():
    model = rigs.aircraft()
    runs = [theorems.integrate(model, 0.0, 400, seed)["bayes"].excess for seed in range(30)]
    stated = np.mean([run.standard_error for run in runs])
    assert np.std([run.mse for run in runs], ddof=1) == pytest.approx(stated, rel=0.35)
    assert theorems.integrate(model, 0.0, 400, 0)["bayes"].excess.mse == runs[0].mse


@pytest.mark.parametrize("loss", [0.0, 0.4])
def test_a_uniform_prior_is_the_same_whether_listed_or_not(loss):
    model = rigs.aircraft(arrangements=())
    listed = tuple(Arrangement(order, 1 / 6) for order in permutations(model.names))
    plain, spelt = (
        linear_errors.baseline_errors(each, loss, 0)["direct"].matrix
        for each in (model, replace(model, arrangements=listed))
    )
    np.testing.assert_allclose(plain, spelt, atol=1e-9)


def test_sampled_sets_of_senders_agree_with_all_of_them(monkeypatch):
    model = rigs.swarm(7)
    exact = linear_errors.baseline_errors(model, 0.3, 0)
    monkeypatch.setattr(linear_errors, "MAX_ENUMERATED", 6)
    for method, sampled in linear_errors.baseline_errors(model, 0.3, 0).items():
        assert sampled.mse == pytest.approx(exact[method].mse, abs=3.5 * sampled.standard_error)


@pytest.mark.parametrize(
    "model",
    [
        rigs.planar(),
        rigs.unstable(),
        blind_to_a_state(),
        rigs.rig(0.9, 1.0, [([[1], [2], [-1]], np.diag([1, 2, 3])), (1, 1.0)]),
    ],
    ids=["planar", "unstable", "singular", "more readings than states"],
)
def test_the_limit_is_where_its_filter_settles(model):
    limit, n = LimitFilter(model), len(model.states)
    reference = None if model.reference is None else np.zeros(n)
    senders = np.arange(len(model.sensors))
    for _ in range(200):
        _, covariance = limit.step(np.zeros((len(senders), n)), senders, reference)
    np.testing.assert_allclose(linear_errors.central_error(model).matrix, covariance, atol=1e-5)


def test_the_error_of_track_is_its_distance_from_the_truth():
    model = rigs.whole_state((0.5, 2.0), Q=0.3)
    fuser = Fuser(model, "track", "known")
    misses = [fuser.step(s.packets).state - s.truth for s in simulate(model, 1000, seed=3)][50:]
    seen = mean_of_run(np.einsum("si,sj->sij", misses, misses))
    errors = analyze(model, samples=100).errors
    assert errors["track"].mse > errors["limit"].mse + 3 * errors["track"].standard_error
    assert errors["track"].mse == pytest.approx(seen.mse, abs=3.5 * seen.standard_error)


def test_a_lone_sensor_is_its_own_best():
    theory = analyze(rigs.one_state((2.0,)), samples=100)
    for error in theory.errors.values():
        assert error.mse == pytest.approx(theory.local["s0"], rel=1e-4)
    assert theory.bound == pytest.approx(theory.local["s0"], rel=1e-4)
    assert not theory.pairs and not theory.hidden_renaming


def test_a_plant_that_soon_outgrows_floating_point_is_analysed():
    errors = analyze(rigs.rig(1.5, 1.0, [(1, 1.0), (1, 9.0)]), samples=1000).errors
    assert errors["limit"].mse < errors["track"].mse < 1.1 * errors["bayes"].mse
