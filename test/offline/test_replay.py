"""`simulate` and `replay`, on packets."""

from pathlib import Path

import numpy as np
import pytest
from offline_tools import (
    AIRCRAFT,
    PERIOD,
    as_recorded,
    read_csv,
    refusal,
    result,
    run,
    save_bag,
    save_csv,
    states,
)

from permfusion_ros.api import Fuser, load_model
from permfusion_ros.formats.bags.reader import BagReader
from permfusion_ros.formats.messages import stamp_ns
from permfusion_ros.sim.simulation import simulate

STEPS = list(simulate(AIRCRAFT, 60, seed=3))


def dropped(outcome):
    assert outcome["received"] == outcome["fused"] + sum(outcome["dropped"].values())
    return {cause: count for cause, count in outcome["dropped"].items() if count}


def messages(path, topic):
    with BagReader(path, pytest.fail) as bag:
        return [message for _, _, message in bag.messages([topic])]


@pytest.mark.parametrize("method", ["track", "bayes", "greedy", "map"])
def test_csv_and_bags_give_what_the_api_gives(method):
    fuser = Fuser(AIRCRAFT, method, batch_size=20, forgetting=0.3)
    expected = [fuser.step(s.packets, s.reference) for s in simulate(AIRCRAFT, 120, 5, 0.3)]
    outputs = set()
    for source, *more in [("run.csv", "--reference", "run_reference.csv"), ("run",), ("run.db3",)]:
        result("simulate", "aircraft", "--steps", 120, "--seed", 5, "--loss", 0.3, "--out", source)
        options = "--method", method, "--batch-size", 20, "--forgetting", 0.3
        outcome = result("replay", "aircraft", source, *more, *options, "--out=f.csv", "--force")
        assert (outcome["steps"], outcome["warnings"], dropped(outcome)) == (120, [], {})
        assert outcome["prior"] == [
            {"order": list(order), "probability": p} for order, p in fuser.prior.orders()
        ]
        outputs.add(Path("f.csv").read_bytes())
    assert len(outputs) == 1
    rows = read_csv("f.csv")
    np.testing.assert_array_equal(states(rows), [each.state for each in expected])
    assert [float(row["cov_u_q"]) for row in rows] == [each.covariance[0, 2] for each in expected]
    assert [tuple(row["senders"].split()) for row in rows] == [each.senders for each in expected]


def test_a_seed_fixes_the_simulation():
    for name, seed in [("a", 1), ("b", 1), ("c", 2)]:
        outcome = result("simulate", "aircraft", "--steps", 9, "--seed", seed, f"--out={name}.csv")
    assert (outcome["truth"], outcome["reference"]) == ("c_truth.csv", "c_reference.csv")
    assert read_csv("a.csv") == read_csv("b.csv") != read_csv("c.csv")
    truth = [step.truth for step in simulate(AIRCRAFT, 9, 2)]
    np.testing.assert_array_equal(states(read_csv("c_truth.csv")), truth)


@pytest.mark.parametrize("storage", ["mcap", "sqlite3"])
def test_a_written_bag_has_the_nodes_topics(storage):
    model = load_model("ground_robot")
    result("simulate", "ground_robot", "--steps", 20, "--out", "run.csv")
    result("replay", "ground_robot", "run.csv", "--out", "f.csv")
    result("replay", "ground_robot", "run.csv", "--out=f", "--storage", storage, "--namespace=r1")
    assert result("inspect", "f")["storage"] == storage
    rows = read_csv("f.csv")
    topics = (
        messages("f", f"/r1/{name}") for name in ("fused", "arrangements", "odometry/filtered")
    )
    for k, (row, fused, posterior, odometry) in enumerate(zip(rows, *topics, strict=True), 1):
        assert {stamp_ns(m.header.stamp) for m in (fused, posterior, odometry)} == {k * PERIOD}
        assert fused.state.tolist() == states([row], model)[0].tolist()
        assert (fused.model_id, fused.method, fused.packet_count) == (model.model_id, "track", 3)
        assert fused.covariance[0] == odometry.pose.covariance[0] == float(row["cov_x_x"])
        assert posterior.senders == row["senders"].split()
        np.testing.assert_allclose(posterior.sender_probabilities.reshape(3, 3).sum(axis=1), 1)
        listed = sum(order.probability for order in posterior.arrangements)
        assert listed + posterior.remaining_probability == pytest.approx(1)
        assert sum(order.probability for order in posterior.prior) == pytest.approx(1)
        assert (odometry.header.frame_id, odometry.child_frame_id) == ("odom", "base_link")
        assert odometry.pose.pose.position.x == float(row["x"])


def test_bad_packets_are_counted_and_change_nothing():
    clean = as_recorded(STEPS)
    rows = list(clean)
    for index, stamp, values in [
        (200, 10**15, STEPS[50].packets[0]),
        (160, 0, STEPS[40].packets[0]),
        (120, STEPS[5].stamp, STEPS[5].packets[0]),
        (100, STEPS[25].stamp, [1e6] * 4),
        (81, STEPS[20].stamp, STEPS[20].packets[0]),
        (60, STEPS[15].stamp, [1.0, 2.0]),
        (40, STEPS[10].stamp, [np.nan] * 4),
    ]:
        rows.insert(index, ("/estimates", rows[index][1], stamp, values))
    save_bag("bad.mcap", rows)
    save_csv("bad.csv", [row[2:] for row in rows if row[0] == "/estimates"])
    save_csv("reference.csv", [row[2:] for row in rows if row[0] == "/reference"])
    result("replay", "aircraft", save_bag("clean.mcap", clean), "--out", "expected.csv")
    causes = ["future", "zero_stamp", "late", "wild", "duplicate", "wrong_length", "not_finite"]
    for source in (["bad.mcap"], ["bad.csv", "--reference", "reference.csv"]):
        outcome = result("replay", "aircraft", *source, "--out", "f.csv", "--force")
        assert dropped(outcome) == dict.fromkeys(causes, 1)
        assert read_csv("f.csv") == read_csv("expected.csv")
    assert "1 late (its step had already been fused)" in run("replay", "aircraft", "bad.mcap")[1]


def test_a_loop_restarts_and_the_written_bag_runs_on():
    save_csv("twice.csv", [(s.stamp, packet) for s in STEPS * 2 for packet in s.packets])
    save_csv("reference.csv", [(s.stamp, s.reference) for s in STEPS * 2])
    save_bag("twice.mcap", as_recorded(STEPS * 2))
    for source in (["twice.mcap"], ["twice.csv", "--reference", "reference.csv"]):
        outcome = result("replay", "aircraft", *source, "--out", "f.mcap", "--force")
        assert (outcome["restarts"], outcome["short_steps"], dropped(outcome)) == (1, 0, {})
        fused = messages("f.mcap", "fused")
        assert [stamp_ns(m.header.stamp) for m in fused] == [step.stamp for step in STEPS * 2]
        assert [k for k, message in enumerate(fused) if message.restarted] == [60]


def test_the_timeout_runs_on_the_recordings_clock():
    rows = [
        (topic, time + (topic == "/reference") * 4 * PERIOD, stamp, values)
        for topic, time, stamp, values in as_recorded(STEPS)
        if topic == "/estimates" or stamp <= 50 * PERIOD
    ]
    outcome = result("replay", "aircraft", save_bag("slow.mcap", rows))
    assert dropped(outcome) == {"late": 50}
    assert any("--timeout above 0.15 s" in warning for warning in outcome["warnings"])
    outcome = result("replay", "aircraft", "slow.mcap", "--timeout", 0.3)
    assert (outcome["short_steps"], dropped(outcome)) == (10, {})


def test_topics_in_a_namespace():
    save_bag("run.mcap", as_recorded(STEPS, "/r1"))
    line = refusal("replay", "aircraft", "run.mcap")
    assert "no topic /estimates" in line and "/r1/reference" in line and "--namespace" in line
    for names in (
        ["--namespace", "r1"],
        ["--estimates-topic", "/r1/estimates", "--reference-topic", "r1/reference"],
    ):
        assert result("replay", "aircraft", "run.mcap", *names)["fused"] == 240
    outcome = result("replay", "aircraft", "run.mcap", "--estimates-topic", "/r1/estimates")
    assert outcome["fused"] == 180
    assert "only 0 of 60 steps" in outcome["warnings"][0]


def test_a_cut_off_bag_gives_its_whole_steps_and_a_warning():
    whole = Path(save_bag("run.mcap", as_recorded(STEPS))).read_bytes()
    Path("cut.mcap").write_bytes(whole[: len(whole) // 2])
    result("replay", "aircraft", "run.mcap", "--out", "all.csv")
    status, _, err = run("replay", "aircraft", "cut.mcap", "--out", "some.csv")
    assert status == 0 and "warning: cut.mcap: the recording was cut off" in err
    some = read_csv("some.csv")[:-1]
    assert len(some) > 25 and some == read_csv("all.csv")[: len(some)]


def test_warnings_of_another_model_rounding_and_misfit():
    rows = as_recorded(simulate(AIRCRAFT, 200, seed=3))

    def warnings(name, change, model_id=0):
        save_bag(name, [(*row[:3], change(row[3])) for row in rows], model_id)
        return " ".join(result("replay", "aircraft", name)["warnings"])

    assert not warnings("same.mcap", np.copy, AIRCRAFT.model_id)
    assert "800 packets have the model_id 12" in warnings("other.mcap", np.copy, 12)
    assert "track was degraded" in warnings("rounded.mcap", lambda values: values.round(1))
    assert "do not fit the model" in warnings("scaled.mcap", lambda values: values * 3)


def test_a_saved_prior_carries_over():
    result("simulate", "ground_robot", "--steps", 60, "--out", "run.csv")
    replay = "replay", "ground_robot", "run.csv"
    learned = result(*replay, "--batch-size", 10, "--save-prior", "prior.yaml")["prior"]
    assert learned != result(*replay, "--prior", "known")["prior"]
    kept = result(*replay, "--prior", "known", "--load-prior", "prior.yaml")["prior"]
    assert [entry["order"] for entry in kept] == [entry["order"] for entry in learned]
    assert kept[0]["probability"] == pytest.approx(learned[0]["probability"])
    assert "prior.yaml" in refusal("replay", "aircraft", "run.csv", "--load-prior", "prior.yaml")


def test_scores_whenever_the_truth_was_recorded():
    result("replay", "aircraft", save_bag("plain.mcap", as_recorded(STEPS)), "--out", "f.csv")
    squares = np.square(states(read_csv("f.csv")) - [step.truth for step in STEPS]).sum(axis=1)
    save_csv("run.csv", [(s.stamp, packet) for s in STEPS for packet in s.packets])
    save_csv("reference.csv", [(s.stamp, s.reference) for s in STEPS])
    save_csv("truth.csv", [(s.stamp, s.truth) for s in STEPS[10:]])
    sources = [["run.csv", "--reference", "reference.csv", "--truth", "truth.csv"]]
    for delay in (-5, 5):
        truth = [
            ("/truth", 10**18 + s.stamp + delay * PERIOD, s.stamp, s.truth) for s in STEPS[10:]
        ]
        sources.append([save_bag(f"run{delay}.mcap", as_recorded(STEPS) + truth), "--score"])
    for source in sources:
        outcome = result("replay", "aircraft", *source)
        assert outcome["scored_steps"] == 50
        assert outcome["mse"]["track"] == pytest.approx(squares[10:].mean())
        assert outcome["mse"]["direct"] > outcome["mse"]["bayes"]
    assert "no topic /truth" in refusal("replay", "aircraft", "plain.mcap", "--score")


def test_the_report_uses_a_bags_truth():
    result("simulate", "aircraft", "--steps", 30, "--out", "run")
    assert result("replay", "aircraft", "run", "--report", "run.html")["scored_steps"] == 30
    page = Path("run.html").read_text(encoding="utf-8")
    assert "Replay of run" in page and "Errors by method" in page


def test_a_rig_too_large_to_enumerate():
    sensors = "".join(f"- {{name: s{k}, measures: [x], std: {0.1 * 1.5**k}}}\n" for k in range(10))
    motion = "motion: {type: constant_velocity, dimensions: 1, noise: 1}"
    Path("ten.yaml").write_text(f"period: 0.1\n{motion}\nsensors:\n{sensors}")
    result("simulate", "ten.yaml", "--steps", 30, "--out", "run")
    outcome = result("replay", "ten.yaml", "run", "--out", "f.mcap", "--score")
    assert outcome["fused"] == 300 and len(outcome["prior"][0]["order"]) == 10
    np.testing.assert_allclose(np.sum(outcome["prior_places"], axis=0), 1)
    assert len(messages("f.mcap", "arrangements")[-1].prior_places) == 100
    assert "use the method track" in refusal("replay", "ten.yaml", "run", "--method", "bayes")
