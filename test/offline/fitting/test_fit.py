"""`permfusion fit`, on rigs whose true noises, gains, biases and delays are known."""

from pathlib import Path

import numpy as np
import pytest
import yaml
from fit_tools import deviations, fit, save
from offline_tools import refusal, result, run

from permfusion_ros.cli import common
from permfusion_ros.formats.model_file import load_model
from permfusion_ros.offline.fitting import sample
from permfusion_ros.offline.fitting.meter import Meter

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
SPEED = """\
period: 0.1
packets: readings
motion: {type: random_walk, dimensions: 1, noise: 0.1}
sensors: [{name: a, measures: x, std: 0.1, input: {topic: a, fields: [v]}}]
"""


def line(steps=500, seed=0, lag=0, noises=(0.05, 0.2)):
    """Times, and what a and b read of a point whose speed drifts by 0.5 in a second."""
    rng, fine = np.random.default_rng(seed), 10
    speed = np.cumsum(rng.normal(size=(steps + 10) * fine)) * 0.5 * 0.1
    x = np.cumsum(speed) * 0.01
    at = (np.arange(steps) + 10) * fine
    noise = rng.normal(size=(2, steps))
    return np.arange(steps) * 0.1, x[at] + noises[0] * noise[0], x[at - lag] + noises[1] * noise[1]


def corrections(model):
    return [(*s.input.scale, *s.input.offset, s.input.delay) for s in model.sensors]


def save_line(times, a, b):
    save("a", times, a)
    save("b", times, b)


@pytest.mark.parametrize("factors", [(10, 10, 10), (0.1, 0.1, 0.1)])
def test_finds_the_deviations_and_changes_nothing_else(factors):
    save_line(*line())
    noise, a, b = np.multiply(factors, (0.5, 0.05, 0.2))
    model, data = fit(LINE.format(noise=noise, a=a, b=b))
    assert deviations(model) == pytest.approx([0.5, 0.05, 0.2], rel=0.2)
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
    assert deviations(model) == pytest.approx([0.5, 0.05, 0.2], rel=0.2)
    assert "a offset of x" in data["undetermined"]
    _, data = fit(text := Path("tuned.yaml").read_text())
    assert not data["improved"] and Path("tuned.yaml").read_text() == text


def test_the_late_sensor_gets_the_delay_even_if_it_is_listed_first():
    times, a, b = line(300)
    save("a", times + 0.15, a)
    save("b", times, b)
    model, _ = fit(LINE.format(noise=1, a=0.5, b=0.5))
    assert [each[2] for each in corrections(model)] == [pytest.approx(0.15, abs=0.04), 0]


def test_outliers_and_a_spell_of_nonsense_do_not_count():
    times, a, b = line()
    rng = np.random.default_rng(1)
    b[::20] += rng.uniform(3, 50, size=25)
    a[200:250] += 15
    a[400] = 1e9
    b[7] = np.nan
    save_line(times, a, b)
    model, _ = fit(LINE.format(noise=1, a=0.1, b=0.1))
    assert deviations(model) == pytest.approx([0.5, 0.05, 0.2], rel=0.2)
    assert corrections(model) == [(1, 0, 0)] * 2


def test_a_rig_that_is_carried_off_keeps_its_noises():
    times, a, b = line(400)
    save_line(times, *(each + 40 * (times > 20) for each in (a, b)))
    model, _ = fit(LINE.format(noise=1, a=0.1, b=0.1))
    assert deviations(model) == pytest.approx([0.5, 0.05, 0.2], rel=0.2)


def test_a_frozen_sensor_is_not_believed_in_the_value_that_hardly_changes():
    times, rng = np.arange(400) * 0.1, np.random.default_rng(0)
    path = np.cumsum(np.cumsum(rng.normal(size=(400, 2)) * 0.03, axis=0), axis=0) * 0.1
    path[:, 0] += 8 * times
    a, b = (path + rng.normal(size=(400, 2)) * std for std in (0.03, 0.1))
    a[150:220] = a[150]
    save("a", times, a, "vw")
    save("b", times, b, "vw")
    text = LINE.format(noise=0.1, a=0.03, b=0.1).replace("dimensions: 1", "dimensions: 2")
    model, _ = fit(text.replace("measures: x", "measures: [x, y]").replace("[v]", "[v, w]"))
    assert np.sqrt(model.sensors[1].R.diagonal()) == pytest.approx([0.1, 0.1], rel=0.2)


def test_errors_that_last_widen_the_deviation():
    times, a, _ = line()
    lasting = np.convolve(np.random.default_rng(1).normal(size=504), np.ones(5), "valid")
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


def test_commanded_speeds_say_nothing_of_their_noise():
    speeds = np.repeat(np.random.default_rng(0).integers(0, 10, size=12) / 10, 25)
    save("a", np.arange(300) * 0.1, speeds)
    model, data = fit(SPEED)
    assert deviations(model)[1] == pytest.approx(0.1)
    assert "a std of x" in data["undetermined"]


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
    assert np.sqrt(model.Q) == pytest.approx(np.sqrt(Q), rel=0.2)
    assert pytest.approx(R, rel=0.2) == model.sensors[0].R
    assert np.sqrt(model.reference.R.item()) == pytest.approx(0.1, rel=0.25)
    assert len(yaml.safe_load(Path("tuned.yaml").read_text())["Q"]) == 2


def test_a_quick_sensor_is_thinned_and_a_long_recording_is_cut(monkeypatch):
    monkeypatch.setattr(sample, "MOST_FITTED", 300)
    times = np.arange(6000) * 0.01
    save("a", times, np.sin(times) + np.random.default_rng(0).normal(size=6000) * 0.2)
    model, data = fit(SPEED.replace("0.1}", "1}").replace("std: 0.1", "std: 0.5"))
    assert (data["readings"], round(data["seconds"])) == (6000, 40)
    assert 300 <= data["used"] <= 400
    assert deviations(model)[1] == pytest.approx(0.2, rel=0.3)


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
    assert 10 <= seen.count("% fitted") <= 100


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
    model, data = fit(LINE.format(noise=0.5, a=0.1, b=0.1))
    assert deviations(model) == pytest.approx([0.5, 0.05, 0.2], rel=0.2)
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
    assert deviations(model) == pytest.approx([0.5, 0.05, 0.1, 0.2], rel=0.2)


def test_a_bias_that_drifted_far_may_start_as_far_off():
    times, a, b = line(600)
    drift = np.cumsum(np.random.default_rng(1).normal(size=600)) * 0.1
    save_line(times, a, b + drift)
    text = LINE.format(noise=1, a=0.1, b=0.1) + "    calibrate: {bias: 0.1, drift: 0.1}\n"
    model, data = fit(text + "packets: readings\n")
    assert data["by_name"]["b", "bias", "x"]["status"] == "reached"
    _, bias, walk = model.sensors[1].calibrate
    assert [*bias, *walk] == pytest.approx([np.sqrt(np.mean(drift**2)), 0.1 / 0.1**0.5], rel=0.3)
