"""Writes a simulation's packets, reference and truth."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.model import Model
from permfusion_ros.formats.messages import LOCAL_ESTIMATE, local_fields
from permfusion_ros.formats.packets_csv import write_packets
from permfusion_ros.offline.arrivals import Stream, in_namespace
from permfusion_ros.sim.simulation import SimulatedStep


def streams(model: Model) -> list[Stream]:
    """What a simulation of the model gives."""
    return [each for each in Stream if model.reference or each is not Stream.REFERENCE]


def csv_paths(model: Model, path: Path) -> dict[Stream, Path]:
    """The packets go to `path`, such as run.csv, and the rest beside it: run_truth.csv."""
    return {
        stream: path if stream is Stream.PACKETS else path.with_stem(f"{path.stem}_{stream.value}")
        for stream in streams(model)
    }


def write_csv(model: Model, steps: Iterable[SimulatedStep], path: Path, force: bool) -> int:
    """Write the files of `csv_paths`, and return the number of packets."""
    packets = 0
    with ExitStack() as files:
        writers = {
            stream: files.enter_context(write_packets(each, model, force))
            for stream, each in csv_paths(model, path).items()
        }
        for step in steps:
            packets += len(step.packets)
            for stream, values in _in_order(step):
                writers[stream](step.stamp, values)
    return packets


def write_bag(
    model: Model, steps: Iterable[SimulatedStep], path: Path, storage: str | None, force: bool
) -> int:
    """Write a topic for each stream, and return the number of packets."""
    from permfusion_ros.formats.bags.writer import BagWriter

    topics = {stream: in_namespace("", stream.value) for stream in streams(model)}
    # Each message has a recording time of its own, so that every player keeps their order.
    spacing = min(10_000, int(model.period * 1e9) // (len(model.sensors) + 2))
    packets = 0
    with BagWriter(path, storage, force) as bag:
        for topic in topics.values():
            bag.add_topic(topic, LOCAL_ESTIMATE)
        for step in steps:
            packets += len(step.packets)
            for place, (stream, values) in enumerate(_in_order(step)):
                time, fields = step.stamp + place * spacing, local_fields(model, values)
                bag.write(topics[stream], time, step.stamp, model.frame_id, fields)
    return packets


def _in_order(step: SimulatedStep) -> Iterator[tuple[Stream, Array]]:
    yield Stream.TRUTH, step.truth
    for packet in step.packets:
        yield Stream.PACKETS, packet
    if step.reference is not None:
        yield Stream.REFERENCE, step.reference
