"""A program written against the release keeps working. Anything may be added, and nothing lost."""

import json
from operator import attrgetter
from types import SimpleNamespace

import pytest
from release_surface import STORED, command, key_paths, message_fields, options, signatures

from permfusion_ros import api

OFFERED = json.loads((STORED / "offered.json").read_text())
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


def test_the_api_has_its_names():
    assert set(OFFERED["api"]["names"]) <= set(api.__all__) <= set(dir(api))
    assert set(OFFERED["api"]["methods"]) <= set(api.METHODS)
    assert issubclass(api.PermfusionError, ValueError)


@pytest.mark.parametrize("name", OFFERED["signatures"])
def test_a_call_means_what_it_meant(name):
    then, now = OFFERED["signatures"][name], signatures()[name]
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


@pytest.mark.parametrize("name", OFFERED["options"])
def test_a_command_takes_its_options(name):
    then, now = OFFERED["options"][name], options()[name]
    for word, old in then.items():
        new = now[word]
        assert new["takes_value"] == old["takes_value"], word
        assert not new["choices"] or set(old["choices"]) <= set(new["choices"]), word
        assert None in (old["default"], new["default"]) or new["default"] == old["default"], word
    assert all(then.get(word, {}).get("required") for word in now if now[word]["required"])


@pytest.mark.parametrize("line", OFFERED["json"])
def test_a_command_gives_its_json_keys(in_stored, line):
    assert set(OFFERED["json"][line]) - key_paths(command(line)) == set()


@pytest.mark.parametrize("name", OFFERED["messages"])
def test_a_message_has_exactly_its_fields(name):
    assert message_fields()[name] == OFFERED["messages"][name]
