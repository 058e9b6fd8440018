"""Opens the input of `permfusion replay`, as its arguments describe it."""

from __future__ import annotations

import argparse
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from permfusion_ros.cli.common import Warnings, progress
from permfusion_ros.core.centre.centre import Centre
from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.formats.bag_kind import is_bag
from permfusion_ros.offline.arrivals import Arrival, Stream, in_namespace
from permfusion_ros.offline.csv_source import csv_arrivals
from permfusion_ros.sim.channel import Channel

# The options that only some kinds of input take.
_CSV, _BAG, _SENSORS = "a CSV of packets", "a bag of packets", "--from-sensors"
_OPTIONS = {
    _CSV: ("reference", "truth"),
    _BAG: ("estimates_topic", "reference_topic", "truth_topic", "score"),
    _SENSORS: ("seed", "loss"),
}


@dataclass
class Source:
    """The counters fill as `arrivals` is read."""

    arrivals: Iterable[Arrival]
    has_truth: bool = False
    unreadable: Counter[str] = field(default_factory=Counter)  # messages, by topic
    sensors: dict[str, Counter[str]] = field(default_factory=dict)  # readings, by sensor


@contextmanager
def open_source(args: argparse.Namespace, centre: Centre, warnings: Warnings) -> Iterator[Source]:
    """The arrivals of a CSV, of a bag's packets or of a bag's sensors."""
    model = centre.fuser.model
    if _kind(args) == _CSV:
        named = {Stream.PACKETS: args.input, Stream.REFERENCE: args.reference}
        named[Stream.TRUTH] = args.truth
        files = {stream: path for stream, path in named.items() if path}
        yield Source(csv_arrivals(model, files, progress), Stream.TRUTH in files)
        return

    from permfusion_ros.formats.bags.reader import BagReader
    from permfusion_ros.offline.bag_source import bag_arrivals
    from permfusion_ros.offline.sensor_source import RecordedSensors, shuffled

    with BagReader(args.input, warnings.add) as bag:
        if args.from_sensors:
            sensors = RecordedSensors(model, bag, args.namespace)
            channel = Channel(model, args.seed or 0, args.loss or 0.0)
            arrivals = shuffled(sensors.arrivals(progress), channel, centre.timeout)
            yield Source(arrivals, unreadable=bag.unreadable, sensors=sensors.counts)
            return
        if args.reference_topic and model.reference is None:
            raise PermfusionError("--reference-topic: the model has no reference to fuse")
        topics = {}
        for stream, needed, welcome in (
            (Stream.PACKETS, True, True),
            (Stream.REFERENCE, False, model.reference is not None),
            (Stream.TRUTH, args.score, args.report is not None),
        ):
            given = getattr(args, f"{stream.value}_topic")
            name = in_namespace(args.namespace, given or stream.value)
            if given or needed or (welcome and name in bag.topics):
                topics[stream] = name
        yield Source(bag_arrivals(bag, topics, progress), Stream.TRUTH in topics, bag.unreadable)


def _kind(args: argparse.Namespace) -> str:
    if not args.input.exists():
        raise PermfusionError(f"{args.input}: no such file or folder")
    kind = _SENSORS if args.from_sensors else _BAG if is_bag(args.input) else _CSV
    for other, options in _OPTIONS.items():
        for option in options if other != kind else ():
            if getattr(args, option) is not None and getattr(args, option) is not False:
                flag = option.replace("_", "-")
                raise PermfusionError(f"--{flag} goes with {other}, not with {kind}")
    return kind
