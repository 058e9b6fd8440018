"""Simulated readings as a bag of their inputs' own messages."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

from permfusion_ros.core.rig.model import Model
from permfusion_ros.formats.bags.definitions import known_types
from permfusion_ros.formats.bags.writer import BagWriter
from permfusion_ros.formats.blanks import blank_message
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
    fillers = fillers_of(model)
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
