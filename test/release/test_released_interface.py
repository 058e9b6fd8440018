"""A program written against a release keeps working. Anything may be added, and nothing lost."""

import json
from operator import attrgetter
from types import SimpleNamespace

import pytest
from release_surface import (
    READINGS,
    STORED,
    command,
    key_paths,
    message_fields,
    options,
    reading_signatures,
    signatures,
)

from permfusion_ros import api

OFFERED = json.loads((STORED / "offered.json").read_text())
LATER = json.loads((READINGS / "offered.json").read_text())
RELEASES = {"0829f80": OFFERED, "894bac0": LATER}
ATTRIBUTES = {
    "model": "names sensors period states reference model_id",
    "fuser": "method prior.orders prior.snapshot prior.restore prior.reset prior.places",
    "centre": "deadline last_heard clock_offset",
    "counts": "received fused pending dropped steps short_steps empty_steps restarts",
    "fused": "stamp result packets tags reference elapsed restarted method",
    "result": "state covariance senders probabilities doubt misfit degraded",
    "order": "order probability",
    "step": "stamp truth reference packets senders estimates",
}


def each_of(section):
    """A test's cases: what each release had in this section."""
    return [
        pytest.param(name, then, id=f"{release}-{name}")
        for release, offered in RELEASES.items()
        for name, then in offered[section].items()
    ]


def test_the_api_has_its_names():
    assert set(OFFERED["api"]["names"] + LATER["api"]["names"]) <= set(api.__all__) <= set(dir(api))
    assert set(OFFERED["api"]["methods"]) <= set(api.METHODS)
    assert issubclass(api.PermfusionError, ValueError)


@pytest.mark.parametrize(("name", "then"), each_of("signatures"))
def test_a_call_means_what_it_meant(name, then):
    now = (signatures() | reading_signatures())[name]
    by_place = [parameter for parameter in then if parameter[1] != "KEYWORD_ONLY"]
    assert now[: len(by_place)] == by_place
    assert [parameter for parameter in then if parameter not in now] == []
    assert all(default != "required" for *_, default in (p for p in now if p not in then))


def test_the_apis_objects_have_their_attributes():
    model = api.load_model(STORED / "nine.yaml")
    (step,) = api.simulate(model, 1, seed=0)
    fuser = api.Fuser(model)
    centre = api.Centre(fuser)
    closed = [each for packet in step.packets for each in centre.receive(step.stamp, packet)]
    (fused,) = closed + centre.flush()
    made = SimpleNamespace(model=model, fuser=fuser, centre=centre, counts=centre.counts, step=step)
    made.fused, made.result, made.order = fused, fused.result, fused.result.orders(1)[0]
    for name, attributes in ATTRIBUTES.items():
        attrgetter(*attributes.split())(getattr(made, name))
    # These are tuples, which a program may unpack.
    assert fused._fields == tuple(ATTRIBUTES["fused"].split())
    assert made.order._fields == tuple(ATTRIBUTES["order"].split())


def test_a_centre_of_readings_does_what_the_manual_said():
    model = api.load_model(READINGS / "robot.yaml")
    centre = api.ReadingCentre(api.ReadingFuser(model))
    assert isinstance(api.make_centre(model), api.ReadingCentre)
    *_, period = periods = list(api.simulate_readings(model, 10, 1, api.Conditions(loss=0.0)))
    readings = [reading for each in periods for reading in each.readings]
    steps = [step for each in readings for step in centre.receive(api.Reading(*each[:3]))]
    result = (steps + centre.flush())[-1].result
    assert result.state[:2] == pytest.approx(period.truth[:2], abs=0.5)
    assert period._fields == ("stamp", "truth", "readings")
    assert readings[0]._fields == ("sensor", "stamp", "values", "label", "variances", "tag")
    attrgetter(*ATTRIBUTES["result"].split(), "names", "left_out", "disputed")(result)
    attrgetter(*ATTRIBUTES["counts"].split(), "left_out")(centre.counts)
    attrgetter("deadline", "fuser.method", "fuser.prior.snapshot", "fuser.prior.reset")(centre)
    assert len(result.orders(1)[0].order) == len(result.senders) == len(result.probabilities)
    assert len(centre.fuser.prior.orders(1)[0].order) == 2
    assert centre.sensor_summary()["gyro"]["readings"] == 10
    assert set(centre.calibration()["gyro"]) >= {"gain", "gain_std", "bias", "bias_std"}
    assert (centre.alerts(), centre.findings(), centre.swapped()) == ({}, [], {})


@pytest.mark.parametrize(("name", "then"), each_of("options"))
def test_a_command_takes_its_options(name, then):
    now = options()[name]
    for word, old in then.items():
        new = now[word]
        assert new["takes_value"] == old["takes_value"], word
        assert not new["choices"] or set(old["choices"]) <= set(new["choices"]), word
        assert None in (old["default"], new["default"]) or new["default"] == old["default"], word
    assert all(then.get(word, {}).get("required") for word in now if now[word]["required"])


@pytest.mark.parametrize("line", OFFERED["json"])
def test_a_command_gives_its_json_keys(in_stored, line):
    assert set(OFFERED["json"][line]) - key_paths(command(line)) == set()


@pytest.mark.parametrize("line", LATER["json"])
def test_a_command_gives_its_json_keys_for_readings(in_readings, line):
    assert set(LATER["json"][line]) - key_paths(command(line)) == set()


@pytest.mark.parametrize(("name", "then"), each_of("messages"))
def test_a_message_has_exactly_its_fields(name, then):
    assert message_fields()[name] == then
