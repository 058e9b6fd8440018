"""The fault filter's own modes: jumps, repeats and lasting errors, and who may be excluded."""

from dataclasses import replace

import faulty_senders
import numpy as np
import pytest
import rigs
from faulty_senders import SEED, START, normalised_error, walk

from permfusion_ros.api import Fuser, load_model
from permfusion_ros.core.track.faults.fault_filter import FaultFilter
from permfusion_ros.core.track.faults.repeats import Repeats

WALK, ROBOT = walk(), faulty_senders.robot()


def test_it_is_the_limit_where_nothing_is_wrong():
    run = faulty_senders.sent(ROBOT, seed=SEED, steps=30)
    fault_filter = FaultFilter(ROBOT, Fuser(ROBOT).prior)
    fault_filter.start(ROBOT.steady.packet_noise(0), exact=True, naming=None, new=False)
    results = [fault_filter.step(step.packets, 3, 1) for step in run]
    best = faulty_senders.without_faults(ROBOT, run)
    gaps = [results[k].state - best[k] for k in range(15, 30)]
    assert np.median(np.abs(gaps)[:, :2]) < 0.002  # a tenth of the error
    assert results[-1].senders == tuple(ROBOT.names[i] for i in run[-1].senders)


def test_a_freeze_that_the_gate_lets_through_is_found():
    model = rigs.aircraft()
    run = faulty_senders.sent(
        model, faulty_senders.faults(0, 2.0)["frozen"], SEED, steps=START + 40
    )[START - 10 :]
    results = faulty_senders.through_fuser(model, run)
    assert faulty_senders.excluded(results) == {"airspeed"}
    assert np.median([normalised_error(results[k], run[k]) for k in range(10, 50)]) < 3


def test_a_sensor_that_is_only_thrice_too_noisy_is_the_one_excluded():
    fault = faulty_senders.during(0, lambda y, k, _, random: random.normal(y, 0.1), start=-100)
    run = faulty_senders.sent(ROBOT, fault, SEED, steps=60)
    results = faulty_senders.through_fuser(ROBOT, run)
    assert faulty_senders.excluded(results) <= {"s0"}
    assert np.median([normalised_error(results[k], run[k]) for k in range(20, 60)]) < 3


@pytest.mark.parametrize(
    ("model", "loss"), [(WALK, 0.2), (walk(0.02, 0.03, 0.05, 0.07, 0.1), 0.0)], ids=["3", "5"]
)
def test_outliers_that_most_senders_remember_at_once_do_not_outvote_the_rest(model, loss):
    def outliers(number, index, reading, random):
        return reading + 3 if index == (number - 15) / 2 < len(model.sensors) - 1 else None

    run = faulty_senders.sent(model, outliers, SEED, loss, steps=35)
    results = faulty_senders.through_centre(model, run)
    assert np.median([abs(r.state - run[k].truth) for k, r in results.items() if k > 15]) < 0.1
    assert np.median([normalised_error(r, run[k]) for k, r in results.items() if k > 15]) < 9


@pytest.mark.parametrize(
    "model",
    [WALK, walk(0.05, 0.05, 0.05), walk(0.02, 0.06), walk(*np.linspace(0.02, 0.1, 6))],
    ids=["three", "identical", "two", "six"],
)
def test_a_jump_under_loss_is_followed_where_names_are_only_probable(model):
    """A packet's move gives the jump's size only with its sender's name, and the jump's age."""
    run = faulty_senders.sent(model, None, SEED, 0.2, [3.0], jump=[5.0], steps=START + 12)[
        START - 8 :
    ]
    results = faulty_senders.through_centre(model, run)
    errors = {k: (result.state - run[k].truth)[0] for k, result in results.items()}
    assert all(
        error < 0.3 or normalised_error(results[k], run[k]) < 16 for k, error in errors.items()
    )
    assert abs(errors[max(errors)]) < 0.3


def test_a_frozen_sensor_does_not_pass_for_the_most_precise_one():
    """The plant wanders from 3 at the sensors' own pace, and the frozen one stays."""
    run = faulty_senders.sent(
        WALK, faulty_senders.during(1, lambda y, k, first, _: first, 10), SEED, 0.2, steps=60
    )
    results = faulty_senders.through_centre(WALK, run)
    assert faulty_senders.excluded(results) <= {"s1"}
    assert faulty_senders.score(WALK, run, results)[0] < 3
    assert np.median([normalised_error(r, run[k]) for k, r in results.items()]) < 3


@pytest.mark.parametrize("resting", [False, True])
def test_a_quantised_sensor_is_not_excluded(resting):
    """It has the variance that the model gives it, and repeats most of its readings."""
    model = walk(0.02, 0.2, 0.3)
    plant, quantum = (replace(model, Q=1e-6 * model.Q) if resting else model), 0.02 * np.sqrt(12)
    run, estimates, results = faulty_senders.sent(plant, seed=SEED, steps=50), np.zeros((3, 1)), {}
    fuser, F, K = Fuser(model), model.steady.F[:, 0], np.array(model.steady.K)[:, 0]
    estimates += run[0].truth
    for number, step in enumerate(run):
        readings = np.array(step.readings)
        if number >= 10:
            readings[0] = quantum * np.round(step.truth / quantum)
        estimates = F * estimates + K * readings
        results[number] = fuser.step(estimates[step.senders])
    assert not faulty_senders.excluded(results)
    assert np.median([normalised_error(r, run[k]) for k, r in results.items()]) < 9


def test_repeats_are_named_across_lost_packets_and_noise_has_none():
    model, found = rigs.whole_state(), 0
    run = faulty_senders.sent(model, faulty_senders.faults(1)["frozen"], SEED, 0.2, steps=150)
    repeats = Repeats(model)
    for number, step in enumerate(run):
        rows, sensors = repeats.find(step.packets, 1).nonzero()
        assert {*step.senders[rows], *sensors} <= ({1} if number > START else set())
        found += len(rows)
    assert found > 20


@pytest.mark.parametrize("seconds", [2, 10])
@pytest.mark.parametrize("model", [ROBOT, rigs.aircraft(), rigs.swarm(16)], ids=["3", "4", "16"])
def test_lasting_errors_of_one_deviation_exclude_no_sensor(model, seconds):
    run = faulty_senders.sent(model, faulty_senders.lasting(model, seconds), SEED, 0.1, steps=120)
    assert not faulty_senders.excluded(faulty_senders.through_fuser(model, run))


@pytest.mark.parametrize("sensor", [0, 1])
def test_what_disagrees_with_a_trusted_sensor_is_wrong(sensor):
    model = faulty_senders.robot((0.03, 0.1))
    sensors = [replace(each, trusted=i == sensor) for i, each in enumerate(model.sensors)]
    model = replace(model, sensors=tuple(sensors))
    run = faulty_senders.sent(
        model, faulty_senders.during(1 - sensor, lambda y, *_: y + 2, start=-100), SEED, steps=12
    )
    last = faulty_senders.through_fuser(model, run)[11]
    assert (last.left_out, last.disputed) == ((model.names[1 - sensor],), ())
    assert last.state[:2] == pytest.approx(run[11].truth[:2], abs=0.4)


@pytest.mark.parametrize("model", [ROBOT, faulty_senders.robot([0.1] * 14)], ids=["small", "large"])
def test_without_fault_detection_only_outliers_are_left_out(model):
    def fault(number, index, reading, random):
        wrong = reading + 15 * (number == 10) + 0.005 * max(number - 20, 0)
        return None if index else wrong

    run = faulty_senders.sent(model, fault, SEED, steps=120)
    plain = faulty_senders.through_fuser(replace(model, fault_detection=False), run)
    assert len(plain[10].left_out) == 1
    assert sum(len(plain[k].left_out) for k in range(100, 120)) < 18
    last = faulty_senders.through_fuser(model, run)[119]
    assert last.left_out or last.disputed


def test_the_keys_are_read_for_a_rig_of_estimates(tmp_path):
    text = (
        (rigs.CONFIG / "aircraft.yaml")
        .read_text()
        .replace("name: pitch,", "name: pitch, trusted: true,")
    )
    (tmp_path / "rig.yaml").write_text(text + "fault_detection: false\n")
    model = load_model(tmp_path / "rig.yaml")
    assert [sensor.trusted for sensor in model.sensors] == [False, False, True]
    assert not model.fault_detection
