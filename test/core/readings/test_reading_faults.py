"""Faulty sensors, robots that are carried off, and rigs that start nowhere."""

from dataclasses import replace

import numpy as np
import pytest
from reading_rigs import (
    BEST_IS_FAST,
    FIXES,
    MOTION,
    NO_START,
    SECOND,
    SQUARE,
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

from permfusion_ros.api import Conditions, SimulatedRig

POSITIONS = model_of(THREE)


@pytest.mark.parametrize(
    ("fault", "who"),
    [
        ("spike", "a"),
        ("frozen", "a"),
        ("restarted", "b"),
        ("creeping quickly", "a"),
        ("noisy", "a"),
        ("frozen", "c"),
    ],
)
def test_one_faulty_sensor_among_three_costs_little_more_than_its_readings(fault, who):
    readings, truth = straight(POSITIONS, steps=110)
    faulty, without = (
        run(POSITIONS, each, truth) for each in with_fault(readings, who, fault, 2, 8)
    )
    assert faulty.rms() < (2 if "creep" in fault else 1.5) * without.rms()
    assert faulty.nees[faulty.seconds > 3].mean() < 3  # a creep shows only after a moment
    assert faulty.rms(9.5) < 1.5 * without.rms(9.5)  # it is taken back
    assert "left_out" not in faulty.centre.alerts()
    if fault != "spike":
        assert faulty.centre.counts.left_out[who] > 30
        assert any(each.startswith(f"{who} was left out") for each in faulty.centre.findings())


def test_a_fast_sensor_cannot_outvote_two_slow_ones():
    readings, truth = straight(POSITIONS, steps=50, rates=BEST_IS_FAST)
    done = run(POSITIONS, with_fault(readings, "a", "restarted", 2, 5)[0], truth)
    assert done.errors[10:].max() < 0.4
    assert done.alerts["left_out"].endswith(": a")


def test_outliers_on_all_sensors():
    readings, truth = straight(POSITIONS, steps=60, rates=BEST_IS_FAST)
    random = np.random.default_rng(0)
    wild = [random.normal(0, 10, 2) if random.random() < 0.05 else None for _ in readings]
    pairs = list(zip(readings, wild, strict=True))
    spoilt = [r if error is None else r._replace(values=r.values + error) for r, error in pairs]
    done = run(POSITIONS, spoilt, truth)
    assert done.rms() < 1.5 * run(POSITIONS, [r for r, e in pairs if e is None], truth).rms()
    assert done.nees.mean() < 3


@pytest.mark.parametrize("sensors", [2, 3])
def test_a_jump_that_all_see_is_followed_with_no_overshoot(sensors):
    model = model_of("\n".join(THREE.splitlines()[: 5 + sensors]))
    done = run(model, *straight(model, steps=50, jump=(30, [40, 0])))
    assert done.errors[done.seconds >= 4].max() < 0.15
    assert done.errors.max() < 40.5
    speeds = [np.hypot(*step.result.state[2:]) for step in done.steps[10:]]
    assert max(speeds) < 7


@pytest.mark.parametrize("who", ["a", "b"])
def test_where_two_disagree_and_nothing_decides_the_covariance_says_so(who):
    model = model_of("\n".join(THREE.splitlines()[:7]))
    readings, truth = straight(model, steps=150)
    done = run(model, with_fault(readings, who, "creeping", 2, 30)[0], truth)
    assert done.nees[done.seconds > 7].mean() < 3
    assert "disputed" in done.alerts


def test_a_spike_of_the_wheels_is_an_outlier():
    model = model_of(MOTION, START, WHEELS, radio())
    readings, truth = drive(model, 60, 5)
    done = run(model, with_fault(readings, "wheels", "spike", 3)[0], truth)
    assert done.errors.max() < 0.3
    assert not done.centre.counts.left_out


SEEKERS = {
    "ranges": radio(),
    "camera": radio("[range, bearing]", "[0.2, 0.03]", more=", mount: [0.3, 0, 1]"),
    "bearings": radio("[bearing]", "0.02"),
    "fixes": FIXES,
}


def carried_off(model, seed):
    """After 4 s, the drive goes on from another place with another heading."""
    start = "start: {x: [-4, 0], y: [7, 0], yaw: [2.5, 0], vx: [1, 0.1], vy: [0, 0]}\n"
    readings, truth = drive(model, 39, seed)
    elsewhere = replace(model, start=model_of(MOTION, start, WHEELS).start)
    rig = SimulatedRig(elsewhere, seed, stamp=39 * SECOND // 10)
    for stamp in range(4 * SECOND, 13 * SECOND, SECOND // 10):
        readings += rig.advance(stamp)
        truth[stamp] = rig.state
    return readings, truth


@pytest.mark.parametrize("sensor", SEEKERS)
def test_with_no_start_it_finds_its_place_and_heading(sensor):
    readings, truth = drive(model_of(MOTION, START, WHEELS, SEEKERS[sensor]), 120, 6)
    done = run(model_of(MOTION, NO_START, WHEELS, SEEKERS[sensor]), readings, truth)
    last = done.steps[-1]
    assert done.rms(9) < 0.25
    assert np.cos(last.result.state[2] - truth[last.stamp][2]) > 0.99
    assert done.nees.mean() < 3
    assert not last.result.degraded


@pytest.mark.parametrize(
    ("sensor", "ids"), [("ranges", True), ("ranges", False), ("camera", False), ("fixes", True)]
)
def test_a_robot_that_is_carried_off_says_so_and_recovers(sensor, ids):
    model = model_of(MOTION, START, WHEELS, SEEKERS[sensor])
    readings, truth = carried_off(model, 7)
    done = run(model, readings if ids else hidden(readings), truth)
    assert done.errors[done.seconds == 4] > 5
    assert done.rms(10) < 0.25
    assert {"lost", "disputed", "left_out"} & set(done.alerts)
    assert np.median(done.nees[(done.seconds > 5) & (done.seconds < 9)]) < 10


def test_carried_off_among_anonymous_beacons_that_look_alike_it_stays_lost():
    model = model_of(MOTION, START, WHEELS, radio(beacons=SQUARE))
    readings, truth = carried_off(model, 7)
    done = run(model, hidden([each for each in readings if each.stamp < 8 * SECOND]), truth)
    assert done.nees[done.seconds > 6].max() < 3
    assert "give a `start`" in done.centre.alerts()["lost"]


def test_among_anonymous_beacons_that_look_alike_it_never_claims_a_place():
    seer = radio(beacons=SQUARE)
    readings, truth = drive(model_of(MOTION, START, WHEELS, seer), 20, 8)
    done = run(model_of(MOTION, NO_START, WHEELS, seer), hidden(readings), truth)
    assert all(step.result.degraded for step in done.steps)
    assert done.nees.max() < 3
    assert "give a `start`" in done.centre.alerts()["lost"]


@pytest.mark.parametrize(("std", "words"), [("0.5", "much more"), ("0.01", "much less")])
def test_a_sensor_that_scatters_unlike_its_std_is_named(std, words):
    truthful = model_of(MOTION, START, WHEELS, radio(std=std))
    done = run(model_of(MOTION, START, WHEELS, radio(std="0.15")), *drive(truthful, 200, 9))
    [finding] = [each for each in done.centre.findings() if "scatter" in each]
    assert f"radio scatter {words}" in finding


def test_sharp_turns_are_not_blamed_on_the_wheels():
    truthful = model_of(MOTION.replace("vyaw: 0.2", "vyaw: 0.8"), START, WHEELS, radio())
    done = run(model_of(MOTION, START, WHEELS, radio()), *drive(truthful, 300, 9))
    assert done.centre.sensor_summary()["wheels"]["fused"] > 297
    assert not any("wheels" in finding for finding in done.centre.findings())


def test_gain_and_bias_are_found():
    model = model_of(MOTION, START, WHEELS, radio(more=", calibrate: {gain: 0.1, bias: 0.5}"))
    readings, truth = drive(model_of(MOTION, START, WHEELS, radio()), 300, 10)
    longer = [
        r._replace(values=1.07 * np.array(r.values) + 0.3) if r.label else r for r in readings
    ]
    found = run(model, longer, truth).centre.calibration()["radio"]
    assert found["gain"][0] == pytest.approx(1.07, abs=3 * found["gain_std"][0])
    assert found["bias"][0] == pytest.approx(0.3, abs=3 * found["bias_std"][0])
    assert found["gain_std"][0] < 0.01


def test_a_dispute_over_speeds_never_forgets_where_dead_reckoning_has_got_to():
    model = model_of(MOTION, START, WHEELS, "  - {name: gyro, measures: vyaw, std: 0.005}\n")
    readings, truth = drive(model, 80, 11, Conditions(rates={"gyro": 30}))
    slipping = [
        each._replace(values=np.add(each.values, [0, 0.05 * (each.stamp // SECOND % 3)]))
        if each.sensor == "wheels"
        else each
        for each in readings
    ]
    done, healthy = run(model, slipping, truth), run(model, readings, truth)
    assert not any(step.result.degraded for step in done.steps)
    variances = [each.steps[-1].result.covariance[0, 0] for each in (done, healthy)]
    assert variances[0] < 10 * variances[1]


def test_a_start_that_is_wrong_and_says_it_is_sure_is_not_taken_for_a_gain():
    seer = radio(more=", calibrate: {gain: 0.1, bias: 0.2}")
    readings, truth = drive(model_of(MOTION, START, WHEELS, radio()), 60, 12)
    done = run(
        model_of(MOTION, START.replace("[2, 0.1]", "[5, 0.1]"), WHEELS, seer), readings, truth
    )
    assert done.rms(3) < 0.2
