"""Opens the input of `permfusion replay`, as its arguments describe it."""

from __future__ import annotations

import argparse
import heapq
import random
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

from permfusion_ros.cli.common import Warnings, progress, refuse_options
from permfusion_ros.core.centre.centre import Centre
from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.rig.sensors import Datum
from permfusion_ros.formats.bag_kind import is_bag
from permfusion_ros.formats.readings_files import is_readings_folder
from permfusion_ros.formats.truth_csv import TruthFile
from permfusion_ros.offline.arrivals import Arrival, Stream, in_namespace
from permfusion_ros.offline.csv_source import csv_arrivals
from permfusion_ros.offline.recording import Recorded, Recording, open_recording
from permfusion_ros.offline.replay import with_senders_hidden
from permfusion_ros.offline.scoring import Sample
from permfusion_ros.sim.channel import Channel

if TYPE_CHECKING:
    from permfusion_ros.formats.bags.reader import BagReader

# The options that only one kind of input takes.
_CSV, _BAG = "a CSV of packets", "a bag of packets"
_SENSORS, _READINGS = "--from-sensors on a rig of estimates", "a rig of readings"
_OPTIONS = {
    _CSV: ("reference",),
    _BAG: ("estimates_topic", "reference_topic"),
    _READINGS: ("lateness",),
}
_BAG_TRUTH = ("truth_topic", "score")


@dataclass
class Source:
    """What it tells of the input is complete once `arrivals` has been read."""

    arrivals: Iterable[Arrival | Recorded]
    has_truth: bool = False
    truth_file: Iterable[Sample] = ()  # unless the truth is among the arrivals
    from_sensors: bool = False  # and not from recorded packets
    tagged: bool = False  # with the true senders
    unreadable: Counter[str] = field(default_factory=Counter)  # messages, by topic
    sensors: dict[str, Counter[str]] = field(default_factory=dict)  # by local filter, its readings
    findings: Callable[[], list[str]] = list
    datum: Callable[[], Datum | None] = lambda: None


def open_estimates(
    args: argparse.Namespace, centre: Centre, warnings: Warnings
) -> AbstractContextManager[Source]:
    """The arrivals of a CSV of packets, of a bag's packets, or of recorded sensors' filters."""
    _require_input(args)
    kind = _SENSORS if args.from_sensors else _BAG if is_bag(args.input) else _CSV
    if kind == _BAG and is_readings_folder(args.input):
        raise PermfusionError(
            f"{args.input}: is a folder of CSV files; if they are the sensors' readings, add "
            "--from-sensors, and if one holds packets, give that file"
        )
    _check_options(args, kind)
    model = centre.fuser.model
    if kind == _SENSORS:
        return _sensors(args, model, warnings, partial(_filtered, args, centre))
    return (_csv_packets if kind == _CSV else _bag_packets)(args, model, warnings)


def open_readings(
    args: argparse.Namespace, model: Model, warnings: Warnings
) -> AbstractContextManager[Source]:
    """The recorded readings of a rig of readings."""
    _require_input(args)
    refuse_options(args, ["timeout"], "a rig of estimates", f"{_READINGS}, which has --lateness")
    _check_options(args, _READINGS)
    return _sensors(args, model, warnings, partial(_readings, args, model, warnings))


def _require_input(args: argparse.Namespace) -> None:
    if not args.input.exists():
        raise PermfusionError(f"{args.input}: no such file or folder")


def _check_options(args: argparse.Namespace, kind: str) -> None:
    for other, options in _OPTIONS.items():
        refuse_options(args, options if other != kind else (), other, kind)
    if kind in (_CSV, _BAG):
        refuse_options(args, ["seed", "loss", "hide_senders"], "--from-sensors", kind)
    if args.truth and args.truth_topic:
        raise PermfusionError("--truth and --truth-topic are two truths; give one")


@contextmanager
def _csv_packets(args: argparse.Namespace, model: Model, warnings: Warnings) -> Iterator[Source]:
    _refuse_bag_truth(args, _CSV)
    named = {Stream.PACKETS: args.input, Stream.REFERENCE: args.reference, Stream.TRUTH: args.truth}
    files = {stream: path for stream, path in named.items() if path}
    yield Source(csv_arrivals(model, files, progress, warnings.add), bool(args.truth))


@contextmanager
def _bag_packets(args: argparse.Namespace, model: Model, warnings: Warnings) -> Iterator[Source]:
    from permfusion_ros.formats.bags.reader import BagReader
    from permfusion_ros.offline.bag_source import bag_arrivals

    if args.reference_topic and model.reference is None:
        raise PermfusionError("--reference-topic: the model has no reference to fuse")
    with BagReader(args.input, warnings.add) as bag:
        topics = {Stream.PACKETS: _topic(args, Stream.PACKETS)}
        reference = _topic(args, Stream.REFERENCE)
        if args.reference_topic or (model.reference is not None and reference in bag.topics):
            topics[Stream.REFERENCE] = reference
        if args.truth_topic and (truth := _topic(args, Stream.TRUTH)) in topics.values():
            raise PermfusionError(f"{truth} is named for both the truth and what is to be fused")
        source = Source(bag_arrivals(bag, topics, progress), unreadable=bag.unreadable)
        span = None if bag.start is None or bag.end is None else (bag.start, bag.end)
        yield _with_truth(source, args, model, bag, span, warnings)


@contextmanager
def _sensors(
    args: argparse.Namespace, model: Model, warnings: Warnings, read: Callable[[Recording], Source]
) -> Iterator[Source]:
    patience = {} if args.lateness is None else {"lateness": args.lateness}
    with open_recording(model, args.input, warnings.add, args.namespace, **patience) as recording:
        source = read(recording)
        source.from_sensors = True
        source.unreadable, source.datum = recording.unreadable, lambda: recording.datum
        yield _with_truth(source, args, model, recording.bag, recording.span, warnings)


def _filtered(args: argparse.Namespace, centre: Centre, recording: Recording) -> Source:
    """Each sensor's estimates, shuffled. Their senders are always hidden."""
    from permfusion_ros.offline.sensor_source import RecordedSensors, shuffled

    model = centre.fuser.model
    sensors = RecordedSensors(model, recording, centre.timeout)
    channel = Channel(model, args.seed or 0, args.loss or 0.0)
    return Source(
        shuffled(sensors.arrivals(progress), channel, centre.timeout),
        tagged=True,
        sensors=sensors.counts,
        findings=lambda: recording.findings() + sensors.findings(),
    )


def _readings(
    args: argparse.Namespace, model: Model, warnings: Warnings, recording: Recording
) -> Source:
    readings = recording.readings(progress)
    if args.loss:
        chance = random.Random(args.seed or 0)
        readings = (each for each in readings if chance.random() >= args.loss)
    if args.hide_senders:
        readings = with_senders_hidden(model, readings)
        if not any(feed.input and feed.input.id for feed in model.feeds):
            warnings.add("--hide-senders has nothing to hide or to score by: no input has an `id`")
    return Source(readings, tagged=args.hide_senders, findings=recording.findings)


def _with_truth(
    source: Source,
    args: argparse.Namespace,
    model: Model,
    bag: BagReader | None,
    span: tuple[int, int] | None,
    warnings: Warnings,
) -> Source:
    """A report takes a bag's truth without being asked, where it can be one."""
    if args.truth:
        source.truth_file = TruthFile(args.truth, model.states, model.period, warnings.add, span)
        source.has_truth = True
    elif bag is None:
        _refuse_bag_truth(args, "a folder of CSV files")
    elif (asked := args.truth_topic or args.score) or args.report:
        from permfusion_ros.offline.truth_source import bag_truth

        try:
            truth = bag_truth(model, bag, _topic(args, Stream.TRUTH))
        except PermfusionError:
            if asked:
                raise
            return source
        source.arrivals = heapq.merge(truth, source.arrivals, key=lambda each: each.time or 0)
        source.has_truth = True
    return source


def _topic(args: argparse.Namespace, stream: Stream) -> str:
    return in_namespace(args.namespace, getattr(args, f"{stream.value}_topic") or stream.value)


def _refuse_bag_truth(args: argparse.Namespace, here: str) -> None:
    refuse_options(args, _BAG_TRUTH, "a bag", f"{here}, whose truth is given by --truth")
