"""What users stored with the release opens whole, and gives the same values."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from release_surface import (
    BAGS,
    MODELS,
    PRIORS,
    SHIPPED,
    STORED,
    bag_contents,
    command,
    model_contents,
    plain,
)

from permfusion_ros.api import Fuser, load_model, load_prior, save_prior

CONTENTS = json.loads((STORED / "contents.json").read_text())
BAYES = "--method bayes --prior known"


def assert_holds(now, then, where=""):
    """`now` has all that `then` had. A mapping may have gained keys."""
    if isinstance(then, dict):
        for key, item in then.items():
            assert key in now, f"{where}.{key} is gone"
            assert_holds(now[key], item, f"{where}.{key}")
    elif isinstance(then, list):
        assert len(now) == len(then), where
        for number, pair in enumerate(zip(now, then, strict=True)):
            assert_holds(*pair, f"{where}[{number}]")
    elif isinstance(then, float):
        assert now == pytest.approx(then, rel=1e-9, abs=1e-13), where
    else:
        assert now == then, where


def assert_same_table(now, then):
    """The released columns come first, in their order, with the same cells."""
    new, old = (list(csv.reader(Path(path).read_text().splitlines())) for path in (now, then))
    assert new[0][: len(old[0])] == old[0]
    assert len(new) == len(old)
    for new_row, old_row in zip(new[1:], old[1:], strict=True):
        for column, got, expected in zip(old[0], new_row, old_row, strict=False):
            if column in ("stamp", "senders"):
                assert got == expected
            else:
                assert float(got) == pytest.approx(float(expected), rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_file_gives_the_same_rig_and_model_id(name):
    assert_holds(model_contents(name), CONTENTS["models"][name])


@pytest.mark.parametrize("name", SHIPPED)
def test_a_shipped_name_keeps_its_model_id(name):
    assert load_model(name).model_id == CONTENTS["models"][name]["model_id"]


@pytest.mark.parametrize("name", PRIORS)
def test_a_saved_prior_opens_whole_and_survives_being_saved_again(name, tmp_path):
    saved = CONTENTS["priors"][name]
    assert_holds(plain(load_prior(STORED / name)), saved)
    fuser = Fuser(load_model(STORED / PRIORS[name]))
    fuser.prior.restore(load_prior(STORED / name))
    save_prior(tmp_path / name, fuser.prior.snapshot())
    again = load_prior(tmp_path / name)
    assert again.batches == saved["batches"] > 0
    if saved["places"]:
        np.testing.assert_allclose(again.places, saved["places"], atol=1e-9)
    else:
        then = {tuple(each["order"]): each["probability"] for each in saved["arrangements"]}
        assert dict(again.arrangements) == pytest.approx(then)


@pytest.mark.parametrize("name", BAGS)
def test_a_bag_gives_every_message(name):
    assert_holds(bag_contents(name), CONTENTS["bags"][name])


@pytest.mark.parametrize(
    "source", ["run", "run.mcap", "run.db3", "run.csv --reference run_reference.csv"]
)
def test_stored_packets_fuse_to_the_stored_estimates(in_stored, source):
    summary = command(f"replay aircraft.yaml {source} {BAYES} --out new.csv")
    packets = [each for each in CONTENTS["bags"]["run"] if each[0] != "/truth"]
    assert summary["received"] == summary["fused"] == len(packets)
    assert summary["foreign_model"] == summary["unreadable"] == 0
    assert_same_table("new.csv", "fused.csv")


def test_a_stored_truth_scores_alike_from_csv_and_from_a_bag(in_stored):
    files = "run.csv --reference run_reference.csv --truth run_truth.csv"
    tables = command(f"replay aircraft.yaml {files} {BAYES}")
    bag = command(f"replay aircraft.yaml run {BAYES} --score")
    assert tables["scored_steps"] == bag["scored_steps"] == 8
    assert tables["mse"]["bayes"] == pytest.approx(bag["mse"]["bayes"])


def test_awkward_names_are_written_as_they_were(in_stored):
    command("replay every_key.yaml every_key.csv --method bayes --out new.csv")
    assert_same_table("new.csv", "every_key_fused.csv")


def test_a_seed_gives_the_same_packets_in_the_same_columns(in_stored):
    command("simulate aircraft.yaml --steps 8 --seed 1 --loss 0.2 --out new.csv")
    for part in ("", "_reference", "_truth"):
        assert_same_table(f"new{part}.csv", f"run{part}.csv")


@pytest.mark.parametrize(
    ("arguments", "stored"),
    [
        ("simulate aircraft.yaml --steps 8", "run"),
        ("replay every_key.yaml every_key.csv", "fused.mcap"),
    ],
)
def test_a_written_bag_has_the_same_topics(in_stored, arguments, stored):
    command(f"{arguments} --out new")
    topics = {(each["name"], each["type"]) for each in command("inspect new")["topics"]}
    assert topics >= {(topic, kind) for topic, kind, *_ in CONTENTS["bags"][stored]}
