"""A sensor or a beacon is faulty, and no reading says whose it is."""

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
    done = run(TRIO, *straight(TRIO, 5, steps=150))
    assert not done.centre.counts.left_out
    assert not done.centre.findings()
    assert done.rms() < 0.04
    assert done.nees.mean() == pytest.approx(1, abs=0.4)


@pytest.mark.parametrize(("who", "fault"), [("a", "restarted"), ("b", "creeping quickly")])
def test_one_of_three_is_named_and_taken_back(who, fault):
    readings, truth = straight(TRIO, 1, steps=100)
    done = run(TRIO, with_fault(readings, who, fault, 2, 7)[0], truth)
    assert done.rms() < 0.15
    assert done.nees.mean() < 3
    assert done.centre.counts.left_out.most_common(1)[0][0] == who
    assert "left_out" not in done.centre.alerts()
    assert done.rms(8.5) < 0.06


def test_the_better_of_two_freezes():
    readings, truth = straight(PAIR, 1, steps=70)
    done = run(PAIR, with_fault(readings, "a", "frozen", 2)[0], truth)
    assert done.rms(4) < 0.15
    assert done.steps[-2].result.left_out == ("a",)


def test_a_jump_that_all_see_is_followed():
    done = run(TRIO, *straight(TRIO, steps=40, jump=(20, [40, 0])))
    assert done.errors[done.seconds >= 2.5].max() < 0.15
    assert done.nees[done.seconds > 2].max() < 10


def test_a_receiver_creeps_on_a_robot_with_wheels():
    shared = "input: {topic: /fix, fields: [x, y]}"
    receivers = [
        f"  - {{name: f{i}, measures: [x, y], std: {std}, mount: [{i}, 0, 0], {shared}}}\n"
        for i, std in enumerate((0.03, 0.1, 0.3))
    ]
    model = model_of(MOTION, START, WHEELS, *receivers)
    readings, truth = drive(model, 80, 2)
    named = [each._replace(sensor=each.tag) for each in readings]
    done = run(model, hidden(with_fault(named, "f0", "creeping", 2)[0]), truth)
    assert done.rms(5) < 0.15
    assert set(done.centre.counts.left_out) == {"f0"}


def test_a_beacon_that_reads_long_is_named():
    model = model_of(MOTION, START, WHEELS, radio())
    readings, truth = drive(model, 120, 0, Conditions(rates={"radio": 20}))
    done = run(model, hidden(with_fault(readings, "e", "shifted", 5, 10)[0]), truth)
    assert done.rms() < 0.08
    assert set(done.centre.counts.left_out) == {"e"}
    assert not done.steps[-1].result.left_out
