"""Faults and surveyed places, as `replay` and the diagnostics show them."""

import numpy as np
import pytest
from reading_rigs import FIXES, MOTION, START, WHEELS, model_of, radio

from permfusion_ros.analysis import sender_tables
from permfusion_ros.api import SimulatedRig, make_centre

NAME = model_of(MOTION, START, WHEELS, FIXES).names[-1]


def driven(model, seconds, fault=None):
    rig, centre = SimulatedRig(model, 0), make_centre(model)
    for second in range(1, seconds + 1):
        if fault and second == 3:
            rig.biases[fault] += 30
        for reading in rig.advance(second * 10**9):
            centre.receive(reading._replace(label=reading.tag))
    return centre


def test_a_faulty_sender_comes_first_with_its_offset_and_the_sound_may_be_left_out():
    centre = driven(model_of(MOTION, START, WHEELS, radio(), FIXES), 5, fault=NAME)
    rows = sender_tables.fault_rows(centre, sound_too=True)
    assert (
        len(rows) == len(centre.fuser.model.senders) > len(sender_tables.fault_rows(centre, False))
    )
    assert rows[0][0] == NAME
    fault = sender_tables.as_json(centre)["faults"][NAME]
    assert fault["probability"] > 0.9
    np.testing.assert_allclose(fault["offset"], 30, rtol=0.1)


def test_a_surveyed_beacon_has_its_place_and_how_far_it_moved():
    centre = driven(model_of(MOTION, START, WHEELS, radio(more=", survey: 0.3")), 2)
    beacon, found = centre.fuser.model.sensors[-1].beacons[0], sender_tables.as_json(centre)
    name, *_, moved = sender_tables.survey_rows(centre)[0]
    assert name == beacon.name
    assert float(moved) == pytest.approx(
        np.hypot(*found["survey"][name]["place"] - beacon[1:3]), abs=1e-3
    )
