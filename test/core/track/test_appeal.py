"""The second opinion of a small rig, on faults that a verdict after the fact comes too late for."""

import lies
import numpy as np
import pytest
import rigs
import sensor_faults
from lies import START

from permfusion_ros.api import Fuser, simulate
from permfusion_ros.core.track.appeal.fault_filter import FaultFilter

WALK = lies.walk()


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


def test_a_jump_under_loss_is_followed_without_overshoot_where_names_are_only_probable():
    run = lies.sent(WALK, None, 2, 0.2, [3.0], jump=[5.0], steps=125)
    errors = {k: (r.state - run[k].truth)[0] for k, r in lies.through_centre(WALK, run).items()}
    assert max(errors.values()) < 0.2
    assert all(abs(error) < 0.2 for k, error in errors.items() if k >= START + 5)


@pytest.mark.parametrize("model", [WALK, rigs.one_state([1.0] * 3)], ids=["unlike", "twins"])
def test_sound_sensors_of_one_state_are_not_blamed(model):
    results = lies.through_fuser(model, list(simulate(model, 400, 3, 0.1))).values()
    assert not any(result.left_out or result.disputed for result in results)


def test_the_fault_filter_is_the_limit_where_nothing_is_wrong():
    model = lies.robot()
    run = lies.sent(model, steps=60)
    fault_filter = FaultFilter(model, Fuser(model).prior, model.steady.packet_noise(0))
    *_, last = (fault_filter.step(step.packets, 3, 1) for step in run)
    assert last.state == pytest.approx(lies.without_faults(model, run)[59], abs=5e-3)
    assert np.array_equal(last.naming.orders[last.naming.choice], run[-1].senders)
    assert last.trouble < 0.05
