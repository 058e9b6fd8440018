"""Simulated readings as a bag of their inputs' own messages."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from rosbags.convert.converter import default_message
from rosbags.interfaces import Nodetype

from permfusion_ros.core.rig.model import Model
from permfusion_ros.formats.bags.definitions import known_types
from permfusion_ros.formats.bags.writer import BagWriter
from permfusion_ros.formats.fields import blank_value
from permfusion_ros.formats.messages import LOCAL_ESTIMATE, local_fields
from permfusion_ros.offline.arrivals import Stream, in_namespace
from permfusion_ros.offline.readings_folder import (
    as_messages,
    count_readings,
    fillers_of,
    inputs_of,
)
from permfusion_ros.sim.readings import SimulatedPeriod


def write_readings_bag(
    model: Model, periods: Iterable[SimulatedPeriod], path: Path, storage: str | None, force: bool
) -> int:
    """Write each input's topic and `/truth`, and return the number of readings."""
    inputs = inputs_of(model)
    types = {in_namespace("", source.topic): source.type for source in inputs.values()}
    fillers = fillers_of(model, _blank_element)
    truth_topic, count = in_namespace("", Stream.TRUTH.value), 0
    with BagWriter(path, storage, force) as bag:
        for topic, kind in {**types, truth_topic: LOCAL_ESTIMATE}.items():
            bag.add_topic(topic, kind)
        for period in periods:
            for topic, stamp, feeds in as_messages(inputs, period.readings):
                message = blank_message(kind := types[topic])
                for name, readings in feeds.items():
                    fillers[name].fill(message, *readings)
                count += count_readings(feeds)
                bag.write_raw(topic, stamp, known_types(kind).serialize_cdr(message, kind))
            fields = local_fields(model, period.truth)
            bag.write(truth_topic, period.stamp, period.stamp, model.frame_id, fields)
    return count


def blank_message(type_name: str) -> Any:
    """A message as rclpy would make it: its floats are floats, and its quaternions turn nothing."""
    store = known_types(type_name)
    message: Any = default_message(store, type_name)
    for name, (node, detail) in store.fielddefs[type_name][1]:
        if node == Nodetype.NAME:
            setattr(message, name, blank_message(str(detail)))
        elif node == Nodetype.BASE and str(detail[0]).startswith("float"):
            setattr(message, name, float(name == "w" and type_name.endswith("/Quaternion")))
    return message


def _blank_element(holder: Any, name: str) -> Any:
    kind = holder.__msgtype__
    detail: Any = dict(known_types(kind).fielddefs[kind][1])[name][1]
    node, element = detail[0]
    return blank_message(element) if node == Nodetype.NAME else blank_value(element[0])
