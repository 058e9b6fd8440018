"""Whose is each reading: anonymous beacons, shared inputs, strangers and wrong labels."""

import numpy as np
import pytest
from reading_rigs import (
    MOTION,
    SECOND,
    START,
    THREE,
    WHEELS,
    drive,
    hidden,
    model_of,
    radio,
    run,
    straight,
)

from permfusion_ros.api import Conditions, PermfusionError, load_prior, make_centre, save_prior

RANGES = model_of(MOTION, START, WHEELS, radio(std="0.5"))
CAMERA = model_of(MOTION, START, WHEELS, radio("[range, bearing]", "[0.2, 0.03]"))


def test_known_senders_give_the_plain_kalman_filter():
    model = model_of(THREE, "start: {x: [0, 1], y: [0, 1], vx: [4, 1], vy: [0, 1]}")
    readings, truth = straight(model, steps=50)
    x, P = np.array([0, 0, 4.0, 0]), np.eye(4)
    for number, reading in enumerate(readings):
        if number and number % 3 == 0:
            x, P = model.A @ x, model.A @ P @ model.A.T + model.Q
        sensor = model.sensors[number % 3]
        K = P @ sensor.C.T @ np.linalg.inv(sensor.C @ P @ sensor.C.T + sensor.R)
        x, P = x + K @ (reading.values - sensor.C @ x), P - K @ sensor.C @ P
    result = run(model, readings, truth).steps[-1].result
    assert result.state == pytest.approx(x, abs=1e-9)
    assert result.covariance == pytest.approx(P, abs=1e-12)


@pytest.mark.parametrize(
    ("model", "polling"), [(RANGES, "turns"), (RANGES, "random"), (CAMERA, "together")]
)
def test_hiding_the_ids_costs_little_and_the_probabilities_are_real(model, polling):
    steps = 100 if polling == "together" else 600
    readings, truth = drive(model, steps, 1, Conditions(polling=polling))
    known, anonymous = run(model, readings, truth), run(model, hidden(readings), truth)
    assert anonymous.rms() < 1.2 * known.rms()
    assert anonymous.named > (0.8 if polling == "random" else 0.99)
    assert abs(anonymous.named - anonymous.claimed) < 0.025
    assert 0.4 < anonymous.nees.mean() < 2.5


def test_readings_with_one_stamp_have_different_senders():
    model = model_of(THREE.replace("/b", "/a").replace("/c", "/a"))
    readings, truth = straight(model, steps=300)
    order = np.random.default_rng(0).random(len(readings))
    shuffled = [readings[i] for i in np.lexsort((order, [each.stamp for each in readings]))]
    done = run(model, shuffled, truth)
    for step in done.steps:
        for senders, _ in step.result.orders():
            named = [name for name in senders if name != "nobody"]
            assert len(set(named)) == len(named)
        assert step.result.probabilities.sum(axis=1) == pytest.approx(np.ones(3))
    assert done.rms() < 0.07
    assert abs(done.named - done.claimed) < 0.05


def test_the_order_of_arrival_is_learned_saved_and_worth_having(tmp_path):
    readings, truth = drive(RANGES, 400, 2)
    learned, greedy = (run(RANGES, hidden(readings), truth, method=m) for m in ("track", "greedy"))
    assert learned.named > greedy.named + 0.03
    assert abs(greedy.named - greedy.claimed) < 0.05
    likeliest = learned.centre.fuser.prior.orders(5)
    assert {pair for pair, _ in likeliest} == {
        tuple(each) for each in ("ne", "es", "sw", "wm", "mn")
    }

    save_prior(tmp_path / "prior.yaml", learned.centre.fuser.prior.snapshot())
    prior = make_centre(RANGES, prior="known").fuser.prior
    prior.restore(load_prior(tmp_path / "prior.yaml"))
    assert dict(prior.orders(5)) == pytest.approx(dict(likeliest))
    estimates = make_centre(model_of(THREE.replace("packets: readings", "")))
    with pytest.raises(PermfusionError, match="is for a rig of readings"):
        estimates.fuser.prior.restore(load_prior(tmp_path / "prior.yaml"))


def test_strangers_are_nobodys_and_counted():
    readings, truth = drive(CAMERA, 400, 3, Conditions(strangers=1 / 6))
    done = run(CAMERA, hidden(readings), truth)
    strangers = sum(reading.tag == "nobody" for reading in readings)
    assert done.centre.counts.dropped["nobody"] == pytest.approx(strangers, rel=0.1)
    assert done.named > 0.97
    assert done.nees.mean() < 2.5


def relabelled(readings, labels, since=0):
    """`labels` says under which label each sender's readings come."""
    return [
        each._replace(label=labels.get(each.label, each.label))
        if each.stamp >= since * SECOND
        else each
        for each in readings
    ]


@pytest.mark.parametrize("since", [0, 10], ids=["from the start", "in mid-run"])
def test_beacons_in_the_wrong_order_are_named_and_cost_nothing(since):
    model = model_of(MOTION, START, WHEELS, radio(), "interchangeable: [[n, e, s, w, m]]")
    readings, truth = drive(model, 250, 4)
    right = run(model, readings, truth)
    wrong = run(model, relabelled(readings, {"n": "e", "e": "s", "s": "n"}, since), truth)
    assert not right.centre.findings()
    assert not right.alerts
    assert wrong.centre.swapped() == {"e": "n", "s": "e", "n": "s"}
    assert "the id `e` carries `n`'s readings" in wrong.alerts["swapped"]
    assert wrong.rms(since + 5) < 1.1 * right.rms(since + 5)


def test_sensors_on_each_others_ports_are_named():
    model = model_of(THREE, "interchangeable: [[a, b, c]]")
    readings, truth = straight(model, steps=150)
    ports = {"a": "b", "b": "a", "c": "c"}
    right = run(model, readings, truth)
    wrong = run(model, [each._replace(sensor=ports[each.sensor]) for each in readings], truth)
    assert right.centre.swapped() == {}
    assert wrong.centre.swapped() == {"a": "b", "b": "a"}
    assert "`/a` carries `b`'s readings" in wrong.centre.findings()[0]
    assert "probability" in wrong.centre.findings()[0]
    assert wrong.rms(5) < 1.1 * right.rms(5)


@pytest.mark.parametrize("std", ["0.03", "0.0301"], ids=["the same", "all but"])
def test_sensors_that_read_alike_are_said_to(std):
    model = model_of(THREE.replace("std: 0.1,", f"std: {std},"), "interchangeable: [[a, b]]")
    done = run(model, *straight(model, steps=120))
    assert done.centre.swapped() == {}
    [finding] = done.centre.findings()
    assert "`a` and `b` cannot be told apart" in finding
