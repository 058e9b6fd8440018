"""Simulated flights, whose truth knows nothing of the filter's geometry."""

import math

import numpy as np
import pytest
from flights import ASKEW, FIXES, RADIO, edited, fly, fused, rig
from reading_rigs import SECOND, recorded
from scipy.spatial.transform import Rotation

from permfusion_ros.api import Reading, make_centre
from permfusion_ros.sim.readings import true_values

PLACE, ATTITUDE, VELOCITY = range(3)
NAMED = RADIO | {"input": RADIO["input"] | {"id": "header.frame_id"}}
SEEN = {"beacons": RADIO["beacons"], "mount": ASKEW}
POSES = {"measures": ["x", "y", "z", "roll", "pitch", "yaw"], "std": 0.03, "mount": ASKEW[:3]}
HEIGHT = {"measures": ["z"], "std": 0.05}
RANGES = {"radio": 20}


@pytest.fixture(scope="module")
def flight():
    """Among anchors that give their names, with a loop from 11.4 to 14.6 s."""
    model = rig(NAMED)
    return model, *fly(model, 20, rates=RANGES | {"imu": 100}, loops=True)


def until(readings, seconds):
    return [reading for reading in readings if reading.stamp < seconds * SECOND]


def test_it_flies_a_loop_among_anonymous_anchors(flight):
    model, readings, truth = flight
    run = fused(model, [each._replace(label=None) for each in until(readings, 16)], truth)
    assert max(abs(state[4]) for state in truth.values()) > 1.3
    assert (run.rms(10) < (0.2, 0.12, 0.3)).all() and run.honesty().max() < 3
    assert run.named > 0.97 and not run.alerts and not run.centre.findings()


@pytest.mark.parametrize(
    "aids",
    [
        [POSES],
        [{"measures": ["vel_east", "vel_north", "vel_up"], "std": 0.05, "mount": ASKEW}],
        [{"measures": ["vx", "vy"], "std": 0.05, "mount": ASKEW}, HEIGHT],
        [{"measures": ["forward", "left", "up"], "std": 0.1, **SEEN}],
        [{"measures": ["bearing"], "std": 0.02, **SEEN}, {"measures": ["yaw"], "std": 0.1}, HEIGHT],
    ],
    ids=lambda aids: aids[0]["measures"][-1],
)
def test_each_aid_holds_it_through_a_loop_with_an_imu_that_is_off_centre(aids):
    model = rig(*aids, imu={"mount": [0.1, -0.1, 0.05, 3, 0.3, 1]})
    run = fused(model, *fly(model, 15, loops=True))
    assert (run.rms(10) < (3, 0.25, 0.5)).all() and run.honesty(1).max() < 4


@pytest.mark.parametrize("pitch", [math.pi / 2, -math.pi / 2])
def test_it_stands_on_its_tail(pitch):
    model, random, readings = rig(POSES, start=None), np.random.default_rng(0), []
    state = np.array([1, 2, 3, 0, pitch, 0.3, *[0] * 6])
    for tick in range(1, 151):
        stamp, (imu, poses) = tick * SECOND // 50, model.sensors
        values = true_values(model, imu, None, state) + random.normal(0, np.sqrt(imu.R.diagonal()))
        readings.append(Reading(imu.name, stamp, values))
        if tick % 5 == 0:  # its noise is a small turn, which roll and yaw magnify
            values = true_values(model, poses, None, state)
            turn = Rotation.from_euler("xyz", values[3:])
            turn = Rotation.from_rotvec(random.normal(0, 0.03, 3)) * turn
            values = [*random.normal(values[:3], 0.03), *turn.as_euler("xyz")]
            readings.append(Reading(poses.name, stamp, values))
    run = fused(model, readings, {k * SECOND // 10: state for k in range(31)})
    assert (run.rms(1) < (0.1, 0.1, 0.2)).all() and not run.degraded(1).any()


def test_with_no_start_it_levels_in_flight_and_finds_its_place_and_heading(flight):
    _, readings, truth = flight
    late = [each._replace(label=None) for each in readings if each.stamp > 8 * SECOND]
    run = fused(rig(NAMED, start=None), late, truth)
    assert run.degraded(0, 8.5).all() and not run.degraded(15).any()
    assert (run.rms(15) < (0.2, 0.12, 0.3)).all()


def test_noise_at_rest_never_passes_for_a_heading():
    model = rig(FIXES, start=None, period=0.5)
    run = fused(model, *fly(model, 40, rates={"imu": 25, "aid0": 2}, steered=False))
    assert run.degraded().all() and "heading" in run.alerts["lost"][1]
    assert np.abs(run.steps[-1].result.state[3:5]).max() < 0.05 and run.honesty(1).max() < 3


def test_wheels_hold_a_car_to_its_way_when_the_fixes_stop():
    errors = {}
    for wheeled in ({"wheeled": 0.1}, {}):
        model = rig(FIXES, motion={"type": "inertial"} | wheeled, period=0.5)
        if wheeled:
            readings, truth = fly(model, 40, rates={"imu": 25})
            readings = list(edited(readings, "aid0", lambda _: None, 25))
        run = fused(model, readings, truth)
        errors[bool(wheeled)] = run.rms(25)[PLACE]
        assert run.honesty(25)[PLACE] < 4
    assert errors[True] < 0.7 * errors[False]


def test_an_imu_whose_stamps_are_late_has_its_lag_estimated(flight):
    model, readings, truth = flight
    late = [r._replace(stamp=r.stamp + 6 * 10**7 * (r.sensor == "imu")) for r in readings]
    run = fused(model, sorted(late, key=lambda each: each.stamp), truth)
    (lag,) = run.centre.fuser.layout.parameters["lag"]
    assert run.centre.fuser.calibration()[0][lag] == pytest.approx(0.06, abs=0.02)
    assert run.rms(10)[PLACE] < 0.2


def test_unaided_its_covariance_grows_and_then_it_takes_the_anchors_back():
    model = rig(RADIO, period=0.5)
    readings, truth = fly(model, 50, rates={"imu": 25, "radio": 10})
    run = fused(model, edited(readings, "radio", lambda _: None, 5, 42), truth)
    assert run.rms(40, 42)[PLACE] > 5 and run.honesty(5, 42)[PLACE] < 4
    assert run.rms(47)[PLACE] < 0.3 and not run.degraded(49).any()


def test_late_readings_of_either_kind_give_the_same_state(flight):
    model, readings, truth = flight
    readings = until(readings, 3)
    wanted = fused(model, readings, truth).centre.fuser.estimate(3 * SECOND)
    for late in ("imu", "radio"):
        later = sorted(readings[20:], key=lambda r: r.stamp + 0.23 * SECOND * (r.sensor == late))
        arrived = readings[:20] + later
        given = fused(model, arrived, truth).centre.fuser.estimate(3 * SECOND)
        assert given.state == pytest.approx(wanted.state, abs=1e-6)


def test_a_blocked_anchor_is_left_out_and_samples_do_not_shorten_the_replay(flight):
    model, readings, truth = flight
    blocked = [
        r._replace(values=r.values + 1.5 * (r.label == "lamp" and r.stamp > 8 * SECOND))
        for r in until(readings, 11)
    ]
    run = fused(model, blocked, truth)
    assert run.steps[-1].result.left_out == ("lamp",) and run.rms(8)[PLACE] < 0.25
    assert run.centre.fuser._supervisor.since < 2 * SECOND


def test_swapped_anchors_are_named(flight):
    _, readings, truth = flight
    other = {"door": "lamp", "lamp": "door"}
    swapped = [r._replace(label=other.get(r.label, r.label)) for r in until(readings, 8)]
    run = fused(rig(NAMED, interchangeable=["door", "lamp"]), swapped, truth)
    assert run.centre.swapped() == other and run.rms()[PLACE] < 0.25


def test_a_pose_that_is_set_is_published_and_keeps_the_speed_ahead(flight):
    model, readings, _ = flight
    centre, pose = make_centre(model), [5, 6, 7, 0.1, -0.2, 2.0]
    for reading in until(readings, 6):
        centre.receive(reading)
    speeds = centre.flush()[-1].result.state[6:9]
    centre.move(range(6), pose, 0.01 * np.eye(6))
    state = centre.fuser.estimate(0).state
    assert state[:6] == pytest.approx(pose) and state[6:9] == pytest.approx(speeds, abs=0.05)


LIMITS = np.repeat([19.6133, 4.3633], 3)
NOISE = np.random.default_rng(3)
TROUBLES = {
    "gap": (lambda _: None, 8, 9),
    "clipped": (lambda values: np.clip(values, -LIMITS, LIMITS), 0, 20),
    "vibration": (lambda values: values + NOISE.normal(0, np.repeat([5, 0.2], 3)), 6, 10),
    "absurd": (lambda values: values + 1e9, 8, 8.02),
    "frozen": (lambda values: np.array([0, 0, 9.8, 0.01, 0, 0]), 8, 9),
}


@pytest.mark.parametrize("trouble", TROUBLES)
def test_bad_samples_widen_the_covariance_and_are_reported(flight, trouble):
    model, readings, truth = flight
    end = 20 if trouble == "clipped" else 11
    run = fused(model, edited(until(readings, end), "imu", *TROUBLES[trouble]), truth)
    assert f"{trouble}: imu" in run.alerts
    assert any(line.startswith("imu had") for line in run.centre.findings())
    assert run.honesty(6)[[PLACE, VELOCITY]].max() < 4 and run.rms(end - 1)[PLACE] < 0.3


@pytest.mark.parametrize(
    ("words", "factors", "added"),
    [
        ("in g", np.repeat([1 / 9.80665, 1], 3), 0),
        ("in degrees", np.repeat([1, 180 / math.pi], 3), 0),
        ("upside down", np.tile([1, -1, -1], 2), 0),
        ("gravity taken off", 1, np.array([0, 0, -9.80665, 0, 0, 0])),
    ],
)
def test_a_wrong_imu_is_named_and_not_followed(flight, words, factors, added):
    model, readings, truth = flight
    run = fused(model, edited(until(readings, 5), "imu", lambda v: v * factors + added), truth)
    when, sentence = run.alerts["imu: imu"]
    assert when < 3 and words in sentence and words in run.centre.findings()[0]
    assert run.degraded(3).all() and run.rms(3)[PLACE] < 0.5 and run.honesty(3)[PLACE] < 3


def test_a_real_walk_among_anchors_whose_names_are_hidden(recordings):
    model, readings = recorded(recordings / "walk", 60)
    rows = np.loadtxt(recordings / "walk/truth.csv", delimiter=",", skiprows=1)
    centre = make_centre(model)
    hidden = [each._replace(label=None, tag=each.label) for each in readings]
    steps = [step for reading in hidden for step in centre.receive(reading)]
    times = [step.stamp / SECOND for step in steps]
    truth = np.transpose([np.interp(times, rows[:, 0], rows[:, axis]) for axis in (1, 2, 3)])
    gaps = np.array([step.result.state[:3] for step in steps]) - truth
    named = [a == b for step in steps for a, b in zip(step.result.senders, step.tags, strict=True)]
    assert np.sqrt(np.square(gaps).sum(axis=1).mean()) < 0.3 and np.mean(named) > 0.97
