"""The YAML file that describes a rig."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.naming.orders import Arrangement
from permfusion_ros.core.paper.steady import NoSteadyStateError
from permfusion_ros.core.phrases import listed
from permfusion_ros.core.rig.dynamics import undetectable_states
from permfusion_ros.core.rig.model import (
    MAX_JOINT_SIZE,
    MAX_SENSORS,
    Model,
)
from permfusion_ros.core.rig.sensors import EACH, Sensor
from permfusion_ros.formats.entries import MAX_MAGNITUDE, Entry, Section
from permfusion_ros.formats.foreign_files import refuse_parameter_file
from permfusion_ros.formats.model_plant import Plant, read_plant, refuse_repeats
from permfusion_ros.formats.model_readings import (
    NEEDS_READINGS,
    SENSOR_KEYS,
    as_rig_of_readings,
    is_of_readings,
    read_measures,
    refuse_keys,
    with_reading_keys,
)
from permfusion_ros.formats.model_ros import (
    ODOMETRY_KEYS,
    body_odometry,
    default_frame,
    read_datum,
    read_frame,
    read_input,
    read_odometry,
)
from permfusion_ros.formats.text import quoted
from permfusion_ros.resources import data_folder

VERSION = 1
MAX_READINGS = 64  # of one sensor
PRIOR_ROUNDING = 0.02  # how far from 1 the arrangements' probabilities may sum

_KEYS = (
    *("period", "states", "A", "Q", "motion", "continuous", "sensors", "reference"),
    *("arrangements", "resolution", "frame_id", "datum", "odometry", "version", "angles"),
    *("packets", "start", "interchangeable", "fault_detection"),
)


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
    return read_model(Entry.read(model_path(source)))


def load_model_as(temporary: Path, path: Path) -> Model:
    """Check a file that is about to become `path`, beside which its maps are."""
    return read_model(Entry(path, "", Entry.read(temporary).node))


def read_model(root: Entry) -> Model:
    """Check a model file's tree."""
    refuse_parameter_file(root)
    root.check_version(VERSION)
    file = root.section(*_KEYS)
    period = file.require("period", "the seconds a step, such as 0.05").number(1e-6, 1e6)
    plant = read_plant(file, period)
    of_readings = is_of_readings(file, plant)
    states = plant.states
    if given := file.get("datum"):
        read_datum(given, of_readings)
    entries = _sensor_entries(file, len(states))
    sensors = [_sensor(entry, file, plant, of_readings) for entry in entries]
    names = [sensor.name for sensor in sensors]
    reference = None
    if given := file.get("reference"):
        reference = _sensor(given, file, plant, of_readings, default_name="reference")
        entries.append(given)
    everyone = [*sensors, reference] if reference else sensors
    refuse_repeats(entries, [sensor.name for sensor in everyone])

    frame_id = read_frame(given) if (given := file.get("frame_id")) else ""
    frame = frame_id or default_frame(everyone)
    odometry = body_odometry(frame, states) if plant.body else None
    if given := file.get("odometry"):
        odometry = read_odometry(given, states, plant.A, frame, odometry)
    is_stated = bool(frame_id or (given and given.section(*ODOMETRY_KEYS).get("frame_id")))
    model = Model(
        period,
        states,
        plant.A,
        plant.Q,
        tuple(sensors),
        reference,
        read_arrangements(given, names) if (given := file.get("arrangements")) else (),
        given.number(0) if (given := file.get("resolution")) else 0.0,
        frame_id or (odometry.frame_id if odometry else ""),
        odometry,
        plant.angles,
        plant.continuous,
        frame_is_stated=is_stated,
        fault_detection=given.flag() if (given := file.get("fault_detection")) else True,
    )
    if of_readings:
        return as_rig_of_readings(model, file, entries, plant)
    _check_filters(model, entries, plant.noise)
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
    entry: Entry, file: Section, plant: Plant, of_readings: bool, default_name: str | None = None
) -> Sensor:
    section = entry.section("name", "C", "R", "measures", "std", "input", "trusted", *SENSOR_KEYS)
    if default_name and not section.get("name"):
        name = default_name
    else:
        name = section.require("name", "a name for this sensor").name()
    states = plant.states
    form, given = section.one_of(("C", "measures"), "the matrix C, or measures: [states' names]")
    measures: tuple[str, ...] = ()
    if form == "C":
        C = given.matrix(len(states), "state")
    else:
        measures = read_measures(given, plant, of_readings)
        C = np.array([[float(state == each) for state in states] for each in measures])
    if not 1 <= len(C) <= MAX_READINGS:
        raise given.error(f"gives {len(C)} readings; a sensor has from 1 to {MAX_READINGS}")
    form, given = section.one_of(("R", "std"), "the covariance R, or a standard deviation std")
    if form == "R":
        R = given.covariance(len(C), "reading", definite=True)
    else:
        R = np.diag(given.numbers(len(C), "reading", 1 / MAX_MAGNITUDE) ** 2)
    source = None
    origin = file.get("datum")
    datum = read_datum(origin, of_readings) if origin else None
    if written := section.get("input"):
        source = read_input(written, len(C), datum, origin is not None)
        uses = {EACH: source.is_set, "id": source.id, "covariance": source.covariance}
        if not of_readings and (used := [key for key in uses if uses[key]]):
            raise written.error(f"{used[0]} {NEEDS_READINGS}")
    trusted = section.get("trusted")
    sensor = Sensor(name, C, R, source, measures, trusted=bool(trusted and trusted.flag()))
    if of_readings:
        return with_reading_keys(sensor, section, plant, datum)
    refuse_keys(section, SENSOR_KEYS, NEEDS_READINGS)
    return sensor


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
                "out, or make them decay; or set `packets: readings`, where a sensor may see "
                "only a part of the state"
            ) from error
        raise noise.error(
            f"the filter of {quoted(sensor.name)} never settles; every state that does not decay "
            "needs process noise, and not vanishingly little beside R"
        ) from error
