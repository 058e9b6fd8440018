"""`track` against the limit and `bayes`, on the same packets."""

from collections import Counter

import numpy as np
import pytest
import quadrotor
import rigs
from scoring import limit_mse, run, score, scored

from permfusion_ros.analysis.scoring.limit import LimitFilter
from permfusion_ros.api import Centre, Fuser, load_model, simulate


@pytest.mark.parametrize(
    ("model", "loss", "steps", "named", "ratio"),
    [
        (rigs.aircraft(), 0.0, 1500, 0.9999, 1.005),
        (rigs.aircraft(reference=None), 0.0, 1500, 0.9999, 1.005),
        (rigs.aircraft(), 0.2, 1000, 0.999, 1.02),
        (rigs.aircraft(), 0.5, 1000, 0.99, 1.05),
        (rigs.aircraft(resolution=0.1), 0.2, 1000, 0.999, 1.03),
        (rigs.planar(), 0.2, 1000, 0.995, 1.03),
        (rigs.swarm(64), 0.2, 250, 0.999, 1.05),
        (rigs.unstable(), 0.2, 1300, 0.999, 1.02),
    ],
    ids=["aircraft", "alone", "20%", "50%", "rounded", "planar", "64", "unstable"],
)
def test_anonymity_costs_nothing(model, loss, steps, named, ratio):
    steps = list(simulate(model, steps + 100, seed=11, loss=loss))[100:]  # from mid-stream
    result = scored(model, steps)
    assert result.named >= named
    assert result.mse <= ratio * limit_mse(model, steps)
    assert result.nees == pytest.approx(1, abs=0.15)
    assert result.degraded == 0


@pytest.mark.parametrize("loss", [0.0, 0.3])
def test_with_plain_names_it_is_the_limit_filter(loss):
    model = rigs.swarm(5)
    steps = list(simulate(model, 150, seed=0, loss=loss))
    limit = LimitFilter(model)
    known = [limit.step(step.packets, step.senders, None) for step in steps]
    for (state, covariance), result in zip(known[50:], run(model, steps)[50:], strict=True):
        assert result.state == pytest.approx(state, abs=2e-3)
        assert result.covariance == pytest.approx(covariance, abs=2e-3)


def test_256_sensors_are_named_from_the_second_step():
    model = rigs.swarm(256)
    steps = list(simulate(model, 5, seed=0))
    results = run(model, steps)
    assert results[0].doubt > 0.99
    assert score(model, steps, results, start=1).named == 1


@pytest.mark.parametrize("loss", [0.0, 0.2])
@pytest.mark.parametrize(
    "model",
    [rigs.one_state(), rigs.whole_state(), rigs.identical()],
    ids=["one state", "whole state", "identical"],
)
def test_where_history_says_little_it_is_honest_and_no_worse_than_bayes(model, loss):
    steps = list(simulate(model, 600 if len(model.states) == 1 else 300, seed=12, loss=loss))
    result = scored(model, steps)
    assert result.mse <= 1.02 * scored(model, steps, "bayes").mse
    assert result.claimed == pytest.approx(result.named, abs=0.05)
    assert result.nees == pytest.approx(1, abs=0.1)


def test_identical_sensors_are_told_from_a_third_sensor_but_not_from_each_other():
    plant = rigs.aircraft()
    model = rigs.rig(plant.A, 1.0, [([1, 0, 0, 0], 1.0)] * 2 + [([0, 0, 1, -1], 1.0)])
    steps = list(simulate(model, 320, seed=0))
    for step, result in zip(steps[5:], run(model, steps)[5:], strict=True):
        expected = np.array([[0.5, 0.5, 0], [0.5, 0.5, 0], [0, 0, 1]])[step.senders]
        assert result.probabilities == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(("count", "loss"), [(6, 0.2), (12, 0.0), (12, 0.2)])
def test_many_identical_sensors_are_fused_without_names(count, loss):
    model = rigs.identical(count)
    steps = list(simulate(model, 150, seed=0, loss=loss))
    results = run(model, steps)
    assert results[-1].probabilities == pytest.approx(1 / count, abs=0.01)
    assert sum(p for _, p in results[-1].orders(5)) < 0.1
    assert score(model, steps, results).mse <= 1.02 * limit_mse(model, steps)


def test_the_recorded_quadrotors_imus_are_named(recordings):
    model = load_model("quadrotor")
    sent = list(quadrotor.sent_estimates(model, recordings, rows=3600))
    np.random.default_rng(0).shuffle(order := np.arange(len(sent)))
    centre, fused = Centre(Fuser(model)), []
    for stamp, sender, estimate in sorted((sent[i] for i in order), key=lambda item: item[0]):
        fused += centre.receive(stamp, estimate, tag=model.names[sender])
    right = [a == b for step in fused for a, b in zip(step.tags, step.result.senders, strict=True)]
    assert len(right) > 0.99 * 4 * 3600
    assert np.mean(right) >= 0.99
    # The fourth reads 0.7 of its deviation too high, which is no lie. The third errs in a jolt.
    assert centre.counts.left_out <= Counter(imu_3=20)
