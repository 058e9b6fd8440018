"""A sensor or a beacon lies, and no reading says whose it is."""

import numpy as np
import pytest
from reading_rigs import (
    MOTION,
    START,
    THREE,
    WHEELS,
    drive,
    hidden,
    model_of,
    radio,
    run,
    straight,
    with_fault,
)

from permfusion_ros.api import Conditions

SHARED = THREE.replace("/b", "/a").replace("/c", "/a")
TRIO, PAIR = model_of(SHARED), model_of("\n".join(SHARED.splitlines()[:7]))


def test_healthy_sensors_on_one_input_are_never_accused():
    done = run(TRIO, *straight(TRIO, 5, steps=400))
    assert not done.centre.counts.left_out
    assert not done.centre.findings()
    assert done.rms() < 0.033
    assert done.nees.mean() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("who", "fault"), [("a", "creeping"), ("a", "restarted"), ("a", "noisy"), ("b", "creeping")]
)
def test_one_of_three_is_named_and_taken_back(who, fault):
    readings, truth = straight(TRIO, 1, steps=240)
    lied, left_out = (run(TRIO, each, truth) for each in with_fault(readings, who, fault))
    assert lied.rms() < 1.5 * left_out.rms()
    assert lied.nees.mean() < 3
    assert lied.centre.counts.left_out[who] > 60
    assert [each.split()[0] for each in lied.centre.findings() if "left out" in each] == [who]
    assert "left_out" not in lied.centre.alerts()
    assert lied.rms(22) < 0.04


def test_the_better_of_two_freezes():
    readings, truth = straight(PAIR, 1, steps=200)
    done = run(PAIR, with_fault(readings, "a", "frozen")[0], truth)
    assert done.rms(12) < 0.12
    assert done.steps[-2].result.left_out == ("a",)


@pytest.mark.parametrize("who", ["a", "b"])
def test_where_two_drift_apart_neither_is_named_and_the_covariance_covers_both(who):
    readings, truth = straight(PAIR, 1, steps=450)
    done = run(PAIR, with_fault(readings, who, "creeping", 5, 50)[0], truth)
    assert done.nees[done.seconds > 10].max() < 10
    assert not done.centre.counts.left_out
    assert done.steps[-1].result.disputed == ("a", "b")


def test_of_sensors_that_read_alike_none_is_singled_out():
    alike = model_of(SHARED.replace("0.03", "0.1").replace("std: 0.3", "std: 0.1"))
    readings, truth = straight(alike, 2, steps=200)
    done = run(alike, with_fault(readings, "b", "creeping")[0], truth)
    assert done.rms(10) < 0.1
    assert not done.centre.counts.left_out
    assert done.steps[-2].result.disputed == ("a", "b", "c")


def test_a_jump_that_all_see_is_followed_and_no_step_is_sure_of_the_old_place():
    done = run(TRIO, *straight(TRIO, steps=80, jump=(50, [40, 0])))
    assert done.errors[done.seconds >= 5.5].max() < 0.15
    assert done.nees.max() < 10


def test_a_receiver_creeps_on_a_robot_with_wheels():
    shared = "input: {topic: /fix, fields: [x, y]}"
    receivers = [
        f"  - {{name: f{i}, measures: [x, y], std: {std}, mount: [{i}, 0, 0], {shared}}}\n"
        for i, std in enumerate((0.03, 0.1, 0.3))
    ]
    model = model_of(MOTION, START, WHEELS, *receivers)
    readings, truth = drive(model, 200, 2)
    named = [each._replace(sensor=each.tag) for each in readings]
    done = run(model, hidden(with_fault(named, "f0", "creeping")[0]), truth)
    assert done.rms(10) < 0.1
    assert set(done.centre.counts.left_out) == {"f0"}


@pytest.mark.parametrize("fault", ["restarted", "creeping"])
def test_a_beacon_whose_readings_turn_into_nobodys_is_named(fault):
    model = model_of(MOTION, START, WHEELS, radio())
    readings, truth = drive(model, 300, 0, Conditions(rates={"radio": 20}))
    lied, left_out = (run(model, hidden(each), truth) for each in with_fault(readings, "e", fault))
    assert lied.rms() < 1.5 * left_out.rms()
    assert set(lied.centre.counts.left_out) == {"e"}
    assert not left_out.centre.counts.left_out  # one that is out of sight is not
    assert np.all([not step.result.left_out for step in lied.steps[-20:]])
