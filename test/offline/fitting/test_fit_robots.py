"""`permfusion fit` on robots: lasting errors, anchors, surveys, mounts, and doing no harm."""

import math
from pathlib import Path

import numpy as np
import pytest
import yaml
from fit_tools import deviations, fit, save
from offline_tools import result, run
from pytest import approx

from permfusion_ros.formats.model_file import load_model
from permfusion_ros.offline.fitting import tuning
from permfusion_ros.offline.fitting.parameters import Kind
from permfusion_ros.offline.fitting.search import Search

ANCHORS = {"p": -6 - 8j, "q": 14 - 6j, "r": 12 + 12j, "s": -5 + 10j}


class Robot:
    """It drives about for a minute or so, and its wheels are in the log."""

    def __init__(self, seconds=60, rate=5, pace=1.0):
        self.random = np.random.default_rng(0)
        fine = np.arange(0, seconds, 0.01)
        speed = pace * (1 + 0.4 * np.sin(0.7 * fine))
        turn = pace * (0.25 + 0.5 * np.sin(0.4 * fine))
        yaw = 0.01 * np.cumsum(turn)
        place = 0.01 * np.cumsum(speed * np.exp(1j * yaw))
        every = slice(None, None, 100 // rate)
        self.times, self.yaw, self.place = fine[every], yaw[every], place[every]
        save("w", self.times, np.column_stack((speed, turn))[every] + self.noise(0.02, 2), "vt")
        self.rig = {
            "period": 1 / rate,
            "motion": {"type": "planar", "noise": {"x": 0.02, "y": 0.02, "vx": 0.5, "vyaw": 0.5}},
            "start": {"x": [0, 0.1], "y": [0, 0.1], "yaw": [0, 0.05], "vy": [0, 0]},
            "sensors": [],
        }
        self.sensor("w", ["vx", "vyaw"], 0.05, "vt")

    def noise(self, std, columns):
        return self.random.normal(0, std, (len(self.times), columns))

    def sensor(self, name, measures, std, fields, label=None, **keys):
        source = {"topic": name, "fields": list(fields)} | ({"id": label} if label else {})
        self.rig["sensors"].append(
            {"name": name, "measures": measures, "std": std, "input": source, **keys}
        )

    def fixes(self, name, errors, std, arm=0j):
        place = self.place + arm * np.exp(1j * self.yaw)
        save(name, self.times, np.column_stack((place.real, place.imag)) + errors, "xy")
        self.sensor(name, ["x", "y"], std, "xy")

    def ranges(self, biases=(0, 0, 0, 0), stated=ANCHORS, std=0.15, **keys):
        rows = [
            (time, [abs(anchor - place) + bias + self.random.normal(0, 0.05), name])
            for time, place in zip(self.times, self.place, strict=True)
            for (name, anchor), bias in zip(ANCHORS.items(), biases, strict=True)
        ]
        save("uwb", *zip(*rows, strict=True), ["r", "beacon"])
        beacons = {name: [place.real, place.imag] for name, place in stated.items()}
        self.sensor("uwb", ["range"], std, "r", "beacon", beacons=beacons, **keys)

    def fit(self, *options):
        return fit(yaml.safe_dump(self.rig), *options)


def test_like_receivers_whose_errors_last_each_get_that_error():
    robot = Robot(300, rate=1, pace=0.3)
    for name in "abc":
        errors, fading = robot.noise(1.0, 2), math.exp(-1 / 8)
        for row in range(1, len(errors)):
            errors[row] = fading * errors[row - 1] + math.sqrt(1 - fading**2) * errors[row]
        robot.fixes(name, errors + robot.noise(0.3, 2), 2.0)
    robot.rig["fault_detection"] = False  # which is slow among errors that it was not told of
    model, _ = robot.fit()
    for sensor in model.sensors[1:]:
        assert sensor.correlated.std == approx([1, 1], rel=0.35)
        assert 3 < sensor.correlated.time < 20
        assert np.sqrt(sensor.R.diagonal()) == approx([0.3, 0.3], rel=0.5)


def test_an_antenna_with_no_mount_gets_it():
    robot = Robot(40)
    robot.fixes("gps", robot.noise(0.02, 2), 0.2, arm=-0.4 + 0.25j)
    model, data = robot.fit()
    assert model.sensors[1].mount == approx((-0.4, 0.25, 0), abs=0.03)
    assert model.sensors[1].correlated is None
    scores = data["held_out"]["gps"]["log_likelihood"]
    assert scores["after"] > scores["before"] + 1


def test_each_anchors_bias_is_found_and_is_no_scale():
    robot, biases = Robot(40), (0.0, 0.4, 0.15, 0.6)
    robot.ranges(biases, correlated={"std": 0.3})
    uwb = robot.fit()[0].sensors[1]
    assert uwb.biases == approx(biases, abs=0.05)
    assert uwb.input.scale == (1,) and uwb.correlated.std[0] < 0.05
    assert result("replay", "tuned.yaml", "log")["misfit"] < 1.3


def test_roughly_surveyed_anchors_move_towards_their_places():
    robot, errors = Robot(40), (0.4, -0.4j, -0.4, 0.4j)
    stated = {name: at + error for (name, at), error in zip(ANCHORS.items(), errors, strict=True)}
    robot.ranges(stated=stated, survey=0.5)
    uwb = robot.fit()[0].sensors[1]
    found = np.array([complex(each.x, each.y) for each in uwb.beacons])
    distances = [np.abs(each - each[:, None]) for each in (found, np.array([*ANCHORS.values()]))]
    assert distances[0] == approx(distances[1], abs=0.1)
    assert uwb.survey < 0.4


def test_anonymous_ranges_from_a_map_in_another_folder():
    robot = Robot(16)
    robot.ranges()
    Path("map.csv").write_text("x,y\n" + "".join(f"{p.real},{p.imag}\n" for p in ANCHORS.values()))
    robot.rig["sensors"][1]["beacons"] = "map.csv"
    Path("rig.yaml").write_text(yaml.safe_dump(robot.rig))
    Path("out").mkdir()
    result("fit", "rig.yaml", "log", "--out", "out/tuned.yaml", "--hide-senders")
    assert deviations(load_model("out/tuned.yaml"))[-1] == approx(0.05, rel=0.2)


def test_a_parked_robot_keeps_the_noise_that_it_needs_to_drive():
    model, _ = Robot(30, pace=0).fit()
    assert deviations(model) == approx([0.02, 0.02, 0.5, 0.5, 0.02, 0.02], rel=0.25)


def test_a_stated_variance_leaves_a_sensor_all_its_readings():
    robot = Robot(30)
    rows = np.column_stack((robot.place.real + robot.noise(0.01, 1)[:, 0], 0.04 + 0 * robot.yaw))
    save("pose", robot.times, rows, ["pose.pose.position.x", "pose.covariance[0]"])
    robot.sensor("pose", ["x"], 0.1, ["pose.pose.position.x"])
    model, data = robot.fit()
    assert deviations(model)[-1] == approx(0.1)
    assert data["held_out"]["pose"]["fused"]["after"] == 1


@pytest.mark.parametrize("spoilt", [[1], [0, 1, None]])
def test_what_predicts_worse_keeps_its_value(monkeypatch, spoilt):
    class Spoiling(Search):
        def select(self, top):
            found = super().select(top)
            for number, item in enumerate(self._parameters.items):
                if item.sensor in spoilt and item.kind in (Kind.STD, Kind.NOISE):
                    found.values[number] = 2.0
            return found

    monkeypatch.setattr(tuning, "Search", Spoiling)
    robot = Robot(30)
    robot.fixes("gps", robot.noise(0.05, 2), 0.1)
    Path("rig.yaml").write_text(text := yaml.safe_dump(robot.rig))
    status, out, _ = run("fit", "rig.yaml", "log", "--out", "tuned.yaml")
    assert status == 0 and "did not predict better" in out
    assert deviations(load_model("tuned.yaml"))[-1] == approx(0.1)
    unchanged = None in spoilt
    assert ("the model unchanged" in out) == (Path("tuned.yaml").read_text() == text) == unchanged
