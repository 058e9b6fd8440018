"""Batch and stepwise EM."""

import gc
import tracemalloc
from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
import rigs
from scoring import run, score

from permfusion_ros.api import Arrangement, Fuser, PermfusionError, simulate
from permfusion_ros.core.naming.orders import marginalise, spread
from permfusion_ros.core.paper.em import Batch, batch_em
from permfusion_ros.core.paper.hypotheses import Hypotheses

TRUE = rigs.aircraft()
UNIFORM = replace(TRUE, arrangements=())


def feed(fuser, steps):
    return [fuser.step(step.packets, step.reference) for step in steps]


def gap(fuser, model):
    truth = dict(model.arrangements)
    return max(abs(p - truth.get(order, 0)) for order, p in fuser.prior.orders())


def always(model, order):
    return replace(model, arrangements=(Arrangement(tuple(model.names[i] for i in order), 1.0),))


def test_a_partial_orders_prior_sums_the_whole_orders_that_contain_it():
    random = np.random.default_rng(0)
    full = random.dirichlet(np.ones(24))
    for count in (1, 2, 3):
        contains = np.array(
            [
                [tuple(i for i in whole if i in part) == part for whole in permutations(range(4))]
                for part in permutations(range(4), count)
            ]
        )
        assert marginalise(full, 4, count) == pytest.approx(contains @ full)
        partial = random.random(len(contains))
        assert spread({count: partial}, 4) == pytest.approx(partial @ contains)


def test_batch_em_finds_the_prior_from_steps_with_loss():
    batch = Batch(3)
    hypotheses = {count: Hypotheses(TRUE, count, reference=True) for count in (2, 3)}
    for step in simulate(TRUE, 6000, seed=3, loss=0.2):
        if (count := len(step.packets)) > 1:
            estimates = np.vstack((step.packets, step.reference))
            batch.log_likelihoods[count].append(hypotheses[count].log_likelihoods(estimates))
    truth = dict(TRUE.arrangements)
    expected = [truth[order] for order in permutations(TRUE.names)]
    assert batch_em(batch, np.full(6, 1 / 6)) == pytest.approx(expected, abs=0.025)


@pytest.mark.parametrize(("method", "loss"), [("bayes", 0.0), ("bayes", 0.2), ("track", 0.0)])
def test_the_learned_prior_costs_nothing_after_6000_steps(method, loss):
    steps = list(simulate(TRUE, 6000, seed=4, loss=loss))
    fuser = Fuser(UNIFORM, method)
    learned = feed(fuser, steps)
    assert gap(fuser, TRUE) < 0.03
    known = run(TRUE, steps, method, "known")
    assert score(TRUE, steps, learned).mse == pytest.approx(score(TRUE, steps, known).mse, rel=0.02)


@pytest.mark.parametrize("method", ["bayes", "track"])
def test_forgetting_follows_a_prior_that_changes_even_from_zero(method):
    before, after = always(TRUE, (0, 1, 2)), always(TRUE, (2, 0, 1))
    steady, forgetful = Fuser(before, method), Fuser(before, method, forgetting=0.3)
    for fuser in (steady, forgetful):
        feed(fuser, simulate(before, 1500, seed=0))
        feed(fuser, simulate(after, 1500, seed=1))
    assert gap(forgetful, after) < 0.02
    assert gap(steady, after) == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize("batch_size", [1, 7, 50])
def test_no_sample_is_lost_between_batches(batch_size):
    fuser = Fuser(UNIFORM, "bayes", batch_size=batch_size)
    feed(fuser, simulate(TRUE, 41 * batch_size, seed=0))
    assert fuser.prior.snapshot().batches == 40  # the last one's passes have yet to run


@pytest.mark.parametrize("seed", [2, 11])
def test_slow_filters_do_not_teach_a_wrong_prior_that_then_locks_in(seed):
    """The poor sensor's error lasts a thousand steps, so a whole batch can mislead."""
    orders = (Arrangement(("s0", "s1"), 0.1), Arrangement(("s1", "s0"), 0.9))
    model = rigs.rig(0.9995, 5.0, [(1, 7e6), (1, 400.0)], (1, 6e5), arrangements=orders)
    steps = list(simulate(model, 400, seed, loss=0.2))
    fuser = Fuser(model)
    result = score(model, steps, feed(fuser, steps))
    assert gap(fuser, model) < 0.1
    assert result.named > 0.9
    assert result.nees < 2


def test_a_known_prior_stays_as_it_is():
    fuser = Fuser(TRUE, "track", "known")
    feed(fuser, simulate(UNIFORM, 500, seed=0))
    assert gap(fuser, TRUE) < 1e-12


@pytest.mark.parametrize("loss", [0.0, 0.2])
def test_a_large_rig_learns_who_takes_which_place(loss):
    model, order = rigs.swarm(12), np.random.default_rng(0).permutation(12)
    fuser = Fuser(model, forgetting=0.5)
    feed(fuser, simulate(always(model, order), 600, seed=0, loss=loss))
    assert fuser.prior.places[np.arange(12), order].min() > 0.75
    assert fuser.prior.orders(1)[0].order == tuple(model.names[i] for i in order)


def test_a_large_prior_names_sensors_that_values_cannot():
    model = always(rigs.identical(10), range(9, -1, -1))
    for result in run(model, simulate(model, 5, seed=0), prior="known"):
        assert result.senders == model.arrangements[0].order


@pytest.mark.parametrize("model", [TRUE, rigs.swarm(9)], ids=["orders", "places"])
def test_a_snapshot_carries_over_to_the_same_sensors_only(model):
    fuser = Fuser(model)
    feed(fuser, simulate(always(model, range(len(model.names))), 350, seed=0))
    other = Fuser(replace(model, sensors=model.sensors[::-1]))
    other.prior.restore(fuser.prior.snapshot())
    assert other.prior.orders(1)[0].order == model.names
    assert other.prior.snapshot().batches == 3
    with pytest.raises(PermfusionError, match="the saved prior is for the sensors"):
        Fuser(rigs.planar()).prior.restore(fuser.prior.snapshot())


@pytest.mark.parametrize("method", ["bayes", "track"])
def test_learning_keeps_nothing_of_past_batches(method):
    fuser, steps = Fuser(TRUE, method), list(simulate(TRUE, 1500, seed=0))
    feed(fuser, steps[:300])
    tracemalloc.start()
    try:
        sizes = []
        for part in (steps[300:600], steps[600:]):
            feed(fuser, part)
            gc.collect()
            sizes.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert sizes[1] - sizes[0] < 10_000
