"""`permfusion analyze` and `permfusion experiment`, as a user runs them."""

import json
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
import rigs
import yaml

from permfusion_ros.cli.main import main
from permfusion_ros.core.fuser import Fuser
from permfusion_ros.core.naming.orders import Arrangement
from permfusion_ros.sim.simulation import simulate


def save(model, path):
    sensors = [{"name": s.name, "C": s.C.tolist(), "R": s.R.tolist()} for s in model.sensors]
    plant = {"states": list(model.states), "A": model.A.tolist(), "Q": model.Q.tolist()}
    path.write_text(yaml.safe_dump({"period": 0.1, **plant, "sensors": sensors}))
    return str(path)


def test_analyze_gives_json(capsys):
    assert main(["analyze", "aircraft", "--samples", "2000", "--json"]) == 0
    data = json.loads(capsys.readouterr().out)
    mse = data["mse"]
    ranked = ["limit", "track", "oracle", "bayes", "map", "greedy", "average", "direct"]
    assert sorted(mse, key=mse.get) == ranked
    assert data["bound"] == pytest.approx(1112.9526)
    assert np.trace(data["error_matrices"]["bayes"]) == pytest.approx(mse["bayes"])
    assert data["standard_error"]["bayes"] > 0 == data["standard_error"]["oracle"]
    assert data["identified"]["track"] > 0.999
    assert len(data["confusable"]) == 3
    assert data["prior_learnable"] is True


def test_analyze_says_what_identical_sensors_hide(tmp_path, capsys):
    model = save(rigs.one_state((1.0, 50.0, 1.0)), tmp_path / "identical.yaml")
    assert main(["analyze", model, "--samples", "500"]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "s0 s2 50.00%" in text
    assert "cannot learn the whole prior" in text
    assert "s0 as s2, s2 as s0. Nor can track" in text


def test_analyze_knows_when_history_shows_a_prior_that_one_step_hides(tmp_path, capsys):
    told = (Arrangement(("s0", "s1"), 0.8), Arrangement(("s1", "s0"), 0.2))
    model = rigs.planar((0.3, 2.0))
    assert main(["analyze", save(model, tmp_path / "two.yaml"), "--samples", "100"]) == 0
    assert "by their past packets, so it can" in " ".join(capsys.readouterr().out.split())

    fusers = {method: Fuser(model, method) for method in ("bayes", "track")}
    for step in simulate(replace(model, arrangements=told), 600, seed=0):
        for fuser in fusers.values():
            fuser.step(step.packets)
    learned = {name: dict(fuser.prior.orders())["s0", "s1"] for name, fuser in fusers.items()}
    assert learned == pytest.approx({"bayes": 0.5, "track": 0.8}, abs=0.06)


def test_analyze_gives_what_it_can_of_a_large_rig(tmp_path, capsys):
    model = save(rigs.swarm(20), tmp_path / "swarm.yaml")
    assert main(["analyze", model, "--loss", "0.2", "--json"]) == 0
    data = json.loads(capsys.readouterr().out)
    mse = data["mse"]
    assert list(mse) == ["track", "direct", "average", "oracle", "limit"]
    assert mse["limit"] <= mse["track"] < mse["oracle"] < mse["average"] < data["bound"]
    assert any("bayes, greedy and map are omitted" in note for note in data["notes"])


def test_the_experiment_is_redrawn(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["experiment", "--steps", "2500", "--json"]) == 0
    data = json.loads(capsys.readouterr().out)
    mse, matches = data["mse"], data["matches"]
    assert mse["track"] < mse["bayes"] < mse["greedy"] < min(data["local"].values()) < mse["direct"]
    assert mse["sEM"] != mse["bayes"] == pytest.approx(mse["sEM"], rel=0.02)
    assert matches["map"] == pytest.approx(
        [0.0557, 0.249, 0.056, 0.2516, 0.0571, 0.2518], abs=0.025
    )
    assert matches["track"] == pytest.approx(data["occurred"], abs=0.002)
    page = (tmp_path / "experiment.html").read_text(encoding="utf-8")
    assert page.count("<img") == 2
    assert "92.12%" in page

    assert main(["experiment", "--steps", "10"]) == 1
    assert "--force" in capsys.readouterr().err
    assert (tmp_path / "experiment.html").read_text(encoding="utf-8") == page


def test_the_summary_figure_shows_the_runs_numbers(tmp_path, capsys):
    out = tmp_path / "figure.svg"
    assert main(["experiment", "--steps", "50", "--out", str(out), "--json"]) == 0
    mse = json.loads(capsys.readouterr().out)["mse"]
    drawn = set(ElementTree.parse(out).getroot().itertext())
    assert {"track", f"{mse['track']:.2f}", f"{mse['direct']:.2f}"} <= drawn


def test_the_experiment_refuses_a_format_it_cannot_draw(tmp_path, capsys):
    assert main(["experiment", "--out", str(tmp_path / "figure.csv")]) == 1
    assert ".html, .png or .svg" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
