"""`track` when a sensor lies, and its sender believes it."""

import faults
import lies
import numpy as np
import pytest
import rigs
from lies import END, START

from permfusion_ros.api import Centre, Fuser, simulate

ROBOT, DRIVING = lies.robot(), [0, 0, 3.5, 2]
WALK = lies.walk()
POSITION = slice(2)
FAULTS = list(lies.faults(0))


def assert_unharmed(model, run, results, states=slice(None)):
    ratio, nees = lies.score(model, run, results, states)
    assert ratio < 1.5
    assert nees < 3


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize(
    ("sensor", "loss", "through"), [(0, 0.2, lies.through_centre), (1, 0.0, lies.through_fuser)]
)
def test_a_fault_costs_little_more_than_its_readings(fault, sensor, loss, through):
    run = lies.sent(ROBOT, lies.faults(sensor)[fault], 4, loss, DRIVING)
    assert_unharmed(ROBOT, run, through(ROBOT, run), POSITION)


@pytest.mark.parametrize(
    ("model", "sensor", "unit", "fault"),
    [
        (rigs.aircraft(), 0, 2, "creeping"),
        (rigs.aircraft(), 2, 2, "noisy"),
        (rigs.aircraft(), 3, 2, "restarted"),
        (lies.robot([0.1] * 3), 0, 0.1, "creeping"),
        (rigs.swarm(16), 5, 1, "outliers"),
    ],
    ids=["aircraft", "aircraft, noisy", "the reference", "twins", "16"],
)
def test_on_other_rigs(model, sensor, unit, fault):
    run = lies.sent(model, lies.faults(sensor, unit)[fault], 5, 0.1, steps=220)
    assert_unharmed(model, run, lies.through_fuser(model, run))


@pytest.mark.parametrize(("sensor", "seed"), [(0, 100), (1, 102)])
@pytest.mark.parametrize("fault", ["frozen", "restarted", "creeping quickly"])
def test_where_only_the_plant_can_tell_who_lies(fault, sensor, seed):
    """Three readings of four states: leaving out the wrong one would drag the state far."""
    model = rigs.aircraft(reference=None)
    run = lies.sent(model, lies.faults(sensor, 2)[fault], seed)
    assert_unharmed(model, run, lies.through_fuser(model, run))


@pytest.mark.parametrize("loss", [0.0, 0.2])
def test_a_slow_creep_is_not_learned_as_the_rigs_usual_offset(loss):
    fault = lies.during(0, lambda y, k, *_: y + k * np.array([0.003, 0]), start=70, end=300)
    run = lies.sent(ROBOT, fault, 106, loss, DRIVING)
    assert_unharmed(ROBOT, run, lies.through_fuser(ROBOT, run), POSITION)


@pytest.mark.parametrize("steps", [1, 30])
def test_two_that_agree_against_a_third_are_followed_only_if_they_insist(steps):
    def both(number, index, reading, random):
        return reading + 5 if index and 50 <= number < 50 + steps else None

    run = lies.sent(ROBOT, both, 1, steps=60)
    results = lies.through_fuser(ROBOT, run)
    errors = [results[k].state[0] - run[k].truth[0] for k in range(50, 60)]
    assert errors == pytest.approx([0] + [5 * (steps > 1)] * 9, abs=0.4)


def test_one_outlier_after_a_silence_is_no_jump():
    run = lies.sent(ROBOT, lies.during(0, lambda y, *_: y + 15, 56, 57), 1, steps=57)
    fuser = Fuser(ROBOT)
    for step in run[:50]:
        fuser.step(step.packets)
    result = fuser.step(run[56].packets[run[56].senders == 0], elapsed=7)
    assert result.state[POSITION] == pytest.approx(run[56].truth[POSITION], abs=1)


def test_runs_of_outliers_on_two_sensors_do_not_move_the_state():
    model = rigs.aircraft(reference=None)
    run = lies.sent(model, lies.faults(0, 2)["outliers"], 17, steps=80)
    assert [tuple(np.flatnonzero(step.faulty)) for step in run[63:67]] == [(1,), (1,), (2,), (2,)]
    assert_unharmed(model, run, lies.through_fuser(model, run))


@pytest.mark.parametrize("sensor", range(3))
def test_a_liar_cannot_pass_for_the_worst_sensor_where_names_are_only_probable(sensor):
    run = lies.sent(WALK, lies.faults(sensor, 0.05)["creeping quickly"], 1, steps=160)
    results = lies.through_fuser(WALK, run)
    assert all(len(results[k].left_out) == 1 for k in range(START + 20, 160))
    ratio, nees = lies.score(WALK, run, results)
    assert ratio < 2  # the yardstick knows the senders, which alone is worth 1.2
    assert nees < 3


def test_history_is_not_renewed_from_a_liars_lone_packet():
    run = lies.sent(WALK, lies.during(2, lambda y, *_: y + 3, 195, 300), 1, steps=215)
    for number in range(199, 205):
        run[number] = faults.without(faults.without(run[number], 0), 1)
    results = lies.through_fuser(WALK, run)
    for number in range(195, 215):
        error = results[number].state - run[number].truth
        assert error @ np.linalg.solve(results[number].covariance, error) < 16


def test_a_spike_costs_one_reading_though_its_sender_remembers_it():
    run = lies.sent(ROBOT, lies.faults(0)["spike"], 1, steps=130)
    results = lies.through_fuser(ROBOT, run)
    assert {k: r.left_out for k, r in results.items() if r.left_out} == {START: ("s0",)}
    assert results[START].senders == tuple(ROBOT.names[i] for i in run[START].senders)


def test_the_liar_is_counted_named_and_taken_back():
    centre, run = Centre(Fuser(ROBOT)), lies.sent(ROBOT, lies.faults(0)["restarted"], 1, 0, DRIVING)
    for number, step in enumerate(run[: END + 30]):
        for packet in step.packets:
            fused = centre.receive((number + 1) * 10**8, packet, now=number / 10)
        if START + 5 < number < END:
            assert fused[-1].stamp == (number + 1) * 10**8  # the step did not wait for a better one
            assert centre.alerts()["left_out"].endswith(": s0")
    assert centre.alerts() == {}
    assert list(centre.counts.left_out) == ["s0"]
    assert centre.counts.left_out["s0"] == pytest.approx(END - START, abs=5)
    (finding,) = centre.findings()
    assert f"{centre.counts.left_out['s0']} packet(s) of s0 were left out" in finding


def test_a_twin_that_lies_is_not_named_as_if_that_were_sure():
    model = lies.robot([0.1] * 3)
    centre = Centre(Fuser(model))
    lies.through_centre(model, lies.sent(model, lies.faults(0)["noisy"], steps=120), centre)
    assert "(or a sensor like it)" in centre.alerts()["left_out"]


@pytest.mark.parametrize("offset", [0.5, 5.0])
@pytest.mark.parametrize("sensor", [0, 1])
def test_where_two_disagree_and_nothing_decides_the_covariance_says_so(sensor, offset):
    model = lies.robot((0.03, 0.1))
    fault = lies.during(sensor, lambda y, *_: y + offset, start=-100)
    run, centre = lies.sent(model, fault, 1, 0.1, steps=50), Centre(Fuser(model))
    for number, result in lies.through_centre(model, run, centre).items():
        error = result.state - run[number].truth
        assert error @ np.linalg.solve(result.covariance, error) < 30
    assert centre.alerts()["disputed"].startswith("s0, s1 disagree")
    assert "left_out" not in centre.alerts()


@pytest.mark.parametrize("offset", [2, 3000])
def test_a_sensor_that_was_alone_is_not_believed_against_the_first_to_join_it(offset):
    run = lies.sent(ROBOT, lies.during(0, lambda y, *_: y + offset, start=-100), 1, steps=25)
    run = [faults.without(step, 2) for step in run]
    run[:10] = [faults.without(step, 1) for step in run[:10]]
    results = lies.through_fuser(ROBOT, run)
    for number in range(10, 25):
        error = results[number].state - run[number].truth
        assert error @ np.linalg.solve(results[number].covariance, error) < 30


@pytest.mark.parametrize("sensor", [0, 1])
def test_of_two_sensors_the_one_that_jumped_stays_out(sensor):
    """Only the jump itself tells them apart, and that is soon older than any window."""
    model = lies.robot((0.03, 0.1))
    run = lies.sent(model, lies.faults(sensor)["restarted"], 1, 0, DRIVING, steps=END)
    results = lies.through_fuser(model, run)
    assert_unharmed(model, run, results, POSITION)
    assert (results[END - 1].left_out, results[END - 1].disputed) == ((model.names[sensor],), ())


@pytest.mark.parametrize("through", [lies.through_fuser, lies.through_centre])
@pytest.mark.parametrize(("loss", "within"), [(0.0, 0), (0.2, 10)])
def test_a_jump_is_followed_without_the_senders_overshoot(loss, within, through):
    run = lies.sent(ROBOT, None, 1, loss, DRIVING, jump=[40, 0, 0, 0], steps=130)
    assert max((step.packets - step.truth)[:, 0].max(initial=0) for step in run) > 5
    errors = {k: r.state - run[k].truth for k, r in through(ROBOT, run).items() if k >= START}
    assert max(error[0] for error in errors.values()) < 0.3
    assert all(abs(error[0]) < 0.5 for k, error in errors.items() if k >= START + within)


def test_after_a_reset_the_senders_readings_outweigh_their_memory():
    run = lies.sent(ROBOT, None, 0, 0, DRIVING, jump=[40, 0, 0, 0], steps=115)
    fuser = Fuser(ROBOT)
    for number, step in enumerate(run):
        if number == START:
            fuser.reset()
        result = fuser.step(step.packets)
        error = result.state - step.truth
        assert error @ np.linalg.solve(result.covariance, error) < 30
        assert number == START or number < 5 or np.abs(error[POSITION]).max() < 0.2


@pytest.mark.parametrize("model", [ROBOT, rigs.aircraft()], ids=["robot", "aircraft"])
def test_sound_sensors_are_never_doubted(model):
    fuser = Fuser(model)
    results = [fuser.step(s.packets, s.reference) for s in simulate(model, 2000, 3, 0.1)]
    assert not any(result.left_out or result.disputed for result in results)


def test_noise_that_all_sensors_share_convicts_nobody():
    def louder(number, index, reading, random):
        return random.normal(reading, 5 * np.sqrt(ROBOT.sensors[index].R[0, 0]))

    results = list(lies.through_fuser(ROBOT, lies.sent(ROBOT, louder, steps=200)).values())[60:]
    assert sum(len(result.left_out) for result in results) < 3
    assert np.mean([result.misfit for result in results]) > 10
