"""The parts of a model file that only a rig of readings has."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from permfusion_ros.core.phrases import listed
from permfusion_ros.core.rig.model import (
    AXES,
    MAX_FILTERED,
    MAX_GROUP,
    MAX_SENDERS,
    MIN_PERIOD,
    PACKETS,
    Model,
    Start,
)
from permfusion_ros.core.rig.sensors import (
    IMU,
    MAX_BEACONS,
    MAX_SURVEYED,
    NOBODY,
    POINT,
    SIGHTINGS,
    SPECIFIC_FORCE,
    WORLD_VELOCITY,
    Beacon,
    Calibration,
    Correlated,
    Datum,
    Sensor,
)
from permfusion_ros.formats.beacons_csv import read_beacons
from permfusion_ros.formats.entries import MAX_MAGNITUDE, Entry, Section
from permfusion_ros.formats.model_plant import Plant, refuse_repeats
from permfusion_ros.formats.text import find_name, quoted
from permfusion_ros.formats.yaml_tree import Node

SENSOR_KEYS = ("mount", "beacons", "calibrate", "correlated", "differential", "survey", "biases")
NEEDS_READINGS = "is for a rig of readings; set `packets: readings` at the top level of the file"

_PLACES = "each beacon's name and place, such as {gate: [1.7, -5.8]}, or a CSV file of them"


def is_of_readings(file: Section, plant: Plant) -> bool:
    """Which kind of rig the file has. The keys of the other kind are refused."""
    given = file.get("packets")
    of_readings = bool(plant.body)
    if given:
        of_readings = PACKETS[given.choice(PACKETS, "a kind of packet")] == "readings"
        if plant.body and not of_readings:
            raise given.error(f"{plant.body} motion is not linear, so it needs `packets: readings`")
    if not of_readings:
        refuse_keys(file, ("start", "interchangeable"), NEEDS_READINGS)
        return False
    refuse_keys(file, ("A",), "readings come between steps; give the plant as motion or continuous")
    refuse_keys(file, ("reference",), "is for a rig of estimates; list it among the sensors")
    refuse_keys(file, ("arrangements", "resolution"), "is for a rig of estimates; remove it")
    return True


def refuse_keys(section: Section, keys: Sequence[str], problem: str) -> None:
    """Raise `problem` about the first of `keys` that is given."""
    for key in keys:
        if given := section.get(key):
            raise given.error(problem)


def read_measures(entry: Entry, plant: Plant, of_readings: bool) -> tuple[str, ...]:
    """The names of what a sensor reads. A state's own name comes before any other."""
    states = plant.states
    known = (*SIGHTINGS, *POINT, *WORLD_VELOCITY, *SPECIFIC_FORCE)
    others = [each for each in known if find_name(each, states) is None]
    inertial = [each for each in others if each in (*SPECIFIC_FORCE, "vel_up")]
    for item in entry.items():
        if not of_readings and find_name(item.name(), others) is not None:
            raise item.error(f"{item.name()} {NEEDS_READINGS}")
        if plant.body != "inertial" and find_name(item.name(), inertial) is not None:
            raise item.error(f"{item.name()} needs `motion: {{type: inertial}}`")
    names = [*states, *others] if of_readings else list(states)
    measures = tuple(names[item.choice(names, "a state")] for item in entry.items())
    for name in measures:
        if name not in states and (need := _unmet_need(name, measures, plant)):
            raise entry.error(f"{name} needs {need}")
    return measures


def _unmet_need(name: str, measures: tuple[str, ...], plant: Plant) -> str:
    """What the rig lacks for a sensor to measure `name`, which is not a state."""
    if name in SPECIFIC_FORCE:
        return "" if measures == IMU else f"a whole IMU, in the order [{', '.join(IMU)}]"
    if name in WORLD_VELOCITY:
        return "" if plant.body else "planar or inertial motion; here a state is that velocity"
    needed = ("x", "y") if name == "range" else ("x", "y", "yaw")
    return "" if set(needed) <= set(plant.states) else f"the states {listed(needed)}"


def with_reading_keys(
    sensor: Sensor, section: Section, plant: Plant, datum: Datum | None
) -> Sensor:
    """The sensor with its `SENSOR_KEYS`."""
    return _with_errors(_with_placing(sensor, section, plant, datum), section, plant)


def _with_placing(sensor: Sensor, section: Section, plant: Plant, datum: Datum | None) -> Sensor:
    mount = [0.0] * (6 if plant.body == "inertial" else 3)
    if given := section.get("mount"):
        if not (plant.body and sensor.measures):
            raise given.error("needs planar motion or inertial, and a sensor given by `measures`")
        if plant.body == "planar":
            mount = _row(given, (2, 3), "[x, y, yaw] on the robot")
        else:
            mount = _row(given, (3, 6), "[x, y, z, roll, pitch, yaw] on the robot")
    sensor = replace(sensor, mount=tuple(mount))
    if not {*SIGHTINGS, *POINT} & ({*sensor.measures} - {*plant.states}):
        problem = "needs a sensor that measures range or bearing, or forward and left"
        refuse_keys(section, ("beacons", "survey"), problem)
        return sensor
    beacons, survey = _beacons(section.require("beacons", _PLACES), datum), section.get("survey")
    return replace(sensor, beacons=beacons, survey=survey.number(0) if survey else 0.0)


def _with_errors(sensor: Sensor, section: Section, plant: Plant) -> Sensor:
    if (given := section.get("differential")) and given.flag():
        poses = AXES if plant.body else plant.states
        if not sensor.measures or not {*sensor.measures} <= {*poses}:
            raise given.error(f"is for a sensor whose `measures` are among {listed(poses)}")
        sensor = replace(sensor, differential=True)
    if given := section.get("biases"):
        if sensor.measures != ("range",) or not sensor.beacons:
            raise given.error("is for a sensor that measures only range")
        names = [beacon.name for beacon in sensor.beacons]
        known = given.section(*names).entries
        biases = (known[name].number() if name in known else 0.0 for name in names)
        sensor = replace(sensor, biases=tuple(biases))
    if given := section.get("correlated"):
        lasting = given.section(*Correlated._fields)
        std = lasting.require("std", "the lasting error's deviation").numbers(
            len(sensor.C), "reading", 0
        )
        time = lasting.get("time")
        seconds = time.number(1 / MAX_MAGNITUDE) if time and time.bound() < math.inf else math.inf
        sensor = replace(sensor, correlated=Correlated(std, seconds) if std.any() else None)
    if given := section.get("calibrate"):
        parts, count = given.section(*Calibration._fields), len(sensor.C)
        deviations = (
            part.numbers(count, "reading", 0) if (part := parts.get(key)) else np.zeros(count)
            for key in Calibration._fields
        )
        sensor = replace(sensor, calibrate=Calibration(*deviations))
    return sensor


def as_rig_of_readings(model: Model, file: Section, sensors: list[Entry], plant: Plant) -> Model:
    """The model with its start and its groups, once it is known to be within the limits."""
    model = replace(
        model,
        packets="readings",
        planar=plant.body == "planar",
        inertial=plant.body == "inertial",
        wheeled=plant.wheeled,
        start=_start(file.get("start"), model.states),
    )
    _check_limits(model, file)
    imus = [
        entry for entry, each in zip(sensors, model.sensors, strict=True) if each.measures == IMU
    ]
    if model.inertial and len(imus) != 1:
        raise (imus[1] if imus else file.entries["sensors"]).error(
            f"inertial motion is driven by exactly one sensor with measures: [{', '.join(IMU)}]"
        )
    entries = dict(zip(model.sensors, sensors, strict=True))
    places = [entries[sender.sensor] for sender in model.senders]
    refuse_repeats(places, [sender.name for sender in model.senders])
    for entry, sender in zip(places, model.senders, strict=True):
        if sender.name == NOBODY:
            raise entry.error(f"{NOBODY} is the sender of outliers; choose another name")
    for feed in model.feeds:
        for other in feed.sensors[1:]:
            if (other.differential or feed.sensors[0].differential) and not (
                feed.input and feed.input.id
            ):
                raise entries[other].error(
                    "shares its input, so `differential` needs an `id` there"
                )
            if other.input != feed.input:
                raise entries[other].error(
                    f"reads the same fields of the same topic as {quoted(feed.name)}, so the two "
                    "inputs must be the same in all else too"
                )
        if feed.input and feed.input.id and len(feed.sensors) > 1:
            labels = [model.senders[number].label for number in feed.senders]
            refuse_repeats([entries[feed.sensors[-1]]] * len(labels), labels)
    given = file.get("interchangeable")
    return replace(model, interchangeable=_groups(given, model)) if given else model


def _check_limits(model: Model, file: Section) -> None:
    file.entries["period"].number(MIN_PERIOD)
    senders = sum(len(sensor.beacons) or 1 for sensor in model.sensors)
    if senders > MAX_SENDERS:
        raise file.entries["sensors"].error(
            f"has {senders:,} beacons and sensors without any; the limit is {MAX_SENDERS:,}"
        )
    surveyed = len({beacon for each in model.sensors if each.survey for beacon in each.beacons})
    if surveyed > MAX_SURVEYED:
        raise file.entries["sensors"].error(
            f"has {surveyed:,} beacons to `survey`; the limit is {MAX_SURVEYED}. For a larger "
            "map, give its error as `correlated`"
        )
    calibrations = [sensor.calibrate for sensor in model.sensors if sensor.calibrate]
    size = len(model.states) + sum(
        np.count_nonzero(gain) + np.count_nonzero(bias + drift)
        for gain, bias, drift in calibrations
    )
    if size > MAX_FILTERED:
        raise file.entries["sensors"].error(
            f"the states and the gains and biases to calibrate are {size} together; the limit is "
            f"{MAX_FILTERED}"
        )


def _row(entry: Entry, lengths: tuple[int, int], form: str) -> list[float]:
    """A list of numbers whose last ones may be omitted, and are then 0."""
    count = len(entry.items())
    if count not in lengths:
        raise entry.error(f"has {count} number(s); write {form}")
    return [*entry.numbers(count, "value").tolist(), *[0.0] * (lengths[-1] - count)]


def _beacons(entry: Entry, datum: Datum | None) -> tuple[Beacon, ...]:
    if isinstance(entry.node.value, str):
        path = entry.path.parent / os.path.expanduser(entry.node.value.strip())
        if not os.path.isfile(path):
            raise entry.error(f"there is no file {path}; put the map beside the model")
        return read_beacons(path, datum)
    if not isinstance(entry.node.value, dict) or not entry.node.value:
        raise entry.error(f"write {_PLACES}")
    if len(entry.node.value) > MAX_BEACONS:
        raise entry.error(f"has {len(entry.node.value):,} beacons; the limit is {MAX_BEACONS:,}")
    return tuple(
        Beacon(
            entry.child(name, Node(name, node.line)).name(),
            *_row(entry.child(name, node), (2, 3), "[x, y], or [x, y, height above the sensor]"),
        )
        for name, node in entry.node.value.items()
    )


def _start(entry: Entry | None, states: tuple[str, ...]) -> Start:
    start = Start(np.zeros(len(states)), np.full(len(states), math.inf))
    for state, given in entry.section(*states).entries.items() if entry else ():
        if len(given.items()) != 2:
            raise given.error("write the value and its standard deviation, such as [1.5, 0.1]")
        value, deviation = given.items()
        start.mean[states.index(state)] = value.number()
        start.deviation[states.index(state)] = deviation.number(0)
    return start


def _groups(entry: Entry, model: Model) -> tuple[tuple[str, ...], ...]:
    labels = list(dict.fromkeys(sender.label for sender in model.senders))
    nested = any(isinstance(item.node.value, list) for item in entry.items())
    groups: list[tuple[str, ...]] = []
    for item in entry.items() if nested else [entry]:
        group = tuple(labels[name.choice(labels, "a sensor or a beacon")] for name in item.items())
        if not 2 <= len(group) <= MAX_GROUP:
            raise item.error(f"has {len(group)} name(s); a group has from 2 to {MAX_GROUP}")
        taken = [label for each in (*groups, group) for label in each]
        refuse_repeats([item] * len(taken), taken)
        _check_group(item, group, model)
        groups.append(group)
    return tuple(groups)


def _check_group(entry: Entry, group: tuple[str, ...], model: Model) -> None:
    members = [sender for sender in model.senders if sender.label in group]
    if any(sender.beacon for sender in members):
        sensors = {sender.sensor for sender in members}
        if len(members) != len(sensors) * len(group) or not all(each.beacon for each in members):
            raise entry.error("list sensors alone, or beacons that the same sensors see")
    elif len({len(sender.sensor.C) for sender in members}) > 1:
        raise entry.error("these sensors give different numbers of values, so none can be another")
