"""What a sensor sends, and when."""

import faults
import numpy as np
import pytest
import rigs
from scoring import scored

from permfusion_ros.api import LocalFilter, PermfusionError, SensorFilter, simulate
from permfusion_ros.core.rig.grid import StepGrid

MODEL = rigs.aircraft()
LEVEL = rigs.rig(1.0, 1.0, [(1, 1e-9)])  # its estimate is its last reading
PERIOD = 50_000_000
START = 1_700_000_000 * 10**9


def test_the_grid_is_exact_at_todays_stamps():
    assert StepGrid(0.05).stamp(34_000_000_001) == START + PERIOD
    thirds = StepGrid(1 / 30)
    for step in (1, 51_000_000_007):
        assert thirds.step(thirds.stamp(step) + 16_000_000) == step
        assert thirds.step(thirds.stamp(step) + 17_000_000) == step + 1


def test_it_is_silent_until_settled_and_then_is_the_steady_filter():
    local, steady = LocalFilter(MODEL, MODEL.sensors[0]), MODEL.steady
    readings = np.random.default_rng(0).standard_normal((40, 1))
    sent = [local.step(reading) for reading in readings]
    first = [estimate is None for estimate in sent].index(False)
    assert 4 <= first <= 20
    for k in range(first + 1, 40):
        assert sent[k] == pytest.approx(steady.F[0] @ sent[k - 1] + steady.K[0] @ readings[k])
    assert local.step(None) is None


def test_the_first_estimate_is_honest_far_from_the_origin():
    model, random = rigs.planar(), np.random.default_rng(0)
    sensor, squares = model.sensors[1], []
    for seed in range(150):
        local = LocalFilter(model, sensor)
        for step in simulate(model, 50, seed):
            truth = step.truth + np.array([5e6, 5e6, 0, 0])
            if (estimate := local.step(faults.reading(sensor, truth, random))) is not None:
                error = estimate - truth
                squares.append(error @ np.linalg.solve(model.steady.P[1], error))
                break
    assert len(squares) == 150
    assert 3.4 < np.mean(squares) < 5.2


@pytest.mark.parametrize("method", ["track", "bayes"])
def test_missed_readings_leave_the_centre_honest(method):
    steps = faults.with_missed_readings(MODEL, list(simulate(MODEL, 1000, seed=0)), 0.1)
    result = scored(MODEL, steps, method)
    assert result.nees == pytest.approx(1, abs=0.1)
    assert result.degraded < 0.01


def sent_for(stamps):
    """(step, the step's reading's time in steps) for what is sent; the reading is its own stamp."""
    sensor = SensorFilter(LEVEL, LEVEL.sensors[0])
    sent = [sensor.read(START + round(stamp * PERIOD), stamp) for stamp in stamps]
    return [((item[0] - START) / PERIOD, item[1][0]) for item in sent if item], sensor.counts


@pytest.mark.parametrize("phase", [0.0, 0.3, 0.5])
def test_jitter_skips_and_repeats_no_step(phase):
    sent, _ = sent_for(np.arange(200) + phase + np.random.default_rng(1).uniform(-0.2, 0.2, 200))
    assert len(sent) == 200
    assert set(np.diff([step for step, _ in sent])) == {1}


def test_faster_readings_give_one_estimate_a_step_from_near_its_time():
    sent, counts = sent_for(np.arange(1000) / 10 + 0.03)
    assert [step for step, _ in sent] == list(range(len(sent)))
    assert max(abs(step - time) for step, time in sent[5:]) < 0.1
    assert counts["sent"] + counts["unused"] == 1000


def test_a_skipped_step_is_left_out():
    sent, counts = sent_for([0, 1, 2, 5, 6])
    assert [step for step, _ in sent] == [0, 1, 2, 5, 6]
    assert counts["missed_steps"] == 2


def test_a_recordings_next_lap_keeps_its_first_step():
    lap = list(range(1, 40))
    sent, counts = sent_for(3 * lap)
    assert [step for step, _ in sent] == 3 * lap
    assert (counts["bad_stamp"], counts["restarts"]) == (0, 2)


def test_one_odd_stamp_is_dropped_but_a_jump_is_followed():
    sent, counts = sent_for([0, 1, 1e6, 2, -1e6, 3, -500, -499, -498, 5000, 5001])
    assert [step for step, _ in sent] == [0, 1, 2, 3, -499, -498, 5001]
    assert (counts["bad_stamp"], counts["restarts"]) == (4, 2)


def test_bad_readings():
    sensor = SensorFilter(LEVEL, LEVEL.sensors[0])
    assert sensor.read(START, np.nan) is None
    assert sensor.read(START + PERIOD, 2.0)[1] == pytest.approx([2.0])
    with pytest.raises(PermfusionError, match="must have 1 values"):
        sensor.read(START, [1.0, 2.0])
