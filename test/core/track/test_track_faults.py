"""`track` when a sender believes its faulty sensor. `benchmarks/faulty.py` has the sweeps."""

import faults
import faulty_senders
import numpy as np
import pytest
import rigs
import sensor_faults
from faulty_senders import SEED, START, normalised_error

from permfusion_ros.api import Centre, Fuser, simulate

ROBOT, DRIVING = faulty_senders.robot(), [0, 0, 3.5, 2]
POSITION = slice(2)


def with_fault(
    model, sensor, fault, unit=0.1, loss=0.0, steps=35, through=faulty_senders.through_fuser
):
    """A run from ten steps before a fault, and its results."""
    start = DRIVING if model.period == ROBOT.period else None
    run = faulty_senders.sent(
        model, faulty_senders.faults(sensor, unit)[fault], SEED, loss, start, steps=START + steps
    )
    return run[START - 10 :], through(model, run[START - 10 :])


def assert_unharmed(model, run, results, states=slice(None)):
    """In the last 15 steps. Few steps stray far from the mean, so the bounds are wide."""
    last = {k: result for k, result in results.items() if k >= len(run) - 15}
    ratio, nees = faulty_senders.score(model, run, last, states)
    assert ratio < 2
    assert nees < 5


@pytest.mark.parametrize("fault", ["frozen", "restarted", "creeping quickly", "noisy", "outliers"])
def test_a_fault_of_the_best_sensor_costs_little_more_than_its_readings(fault):
    run, results = with_fault(ROBOT, 0, fault, loss=0.2, through=faulty_senders.through_centre)
    assert_unharmed(ROBOT, run, results, POSITION)
    assert fault == "outliers" or faulty_senders.excluded(results) == {"s0"}


@pytest.mark.parametrize(
    ("sensor", "steps"), [(0, 70), (1, 70), (0, 170)], ids=["best", "second", "slowly"]
)
def test_a_creep_of_either_good_sensor_is_not_put_down_to_the_other(sensor, steps):
    model = ROBOT
    creep = faulty_senders.during(sensor, lambda y, k, *_: y + 0.8 * k / steps, 10, 10 + steps)
    run = faulty_senders.sent(model, creep, SEED, 0, DRIVING, steps=10 + steps)
    results = faulty_senders.through_fuser(model, run)
    assert_unharmed(model, run, results, POSITION)
    assert faulty_senders.excluded(results) == {model.names[sensor]}


def test_a_creep_that_our_own_sensor_filter_lets_through_is_left_out():
    truth, model = sensor_faults.drive(SEED, seconds=7), sensor_faults.MODEL
    logs = [sensor_faults.log(truth, sensor, SEED, count=60) for sensor in model.sensors]
    logs[0].values[20:, 1] += 0.03 * np.arange(40)
    steps = sensor_faults.fused(model, logs)
    assert faulty_senders.excluded({step.stamp: step.result for step in steps}) == {"a"}
    assert sensor_faults.score(steps[-10:], truth)[0] < 0.2


@pytest.mark.parametrize(
    ("model", "sensor", "unit", "fault"),
    [
        (rigs.aircraft(), 0, 2, "creeping quickly"),
        (rigs.aircraft(), 2, 2, "noisy"),
        (rigs.aircraft(), 3, 2, "creeping quickly"),
        (rigs.aircraft(reference=None), 0, 2, "frozen"),
        (rigs.aircraft(reference=None), 1, 6, "creeping quickly"),
        (faulty_senders.robot([0.1] * 3), 0, 0.1, "creeping quickly"),
        (faulty_senders.robot([0.03, 0.05, 0.07, 0.1, 0.2, 0.3]), 0, 0.1, "frozen"),
        (rigs.swarm(16), 5, 1, "outliers"),
        (faulty_senders.robot(np.linspace(0.05, 0.3, 14)), 0, 0.03, "creeping quickly"),
    ],
    ids=["aircraft", "noisy", "reference", "only the plant", "tells", "identical", "6", "16", "14"],
)
def test_on_other_rigs(model, sensor, unit, fault):
    assert_unharmed(model, *with_fault(model, sensor, fault, unit, 0.1, steps=45))


def test_a_large_rig_excludes_an_offset_that_passes_the_gate_and_takes_the_sensor_back():
    model = faulty_senders.robot(np.linspace(0.1, 0.3, 14))
    run = faulty_senders.sent(
        model,
        faulty_senders.during(5, lambda y, *_: y + np.array([0.9, 0]), 10, 70),
        SEED,
        steps=90,
    )
    results = faulty_senders.through_fuser(model, run)
    assert all(results[k].left_out == ("s5",) for k in range(55, 70))
    assert not any(results[k].left_out for k in range(80, 90))


@pytest.mark.parametrize("steps", [1, 30])
def test_two_that_agree_against_a_third_are_followed_only_if_they_insist(steps):
    def both(number, index, reading, random):
        return reading + 5 if index and 10 <= number < 10 + steps else None

    run = faulty_senders.sent(ROBOT, both, SEED, steps=20)
    errors = [
        r.state[0] - run[k].truth[0] for k, r in faulty_senders.through_fuser(ROBOT, run).items()
    ]
    assert [errors[10], errors[19]] == pytest.approx([0, 5 * (steps > 1)], abs=0.4)


def test_one_outlier_after_a_silence_is_no_jump():
    run = faulty_senders.sent(
        ROBOT, faulty_senders.during(0, lambda y, *_: y + 15, 56, 57), SEED, steps=57
    )
    fuser = Fuser(ROBOT)
    for step in run[:50]:
        fuser.step(step.packets)
    result = fuser.step(run[56].packets[run[56].senders == 0], elapsed=7)
    assert result.state[POSITION] == pytest.approx(run[56].truth[POSITION], abs=1)


def test_runs_of_outliers_on_two_sensors_do_not_move_the_state():
    def outliers(number, index, reading, random):
        return reading + random.uniform(60, 300) if index == (number - 28) // 2 > 0 else None

    model = rigs.aircraft(reference=None)
    run = faulty_senders.sent(model, outliers, SEED, steps=45)
    assert_unharmed(model, run, faulty_senders.through_fuser(model, run))


@pytest.mark.parametrize("sensor", range(3))
def test_a_faulty_sensor_cannot_pass_for_the_worst_sensor_where_names_are_only_probable(sensor):
    run, results = with_fault(faulty_senders.walk(), sensor, "creeping quickly", 0.05)
    assert all(len(results[k].left_out) == 1 for k in range(40, 45))
    assert all(abs(results[k].state - run[k].truth) < 0.15 for k in range(40, 45))


def test_history_is_not_renewed_from_a_faulty_sensors_lone_packet():
    model = faulty_senders.walk(0.05, 0.05, 0.05)
    run = faulty_senders.sent(
        model, faulty_senders.during(2, lambda y, *_: y + 3, 195, 300), SEED, steps=210
    )
    for number in range(199, 205):
        run[number] = faults.without(faults.without(run[number], 0), 1)
    results = faulty_senders.through_fuser(model, run)
    assert all(normalised_error(results[k], run[k]) < 25 for k in range(195, 210))


def test_a_spike_costs_one_reading_though_its_sender_remembers_it():
    run, results = with_fault(ROBOT, 0, "spike", steps=30)
    assert {k: r.left_out for k, r in results.items() if "s0" in r.left_out} == {10: ("s0",)}
    assert results[10].senders == tuple(ROBOT.names[i] for i in run[10].senders)


def test_the_faulty_sensor_is_counted_named_and_taken_back():
    centre = Centre(Fuser(ROBOT))
    run = faulty_senders.sent(
        ROBOT, faulty_senders.during(0, lambda y, *_: y + 20, 10, 30), SEED, 0, DRIVING, steps=55
    )
    for number, step in enumerate(run):
        for packet in step.packets:
            fused = centre.receive((number + 1) * 10**8, packet, now=number / 10)
        if 15 < number < 30:
            assert fused[-1].stamp == (number + 1) * 10**8  # the step did not wait for a better one
            assert centre.alerts()["left_out"].endswith(": s0")
    assert centre.alerts() == {}
    assert centre.counts.left_out == {"s0": pytest.approx(20, abs=2)}
    (finding,) = centre.findings()
    assert f"{centre.counts.left_out['s0']} packet(s) of s0 were left out" in finding


def test_one_of_identical_sensors_that_fails_is_not_named_as_if_that_were_sure():
    model = faulty_senders.robot([0.1] * 3)
    centre = Centre(Fuser(model))
    faulty_senders.through_centre(
        model, faulty_senders.sent(model, faulty_senders.faults(0)["noisy"], steps=110)[90:], centre
    )
    assert "(or a sensor like it)" in centre.alerts()["left_out"]


@pytest.mark.parametrize(("sensor", "offset"), [(0, 0.7), (1, 0.7), (0, 5.0), (1, 5.0)])
def test_where_two_disagree_and_nothing_decides_the_covariance_says_so(sensor, offset):
    model = faulty_senders.robot((0.03, 0.1))
    fault = faulty_senders.during(sensor, lambda y, *_: y + offset, start=-100)
    run, centre = faulty_senders.sent(model, fault, SEED, steps=20), Centre(Fuser(model))
    results = faulty_senders.through_centre(model, run, centre)
    assert all(normalised_error(result, run[k]) < 8 for k, result in results.items())
    assert centre.alerts()["disputed"].startswith("s0, s1 disagree")
    assert "left_out" not in centre.alerts()


@pytest.mark.parametrize("offset", [2, 3000])
def test_a_sensor_that_was_alone_is_not_believed_against_the_first_to_join_it(offset):
    run = faulty_senders.sent(
        ROBOT, faulty_senders.during(0, lambda y, *_: y + offset, start=-100), SEED, steps=20
    )
    run = [faults.without(step, 2) for step in run]
    run[:10] = [faults.without(step, 1) for step in run[:10]]
    results = faulty_senders.through_fuser(ROBOT, run)
    assert all(normalised_error(results[k], run[k]) < 8 for k in range(10, 20))


@pytest.mark.parametrize("sensor", [0, 1])
def test_of_two_sensors_the_one_that_jumped_stays_out(sensor):
    """Only the jump itself tells them apart, and that is soon older than any window."""
    model = faulty_senders.robot((0.03, 0.1))
    run, results = with_fault(model, sensor, "restarted", steps=60)
    assert_unharmed(model, run, results, POSITION)
    assert (results[69].left_out, results[69].disputed) == ((model.names[sensor],), ())


@pytest.mark.parametrize(
    "model", [ROBOT, faulty_senders.robot(np.linspace(0.05, 0.3, 14))], ids=["3", "14"]
)
@pytest.mark.parametrize(
    ("loss", "within", "through"),
    [(0.0, 0, faulty_senders.through_fuser), (0.2, 10, faulty_senders.through_centre)],
)
def test_a_jump_is_followed_without_the_senders_overshoot(model, loss, within, through):
    run = faulty_senders.sent(model, None, SEED, loss, DRIVING, jump=[40, 0, 0, 0], steps=120)[
        START - 10 :
    ]
    assert max((step.packets - step.truth)[:, 0].max(initial=0) for step in run) > 5
    errors = {k: r.state - run[k].truth for k, r in through(model, run).items() if k >= 10}
    assert max(error[0] for error in errors.values()) < 1
    assert all(abs(error[0]) < 0.5 for k, error in errors.items() if k >= 10 + within)


@pytest.mark.parametrize("count", [2, 3])
def test_senders_that_start_again_at_a_new_place_together_are_followed_at_once(count):
    model, truth = sensor_faults.robot((0.03, 0.1, 0.3)[:count]), sensor_faults.drive(SEED, 4.0, 5)
    logs = [sensor_faults.log(truth, sensor, SEED, count=40) for sensor in model.sensors]
    for readings in logs:
        readings.values[30:, 0] += 40
    for step in sensor_faults.fused(model, logs):
        time = step.stamp - sensor_faults.START
        expected = truth[time // sensor_faults.TICK, 0] + 40 * (time > 30 * sensor_faults.PERIOD)
        assert len(step.packets) < count or abs(step.result.state[0] - expected) < 0.5


def test_a_lone_sensors_jump_is_covered_at_once_and_followed_in_half_a_second():
    model = faulty_senders.robot([0.1])
    run = faulty_senders.sent(model, None, SEED, 0, DRIVING, jump=[40, 0, 0, 0], steps=START + 6)
    results = faulty_senders.through_fuser(model, run)
    assert all(normalised_error(results[k], run[k]) < 8 for k in range(START, START + 6))
    assert results[START + 5].state[0] == pytest.approx(run[-1].truth[0], abs=0.5)


def test_after_a_reset_the_senders_readings_outweigh_their_memory():
    run = faulty_senders.sent(ROBOT, None, SEED, 0, DRIVING, jump=[40, 0, 0, 0], steps=112)
    for first in (START, START + 2):
        for k, result in faulty_senders.through_fuser(ROBOT, run[first:]).items():
            assert normalised_error(result, run[first + k]) < 8
            assert k < 3 or np.abs(result.state - run[first + k].truth)[POSITION].max() < 0.2


@pytest.mark.parametrize(
    ("model", "steps"),
    [
        (ROBOT, 600),
        (rigs.aircraft(), 600),
        (faulty_senders.walk(), 100),
        (rigs.one_state([1.0] * 3), 100),
    ],
    ids=["robot", "aircraft", "one state", "identical"],
)
def test_sound_sensors_are_not_excluded(model, steps):
    results = faulty_senders.through_fuser(model, list(simulate(model, steps, SEED, 0.1)))
    assert not any(result.left_out or result.disputed for result in results.values())


def test_noise_that_all_sensors_share_is_nobodys_fault():
    def louder(number, index, reading, random):
        return random.normal(reading, 5 * np.sqrt(ROBOT.sensors[index].R[0, 0]))

    results = faulty_senders.through_fuser(
        ROBOT, faulty_senders.sent(ROBOT, louder, SEED, steps=100)
    )
    later = {k: results[k] for k in range(60, 100)}
    assert not faulty_senders.excluded(later)
    assert np.mean([result.misfit for result in later.values()]) > 10
