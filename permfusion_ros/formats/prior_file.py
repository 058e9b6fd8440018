"""A learned prior, saved as YAML."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from permfusion_ros.core.prior.order_prior import PriorSnapshot
from permfusion_ros.formats.entries import Entry
from permfusion_ros.formats.model_file import PRIOR_ROUNDING, read_arrangements
from permfusion_ros.formats.output import atomic_output, writing

VERSION = 1
_FORMS = ("arrangements", "places", "successions")


def save_prior(path: str | os.PathLike[str], snapshot: PriorSnapshot) -> None:
    """Replace the file in one step, so that a crash leaves the old prior or the new."""
    with atomic_output(path, force=True) as temporary, writing(path):
        temporary.write_text("\n".join(_lines(snapshot)) + "\n", encoding="utf-8")


def load_prior(path: str | os.PathLike[str]) -> PriorSnapshot:
    """Read and check a saved prior."""
    root = Entry.read(Path(path))
    root.check_version(VERSION)
    file = root.section("version", "sensors", "batches", *_FORMS)
    file.require("version", f"version: {VERSION}")
    listed = file.require("sensors", "the anonymous sensors' names")
    sensors = tuple(item.name() for item in listed.items())
    if not sensors and "successions" in file.entries:  # a large map's order is not learned
        return PriorSnapshot((), 0, successions=np.zeros((0, 0)))
    if not sensors or len(set(sensors)) < len(sensors):
        raise listed.error("must name each anonymous sensor once")
    batches = file.require("batches", "the number of batches learned from").integer(0)
    form, entry = file.one_of(_FORMS, "a table of orders, or else places or successions")
    if form == "arrangements":
        arrangements = read_arrangements(entry, sensors)
        if not arrangements:
            raise entry.error("is empty; list at least one order")
        return PriorSnapshot(sensors, batches, arrangements, None)
    places = entry.square(len(sensors), "sensor")
    if form == "successions":
        if places.min() < 0 or (places.any() and abs(places.sum() - 1) > PRIOR_ROUNDING):
            raise entry.error("must hold probabilities that sum to 1")
        return PriorSnapshot(sensors, batches, successions=places)
    if places.min() < 0 or np.abs(places.sum(axis=1) - 1).max() > PRIOR_ROUNDING:
        raise entry.error("each row must hold probabilities that sum to 1")
    return PriorSnapshot(sensors, batches, (), places)


def _lines(snapshot: PriorSnapshot) -> Iterator[str]:
    # Written line by line: PyYAML's emitter takes many seconds over a large prior.
    names = {name: json.dumps(name, ensure_ascii=False) for name in snapshot.sensors}
    yield "# A prior over the order of arrival, learned by permfusion_ros."
    yield f"version: {VERSION}"
    yield f"sensors: [{', '.join(names.values())}]"
    yield f"batches: {snapshot.batches}"
    if not snapshot.sensors:
        yield "successions: []"
    elif snapshot.successions is not None:
        yield "successions:  # the probability of a sender (row) and the one after it (column)"
        yield from (f"  - {row}" for row in snapshot.successions.tolist())
    elif snapshot.places is None:
        yield "arrangements:"
        for order, probability in snapshot.arrangements:
            senders = ", ".join(names[name] for name in order)
            yield f"  - {{order: [{senders}], probability: {float(probability)!r}}}"
    else:
        yield "places:  # a row for each place in the order, a column for each sensor"
        yield from (f"  - {row}" for row in snapshot.places.tolist())
