"""`permfusion fit`, on rigs whose true noises, gains, biases and delays are known."""

import csv
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
import yaml
from offline_tools import refusal, result, run

from permfusion_ros.cli import common
from permfusion_ros.formats.model_file import load_model
from permfusion_ros.offline.fitting import gathering
from permfusion_ros.offline.fitting.meter import Meter
from permfusion_ros.sim.readings import Conditions, simulate_readings

LINE = """\
period: 0.1  # ten a second
motion: {{type: constant_velocity, dimensions: 1, noise: {noise}}}
sensors:
  # The better one.
  - {{name: a, measures: x, std: {a}, input: {{topic: a, fields: [v]}}}}
  - name: b
    measures: x
    std: {b}  # from its data sheet
    input:
      topic: b
      fields: [v]
"""
ROBOT = """\
period: 0.2
motion: {{type: planar, noise: {{vx: {}, vyaw: {}}}}}
start: {{x: [0, 0.1], y: [0, 0.1], yaw: [0, 0.05], vx: [1, 0.1], vy: [0, 0], vyaw: [0, 0.1]}}
sensors:
  - {{name: wheels, measures: [vx, vyaw], std: [{}, {}], input: {{topic: w, fields: [v, t]}}}}
  - name: radio
    measures: [range]
    std: {}
    beacons: {{p: [-20, -15], q: [25, -10], r: [5, 30]}}
    input: {{topic: radio, fields: [r], id: beacon}}
"""
CIRCLING = """\
period: 0.1
motion: {type: planar, noise: {x: 0.01, y: 0.01, vx: 0.002, vyaw: 0.002}}
start: {x: [0, 0.1], y: [0, 0.1], yaw: [0, 0.05], vy: [0, 0]}
sensors:
  - {name: wheels, measures: [vx, vyaw], std: 0.02, input: {topic: w, fields: [v, t]}}
  - {name: pose, measures: [x, y], std: 0.003, input: {topic: pose, fields: [x, y]}}
"""
LANDMARKS = """\
period: 0.2
motion: {{type: planar, noise: {{x: {}, y: {}, yaw: {}, vx: {}, vyaw: {}}}}}
start: {{x: [0, 0.1], y: [0, 0.1], yaw: [0, 0.05], vx: [0.3, 0], vy: [0, 0], vyaw: [0.1, 0]}}
sensors:
  - {{name: wheels, measures: [vx, vyaw], std: {}, input: {{topic: w, fields: [v, t]}}}}
  - name: camera
    measures: [range, bearing]
    std: [{}, {}]
    beacons: {{a: [-9, -7], b: [8, -9], c: [12, 4], d: [2, 13], e: [-11, 8], f: [-2, -14]}}
    input: {{topic: camera, fields: [r, b]}}
"""
SPEED = """\
period: 0.1
packets: readings
motion: {type: random_walk, dimensions: 1, noise: 0.1}
sensors: [{name: a, measures: x, std: 0.1, input: {topic: a, fields: [v]}}]
"""


def save(topic, times, values, header=("v",)):
    Path("log").mkdir(exist_ok=True)
    with open(f"log/{topic}.csv", "w", newline="") as file:
        rows = ([f"{100 + t:.4f}", *np.atleast_1d(v)] for t, v in zip(times, values, strict=True))
        csv.writer(file).writerows([["stamp", *header], *rows])


def simulated(steps, conditions):
    """The readings of true.yaml, by sensor."""
    readings = defaultdict(list)
    for period in simulate_readings(load_model("true.yaml"), steps, 1, conditions):
        for reading in period.readings:
            readings[reading.sensor].append(reading)
    return readings


def save_readings(topic, readings, header):
    save(topic, [r.stamp / 1e9 for r in readings], [r.values for r in readings], header)


def line(steps=800, seed=0, lag=0, noises=(0.05, 0.2)):
    """Times, and what a and b read of a point whose speed drifts by 0.5 in a second."""
    rng, fine = np.random.default_rng(seed), 10
    speed = np.cumsum(rng.normal(size=(steps + 10) * fine)) * 0.5 * 0.1
    x = np.cumsum(speed) * 0.01
    at = (np.arange(steps) + 10) * fine
    noise = rng.normal(size=(2, steps))
    return np.arange(steps) * 0.1, x[at] + noises[0] * noise[0], x[at - lag] + noises[1] * noise[1]


def fit(text, *options):
    Path("rig.yaml").write_text(text)
    data = result("fit", "rig.yaml", "log", "--out", "tuned.yaml", "--force", *options)
    data["by_name"] = {(v["owner"], v["key"], v["of"]): v for v in data["values"]}
    return load_model("tuned.yaml"), data


def deviations(model):
    noises = np.sqrt(model.continuous.Q.diagonal())
    return [*noises[noises > 0], *(d for s in model.sensors for d in np.sqrt(s.R.diagonal()))]


def corrections(model):
    return [(*s.input.scale, *s.input.offset, s.input.delay) for s in model.sensors]


def save_line(times, a, b):
    save("a", times, a)
    save("b", times, b)


@pytest.mark.parametrize("factors", [(10, 10, 10), (0.1, 0.1, 0.1), (0.1, 10, 0.1)])
def test_finds_the_deviations_and_changes_nothing_else(factors):
    save_line(*line())
    noise, a, b = np.multiply(factors, (0.5, 0.05, 0.2))
    model, data = fit(LINE.format(noise=noise, a=a, b=b))
    assert deviations(model) == pytest.approx([0.5, 0.05, 0.2], rel=0.15)
    noise, a, b = (f"{value:.3g}" for value in deviations(model))
    assert Path("tuned.yaml").read_text() == LINE.format(noise=noise, a=a, b=b)
    assert data["model_id"]["after"] == model.model_id != data["model_id"]["before"]
    assert not data["warnings"]


def test_corrects_the_worse_sensor_and_no_error_that_both_could_share():
    times, a, b = line(lag=20)
    save_line(times, a, 1.05 * b + 2)
    model, data = fit(LINE.format(noise=1, a=0.1, b=0.1))
    assert corrections(model)[0] == (1, 0, 0)
    scale, offset, delay = corrections(model)[1]
    assert scale == pytest.approx(1 / 1.05, abs=0.002)
    assert offset == pytest.approx(-2 / 1.05, abs=0.1)
    assert delay == pytest.approx(0.2, abs=0.02)
    assert deviations(model) == pytest.approx([0.5, 0.05, 0.2], rel=0.15)
    assert {"a scale of x", "a offset of x"} <= set(data["undetermined"])
    again, _ = fit(Path("tuned.yaml").read_text())
    assert corrections(again) == corrections(model)


def test_the_late_sensor_gets_the_delay_even_if_it_is_listed_first():
    times, a, b = line()
    save("a", times + 0.15, a)
    save("b", times, b)
    model, _ = fit(LINE.format(noise=1, a=0.1, b=0.1))
    assert [each[2] for each in corrections(model)] == [pytest.approx(0.15, abs=0.02), 0]


def test_outliers_and_a_spell_of_nonsense_do_not_count():
    times, a, b = line()
    rng = np.random.default_rng(1)
    b[::20] += rng.uniform(3, 50, size=40)
    a[300:350] += 15
    a[600] = 1e9
    b[7] = np.nan
    save_line(times, a, b)
    model, data = fit(LINE.format(noise=1, a=0.1, b=0.1))
    assert deviations(model) == pytest.approx([0.5, 0.05, 0.2], rel=0.15)
    assert corrections(model) == [(1, 0, 0)] * 2
    assert data["outliers"] == pytest.approx(91, abs=5)


def test_a_rig_that_is_carried_off_keeps_its_noises():
    times, a, b = line(400)
    save_line(times, *(each + 40 * (times > 20) for each in (a, b)))
    model, _ = fit(LINE.format(noise=1, a=0.1, b=0.1))
    assert deviations(model) == pytest.approx([0.5, 0.05, 0.2], rel=0.15)


@pytest.mark.parametrize("fast", [0, 1])
def test_a_frozen_sensor_is_not_believed_in_the_value_that_hardly_changes(fast):
    times, rng = np.arange(400) * 0.1, np.random.default_rng(0)
    path = np.cumsum(np.cumsum(rng.normal(size=(400, 2)) * 0.03, axis=0), axis=0) * 0.1
    path[:, fast] += 8 * times
    a, b = (path + rng.normal(size=(400, 2)) * std for std in (0.03, 0.1))
    a[150:220] = a[150]
    save("a", times, a, "vw")
    save("b", times, b, "vw")
    text = LINE.format(noise=0.1, a=0.03, b=0.1).replace("dimensions: 1", "dimensions: 2")
    model, _ = fit(text.replace("measures: x", "measures: [x, y]").replace("[v]", "[v, w]"))
    assert np.sqrt(model.sensors[1].R.diagonal()) == pytest.approx([0.1, 0.1], rel=0.15)


def test_errors_that_last_widen_the_deviation():
    times, a, _ = line()
    lasting = np.convolve(np.random.default_rng(1).normal(size=804), np.ones(5), "valid")
    save_line(times, a, a + 0.2 * lasting / np.sqrt(5))
    model, data = fit(LINE.format(noise=1, a=0.1, b=0.1))
    assert data["by_name"]["b", "std", "x"]["status"] == "widened"
    assert deviations(model)[2] == pytest.approx(0.2 * np.sqrt(5), rel=0.25)


def test_a_wrong_sign_is_pointed_out():
    times, a, _ = line(300)
    save_line(times, a - a.mean(), np.random.default_rng(1).normal(a.mean() - a, 0.2))
    model, data = fit(LINE.format(noise=1, a=0.1, b=0.1))
    assert corrections(model)[0] == (1, 0, 0)
    assert any("check its sign" in warning for warning in data["warnings"])


def test_commanded_speeds_keep_their_jumps_and_some_noise():
    speeds = np.repeat(np.random.default_rng(0).integers(0, 10, size=40) / 10, 25)
    save("a", np.arange(1000) * 0.1, speeds)
    model, data = fit(SPEED)
    noise, std = deviations(model)
    assert noise == pytest.approx(np.sqrt(np.mean(np.diff(speeds) ** 2) / 0.1), rel=0.25)
    assert std >= 0.1 / np.sqrt(12) - 1e-4
    assert data["by_name"]["a", "std", "x"]["status"] == "floor"
    assert corrections(model) == [(1, 0, 0)]


def test_a_speed_that_reads_next_to_nothing_at_rest_gets_no_offset():
    """It is too low only while it moves, as wheels that slip are. An offset would make it creep."""
    times, rng = np.arange(600) * 0.1, np.random.default_rng(0)
    speed = (times > 4) * (10 + 5 * np.sin(times))
    noise = rng.normal(size=(2, 600)) * [[0.005], [0.01]]
    save_line(times, speed + noise[0], speed - 0.2 * (times > 4) + noise[1])
    rig = yaml.safe_load(SPEED)
    source = {"topic": "b", "fields": ["v"]}
    rig["sensors"].append(rig["sensors"][0] | {"name": "b", "input": source})
    model, _ = fit(yaml.safe_dump(rig))
    assert [offset for _, offset, _ in corrections(model)] == pytest.approx([0, 0], abs=0.05)


def test_what_the_recording_cannot_tell_stays():
    times, a, _ = line(300)
    save("a", times, a)
    save("b", times[:3], a[:3])
    model, data = fit(LINE.format(noise=1, a=0.1, b="1/3"))
    assert "std: 1/3  # from" in Path("tuned.yaml").read_text()
    assert "b std of x" in data["undetermined"]
    assert data["warnings"] == ["b has 3 usable readings, too few to fit"]
    assert corrections(model) == [(1, 0, 0)] * 2


def test_one_steps_matrices_keep_their_form():
    rng = np.random.default_rng(0)
    A, Q, R = np.array([[0.9, 0.2], [0, 0.7]]), np.diag([0.04, 1]), np.array([[1, 0.3], [0.3, 0.5]])
    x = [np.zeros(2)]
    for noise in rng.multivariate_normal([0, 0], Q, size=1000):
        x.append(A @ x[-1] + noise)
    times = np.arange(1001) * 0.1
    save("a", times, x + rng.multivariate_normal([0, 0], R, size=1001), "pq")
    save("b", times + 0.02, np.array(x)[:, 0] + rng.normal(size=1001) * 0.1)
    rig = {"period": 0.1, "states": ["p", "q"], "A": A.tolist(), "Q": [4, 0.01]}
    source = {"topic": "a", "fields": ["p", "q"]}
    rig["sensors"] = [{"name": "a", "C": [[1, 0], [0, 1]], "R": (R * 50).tolist(), "input": source}]
    rig["reference"] = {"C": [1, 0], "R": 1, "input": {"topic": "b", "fields": ["v"]}}
    model, _ = fit(yaml.safe_dump(rig))
    assert np.sqrt(model.Q) == pytest.approx(np.sqrt(Q), rel=0.15)
    assert pytest.approx(R, rel=0.15) == model.sensors[0].R
    assert np.sqrt(model.reference.R.item()) == pytest.approx(0.1, rel=0.25)
    assert len(yaml.safe_load(Path("tuned.yaml").read_text())["Q"]) == 2


@pytest.mark.parametrize(("factor", "options"), [(0.1, ()), (10, ("--hide-senders",))])
def test_a_robot_among_beacons_with_and_without_ids(factor, options):
    truth = np.array([0.2, 0.1, 0.1, 0.05, 0.3])
    Path("true.yaml").write_text(ROBOT.format(*truth))
    readings = simulated(600, Conditions())
    radio = readings["radio"]
    save_readings("w", readings["wheels"], "vt")
    ranges = [[1.05 * r.values[0], "p" if options else r.tag] for r in radio]
    save("radio", [r.stamp / 1e9 for r in radio], ranges, ["r", "beacon"])
    model, _ = fit(ROBOT.format(*truth * factor), *options)
    assert deviations(model) == pytest.approx(truth, rel=0.15)
    assert model.sensors[1].input.scale[0] == pytest.approx(1 / 1.05, abs=0.01)


def test_a_long_recording_is_sampled_from_end_to_end(monkeypatch):
    monkeypatch.setattr(gathering, "WINDOW", 100)
    times, a, b = line(2000)
    b[1000:] += np.random.default_rng(1).normal(size=1000) * 0.3
    save_line(times, a, b)
    model, data = fit(LINE.format(noise=1, a=0.1, b=0.1))
    assert data["readings"] == 4000
    assert 400 <= data["used"] <= 800
    assert deviations(model)[2] == pytest.approx(np.sqrt(0.2**2 + 0.3**2 / 2), rel=0.15)


def test_prints_before_and_after_and_is_deterministic():
    save_line(*line(200))
    Path("rig.yaml").write_text(LINE.format(noise=7, a=0.1, b=0.1))
    status, out, _ = run("fit", "rig.yaml", "log", "--out", "one.yaml")
    (row,) = (each.split() for each in out.splitlines() if each.startswith("motion"))
    assert status == 0
    assert [float(cell) for cell in row[4:6]] == [7, deviations(load_model("one.yaml"))[0]]
    assert "could not be determined" in out
    result("fit", "rig.yaml", "log", "--out", "rig.yaml", "--force")
    assert Path("rig.yaml").read_bytes() == Path("one.yaml").read_bytes()


def test_the_progress_bar_moves_while_it_fits(monkeypatch):
    seen = []

    def progress(items, total, unit):
        for item in items:
            seen.append(unit)
            yield item

    monkeypatch.setattr(common, "progress", progress)
    monkeypatch.setattr(Meter, "close", lambda _: None)  # which runs the bar to its end
    save_line(*line(100))
    fit(LINE.format(noise=1, a=0.1, b=0.1))
    assert 30 <= seen.count("% fitted") <= 100


def test_refusals_write_nothing():
    save_line(*line(3))
    Path("rig.yaml").write_text(text := LINE.format(noise=1, a=0.1, b=0.1))
    assert "--force" in refusal("fit", "rig.yaml", "log", "--out", "rig.yaml")
    assert "name a YAML" in refusal("fit", "rig.yaml", "log", "--out", "fused.csv")
    assert "6 valid readings" in refusal("fit", "rig.yaml", "log", "--out", "new.yaml")
    assert "`input`" in refusal("fit", "aircraft", "log", "--out", "new.yaml")
    assert Path("rig.yaml").read_text() == text
    assert sorted(path.name for path in Path().iterdir()) == ["log", "rig.yaml"]


def test_a_speed_that_never_changed_keeps_its_noise():
    times = np.arange(300) * 0.1
    noise = np.random.default_rng(0).normal(size=(2, 300)) * [[0.05], [0.2]]
    save_line(times, *(5 * times + noise))
    model, data = fit(LINE.format(noise=0.01, a=0.1, b=0.1))
    assert deviations(model) == pytest.approx([0.01, 0.05, 0.2], rel=0.15)
    assert "motion noise of vx" in data["undetermined"]


def test_several_faults_at_once_are_told_apart():
    times, x = line(noises=(0, 0))[:2]
    late = line(lag=15, noises=(0, 0))[2]
    errors = np.random.default_rng(1).normal(size=(3, len(x))) * [[0.05], [0.1], [0.2]]
    save_line(times, x + errors[0], x + errors[1] - 0.3)
    save("c", times, (late + errors[2]) / 1.02)
    third = "  - {name: c, measures: x, std: 2, input: {topic: c, fields: [v]}}\n"
    model, _ = fit(LINE.format(noise=5, a=0.5, b=1) + third)
    assert corrections(model) == [
        (1, 0, 0),
        (1, pytest.approx(0.3, abs=0.02), 0),
        (pytest.approx(1.02, abs=0.001), 0, pytest.approx(0.15, abs=0.03)),
    ]
    assert deviations(model) == pytest.approx([0.5, 0.05, 0.1, 0.2], rel=0.15)


def test_a_bias_that_drifted_far_may_start_as_far_off():
    times, a, b = line(1500)
    drift = np.cumsum(np.random.default_rng(1).normal(size=1500)) * 0.3
    save_line(times, a, b + drift)
    text = LINE.format(noise=1, a=0.1, b=0.1) + "    calibrate: {bias: 0.1, drift: 0.01}\n"
    model, data = fit(text + "packets: readings\n")
    assert data["by_name"]["b", "bias", "x"]["status"] == "reached"
    _, bias, walk = model.sensors[1].calibrate
    assert [*bias, *walk] == pytest.approx([np.sqrt(np.mean(drift**2)), 0.3 / 0.1**0.5], rel=0.15)


def test_frequent_lone_errors_raise_that_sensors_deviation_alone():
    """Poses are often stamped late, two running, and the centre would shut them out."""
    rng, times = np.random.default_rng(0), np.arange(600) * 0.05
    angle = 0.3 * (times - 0.01 * (np.arange(600) % 24 > 21))
    poses = np.column_stack((np.sin(angle), 1 - np.cos(angle)))
    save("pose", times, poses + rng.normal(size=(600, 2)) * 1e-4, "xy")
    save("w", times + 0.01, 0.3 + rng.normal(size=(600, 2)) * 0.01, "vt")
    model, data = fit(CIRCLING)
    assert data["by_name"]["pose", "std", "x"]["status"] == "raised"
    assert np.sqrt(model.sensors[0].R.diagonal()) == pytest.approx([0.01, 0.01], rel=0.15)
    assert not data["warnings"]
    replayed = result("replay", "tuned.yaml", "log")
    assert replayed["fused"] > 0.98 * replayed["received"]


def test_anonymous_landmarks_from_noises_that_suit_commanded_speeds_alone():
    """The speeds are likeliest with the small noises, with which the centre is lost."""
    Path("true.yaml").write_text(LANDMARKS.format(0.3, 0.3, 0.05, 0.001, 0.001, 0.001, 0.2, 0.03))
    readings = simulated(300, Conditions({"wheels": 20}, "random"))
    save_readings("w", readings["wheels"], "vt")
    save_readings("camera", readings["camera"], "rb")
    model, data = fit(LANDMARKS.format(0.03, 0.03, 0.005, 0.001, 0.001, 0.001, 0.02, 0.003))
    x, _, yaw, *_, distance, bearing = deviations(model)
    assert [x, yaw, distance, bearing] == pytest.approx([0.3, 0.05, 0.2, 0.03], rel=0.3)
    assert not data["warnings"]
