"""Things that a camera sees, and that are not where the model has a landmark."""

from collections import Counter

import numpy as np
import pytest
from reading_rigs import (
    MOTION,
    SECOND,
    START,
    WHEELS,
    drive,
    hidden,
    model_of,
    radio,
    recorded,
    run,
    with_fault,
)

from permfusion_ros.api import Reading, make_centre

SEER = radio("[range, bearing]", "[0.2, 0.03]")
CAMERA = model_of(MOTION, START, WHEELS, SEER)
AT_REST = model_of(MOTION, START.replace("vx: [1,", "vx: [0,"), WHEELS, SEER)
PLACES = {beacon.name: complex(*beacon[1:3]) for beacon in CAMERA.sensors[1].beacons}


def only_seeing(place, label, seed, since=3, until=9):
    """For a while, every sighting is of one thing."""
    readings, truth = drive(CAMERA, 110, seed)
    random, stamps = np.random.default_rng(seed), np.array(list(truth))
    for number, reading in enumerate(readings):
        if reading.label and since <= reading.stamp / SECOND < until:
            stamp = int(stamps[np.searchsorted(stamps, reading.stamp)])
            x, y, yaw = truth[stamp][:3]
            ray = (place - complex(x, y)) * np.exp(-1j * yaw)
            values = random.normal((abs(ray), np.angle(ray)), (0.2, 0.03))
            readings[number] = reading._replace(stamp=stamp, values=values, label=label)
    return sorted(readings, key=lambda reading: reading.stamp), truth


def test_a_stranger_that_is_alone_in_view_is_not_taken_for_a_landmark():
    readings, truth = only_seeing(PLACES["m"] + 3, "stranger", 0)
    done = run(CAMERA, hidden(readings), truth)
    blind = run(CAMERA, hidden([each for each in readings if each.label != "stranger"]), truth)
    assert done.rms() < 1.2 * blind.rms()
    assert done.nees.mean() < 3
    assert done.centre.counts.dropped["nobody"] == len(readings) - blind.centre.counts.received


def test_a_labelled_landmark_out_of_place_does_not_outvote_the_wheels():
    readings, truth = only_seeing(PLACES["m"] + 3, "m", 0)
    done = run(CAMERA, readings, truth)
    assert done.errors.max() < 0.6
    assert set(done.centre.counts.left_out) == {"m"}


def path(model, readings):
    centre = make_centre(model)
    return np.array([step.result.state[:2] for each in readings for step in centre.receive(each)])


def test_a_real_robot_that_sees_two_landmarks_among_strangers_keeps_its_place(recordings):
    """Two of this robot's landmarks fit better elsewhere in its field, from 270 s on."""
    model, readings = recorded(recordings / "mrclam", 310)
    random, mixed = np.random.default_rng(10), []
    for each in readings:
        mixed.append(each)
        if each.label and random.random() < 0.2:
            values = random.uniform((0.5, -0.6), (7, 0.6))
            mixed.append(each._replace(stamp=each.stamp + SECOND // 1000, values=values))
    centre, alone = make_centre(model), path(model, readings)
    among = [step.result for each in hidden(mixed) for step in centre.receive(each)][: len(alone)]
    off = np.abs([result.state[:2] for result in among] - alone).max(axis=1) > 0.5
    assert off.mean() < 0.03
    assert all(result.degraded for result, wrong in zip(among, off, strict=True) if wrong)


@pytest.mark.short_recording
def test_a_burst_of_false_sightings_does_not_move_a_real_robot(recordings):
    since = 30
    model, readings = recorded(recordings / "mrclam", since + 35)
    since += readings[0].stamp / SECOND
    in_view = [each.label for each in readings if since < each.stamp / SECOND < since + 20]
    who = Counter(filter(None, in_view)).most_common(1)[0][0]
    spoilt, _ = with_fault(readings, who, "noisy", since, since + 20)
    assert np.abs(path(model, hidden(spoilt)) - path(model, readings)).max() < 0.5


def test_a_real_robot_that_is_carried_off_finds_its_place_among_landmarks(recordings):
    model, readings = recorded(recordings / "mrclam", 160)
    cut = readings[0].stamp + 150 * SECOND
    again = [each._replace(stamp=each.stamp + 130 * SECOND) for each in readings]
    spliced = [r for r in readings if r.stamp < cut] + [r for r in again if r.stamp >= cut]
    spliced = [each for each in spliced if each.stamp < cut + 60 * SECOND]
    there = path(model, [each for each in again if each.stamp <= spliced[-1].stamp])[-1]
    assert path(model, hidden(spliced))[-1] == pytest.approx(there, abs=0.3)


def glimpses(strangers, seed=0):
    """A robot at rest sees one thing at a time, for 2 s each. The others are landmarks."""
    random, readings, places = np.random.default_rng(seed), [], list(PLACES.values())
    for tick in range(20 * len(strangers)):
        stamp, thing = (tick + 1) * SECOND // 10, tick // 20
        aside = 4 * np.exp(2j * thing) * strangers[thing]
        ray = (places[thing % 5] + aside - complex(2, 3)) * np.exp(-0.5j)
        readings.append(Reading("wheels", stamp, [0.0, 0.0]))
        if tick % 3 == 0:
            values = random.normal((abs(ray), np.angle(ray)), (0.2, 0.03))
            readings.append(Reading("radio", stamp, values))
    return readings


def test_where_nothing_in_view_is_on_the_map_it_says_so_and_keeps_its_place():
    centre, said = make_centre(AT_REST), {}
    for reading in glimpses([0] + [1] * 6 + [0]):
        for step in centre.receive(reading):
            said[step.stamp / SECOND] = step.result, centre.alerts()
    assert "radio" in said[13.5][1]["unmatched"]
    assert "unmatched" not in said[15.5][1]
    assert said[15.5][0].state[:2] == pytest.approx([2, 3], abs=0.5)


def test_one_strange_thing_in_six_is_no_alarm():
    centre = make_centre(AT_REST)
    steps = [step for each in glimpses([0, 0, 0, 0, 1, 0] * 2) for step in centre.receive(each)]
    assert not any(step.result.degraded for step in steps)
