"""Describes files and interfaces as plain data, in the same way for the release and for today."""

import argparse
import contextlib
import dataclasses
import inspect
import io
import json
import re
from pathlib import Path

import numpy as np

from permfusion_ros import api
from permfusion_ros.cli.main import build_parser, main
from permfusion_ros.formats.bags.reader import BagReader
from permfusion_ros.resources import data_folder

STORED = Path(__file__).parent / "stored"
READINGS = Path(__file__).parent / "readings"
SHIPPED = ("aircraft", "ground_robot", "quadrotor", "rover", "turtlebots")
MODELS = (*SHIPPED, "every_key", "nine", "walk")
PRIORS = {"prior_orders.yaml": "aircraft.yaml", "prior_places.yaml": "nine.yaml"}
BAGS = ("run", "run.mcap", "run.db3", "fused.mcap", "fused.db3")

# Each runs in a copy of `stored/`.
COMMANDS = (
    "models",
    "models aircraft",
    "simulate aircraft.yaml --steps 5 --out new.csv",
    "simulate aircraft.yaml --steps 5 --out new_bag",
    "replay aircraft.yaml run --score --out new_fused.csv",
    "replay nine.yaml nine.csv",
    "replay walk.yaml readings.mcap --from-sensors",
    "inspect run",
    "analyze walk.yaml --samples 100",
    "experiment --steps 10 --out new.svg",
)
METHODS = {
    "Fuser": ("step", "reset"),
    "Centre": ("receive", "poll", "flush", "reset"),
    "SensorFilter": ("read",),
    "LocalFilter": ("step",),
    "Result": ("orders",),
}

# What 894bac0 added. Each command runs in a copy of `readings/`.
READING_MODELS = ("robot", "every_key", "linear", "first_fix")
SHIPPED_LATER = ("robot", "quadrotor_fitted", "rover_fitted", "turtlebots_fitted")
READING_BAGS = ("drive.mcap", "fused.mcap")
READING_COMMANDS = (
    "simulate robot.yaml --steps 5 --rate gyro=20 --polling random --strangers 0.1 --out new.csv",
    "replay every_key.yaml drive.mcap --score --hide-senders --lateness 0.5 --out new_fused.csv",
    "replay linear.yaml linear --truth linear_truth.csv",
    "init drive.mcap --out drafted.yaml",
    "fit linear.yaml linear --out tuned.yaml",
)
READING_METHODS = {
    "ReadingFuser": (),
    "ReadingCentre": (
        *("receive", "poll", "flush", "reset", "move", "alerts", "findings"),
        *("sensor_summary", "calibration", "swapped"),
    ),
    "Centre": ("alerts", "findings"),
    "SensorFilter": ("read", "alerts", "findings"),
    "SimulatedRig": ("advance",),
}


def command(line):
    """The JSON of a command that must succeed."""
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert main([*line.split(), "--json"]) == 0
    return json.loads(out.getvalue())


def plain(value):
    """`value` in JSON's types."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
        return {name: plain(getattr(value, name)) for name in names if not name.startswith("_")}
    if hasattr(value, "_asdict"):
        return {name: plain(item) for name, item in value._asdict().items()}
    return [plain(item) for item in value] if isinstance(value, list | tuple) else value


def model_contents(name):
    model = api.load_model(STORED / f"{name}.yaml")
    return {**plain(model), "model_id": model.model_id}


def readings_model_contents(name):
    """The beacons' places are held by the `model_id`."""
    model = api.load_model(READINGS / f"{name}.yaml")
    contents = {**plain(model), "model_id": model.model_id}
    for sensor in contents["sensors"]:
        sensor["beacons"] = [beacon["name"] for beacon in sensor["beacons"]]
    return contents


def bag_contents(name, folder=STORED):
    """Every message, with its topic, type and recording time."""

    def refuse(warning):
        raise AssertionError(warning)

    with BagReader(folder / name, refuse) as bag:
        messages = bag.messages(bag.topics)
        return [[topic.name, topic.type, time, plain(each)] for topic, time, each in messages]


def bag_topics(name, folder=READINGS):
    """For each topic, its type, its count of messages, and the last of them."""
    found = {}
    for topic, kind, _, message in bag_contents(name, folder):
        found[topic] = [kind, found.get(topic, [0, 0])[1] + 1, message]
    return found


def key_paths(value, path=""):
    """The path of every key in a JSON value, such as `prior[].order`."""
    if isinstance(value, list):
        return {each for item in value for each in key_paths(item, f"{path}[]")}
    if not isinstance(value, dict):
        return set()
    below = {f"{path}.{key}".lstrip("."): item for key, item in value.items()}
    return set(below).union(*(key_paths(item, key) for key, item in below.items()))


def signatures():
    """Of what 0829f80's manual says may be called."""
    functions = ("load_model", "load_prior", "save_prior", "simulate", "Arrangement")
    return _signatures([*functions, *(kind for kind in METHODS if kind != "Result")], METHODS)


def reading_signatures():
    """Of what 894bac0's manual adds."""
    functions = ("make_centre", "simulate_readings", "Reading", "Conditions", "SimulatedPeriod")
    return _signatures([*functions, *READING_METHODS], READING_METHODS)


def _signatures(functions, methods):
    """Each parameter's name, kind and default."""
    called = {name: getattr(api, name) for name in functions}
    for kind, names in methods.items():
        called |= {f"{kind}.{name}": getattr(getattr(api, kind), name) for name in names}
    return {
        name: [
            [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
            for p in inspect.signature(function).parameters.values()
        ]
        for name, function in called.items()
    }


def options():
    """Each command's options, and its positional arguments by their place."""
    (commands,) = [a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction)]
    found = {}
    for name, parser in commands.choices.items():
        positional = [action for action in parser._actions if not action.option_strings]
        named = {word: action for action in parser._actions for word in action.option_strings}
        found[name] = {
            str(word): {
                "takes_value": action.nargs != 0,
                "required": action.required,
                "choices": sorted(action.choices or ()),
                "default": None if action.default is None else str(action.default),
            }
            for word, action in [*enumerate(positional), *named.items()]
        }
    return found


def message_fields():
    """Each message's lines, without their comments."""
    return {
        path.stem: [
            " ".join(line.split())
            for line in re.sub("#.*", "", path.read_text()).splitlines()
            if line.strip()
        ]
        for path in sorted((data_folder() / "msg").glob("*.msg"))
    }
