"""Headings that pass ±π, from the sensors' readings to what is published."""

import math
from dataclasses import replace

import numpy as np
import pytest

from permfusion_ros.api import Centre, Fuser, SensorFilter, load_model
from permfusion_ros.core.rig.angles import Turns, wrapped

RIG = """
period: 0.1
motion: {type: constant_velocity, axes: [heading], noise: 0.1}
angles: [heading]
sensors:
  - {name: compass, measures: heading, std: 0.02}
  - {name: antennas, measures: heading, std: 0.05}
"""
PERIOD = 10**8
STEPS = np.arange(1, 201)


@pytest.fixture
def model(tmp_path):
    (tmp_path / "rig.yaml").write_text(RIG)
    return load_model(tmp_path / "rig.yaml")


def fuse(model, headings):
    """The compass counts from -π and the antennas from 0."""
    random, centre, steps = np.random.default_rng(0), Centre(Fuser(model)), []
    filters = [SensorFilter(model, sensor) for sensor in model.sensors]
    for step, heading in zip(STEPS.tolist(), headings, strict=True):
        for local, std, least in zip(filters, (0.02, 0.05), (-math.pi, 0), strict=True):
            reading = (random.normal(heading, std) - least) % math.tau + least
            if packet := local.read(step * PERIOD, reading):
                steps += centre.receive(*packet)
    return steps + centre.flush(), [text for local in filters for text in local.findings()]


@pytest.mark.parametrize(
    "headings", [np.full(200, math.pi), -1 - 0.1 * STEPS], ids=["due west", "turning"]
)
def test_a_declared_angle_is_right_all_round_and_published_within_a_turn(model, headings):
    steps, findings = fuse(model, headings)
    found = np.array([step.result.state for step in steps])
    truth = headings[[step.stamp // PERIOD - 1 for step in steps]]
    assert len(steps) > 190 and not findings
    assert np.abs(found[:, 0]).max() <= math.pi
    assert np.sqrt(np.mean(wrapped(found[:, :1] - truth[:, None], [0]) ** 2)) < 0.015


def test_an_undeclared_angle_gets_a_warning_that_names_the_key(model):
    _, findings = fuse(replace(model, angles=()), 2 + 0.03 * STEPS)
    for name in model.names:
        assert any(f"of {name} jumped by a whole turn" in text for text in findings)
    assert sum("`angles: [heading]`" in text for text in findings) == 2


@pytest.mark.parametrize(
    ("readings", "words"),
    [
        ([357, 358, 359, 359.9, 1], "`scale: 0.0174533`"),
        ([40, 40, 40, 40, 40 + math.tau], None),
        (np.arange(-5.5, 5) * math.tau, None),
    ],
    ids=["degrees", "a jump elsewhere", "a fast vehicle"],
)
def test_only_a_wrap_is_taken_for_one(model, readings, words):
    local = SensorFilter(replace(model, angles=()), model.sensors[0])
    for step, reading in enumerate(np.repeat(readings, 1 + 3 * bool(words)), start=1):
        local.read(step * PERIOD, reading)
    said = [text for text in local.findings() if "whole turn" in text]
    assert [words in text for text in said] == [True] * bool(words)


def test_a_robot_that_is_turned_about_has_its_sensors_on_one_turn(model):
    turns, estimates = Turns(model), np.array([[math.pi - 0.01, 0], [0.01 - math.pi, 0]])
    turns.follow(np.zeros(2))
    for estimate in estimates:
        turns.align(estimate)
    assert estimates[1, 0] - estimates[0, 0] == pytest.approx(0.02)
