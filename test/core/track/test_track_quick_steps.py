"""The quick steps of `track` against its general one, and against enumeration."""

import math

import numpy as np
import pytest
import rigs
from scoring import run

from permfusion_ros.api import Arrangement, simulate
from permfusion_ros.core.track.general_step import GeneralStep
from permfusion_ros.core.track.identical import IdenticalSensors


def assert_same(results, expected, tolerance):
    for result, other in zip(results, expected, strict=True):
        assert result.state == pytest.approx(other.state, abs=tolerance)
        assert result.covariance == pytest.approx(other.covariance, abs=tolerance)
        assert result.probabilities == pytest.approx(other.probabilities, abs=tolerance)


@pytest.mark.parametrize(
    ("model", "loss"),
    [(rigs.aircraft(), 0.2), (rigs.aircraft(reference=None), 0.6), (rigs.swarm(20), 0.2)],
    ids=["aircraft", "empty steps", "20"],
)
def test_the_cached_step_is_the_general_step(model, loss, monkeypatch):
    steps = list(simulate(model, 120, seed=0, loss=loss))
    quick = run(model, steps)
    monkeypatch.setattr(GeneralStep, "is_plain", False)
    general = run(model, steps)
    assert_same(quick, general, 1e-4)
    assert [r.misfit for r in quick] == pytest.approx([r.misfit for r in general], abs=1e-3)


def test_one_naming_of_identical_sensors_stands_for_all(monkeypatch):
    plant = rigs.aircraft()
    model = rigs.rig(plant.A, 1.0, [([1, 0, 0, 0], 1.0)] * 3 + [([0, 0, 1, -1], 1.0)])
    steps = list(simulate(model, 60, seed=0, loss=0.2))
    quick = run(model, steps, prior="known")
    monkeypatch.setattr(IdenticalSensors, "refresh", lambda self: False)
    assert_same(quick[10:], run(model, steps, prior="known")[10:], 0.01)


def test_eight_identical_sensors_have_every_order_equally():
    model = rigs.identical(8)
    result = run(model, simulate(model, 20, seed=0))[-1]
    assert [p for _, p in result.orders(3)] == pytest.approx([1 / math.factorial(8)] * 3)
    assert result.probabilities == pytest.approx(np.full((8, 8), 1 / 8))


def test_a_prior_that_tells_identical_sensors_apart_is_used():
    orders = (Arrangement(("s0", "s1"), 0.9), Arrangement(("s1", "s0"), 0.1))
    model = rigs.identical(2, arrangements=orders)
    steps = list(simulate(model, 60, seed=0))
    for step, result in zip(steps[20:], run(model, steps, prior="known")[20:], strict=True):
        assert result.probabilities[0, step.senders[0]] > 0.99
