"""Scans of detections, large and wrong maps, and surveyed beacons."""

import numpy as np
import pytest
from reading_rigs import (
    FIXES,
    MOTION,
    NO_START,
    SECOND,
    START,
    WHEELS,
    drive,
    hidden,
    model_of,
    radio,
    run,
)

from permfusion_ros.api import Conditions

SCANS = Conditions(clutter=1 / 3, reach=15, polling="together")
ROUGH_START = START.replace("0.1], y: [3, 0.1]", "2], y: [3, 2]")
RECEIVER = "  - {name: gnss, measures: [x, y], std: 0.5, correlated: {std: 2, time: 60}}\n"


def places(seed, count, side):
    drawn = np.random.default_rng(seed).uniform(-side / 2, side / 2, (count, 2)).round(2)
    return str({f"p{number}": place for number, place in enumerate(drawn.tolist())})


def among(poles):
    laser = f"  - {{name: laser, measures: [forward, left], std: 0.1, beacons: {poles}}}\n"
    return model_of(MOTION, ROUGH_START, WHEELS, RECEIVER, laser)


@pytest.fixture(scope="module")
def town():
    model = among(places(0, 600, 220))
    readings, truth = drive(model, 30, 0, SCANS)
    return model, hidden(readings), truth


def test_a_large_map_corrects_a_receiver_and_only_what_is_seen_is_named(town):
    done = run(*town)
    assert done.rms() < 0.15
    assert done.named > 0.97
    assert max(len(step.result.names) for step in done.steps[5:]) < 40


def test_the_order_of_a_scan_does_not_matter(town):
    model, readings, truth = town
    readings = [each for each in readings if each.stamp < SECOND]
    ordered, turned = (
        sorted(came, key=lambda each: (each.stamp, each.sensor == "laser"))
        for came in (readings, readings[::-1])
    )
    one, other = (run(model, each, truth).steps[-1] for each in (ordered, turned))
    assert other.result.state == pytest.approx(one.result.state, abs=1e-6)
    assert other.result.senders == one.result.senders[::-1]


def test_a_wrong_map_is_no_worse_than_none(town):
    _, readings, truth = town
    model = among(places(1, 600, 220))
    wrong = run(model, readings, truth)
    without = run(model, [each for each in readings if each.sensor != "laser"], truth)
    assert wrong.rms() < 1.2 * without.rms() + 0.1
    assert wrong.nees.mean() < without.nees.mean() + 1


def test_among_too_many_anonymous_beacons_it_claims_no_place():
    seer = radio(beacons=places(2, 128, 60))
    readings, truth = drive(model_of(MOTION, START, WHEELS, seer), 30, 1)
    done = run(model_of(MOTION, NO_START, WHEELS, seer), hidden(readings), truth)
    assert all(step.result.degraded for step in done.steps)
    assert done.nees.max() < 1


def test_a_rough_survey_is_corrected():
    readings, truth = drive(model_of(MOTION, START, WHEELS, FIXES, radio()), 300, 3)
    rough = "{n: [1, 14.8], e: [17, 2], s: [3, -9], w: [-12.7, 0], m: [8, 8]}"
    model = model_of(MOTION, START, WHEELS, FIXES, radio(beacons=rough, more=", survey: 0.5"))
    done = run(model, readings, truth)
    place, deviations = done.centre.survey()["n"]
    assert (np.abs(place - (1, 14)) < 3.5 * deviations).all()
    assert deviations.min() < 0.25
    assert done.nees.mean() < 3
    assert not done.centre.counts.left_out
