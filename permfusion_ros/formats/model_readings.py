"""The parts of a model file that only a rig of readings has."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from permfusion_ros.core.phrases import listed
from permfusion_ros.core.rig.model import (
    MAX_FILTERED,
    MAX_GROUP,
    MAX_SENDERS,
    MIN_PERIOD,
    PACKETS,
    Model,
    Start,
)
from permfusion_ros.core.rig.sensors import NOBODY, SIGHTINGS, Beacon, Calibration, Sensor
from permfusion_ros.formats.entries import Entry, Section
from permfusion_ros.formats.model_plant import Plant, refuse_repeats
from permfusion_ros.formats.text import find_name, quoted
from permfusion_ros.formats.yaml_tree import Node

SENSOR_KEYS = ("mount", "beacons", "calibrate")
NEEDS_READINGS = "is for a rig of readings; set `packets: readings` at the top level of the file"


def is_of_readings(file: Section, plant: Plant) -> bool:
    """Which kind of rig the file has. The keys of the other kind are refused."""
    given = file.get("packets")
    of_readings = plant.planar
    if given:
        of_readings = PACKETS[given.choice(PACKETS, "a kind of packet")] == "readings"
        if plant.planar and not of_readings:
            raise given.error("planar motion is not linear, so it needs `packets: readings`")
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


def read_measures(entry: Entry, states: tuple[str, ...], of_readings: bool) -> tuple[str, ...]:
    """The names of what a sensor reads. A state's own name comes before `range` and `bearing`."""
    sightings = [each for each in SIGHTINGS if find_name(each, states) is None]
    for item in entry.items():
        if not of_readings and find_name(item.name(), sightings) is not None:
            raise item.error(f"{item.name()} {NEEDS_READINGS}")
    names = [*states, *sightings] if of_readings else list(states)
    return tuple(names[item.choice(names, "a state")] for item in entry.items())


def with_placing(sensor: Sensor, section: Section, plant: Plant) -> Sensor:
    """The sensor with its `SENSOR_KEYS`."""
    if given := section.get("mount"):
        if not (plant.planar and sensor.measures):
            raise given.error("needs planar motion, and a sensor that is given by `measures`")
        x, y, yaw = _row(given, (2, 3), "[x, y, yaw] on the robot")
        sensor = replace(sensor, mount=(x, y, yaw))
    if sightings := [name for name in sensor.measures if name not in plant.states]:
        needed = ("x", "y", "yaw") if "bearing" in sightings else ("x", "y")
        if not set(needed) <= set(plant.states):
            problem = f"{listed(sightings)} needs the states {listed(needed)}"
            raise section.entries["measures"].error(problem)
        places = section.require("beacons", "their places, such as {gate: [1.7, -5.8]}")
        sensor = replace(sensor, beacons=_beacons(places))
    else:
        refuse_keys(section, ("beacons",), "needs a sensor that measures range or bearing")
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
    model = replace(model, packets="readings", planar=plant.planar)
    _check_limits(model, file)
    entries = dict(zip(model.sensors, sensors, strict=True))
    places = [entries[sender.sensor] for sender in model.senders]
    refuse_repeats(places, [sender.name for sender in model.senders])
    for entry, sender in zip(places, model.senders, strict=True):
        if sender.name == NOBODY:
            raise entry.error(f"{NOBODY} is the sender of outliers; choose another name")
    for feed in model.feeds:
        for other in feed.sensors[1:]:
            if other.input != feed.input:
                raise entries[other].error(
                    f"reads the same fields of the same topic as {quoted(feed.name)}, so the two "
                    "inputs must be the same in all else too"
                )
        labels = [model.senders[number].label for number in feed.senders]
        if feed.input and feed.input.id:
            refuse_repeats([entries[feed.sensors[-1]]] * len(labels), labels)
    groups = _groups(given, model) if (given := file.get("interchangeable")) else ()
    return replace(model, start=_start(file.get("start"), model.states), interchangeable=groups)


def _check_limits(model: Model, file: Section) -> None:
    file.entries["period"].number(MIN_PERIOD)
    if len(model.senders) > MAX_SENDERS:
        raise file.entries["sensors"].error(
            f"has {len(model.senders)} beacons and sensors without any; the limit is {MAX_SENDERS}"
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
    """A list of numbers whose last may be left out, and is then 0."""
    count = len(entry.items())
    if count not in lengths:
        raise entry.error(f"has {count} number(s); write {form}")
    return [*entry.numbers(count, "value").tolist(), 0.0][: lengths[-1]]


def _beacons(entry: Entry) -> tuple[Beacon, ...]:
    if not isinstance(entry.node.value, dict) or not entry.node.value:
        raise entry.error("write each beacon's name and place, such as {gate: [1.7, -5.8]}")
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
