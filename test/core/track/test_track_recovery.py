"""`track` when senders are not what the model says."""

import faults
import numpy as np
import pytest
import rigs
from scoring import right_names, run, score, scored

from permfusion_ros.api import Fuser, simulate

RIGS = {"aircraft": rigs.aircraft(), "planar": rigs.planar(), "16": rigs.swarm(16)}


def assert_recovers(model, steps, at):
    results = run(model, steps)
    later = list(zip(steps, results, strict=True))[at + 20 :]
    assert all(all(right_names(model, *pair)) for pair in later)
    assert not results[-1].degraded
    assert score(model, steps, results, start=at + 20).nees < 2
    return results


@pytest.mark.parametrize("model", RIGS.values(), ids=RIGS)
def test_a_sensor_that_restarts_from_zero(model):
    def advance(number, predicted, innovation):
        return 0 * predicted if number == 100 else predicted + model.steady.K[1] @ innovation

    steps = faults.with_sender(model, list(simulate(model, 170, seed=1)), 1, advance)
    assert assert_recovers(model, steps, 100)[100].degraded


@pytest.mark.parametrize("model", RIGS.values(), ids=RIGS)
def test_sensors_that_return_from_a_long_silence(model):
    steps = list(simulate(model, 270, seed=2))
    steps[50:200] = [faults.without(faults.without(step, 0), 2) for step in steps[50:200]]
    assert_recovers(model, steps, 200)


@pytest.mark.parametrize("model", RIGS.values(), ids=RIGS)
def test_names_that_history_has_wrong(model):
    """Two senders take over each other's estimate, so each chain of packets changes its name."""
    steps = list(simulate(model, 200, seed=3))
    gap = np.zeros_like(steps[99].estimates)
    gap[[0, 1]] = steps[99].estimates[[1, 0]] - steps[99].estimates[[0, 1]]
    for number in range(100, 200):
        gap = np.einsum("sij,sj->si", model.steady.F, gap)
        step = steps[number]
        steps[number] = step._replace(packets=step.packets + gap[step.senders])
    assert_recovers(model, steps, 100)


@pytest.mark.parametrize("size", [1e3, 1e9, 1e90])
def test_one_wild_packet(size):
    model = RIGS["aircraft"]
    steps = list(simulate(model, 200, seed=4))
    steps[100].packets[0] = size
    assert all(np.isfinite(r.covariance).all() for r in assert_recovers(model, steps, 100))


def digits(count):
    return np.vectorize(lambda value: float(f"{value:.{count}g}"), otypes=[float])


@pytest.mark.parametrize(
    ("change", "named", "degraded"),
    [
        (lambda values: values.astype(np.float32), 0.999, 0),
        (digits(6), 0.999, 0.2),
        (lambda values: values.round(1), 0.995, 0.9),
        (np.round, 0.7, 0.9),
    ],
    ids=["float32", "6 digits", "tenths", "integers"],
)
def test_undeclared_rounding_degrades_it_towards_bayes(change, named, degraded):
    model = RIGS["aircraft"]
    steps = faults.with_values(simulate(model, 400, seed=5, loss=0.2), change)
    result = scored(model, steps)
    assert result.named >= named
    assert result.degraded >= degraded
    assert result.mse <= 1.02 * scored(model, steps, "bayes").mse


@pytest.mark.parametrize("error", [0.01, 0.2])
def test_a_gain_that_is_off_degrades_it_until_it_has_settled(error):
    model = RIGS["aircraft"]

    def advance(number, predicted, innovation):
        off = 1 + error * np.array([[1], [-1], [1], [-1]]) * (number < 200)
        return predicted + (model.steady.K[0] * off) @ innovation

    steps = faults.with_sender(model, list(simulate(model, 260, seed=6)), 0, advance)
    results = assert_recovers(model, steps, 200)
    result = score(model, steps[:200], results[:200])
    assert result.named >= 0.99
    assert result.degraded > 0.9
    assert result.mse <= scored(model, steps[:200], "bayes").mse


@pytest.mark.parametrize("method", ["track", "bayes"])
def test_large_coordinates_change_nothing(method):
    model, origin = RIGS["planar"], np.array([5e6, 5e6, 0, 0])
    steps = list(simulate(model, 300, seed=7, loss=0.05))
    far = run(model, faults.with_values(steps, lambda values: values + origin), method)
    for near_result, far_result in zip(run(model, steps, method), far, strict=True):
        assert far_result.state - origin == pytest.approx(near_result.state, abs=1e-5)
        assert not far_result.degraded


def test_steps_with_no_estimate_may_be_passed_or_counted():
    model = rigs.aircraft(reference=None)
    steps = list(simulate(model, 300, seed=8, loss=0.6))
    fuser, elapsed = Fuser(model), 0
    for step, result in zip(steps, run(model, steps), strict=True):
        elapsed += 1
        if len(step.packets):
            assert (fuser.step(step.packets, elapsed=elapsed).state == result.state).all()
            elapsed = 0
    assert score(model, steps, run(model, steps)).nees == pytest.approx(1, abs=0.2)
