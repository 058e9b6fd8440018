"""What users stored with rigs of readings opens whole. The filter's own numbers may change."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from release_surface import (
    READING_BAGS,
    READING_MODELS,
    READINGS,
    bag_topics,
    command,
    plain,
    readings_model_contents,
)
from test_released_files import assert_holds

from permfusion_ros.api import load_model, load_prior, make_centre, save_prior

CONTENTS = json.loads((READINGS / "contents.json").read_text())


def table(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


@pytest.mark.parametrize("name", READING_MODELS)
def test_a_model_file_of_readings_gives_the_same_rig_and_model_id(name):
    assert_holds(readings_model_contents(name), CONTENTS["models"][name])


def test_the_later_shipped_names_keep_their_model_ids():
    assert {name: load_model(name).model_id for name in CONTENTS["shipped"]} == CONTENTS["shipped"]


def test_a_prior_of_successions_opens_whole_and_survives_being_saved_again(tmp_path):
    saved = CONTENTS["priors"]["prior.yaml"]
    assert_holds(plain(load_prior(READINGS / "prior.yaml")), saved)
    prior = make_centre(load_model(READINGS / "every_key.yaml")).fuser.prior
    prior.restore(load_prior(READINGS / "prior.yaml"))
    save_prior(tmp_path / "again.yaml", prior.snapshot())
    again = load_prior(tmp_path / "again.yaml")
    assert again.batches == saved["batches"] > 0
    assert list(again.sensors) == saved["sensors"]
    np.testing.assert_allclose(again.successions, saved["successions"], atol=1e-9)


@pytest.mark.parametrize("name", READING_BAGS)
def test_a_bag_of_readings_gives_every_message(name):
    assert_holds(bag_topics(name), CONTENTS["bags"][name])


@pytest.mark.parametrize("source", ["drive.mcap --score", "drive.csv --truth drive_truth.csv"])
def test_stored_readings_fuse_into_the_same_columns_and_near_the_same_path(in_readings, source):
    summary = command(f"replay every_key.yaml {source} --load-prior prior.yaml --out new.csv")
    assert summary["received"] == 100
    assert summary["fused"] >= 95
    assert summary["position_rms"] < 0.15
    new, old = table("new.csv"), table("fused.csv")
    assert list(new[0])[: len(old[0])] == list(old[0])
    assert [row["stamp"] for row in new] == [row["stamp"] for row in old]
    for state in ("x", "y", "yaw", "vx"):
        assert float(new[-1][state]) == pytest.approx(float(old[-1][state]), abs=0.15)
    assert new[-1]["senders"] == old[-1]["senders"] != ""


def test_readings_are_written_under_the_same_names(in_readings):
    command("simulate every_key.yaml --steps 2 --out new.csv")
    for old in Path("drive.csv").rglob("*.csv"):
        columns = list(table(old)[0])
        assert list(table(Path("new.csv", *old.parts[1:]))[0])[: len(columns)] == columns
    assert list(table("new_truth.csv")[0]) == list(table("drive_truth.csv")[0])


@pytest.mark.parametrize(
    ("arguments", "stored"),
    [
        ("simulate every_key.yaml --steps 2", "drive.mcap"),
        ("replay every_key.yaml drive.mcap", "fused.mcap"),
    ],
)
def test_a_written_bag_of_readings_has_the_same_topics(in_readings, arguments, stored):
    command(f"{arguments} --out new")
    topics = {(each["name"], each["type"]) for each in command("inspect new")["topics"]}
    assert topics >= {(topic, kind) for topic, (kind, *_) in CONTENTS["bags"][stored].items()}
