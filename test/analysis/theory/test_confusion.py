"""Which sensors can be confused, and whether the prior can be learned."""

from itertools import combinations, permutations

import numpy as np
import pytest
import rigs

from permfusion_ros.analysis.theory import confusion
from permfusion_ros.analysis.theory.linear_errors import flatten
from permfusion_ros.core.paper.gls import fit
from permfusion_ros.core.paper.theorems import packet_blocks


@pytest.mark.parametrize(
    "model",
    [rigs.aircraft(), rigs.planar(), rigs.one_state(), rigs.swarm(5, resolution=1.0)],
    ids=["aircraft", "planar", "one state", "rounded swarm"],
)
def test_the_chance_of_a_swap_is_its_frequency(model):
    count, draws = len(model.all_sensors), 40_000
    factor = np.linalg.cholesky(flatten(packet_blocks(model)))
    errors = np.random.default_rng(1).standard_normal((draws, len(factor))) @ factor.T

    def misfit(senders):
        return np.square(errors @ fit(model, senders).residual.T).sum(axis=1)

    right, seen = misfit(np.arange(count)), []
    for i, j in combinations(range(len(model.sensors)), 2):
        swapped = np.arange(count)
        swapped[[i, j]] = j, i
        seen.append(np.mean(misfit(swapped) < right))
    chances = confusion.swap_chances(model)
    assert (np.abs(seen - chances) <= 4 * np.sqrt(chances / draws) + 1e-4).all()


def test_identical_sensors_are_swapped_half_the_time():
    assert confusion.swap_chances(rigs.identical()) == pytest.approx([0.5] * 3, abs=1e-3)


def test_history_tells_apart_filters_that_differ():
    assert set(confusion.history_signs(rigs.aircraft())) == {"direction"}
    assert set(confusion.history_signs(rigs.whole_state())) == {"statistics"}
    # The third sensor is the first in other units.
    model = rigs.rig(0.9, 1.0, [(1, 1.0), (1, 2.0), (10, 100.0)])
    assert list(confusion.history_signs(model)) == ["statistics", "nothing", "statistics"]


@pytest.mark.parametrize(
    ("model", "learnable"),
    [
        pytest.param(rigs.aircraft(), True, id="aircraft"),
        pytest.param(rigs.aircraft(reference=None), True, id="no reference"),
        pytest.param(rigs.one_state((1.0, 1.01, 1.02)), True, id="nearly alike"),
        pytest.param(rigs.one_state((1.0, 3.0, 1.0, 9.0)), False, id="identical"),
        pytest.param(rigs.one_state((1.0, 9.0)), False, id="two, and only their difference"),
        pytest.param(
            rigs.one_state((1.0, 9.0), reference=(1, 2.0)), True, id="two and a reference"
        ),
    ],
)
def test_the_prior_is_learnable_when_every_order_has_its_own_density(model, learnable):
    n, sensors = len(model.states), len(model.sensors)
    blocks = packet_blocks(model)
    theta = np.kron(np.eye(len(blocks))[:-1] - np.eye(len(blocks))[-1], np.eye(n))

    def psi(order):
        rows = [*order, *range(sensors, len(blocks))]
        return theta @ flatten(blocks[np.ix_(rows, rows)]) @ theta.T

    all_psi = map(psi, permutations(range(sensors)))
    assert learnable == all(np.abs(a - b).max() > 1e-9 for a, b in combinations(all_psi, 2))
    renaming = confusion.hidden_renaming(model)
    assert learnable == (renaming is None)
    if renaming is not None:
        assert list(renaming) != list(range(sensors))
        np.testing.assert_allclose(psi(renaming), psi(range(sensors)), atol=1e-12)


def test_a_symmetry_that_no_single_swap_shows_is_found():
    # Errors correlated along a chain, which is the same from either end.
    model = rigs.one_state((1.0, 1.0, 1.0, 1.0))
    chain = np.array([[3, 1, 0, 0], [1, 4, 2, 0], [0, 2, 4, 1], [0, 0, 1, 3]], dtype=float)
    vars(model.steady)["joint"] = chain
    assert confusion.swap_chances(model).max() < 0.49
    assert list(confusion.hidden_renaming(model)) == [3, 2, 1, 0]


def test_identical_sensors_are_found_in_a_swarm():
    swarm = rigs.swarm(40)
    pairs = [(sensor.C, sensor.R) for sensor in swarm.sensors]
    assert confusion.hidden_renaming(swarm) is None
    renaming = confusion.hidden_renaming(rigs.rig(swarm.A, swarm.Q, [*pairs, pairs[7]]))
    assert list(np.flatnonzero(renaming != np.arange(41))) == [7, 40]
