"""A labelled sender that creeps away, and draws the belief after it."""

import numpy as np
import pytest
from reading_rigs import (
    BEST_IS_FAST,
    MIDDLE_IS_FAST,
    SECOND,
    THREE,
    model_of,
    recorded,
    run,
    straight,
    with_fault,
)

from permfusion_ros.api import make_centre

POSITIONS = model_of(THREE)


def creep(rates, who, fault, seed, steps=250):
    readings, truth = straight(POSITIONS, seed, steps, rates)
    return *with_fault(readings, who, fault), truth


@pytest.mark.parametrize(
    ("rates", "who", "fault", "seed"),
    [
        (BEST_IS_FAST, "a", "creeping", 5),
        (MIDDLE_IS_FAST, "a", "creeping quickly", 4),
        (MIDDLE_IS_FAST, "b", "creeping", 8),
        (MIDDLE_IS_FAST, "b", "creeping slowly", 3),
    ],
)
def test_at_any_rates_the_one_that_creeps_is_left_out(rates, who, fault, seed):
    *both, truth = creep(rates, who, fault, seed, 300)
    lied, left_out = (run(POSITIONS, each, truth) for each in both)
    assert lied.rms() < 1.5 * left_out.rms()
    assert lied.nees.mean() < 3
    assert lied.centre.counts.left_out.most_common(1)[0][0] == who
    assert "left_out" not in lied.centre.alerts()


def test_where_only_a_coarse_slow_sensor_can_decide_the_error_is_small_on_average():
    """Its noise may point the wrong way for seconds, so no one run is sure to be."""
    ratios = []
    for seed in range(3):
        *both, truth = creep(BEST_IS_FAST, "b", "creeping slowly", seed)
        lied, left_out = (run(POSITIONS, each, truth) for each in both)
        assert lied.nees.mean() < 1.5
        ratios.append(lied.rms() / left_out.rms())
    assert np.mean(ratios) < 1.5


def test_a_sensor_that_is_always_late_takes_part_in_the_verdict():
    readings, _, truth = creep(MIDDLE_IS_FAST, "b", "creeping", 8, 160)
    late = sorted(readings, key=lambda each: each.stamp + (each.sensor == "c") * SECOND // 3)
    done = run(POSITIONS, late, truth)
    assert done.rms(14) < 0.05
    assert done.steps[-1].result.left_out == ("b",)


def test_two_that_agree_outvote_the_one_that_the_belief_has_followed():
    """It leaves gently and then runs away, so that no steady creep explains it."""
    readings, truth = straight(POSITIONS, steps=160)
    readings = [
        each._replace(values=each.values + 0.3 * max(each.stamp / SECOND - 10, 0) ** 3)
        if each.sensor == "a"
        else each
        for each in readings
    ]
    done = run(POSITIONS, readings, truth)
    assert done.errors.max() < 1
    assert done.rms(13) < 0.15


def test_small_lasting_errors_of_every_sensor_cost_little():
    readings, truth = straight(POSITIONS, steps=200)
    offsets = {"a": [0.01, -0.01], "b": [-0.04, 0.03], "c": [0.1, 0.1]}
    biased = [each._replace(values=each.values + offsets[each.sensor]) for each in readings]
    done = run(POSITIONS, biased, truth)
    assert done.rms() < 1.4 * run(POSITIONS, readings, truth).rms()
    assert done.nees.mean() < 2


@pytest.mark.parametrize(("name", "who", "since"), [("labyrinth", "107", 40), ("mrclam", "14", 50)])
@pytest.mark.parametrize("fault", ["frozen", "creeping"])
def test_a_real_beacon_that_fails_moves_the_robot_little(recordings, name, who, since, fault):
    model, readings = recorded(recordings / name, since + 30)
    since += readings[0].stamp / SECOND
    paths = []
    for seen in with_fault(readings, who, fault, since, since + 20):
        centre = make_centre(model)
        paths.append([step.result.state[:2] for each in seen for step in centre.receive(each)])
    assert np.sqrt(np.mean(np.subtract(*paths)[-300:] ** 2)) < 0.06
