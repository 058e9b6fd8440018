"""Simulated readings as a folder of CSV files, one for each topic, with the truth beside it."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from permfusion_ros.core.readings.reading import Reading
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.rig.sensors import Input
from permfusion_ros.formats.fields import blank_element
from permfusion_ros.formats.filling import MessageFiller, NewElement, field_values, sent_stamp
from permfusion_ros.formats.output import writing
from permfusion_ros.formats.packets_csv import write_packets
from permfusion_ros.formats.table import write_table
from permfusion_ros.formats.text import as_text_cell
from permfusion_ros.offline.arrivals import in_namespace
from permfusion_ros.sim.readings import SimulatedPeriod


def inputs_of(model: Model) -> dict[str, Input]:
    """By the name that a reading gives as its sensor."""
    return {feed.name: feed.input for feed in model.feeds if feed.input}


def fillers_of(model: Model, new_element: NewElement = blank_element) -> dict[str, MessageFiller]:
    """By the same names."""
    frame = model.odometry.child_frame_id if model.odometry else ""
    return {
        feed.name: MessageFiller(
            feed.input, frame, [model.senders[i].label for i in feed.senders], new_element
        )
        for feed in model.feeds
        if feed.input
    }


def as_messages(
    inputs: Mapping[str, Input], readings: Iterable[Reading]
) -> Iterator[tuple[str, int, dict[str, list[Reading]]]]:
    """Each message's topic, its stamp and, for each feed that reads it, a reading or a set."""
    messages: list[tuple[str, int, dict[str, list[Reading]]]] = []
    last = None
    for reading in readings:
        source = inputs[reading.sensor]
        place = in_namespace("", source.topic), reading.stamp
        if place != last or (reading.sensor in messages[-1][2] and not source.is_set):
            messages.append((place[0], sent_stamp(source, reading), {}))
        messages[-1][2].setdefault(reading.sensor, []).append(reading)
        last = place
    return (message for message in messages if message[1] > 0)


def count_readings(feeds: Mapping[str, list[Reading]]) -> int:
    """In one message. An empty set has none."""
    return sum(not reading.is_empty_set for readings in feeds.values() for reading in readings)


def topic_paths(model: Model, folder: Path) -> dict[str, Path]:
    """Where each topic's rows go: `/left/odom` in left_odom.csv."""
    topics = (in_namespace("", source.topic) for source in inputs_of(model).values())
    words = {topic: "_".join(re.findall(r"[\w-]+", topic)) for topic in topics}
    return {topic: folder / f"{word}.csv" for topic, word in words.items()}


def truth_path(folder: Path) -> Path:
    """The truth of the folder `run`, or `run.csv`, is run_truth.csv."""
    name = re.sub(r"\.csv$", "", folder.resolve().name, flags=re.IGNORECASE)
    return (folder if folder.name else folder.resolve()).with_name(f"{name}_truth.csv")


@contextmanager
def made_folder(folder: Path) -> Iterator[None]:
    """A folder that is made for the block is removed if nothing comes to be in it."""
    is_new = not folder.is_dir()
    with writing(folder):
        folder.mkdir(exist_ok=True)
    try:
        yield
    finally:
        if is_new:
            with suppress(OSError):
                folder.rmdir()


def write_readings_folder(
    model: Model, periods: Iterable[SimulatedPeriod], folder: Path, force: bool
) -> int:
    """Write the files of `topic_paths` and `truth_path`, and return the number of readings."""
    inputs, fillers, count = inputs_of(model), fillers_of(model), 0
    columns: dict[str, dict[str, None]] = defaultdict(dict)
    for source in inputs.values():
        names = filter(None, (source.id, *source.fields))
        columns[in_namespace("", source.topic)] |= dict.fromkeys(names)
    with ExitStack() as files:
        write_truth = files.enter_context(write_packets(truth_path(folder), model, force))
        writers = {
            topic: files.enter_context(write_table(path, list(columns[topic]), force))
            for topic, path in topic_paths(model, folder).items()
        }
        for period in periods:
            for topic, stamp, feeds in as_messages(inputs, period.readings):
                rows: dict[int, dict[str, float | str]] = defaultdict(dict)
                for name, readings in feeds.items():
                    source, filler = inputs[name], fillers[name]
                    for place, reading in filler.elements(readings).items():
                        label = str(place) if filler.is_indexed else reading.label or ""
                        rows[place][source.id] = as_text_cell(label)
                        rows[place] |= field_values(source, reading)
                count += count_readings(feeds)
                for cells in rows.values() or [{}]:  # a blank row is an empty set
                    writers[topic](stamp, [cells.get(name, "") for name in columns[topic]])
            write_truth(period.stamp, period.truth)
    return count
