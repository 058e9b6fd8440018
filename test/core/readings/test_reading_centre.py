"""Time in a rig of readings: late readings, outages, jumps; and bad input."""

import gc
import math
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reading_rigs import FIXES, MOTION, SECOND, START, WHEELS, drive, hidden, model_of, radio, run

from permfusion_ros.api import Fuser, PermfusionError, Reading, make_centre
from permfusion_ros.core.readings.reading import Missing

ROBOT = model_of(MOTION, START, WHEELS, radio())
ODOMETRY = model_of(MOTION, "start: {vy: [0, 0]}\n", WHEELS)
EPOCH = 1_700_000_000


def wheels(seconds, speed=1.0):
    return Reading("wheels", round(seconds * 100) * SECOND // 100, [speed, 0.0])


def live(centre, arrivals, until=None):
    """Feeds (now, reading) pairs as a node would, and returns (now, step) pairs."""
    steps = []
    for now, reading in [*arrivals, *([(until, None)] if until else [])]:
        while (deadline := centre.deadline) is not None and deadline <= now:
            steps += [(deadline, step) for step in centre.poll(deadline)]
        steps += [(now, step) for step in centre.receive(reading, now)] if reading else []
    return steps


def ticks(since, until):
    return np.arange(round(since * 50), round(until * 50)) / 50


@pytest.mark.parametrize("ids", [True, False])
def test_a_late_reading_is_put_in_its_place(ids):
    readings, truth = drive(ROBOT, 60)
    readings = readings if ids else hidden(readings)
    late = sorted(readings, key=lambda each: each.stamp + 0.9 * SECOND * (each.sensor == "radio"))
    ends = []
    for order in (readings, late):
        done = run(ROBOT, [*order, wheels(6.5)], truth, prior="known")
        assert done.centre.counts.fused == len(readings) + 1
        assert sum(len(step.tags) for step in done.steps) == (0 if ids else 60)
        ends.append(done.steps[-1].result.state)
    assert ends[1] == pytest.approx(ends[0], abs=1e-12 if ids else 1e-3)


def test_one_that_is_later_than_the_lateness_is_counted():
    centre = make_centre(ODOMETRY, lateness=2)
    for seconds in (*ticks(10, 14), 12.51, 11.51, 14):
        centre.receive(wheels(seconds))
    centre.flush()
    assert {cause: n for cause, n in centre.counts.dropped.items() if n} == {"late": 1}


def test_wheels_alone_count_from_zero_and_every_period_comes_out_through_an_outage():
    centre = make_centre(ODOMETRY)
    times = EPOCH + np.concatenate((ticks(0, 2), ticks(7, 9)))
    steps = live(centre, [(now + 0.002, wheels(now)) for now in times], until=EPOCH + 10.05)
    assert [step.stamp for _, step in steps] == [EPOCH * SECOND + k * 10**8 for k in range(101)]
    assert max(now - step.stamp / SECOND for now, step in steps) < 0.03
    assert steps[-1][1].result.state[:3] == pytest.approx([10, 0, 0], abs=0.01)
    variances = [step.result.covariance[0, 0] for _, step in steps]
    assert variances[0] == 0
    assert variances[69] > 100 * variances[19]
    assert not any(step.result.degraded or step.restarted for _, step in steps)


def test_a_backlog_after_an_outage_is_fused_and_no_restart():
    centre = make_centre(ODOMETRY)
    times = EPOCH + ticks(0, 9)
    arrivals = [(EPOCH + 7 if 2 < now - EPOCH < 7 else now, wheels(now)) for now in times]
    stamps = [step.stamp for _, step in live(centre, arrivals, until=EPOCH + 9.05)]
    assert (np.diff(stamps) == 10**8).all()
    assert centre.counts.fused == len(times)


@pytest.mark.parametrize("behind", [0, EPOCH - 100], ids=["on the clock", "on another"])
@pytest.mark.parametrize("pace", [1.2, 1.5, 4])
def test_a_link_that_stalls_and_catches_up_is_no_jump_of_time(pace, behind):
    centre, times = make_centre(ODOMETRY), ticks(0, 25)
    came = np.where(times > 2, np.maximum(times, 5 + (times - 2) / pace), times)
    arrivals = [
        (EPOCH + now, wheels(EPOCH - behind + t)) for now, t in zip(came, times, strict=True)
    ]
    steps = live(centre, arrivals)
    assert (np.diff([step.stamp for _, step in steps]) == 10**8).all()
    assert np.diff([now for now, _ in steps]).max() < 0.2
    assert centre.counts.restarts == 0
    assert centre.counts.fused + centre.counts.pending == len(times)


def test_a_recording_that_was_paused_goes_on_from_its_own_time():
    centre, times = make_centre(ODOMETRY), ticks(100, 108)
    steps = live(centre, [(EPOCH + t + 20 * (t > 103), wheels(t)) for t in times])
    assert centre.counts.restarts == 1
    assert steps[-1][1].stamp == pytest.approx(108 * SECOND, abs=SECOND / 5)
    assert steps[-1][1].result.state[0] == pytest.approx(7.9, abs=0.15)


@pytest.mark.parametrize("clock", ["stamps", "wall", "none"])
def test_a_recording_that_loops_starts_again(clock):
    centre, lap = make_centre(ODOMETRY), ticks(100, 110)
    arrivals = [
        (
            {"stamps": seconds, "wall": EPOCH + seconds + 10 * k, "none": None}[clock],
            wheels(seconds),
        )
        for k in range(2)
        for seconds in lap
    ]
    if clock == "none":
        steps = [step for _, reading in arrivals for step in centre.receive(reading)]
    else:
        steps = [step for _, step in live(centre, arrivals)]
    steps += centre.flush()
    [again] = [step for step in steps if step.restarted]
    assert again.stamp == 100 * SECOND
    assert steps[-1].result.state[0] == pytest.approx(10, abs=0.05)
    assert centre.counts.fused == len(arrivals)


@pytest.mark.parametrize("leap", [-3600, 3600])
def test_a_clock_that_is_stepped_leaves_the_robot_where_it_is(leap):
    centre = make_centre(ODOMETRY)
    steps = []
    for now in np.concatenate((EPOCH + ticks(0, 10), EPOCH + leap + ticks(10, 12))):
        steps += centre.poll(now) + centre.receive(wheels(now), now)
    assert steps[-1].result.state[0] == pytest.approx(11.9, abs=0.15)
    assert len(steps) < 125
    assert centre.counts.restarts == 1


@pytest.mark.parametrize("first", ["wheels", "gnss"])
def test_a_sensor_on_another_clock_is_dropped_and_named(first):
    centre = make_centre(model_of(MOTION, START, WHEELS, FIXES))
    arrivals = []
    for seconds in ticks(0, 8):
        pair = [wheels(EPOCH + seconds), Reading("gnss", round((5 + seconds) * SECOND), [2, 3])]
        arrivals += [(EPOCH + seconds, each) for each in pair[:: 1 if first == "wheels" else -1]]
    steps = live(centre, arrivals)
    assert steps[-1][1].stamp > EPOCH * SECOND
    assert centre.sensor_summary()["wheels"]["fused"] > 380
    assert "the stamps of gnss are 1.7e+09 s behind" in centre.alerts()["clock: gnss"]


def test_one_wild_stamp_costs_one_reading():
    centre = make_centre(ODOMETRY)
    readings = [wheels(seconds) for seconds in (*ticks(0, 1), 50, *ticks(1, 2), 9000, *ticks(2, 3))]
    steps = [step for reading in readings for step in centre.receive(reading)] + centre.flush()
    assert len(steps) == 31
    assert centre.counts.dropped["future"] == 2


def test_slow_readings_with_no_clock_are_all_fused():
    centre = make_centre(ODOMETRY)
    readings = [wheels(seconds) for seconds in (0, 2, 4, 6, 6.5, 20, 120, 122, 124, 126)]
    steps = [step for reading in readings for step in centre.receive(reading)] + centre.flush()
    assert centre.counts.fused == len(readings)
    assert steps[-1].stamp == 126 * SECOND


def test_a_move_and_a_reset_leave_no_trace_of_the_old_place():
    centre = make_centre(ODOMETRY)
    centre.move([0, 1], [5, 5], np.eye(2))  # before any reading

    def drive_on(since, until):
        return [step for t in ticks(since, until) for step in centre.receive(wheels(t))]

    assert drive_on(0, 2)[-1].result.state[:2] == pytest.approx([6.9, 5], abs=0.01)
    centre.move([0, 1, 2], [-30, 0, math.pi / 2], np.diag([0.25, 0.25, 0.0]))
    result = drive_on(2, 3)[-1].result
    assert result.state[:4] == pytest.approx([-30, 0.92, math.pi / 2, 1], abs=0.01)
    assert result.covariance[1, 1] == pytest.approx(0.25, abs=0.01)
    centre.reset()
    step = drive_on(3, 4)[0]
    assert step.restarted
    assert step.result.state[:3] == pytest.approx([0, 0, 0])
    with pytest.raises(PermfusionError, match="positive semidefinite"):
        centre.move([0], [1], [[-1]])


def test_own_variances_replace_the_sensors():
    centre = make_centre(model_of(MOTION, WHEELS, FIXES))
    centre.receive(Reading("gnss", SECOND, [4e6, 5e5], variances=[9, 16]))
    result = centre.flush()[0].result
    assert result.state[:2] == pytest.approx([4e6, 5e5], abs=1e-6)
    assert result.covariance.diagonal()[:2] == pytest.approx([9, 16], rel=1e-4)


@pytest.mark.parametrize(
    ("reading", "cause"),
    [
        (Reading("wheels", SECOND, [1.0]), "wrong_length"),
        (Reading("wheels", SECOND, ["fast", 0]), "wrong_length"),
        (Reading("wheels", SECOND, [math.nan, 0]), "not_finite"),
        (Reading("wheels", SECOND, Missing(2, "too_many")), "too_many"),
        (Reading("wheels", -1, [1, 0]), "zero_stamp"),
        (Reading("radio", SECOND, [3.0], "shed"), "unknown_id"),
        (wheels(1), "duplicate"),
    ],
)
def test_a_bad_reading_is_counted(reading, cause):
    centre = make_centre(ROBOT)
    centre.receive(wheels(1))
    centre.receive(reading)
    assert centre.counts.dropped[cause] == centre.sensor_summary()[reading.sensor][cause] == 1


def test_mistakes_of_the_caller_are_named():
    with pytest.raises(PermfusionError, match="no sensor 'sonar'"):
        make_centre(ROBOT).receive(Reading("sonar", 1, [1]))
    with pytest.raises(PermfusionError, match="use track or greedy"):
        make_centre(ROBOT, "bayes")
    with pytest.raises(PermfusionError, match="from 0 to 10 seconds"):
        make_centre(ROBOT, lateness=60)
    with pytest.raises(PermfusionError, match="rig of readings"):
        Fuser(ROBOT)


VALUES = st.one_of(st.floats(-20, 20), st.sampled_from([0.0, 1e-300, 1e6, -1e11, math.inf]))
STAMPS = st.one_of(st.integers(0, 3 * SECOND), st.sampled_from([0, 9 * SECOND, EPOCH * SECOND]))
EVENTS = st.tuples(
    st.sampled_from(["wheels", "radio", "gnss"]),
    STAMPS,
    VALUES,
    VALUES,
    st.sampled_from([None, "n", "e"]),
)
CAMERA = radio("[range, bearing]", "[0.2, 0.03]", more=", calibrate: {gain: 0.1}")
CROWDED = model_of(MOTION, WHEELS, FIXES, CAMERA, "interchangeable: [[n, e, s]]")


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(st.lists(EVENTS, min_size=10, max_size=30))
def test_nothing_breaks_it_and_every_reading_is_accounted_for(events):
    centre, steps = make_centre(CROWDED), []
    for sensor, stamp, first, second, label in events:
        label = label if sensor == "radio" else None
        steps += centre.receive(Reading(sensor, stamp, [first, second], label))
    for step in steps + centre.flush():
        assert np.isfinite(step.result.state).all()
        assert (step.result.covariance.diagonal() >= 0).all()
    assert centre.counts.pending == 0
    centre.alerts(), centre.findings()


def test_memory_is_flat():
    readings = hidden(drive(ROBOT, 180).readings)
    centre, sizes = make_centre(ROBOT), []
    tracemalloc.start()
    for half in (readings[:240], readings[240:]):
        for reading in half:
            centre.receive(reading)
        gc.collect()
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[1] - sizes[0] < 50_000
