"""Things that a camera sees, and that are not where the model has a landmark."""

import numpy as np
import pytest
from reading_rigs import MOTION, SECOND, START, WHEELS, drive, hidden, model_of, radio, run

from permfusion_ros.api import load_model, make_centre
from permfusion_ros.offline.recording import open_recording

CAMERA = model_of(MOTION, START, WHEELS, radio("[range, bearing]", "[0.2, 0.03]"))
PLACES = {beacon.name: complex(*beacon[1:3]) for beacon in CAMERA.sensors[1].beacons}


def only_seeing(place, label, seed, since=10, until=20):
    """For a while, every sighting is of one thing."""
    readings, truth = drive(CAMERA, 300, seed)
    random, stamps = np.random.default_rng(seed), np.array(list(truth))
    for number, reading in enumerate(readings):
        if reading.label and since <= reading.stamp / SECOND < until:
            stamp = int(stamps[np.searchsorted(stamps, reading.stamp)])
            x, y, yaw = truth[stamp][:3]
            ray = (place - complex(x, y)) * np.exp(-1j * yaw)
            values = random.normal((abs(ray), np.angle(ray)), (0.2, 0.03))
            readings[number] = reading._replace(stamp=stamp, values=values, label=label)
    return sorted(readings, key=lambda reading: reading.stamp), truth


@pytest.mark.parametrize("seed", [0, 1])
def test_a_stranger_that_is_alone_in_view_is_not_taken_for_a_landmark(seed):
    readings, truth = only_seeing(PLACES["m"] + 3, "stranger", seed)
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


def test_a_real_robot_that_sees_two_landmarks_among_strangers_keeps_its_place(recordings):
    """Two of this robot's landmarks fit better elsewhere in its field, from 270 s on."""
    model = load_model(recordings / "mrclam/model.yaml")
    with open_recording(model, recordings / "mrclam/readings", pytest.fail) as recording:
        readings = [each.reading for each in recording.readings()]
    readings = [each for each in readings if each.stamp < readings[0].stamp + 310 * SECOND]
    random, mixed = np.random.default_rng(10), []
    for each in readings:
        mixed.append(each)
        if each.label and random.random() < 0.2:
            values = random.uniform((0.5, -0.6), (7, 0.6))
            mixed.append(each._replace(stamp=each.stamp + SECOND // 1000, values=values))

    def path(seen):
        centre = make_centre(model)
        return np.array([step.result.state[:2] for each in seen for step in centre.receive(each)])

    among, alone = path(hidden(mixed)), path(readings)
    assert np.abs(among[: len(alone)] - alone).max() < 0.5
