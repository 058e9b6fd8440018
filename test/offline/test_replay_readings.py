"""`simulate`, `replay` and `analyze` on rigs of readings, and a truth for either kind."""

import math
from pathlib import Path

import numpy as np
import pytest
from made_rigs import ROBOT, TRIO, saved
from offline_tools import read_csv, refusal, result, run, states

from permfusion_ros.core.centres import make_centre
from permfusion_ros.formats.bags.definitions import known_types
from permfusion_ros.formats.bags.reader import BagReader
from permfusion_ros.formats.bags.writer import BagWriter
from permfusion_ros.offline.readings_bag import blank_message
from permfusion_ros.sim.readings import simulate_readings

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
ODOMETRY = "nav_msgs/msg/Odometry"


def simulated(text, out, steps=60, *options):
    model = saved(text)
    result("simulate", "rig.yaml", "--steps", steps, "--seed", 4, "--out", out, *options)
    return model


def test_a_bag_and_a_folder_give_what_the_api_gives():
    model, expected = simulated(ROBOT, "run"), []
    simulated(ROBOT, "run.csv")
    centre = make_centre(model)
    for period in simulate_readings(model, 60, 4):
        expected += [step for reading in period.readings for step in centre.receive(reading)]
    expected = [step.result.state for step in (*expected, *centre.flush())]
    for source in (["run.csv", "--truth", "run_truth.csv"], ["run", "--from-sensors", "--score"]):
        outcome = result("replay", "rig.yaml", *source, "--out", "f.csv", "--force")
        assert (outcome["fused"], outcome["warnings"], outcome["identified"]) == (120, [], None)
        assert outcome["position_rms"] < 0.15 and outcome["honest_nees"] == 5
        assert outcome["sensors"]["radio"]["fused"] == 60 and outcome["swapped"] == {}
        assert outcome["calibration"]["radio"]["gain_std"][0] < 0.01
        # In the bag a range comes late, so a step may have been given without it.
        np.testing.assert_allclose(states(read_csv("f.csv"), model)[-1], expected[-1], atol=1e-4)


def test_hidden_senders_are_scored_written_and_learned():
    simulated(ROBOT, "run.csv", 200, "--strangers", 0.1)
    options = "--hide-senders", "--batch-size", 30, "--save-prior", "prior.yaml"
    outcome = result("replay", "rig.yaml", "run.csv", *options, "--out", "f.csv")
    named = " ".join(row["senders"] for row in read_csv("f.csv")).split()
    true = [
        row["header.frame_id"].replace("stranger", "nobody") for row in read_csv("run.csv/uwb.csv")
    ]
    assert outcome["identified"] == np.mean(np.array(named) == true) > 0.9
    assert outcome["claimed"] == pytest.approx(outcome["identified"], abs=0.05)
    assert {"".join(each["order"]) for each in outcome["prior"][:3]} == {"ab", "bc", "ca"}
    options = "--prior", "known", "--load-prior", "prior.yaml", "--out", "f.mcap"
    kept = result("replay", "rig.yaml", "run.csv", *options)
    assert kept["prior"][0]["order"] == outcome["prior"][0]["order"] and kept["inferred"] == 0
    counts = {each["name"]: each["count"] for each in result("inspect", "f.mcap")["topics"]}
    assert counts == dict.fromkeys(["/arrangements", "/fused", "/odometry/filtered"], kept["steps"])


def test_a_swap_is_said_in_words_and_no_share_of_names_hides_it():
    simulated(TRIO, "run.csv", 150)
    for old, new in ("az", "ba", "zb"):
        Path(f"run.csv/{old}.csv").rename(f"run.csv/{new}.csv")
    saved(TRIO + "interchangeable: [a, b, c]")
    assert result("replay", "rig.yaml", "run.csv")["swapped"] == {"a": "b", "b": "a"}
    out = run("replay", "rig.yaml", "run.csv")[1]
    assert "a carries b's readings" in out and "named rightly" not in out
    saved(TRIO.replace("packets: readings", ""))
    out = run("replay", "rig.yaml", "run.csv", "--from-sensors")[1]
    assert "does not show that each topic has the right device" in out and "Warnings:" in out


def write_poses(model, path):
    """The bag `run` with its truth as Odometry at 25 Hz, off the steps; and that as CSV."""
    truths = np.array([period.truth for period in simulate_readings(model, 60, 4)])
    truths[:, 2] = np.unwrap(truths[:, 2])
    lines, store = ["stamp,y,x"], known_types(ODOMETRY)
    with BagReader("run") as source, BagWriter(path) as bag:
        for topic in source.listing:
            bag.add_topic(topic.name, topic.type)
        for topic, time, data in source.cdr():
            bag.write_raw(topic.name, time, data)
        bag.add_topic("/mocap", ODOMETRY)
        for stamp in range(1_013_000_000, 5 * 10**9, 40_000_000):
            x, y, yaw = (np.interp(stamp / 1e8, range(1, 61), truths[:, i]) for i in range(3))
            message = blank_message(ODOMETRY)
            message.header.stamp.sec, message.header.stamp.nanosec = divmod(stamp, 10**9)
            pose = message.pose.pose
            pose.position.x, pose.position.y = x, y
            pose.orientation.z, pose.orientation.w = math.sin(yaw / 2), math.cos(yaw / 2)
            bag.write_raw("/mocap", stamp + 10**9, store.serialize_cdr(message, ODOMETRY))
            lines.append(f"{stamp / 1e9},{y},{x}")
    Path("poses.csv").write_text("\n".join(lines))
    return truths


@pytest.mark.parametrize(
    "text", [ROBOT, TRIO.replace("packets: readings", "")], ids=["readings", "estimates"]
)
def test_poses_at_their_own_times_score_either_kind(text):
    model = simulated(text if text is ROBOT else TRIO, "run")
    truths, model = write_poses(model, "poses.mcap"), saved(text)
    replay = "replay", "rig.yaml", "poses.mcap", "--from-sensors"
    by_topic = result(*replay, "--truth-topic", "mocap", "--out", "f.csv")
    by_file = result(*replay, "--truth", "poses.csv")
    rows = [row for row in read_csv("f.csv") if 0.95 < float(row["stamp"]) < 5.05]
    misses = states(rows, model)[:, :2] - truths[9:50, :2]
    for outcome in (by_topic, by_file):
        assert outcome["scored_steps"] == len(rows) == 41
        assert outcome["position_rms"] == pytest.approx(math.sqrt(2 * np.mean(misses**2)), rel=0.1)
    assert by_file["mse"]["track"] == pytest.approx(by_file["position_rms"] ** 2)
    assert by_topic["rms"].get("yaw", 0) < 0.1 and ("yaw" in by_topic["rms"]) == model.planar


def test_a_truth_of_another_time_is_named():
    simulated(ROBOT, "run.csv", 20)
    Path("truth.csv").write_text("stamp,x\n50.0,1\n50.1,1\n50.2,1\n")
    outcome = result("replay", "rig.yaml", "run.csv", "--truth", "truth.csv")
    assert "mse" not in outcome and "the steps' stamps are from 0.1" in outcome["warnings"][-1]


def test_packets_that_are_missing_are_named_beside_a_reference():
    result("simulate", "aircraft", "--steps", 9, "--loss", 1, "--out", "run.csv")
    outcome = result("replay", "aircraft", "run.csv", "--reference", "run_reference.csv")
    assert any("run.csv: has no packet" in warning for warning in outcome["warnings"])


def test_the_report_shows_the_path_the_sensors_and_the_warnings():
    simulated(ROBOT.replace("name: radio", "name: <b>radio"), "run.csv", 40, "--strangers", 0.3)
    options = "--truth", "run_truth.csv", "--hide-senders", "--report", "run.html"
    outcome = result("replay", "rig.yaml", "run.csv", *options)
    page = Path("run.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("From above", "&lt;b&gt;radio (range)", "named rightly"))
    assert "<b>" not in page and page.count("<li>") == len(outcome["warnings"]) > 0


@pytest.mark.parametrize(
    ("arguments", "problem"),
    [
        ("replay rig.yaml run.csv --timeout 1", "which has --lateness"),
        ("replay rig.yaml run.csv --score", "whose truth is given by --truth"),
        ("replay rig.yaml run.csv --method bayes", "track"),
        ("replay rig.yaml run.csv/uwb.csv", "give its folder"),
        ("replay rig.yaml run.csv --out run.csv/uwb.csv --force", "would change the input"),
        ("replay aircraft run.csv", "add --from-sensors"),
        ("replay aircraft run_truth.csv --lateness 1", "goes with a rig of readings"),
        ("simulate rig.yaml --out run.csv", "exists already"),
        ("simulate rig.yaml --out new.csv --rate gyro=5", "no sensor 'gyro'"),
        ("simulate aircraft --out new --strangers 0.1", "goes with a rig of readings"),
        ("experiment rig.yaml", "permfusion analyze rig.yaml"),
    ],
)
def test_a_mistake_is_named_and_leaves_nothing(arguments, problem):
    simulated(ROBOT, "run.csv", 3)
    before = sorted(Path().rglob("*"))
    assert problem in refusal(*arguments.split())
    assert sorted(Path().rglob("*")) == before


def test_analyze_finds_identical_sensors_and_what_cannot_be_seen():
    saved(ROBOT.replace("c: [3, 12]", "c: [-6, -4.02]"))
    outcome = result("analyze", "rig.yaml", "--samples", 150, "--polling", "random")
    assert outcome["confusable"][0]["sensors"] == ["a", "c"] and outcome["unobservable"] == []
    assert 0.5 < outcome["identified"]["track"] < 0.9 and outcome["position_rms"]["known"] < 0.3
    saved(ROBOT.replace(", b: [9, -2, 1.5], c: [3, 12]", ""))
    status, out, _ = run("analyze", "rig.yaml", "--samples", 30)
    assert status == 0 and "Unobservable: x, y, yaw." in out and "none to infer" in out


@pytest.mark.parametrize(
    ("name", "error", "named"),
    [
        pytest.param("plaza", 0.33, 0.995, marks=pytest.mark.short_recording),
        ("labyrinth", 0.06, 0.99),
        ("mrclam", 0.115, 0.995),
        ("highway", 1.35, 0),
    ],
)
def test_the_recordings_with_their_ids_hidden(recordings, name, error, named):
    folder = recordings / name
    source = (folder / "readings", "--hide-senders") if named else (folder / "bag",)
    outcome = result("replay", folder / "model.yaml", *source, "--truth", folder / "truth.csv")
    assert outcome["position_rms"] <= error and 0.5 <= outcome["nees"] / 2 <= 2.5
    assert outcome["scored_steps"] > 0.99 * outcome["steps"]
    if named:
        assert outcome["identified"] >= named
        assert outcome["claimed"] == pytest.approx(outcome["identified"], abs=0.02)
