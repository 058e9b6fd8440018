"""The second opinion of a rig, on faults that a verdict after the fact comes too late for."""

from dataclasses import replace

import lies
import numpy as np
import pytest
import rigs
import sensor_faults
from lies import START, walk

from permfusion_ros.api import Fuser, simulate
from permfusion_ros.core.track.faults.fault_filter import FaultFilter
from permfusion_ros.core.track.faults.repeats import Repeats

WALK = walk()


@pytest.mark.parametrize("culprit", [0, 1])
def test_a_creep_of_either_good_sensor_is_not_blamed_on_the_other(culprit):
    ratio, honesty, lost = sensor_faults.compared("creep of 0.1 m/s", culprit, seed=2)
    assert ratio < 1.5
    assert honesty < 3
    assert lost == 0


def test_a_freeze_that_the_gate_lets_through_is_caught_in_its_first_steps():
    model = rigs.aircraft()
    run = lies.sent(model, lies.faults(0, 2.0)["frozen"], 16, steps=START + 10)
    results = lies.through_fuser(model, run)
    assert max(np.linalg.norm(results[k].state - run[k].truth) for k in range(START, 110)) < 8


def test_while_one_sensor_is_wild_the_worst_ones_noise_convicts_no_second():
    model = lies.robot()
    run = lies.sent(model, lies.faults(0)["noisy"], 16, 0, [0, 0, 3.5, 2], steps=140)
    results = lies.through_fuser(model, run)
    assert {name for result in results.values() for name in result.left_out} == {"s0"}


def test_a_sensor_that_is_only_thrice_too_noisy_stays_out():
    model = lies.robot()
    fault = lies.during(0, lambda y, k, _, random: random.normal(y, 0.1), start=-100)
    results = lies.through_fuser(model, lies.sent(model, fault, 1, steps=150))
    assert all(results[k].left_out == ("s0",) for k in range(100, 150))


@pytest.mark.parametrize("loss", [0.0, 0.2])
def test_outliers_that_several_senders_remember_at_once_do_not_outvote_the_third(loss):
    run = lies.sent(WALK, lies.faults(0, 0.05)["outliers"], 101, loss, steps=200)
    ratio, nees = lies.score(WALK, run, lies.through_centre(WALK, run))
    assert ratio < 1.5
    assert nees < 3


def test_outliers_that_most_of_five_senders_remember_do_not_outvote_the_rest():
    model = walk(0.02, 0.03, 0.05, 0.07, 0.1)
    run = lies.sent(model, lies.faults(0, 0.05)["outliers"], 1, steps=110)
    ratio, nees = lies.score(model, run, lies.through_centre(model, run))
    assert ratio < 1.5
    assert nees < 3


@pytest.mark.parametrize(
    ("model", "seed"),
    [
        (WALK, 9),
        (walk(0.05, 0.05, 0.05), 1),
        (walk(0.02, 0.06), 1),
        (walk(*np.linspace(0.02, 0.1, 9)), 0),
    ],
    ids=["three", "twins", "two", "nine"],
)
def test_a_jump_under_loss_is_followed_without_overshoot_where_names_are_only_probable(model, seed):
    """A packet's move gives the jump's size only with its sender's name, and the jump's age."""
    run = lies.sent(model, None, seed, 0.2, [3.0], jump=[5.0], steps=START + 8)[START - 10 :]
    errors = {k: (r.state - run[k].truth)[0] for k, r in lies.through_centre(model, run).items()}
    assert max(errors.values()) < 0.2
    assert all(abs(error) < 0.2 for k, error in errors.items() if k >= 15)


def test_a_frozen_sensor_does_not_pass_for_the_most_precise_one():
    run = lies.sent(WALK, lies.faults(1, 0.05)["frozen"], 11, 0.2, [3.0], steps=lies.END)[60:]
    results = lies.through_centre(WALK, run)
    ratio, nees = lies.score(WALK, run, results)
    assert ratio < 1.5
    assert nees < 3
    assert {name for result in results.values() for name in result.left_out} == {"s1"}


@pytest.mark.parametrize("resting", [False, True])
def test_a_quantised_sensor_is_neither_blamed_nor_lost(resting):
    """It has the variance that the model gives it, and repeats most of its readings."""
    model = walk(0.02, 0.2, 0.3)
    plant, quantum = (replace(model, Q=1e-6 * model.Q) if resting else model), 0.02 * np.sqrt(12)
    run, estimates, errors = lies.sent(plant, seed=1, steps=120), np.zeros((3, 1)), []
    fuser, F, K = Fuser(model), model.steady.F[:, 0], np.array(model.steady.K)[:, 0]
    estimates += run[0].truth
    for number, step in enumerate(run):
        readings = np.array(step.readings)
        if number >= 20:
            readings[0] = quantum * np.round(step.truth / quantum)
        estimates = F * estimates + K * readings
        result = fuser.step(estimates[step.senders])
        assert not (result.left_out or result.disputed)
        errors.append(result.state - step.truth)
    assert np.sqrt(np.mean(np.square(errors[30:]))) < 0.025  # the others alone: 0.04


def test_repeats_are_named_across_lost_packets_and_noise_has_none():
    model = rigs.whole_state()
    run, repeats = lies.sent(model, lies.faults(1)["frozen"], 3, 0.2, steps=150), Repeats(model)
    for number, step in enumerate(run):
        found = zip(step.senders, repeats.find(step.packets, 1), strict=True)
        named = [(sender, *np.flatnonzero(r.senders)) for sender, r in found if r]
        if number < START:
            assert not named
        elif number > START + 5:
            assert named == [(1, 1)] * (1 in step.senders)


@pytest.mark.parametrize("model", [WALK, rigs.one_state([1.0] * 3)], ids=["unlike", "twins"])
def test_sound_sensors_of_one_state_are_not_blamed(model):
    results = lies.through_fuser(model, list(simulate(model, 200, 3, 0.1))).values()
    assert not any(result.left_out or result.disputed for result in results)


def test_the_fault_filter_is_the_limit_where_nothing_is_wrong():
    model = lies.robot()
    run = lies.sent(model, steps=60)
    fault_filter = FaultFilter(model, Fuser(model).prior, model.steady.packet_noise(0))
    *_, last = (fault_filter.step(step.packets, 3, 1) for step in run)
    assert last.state == pytest.approx(lies.without_faults(model, run)[59], abs=5e-3)
    assert np.array_equal(last.naming.orders[last.naming.choice], run[-1].senders)
    assert last.trouble < 0.05
