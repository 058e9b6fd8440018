"""The YAML file that describes a rig."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.naming.orders import Arrangement
from permfusion_ros.core.paper.steady import NoSteadyStateError
from permfusion_ros.core.rig.dynamics import discretise, integrator_chain, undetectable_states
from permfusion_ros.core.rig.model import (
    MAX_JOINT_SIZE,
    MAX_SENSORS,
    MAX_STATES,
    Datum,
    Model,
    Sensor,
)
from permfusion_ros.formats.entries import MAX_MAGNITUDE, Entry, Section
from permfusion_ros.formats.model_ros import read_datum, read_frame, read_input, read_odometry
from permfusion_ros.formats.text import listed, one_word, quoted
from permfusion_ros.resources import data_folder

VERSION = 1
MAX_READINGS = 64  # of one sensor
PRIOR_ROUNDING = 0.02  # how far from 1 the arrangements' probabilities may sum

_KEYS = (
    *("period", "states", "A", "Q", "motion", "continuous", "sensors", "reference"),
    *("arrangements", "resolution", "frame_id", "datum", "odometry", "version"),
)
# The prefixes that make each kind of motion's states from the names of its axes.
_MOTIONS = {
    "random_walk": ("",),
    "constant_velocity": ("", "v"),
    "constant_acceleration": ("", "v", "a"),
}


def shipped_models() -> dict[str, Path]:
    """The example models that come with the package, by name."""
    folder = data_folder() / "config"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def model_path(source: str | os.PathLike[str]) -> Path:
    """The file that a path, or else the name of a shipped model, stands for."""
    path = Path(os.path.expanduser(source))
    if os.path.exists(path) and not os.path.isdir(path):
        return path
    shipped = shipped_models()
    name = os.fspath(source).removesuffix(".yaml")
    if name not in shipped:
        mend = f"give a YAML file, or one of the shipped models: {listed(list(shipped))}"
        raise PermfusionError(f"{source}: no such model file; {mend}")
    return shipped[name]


def load_model(source: str | os.PathLike[str]) -> Model:
    """Read and check a model file, or the shipped model of that name."""
    root = Entry.read(model_path(source))
    root.check_version(VERSION)
    file = root.section(*_KEYS)
    period = file.require("period", "the seconds a step, such as 0.05").number(1e-6, 1e6)
    states, A, Q, noise_entry = _plant(file, period)
    entries = _sensor_entries(file, len(states))
    datum = read_datum(given) if (given := file.get("datum")) else None
    sensors = [_sensor(entry, states, datum) for entry in entries]
    names = [sensor.name for sensor in sensors]
    reference = None
    if given := file.get("reference"):
        reference = _sensor(given, states, datum, default_name="reference")
        entries.append(given)
    _refuse_repeats(entries, [*names, reference.name] if reference else names)

    frame_id = read_frame(given) if (given := file.get("frame_id")) else ""
    odometry = None
    if given := file.get("odometry"):
        odometry = read_odometry(given, states, A, frame_id or "odom")
        frame_id = frame_id or odometry.frame_id
    arrangements = read_arrangements(given, names) if (given := file.get("arrangements")) else ()
    resolution = given.number(0) if (given := file.get("resolution")) else 0.0
    model = Model(
        period,
        states,
        A,
        Q,
        tuple(sensors),
        reference,
        arrangements,
        resolution,
        frame_id,
        odometry,
    )
    _check_filters(model, entries, noise_entry)
    return model


def read_arrangements(entry: Entry, names: Sequence[str]) -> tuple[Arrangement, ...]:
    """A table of orders of all the sensors, whose probabilities sum to 1."""
    table: dict[tuple[str, ...], float] = {}
    for item in entry.items():
        section = item.section("order", "probability")
        written = section.require("order", "the sensors' names in order of arrival")
        order = tuple(names[name.choice(names, "an anonymous sensor")] for name in written.items())
        if len(order) != len(names) or len(set(order)) != len(names):
            faults = [
                f"{name} {order.count(name)} times" for name in names if order.count(name) != 1
            ]
            raise written.error(f"has {listed(faults)}; name each anonymous sensor once")
        if order in table:
            raise written.error("repeats an earlier order; keep one, with the probabilities' sum")
        table[order] = section.require("probability", "a number from 0 to 1").number(0, 1)
    total = math.fsum(table.values())
    if table and abs(total - 1) > PRIOR_ROUNDING + 1e-12:
        raise entry.error(f"the probabilities sum to {total:g}; make them sum to 1")
    total = 1.0 if abs(total - 1) < 1e-12 else total  # a saved table keeps its every digit
    return tuple(Arrangement(order, share / total) for order, share in table.items() if share > 0)


def _plant(file: Section, period: float) -> tuple[tuple[str, ...], Array, Array, Entry]:
    """The states, A, Q, and the entry that gave the process noise."""
    form, entry = file.one_of(("A", "motion", "continuous"), "A and Q, or motion, or continuous")
    if form != "A" and (extra := file.get("Q")):
        raise extra.error(f"{form} gives the process noise already; remove Q")
    if form == "motion":
        states, A, Q, noise = _motion(entry, file.get("states"))
    else:
        states = _state_names(file.require("states", "the states' names, such as [x, vx]"))
        section = file if form == "A" else entry.section("A", "Q")
        A = section.require("A", "the matrix of dx/dt = A x + w").square(len(states), "state")
        noise = section.require("Q", "the covariance of the process noise")
        Q = noise.covariance(len(states), "state", definite=False)
    if form != "A":
        with np.errstate(all="ignore"):
            A, Q = discretise(A, Q, period)
        if not np.abs([A, Q]).max() <= MAX_MAGNITUDE:
            raise entry.error("overflows within one period; check its units and the period")
    return states, A, Q, noise


def _motion(entry: Entry, renamed: Entry | None) -> tuple[tuple[str, ...], Array, Array, Entry]:
    """Like `_plant`, in continuous time."""
    section = entry.section("type", "dimensions", "axes", "noise")
    kinds = list(_MOTIONS)
    kind = section.require("type", f"one of {listed(kinds)}").choice(kinds, "a kind of motion")
    prefixes = _MOTIONS[kinds[kind]]
    form, given = section.one_of(("dimensions", "axes"), "1, 2 or 3, or else axes: [x, y, yaw]")
    axes = _state_names(given) if form == "axes" else ("x", "y", "z")[: given.integer(1, 3)]
    states = tuple(prefix + axis for prefix in prefixes for axis in axes)
    if renamed:
        names = _state_names(renamed)
        if len(names) != len(states):
            raise renamed.error(f"has {len(names)} name(s); write one for each of {listed(states)}")
        states = names
    _check_states(given, states)
    noise = section.require("noise", "how far the last derivative drifts in a second, such as 0.5")
    return states, *integrator_chain(len(prefixes), noise.numbers(len(axes), "axis", 0)), noise


def _state_names(entry: Entry) -> tuple[str, ...]:
    names = tuple(item.name() for item in entry.items())
    _check_states(entry, names)
    return names


def _check_states(entry: Entry, names: tuple[str, ...]) -> None:
    if not 1 <= len(names) <= MAX_STATES:
        raise entry.error(f"gives {len(names)} states; a rig has from 1 to {MAX_STATES}")
    _refuse_repeats([entry] * len(names), names)
    for name in names:
        if name.casefold() in ("stamp", "senders"):
            raise entry.error(f"{name} is a column of the CSV files; give the state another name")


def _refuse_repeats(entries: Sequence[Entry], names: Sequence[str]) -> None:
    """Names must stay different where they are written as one word."""
    seen: dict[str, str] = {}
    for entry, name in zip(entries, names, strict=True):
        word = one_word(name)
        if word in seen:
            clash = "repeated" if seen[word] == name else f"too like {quoted(seen[word])}"
            raise entry.error(f"the name {quoted(name)} is {clash}; give each its own")
        seen[word] = name


def _sensor_entries(file: Section, n: int) -> list[Entry]:
    entry = file.require("sensors", "a list of sensors, each with a name, C and R")
    if isinstance(entry.node.value, dict):
        raise entry.error("is not a list; start each sensor with '- name: ...'")
    entries = entry.items()
    most = min(MAX_SENSORS, MAX_JOINT_SIZE // n - 1)
    if not 1 <= len(entries) <= most:
        limits = f"N <= {MAX_SENSORS} and (N + 1) * n <= {MAX_JOINT_SIZE}"
        mend = f"with {n} state(s) the limit is 1 to {most} ({limits})"
        raise entry.error(f"has {len(entries)} sensors; {mend}")
    return entries


def _sensor(
    entry: Entry, states: tuple[str, ...], datum: Datum | None, default_name: str | None = None
) -> Sensor:
    section = entry.section("name", "C", "R", "measures", "std", "input")
    if default_name and not section.get("name"):
        name = default_name
    else:
        name = section.require("name", "a name for this sensor").name()
    form, given = section.one_of(("C", "measures"), "the matrix C, or measures: [states' names]")
    if form == "C":
        C = given.matrix(len(states), "state")
    else:
        C = np.eye(len(states))[[item.choice(states, "a state") for item in given.items()]]
    if not 1 <= len(C) <= MAX_READINGS:
        raise given.error(f"gives {len(C)} readings; a sensor has from 1 to {MAX_READINGS}")
    form, given = section.one_of(("R", "std"), "the covariance R, or a standard deviation std")
    if form == "R":
        R = given.covariance(len(C), "reading", definite=True)
    else:
        R = np.diag(given.numbers(len(C), "reading", 1 / MAX_MAGNITUDE) ** 2)
    source = section.get("input")
    return Sensor(name, C, R, read_input(source, len(C), datum) if source else None)


def _check_filters(model: Model, sensors: list[Entry], noise: Entry) -> None:
    """Every sensor's own filter must settle on a gain that follows the whole state."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the solver's, on its way to the failure below
            _ = model.steady
    except NoSteadyStateError as error:
        sensor = model.all_sensors[error.index]
        if lost := [model.states[i] for i in undetectable_states(model.A, sensor.C)]:
            raise sensors[error.index].error(
                f"{quoted(sensor.name)} cannot track the state: it sees nothing of a motion in "
                f"{listed(lost)} that does not die away; let it measure more, leave those states "
                "out, or make them decay"
            ) from error
        raise noise.error(
            f"the filter of {quoted(sensor.name)} never settles; every state that does not decay "
            "needs process noise, and not vanishingly little beside R"
        ) from error
