"""Reads a folder of CSV files as streams: exports of standard messages, or plain columns."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.formats import text
from permfusion_ros.formats.readings_files import topic_files
from permfusion_ros.formats.readings_folder import settle_units
from permfusion_ros.formats.table import Column, Table
from permfusion_ros.formats.table.cells import numbered_lines
from permfusion_ros.formats.table.header import find_header
from permfusion_ros.formats.table.stamps import Warn
from permfusion_ros.offline.drafting.draft import Draft
from permfusion_ros.offline.drafting.frames import Frames
from permfusion_ros.offline.drafting.loading import MOST_MESSAGES, Loaded
from permfusion_ros.offline.drafting.names import words
from permfusion_ros.offline.drafting.streams import (
    FIX,
    IMU,
    LAYOUTS,
    ODOMETRY,
    RANGE,
    Collector,
    Layout,
    Stream,
)
from permfusion_ros.offline.drafting.topics import left_out_by_name

_PERIOD = 0.05  # seconds: a usual one, by which the stamps' unit is told


def _axes(*forms: str) -> tuple[str, ...]:
    return tuple(" ".join(form.format(axis) for form in forms) for axis in "xyz")


# The names of plain columns, by the part that they fill. The first of a part must be there.
_TURNS = "vyaw turn yaw_rate omega w"
_PLAIN = {
    "fix": ("latitude lat", "longitude lon lng long", "altitude alt", "status.status", ""),
    "range": ("range distance", "", "", ""),
    "bearing": ("bearing",),
    "point": ("forward", "left", "up"),
    "acceleration": _axes("a{}", "acc_{}", "accel_{}"),
    "gyro": _axes("g{}", "gyr_{}", "gyro_{}", "w{}"),
    "position": _axes("{}"),
    "heading": ("yaw theta heading",),
    "linear": ("vx speed v", "vy", "vz"),
    "world": ("vel_east", "vel_north", "vel_up"),
    "angular": ("vroll", "vpitch", _TURNS),
}
_IDS = ("beacon", "anchor", "landmark", "id", "tag")
_FRAMES = ("header.frame_id", "child_frame_id")
_DRIFTS = frozenset(("odom", "odometry", "wheel", "wheels", "vo", "vio"))


class _Form(NamedTuple):
    """How to read a table. A field that it has no column for is empty, and reads as 0."""

    type: str
    layouts: dict[str, Layout]
    typed: bool
    texts: tuple[str, ...]  # the columns of a row's frame or id, and of its child frame


def load_tables(
    folder: Path, included: set[str], excluded: set[str], draft: Draft, warn: Warn
) -> Loaded:
    """Each file is a topic, named as the file is."""
    files = topic_files(folder)
    if missing := (included | excluded) - files.keys():
        raise PermfusionError(f"{folder}: no file for {min(missing)}; it has {', '.join(files)}")
    tables: dict[str, tuple[Table, _Form]] = {}
    for topic, path in files.items():
        if reason := left_out_by_name(topic, "", included, excluded):
            draft.left_out[topic] = reason
        elif form := _exported_form(path, topic) or _plain_form(path, topic):
            numbers = [Column(name, required=False) for name in filter(None, _number_names(form))]
            texts = [Column(name, is_text=True) for name in filter(None, form.texts)]
            tables[topic] = Table(path, [*numbers, *texts], topic, by_log_time=True), form
        else:
            draft.left_out[topic] = "it has no stamp, or no column with a name that is drafted"
    settle_units([table for table, _ in tables.values()], _PERIOD, warn)
    origin = min((table.span[0] for table, _ in tables.values() if table.span), default=0)
    streams = []
    for topic, (table, form) in tables.items():
        if stream := _stream(topic, table, form, origin):
            streams.append(stream)
        else:
            draft.left_out[topic] = "it has no rows"
    return Loaded(streams, Frames())


def _number_names(form: _Form) -> list[str]:
    """In the order that a `Collector` takes them."""
    layouts = form.layouts.values()
    stated = (
        f"{each.covariance}[{i}]" for each in layouts if each.covariance for i in each.diagonal
    )
    return [*(field for each in layouts for field in each.fields), *stated]


def _stream(topic: str, table: Table, form: _Form, origin: int) -> Stream | None:
    collector, names = Collector(topic, form.type, origin, form.layouts), _number_names(form)
    for stamp, numbers, texts, misfit in islice(table.sorted_records(), MOST_MESSAGES):
        if stamp is not None and misfit <= 0:
            row = dict(zip(table.number_names, numbers, strict=True))
            labels = dict(zip(table.text_names, texts, strict=True))
            frame, child = (labels.get(name, "") for name in form.texts)
            values = [row.get(name, 0.0) for name in names]
            collector.add_row(stamp, None, (frame, child), values)
    if not collector.count:
        return None
    stream = collector.stream()
    stream.typed, stream.id_field = form.typed, form.texts[0]
    if not form.typed:
        drifts = "linear" in stream.parts or not _DRIFTS.isdisjoint(words(topic))
        stream.frame = ("odom" if drifts else "map") if "position" in stream.parts else ""
        stream.mixed_frames = False
        if "linear" in stream.parts and stream.parts["linear"].fields[0] == "vel_east":
            stream.child_frame = "enu"
    return stream


def _found(path: Path, topic: str, names: list[str]) -> dict[str, str]:
    """The header's own name for each of `names` that it has."""
    try:
        with text.open_text(path) as stream:
            columns = [Column(name, required=False) for name in names]
            header = find_header(path, numbered_lines(path, stream), columns, topic, None)
    except PermfusionError:
        return {}
    places = zip(names, header.places, strict=True)
    return {name: header.names[place] for name, place in places if place is not None}


def _exported_form(path: Path, topic: str) -> _Form | None:
    """The standard type of which it has most columns, and of those the one with longest paths."""
    paths = {
        kind: [field for layout in layouts.values() for field in layout.fields]
        for kind, layouts in LAYOUTS.items()
    }
    found = _found(path, topic, sorted({*_FRAMES}.union(*paths.values())))

    def merit(kind: str) -> tuple[int, int, int]:
        there = [field for field in paths[kind] if field in found]
        return len(there), len("".join(there)), -len(paths[kind])

    kind = max(LAYOUTS, key=merit)
    there = [field for field in paths[kind] if field in found]
    if not any("." in field or field == "min_range" for field in there):
        return None
    layouts = {
        name: layout for name, layout in LAYOUTS[kind].items() if found.keys() & {*layout.fields}
    }
    return _Form(kind, layouts, True, tuple(name if name in found else "" for name in _FRAMES))


def _plain_form(path: Path, topic: str) -> _Form | None:
    names = [name for fields in _PLAIN.values() for field in fields for name in field.split()]
    found = _found(path, topic, [*names, *_IDS])

    def columns(fields: tuple[str, ...]) -> Iterator[str]:
        for field in fields:
            yield next((found[name] for name in field.split() if name in found), "")

    parts = {part: tuple(columns(fields)) for part, fields in _PLAIN.items()}
    parts = {part: fields for part, fields in parts.items() if any(fields)}
    has_turn = "gyro" in parts or "acceleration" in parts or {"gyro", "imu"} & {*words(topic)}
    kinds = {
        FIX: ("fix",) if all(parts.get("fix", ("",))[:2]) else (),
        RANGE: ("range", "bearing") if "range" in parts else ("point",) * ("point" in parts),
        IMU: ("acceleration", "angular", "heading") if has_turn or [*parts] == ["heading"] else (),
        ODOMETRY: ("position", "heading", "linear", "angular"),
    }
    for part, other in (("angular", "gyro"), ("linear", "world")):
        if other in parts:
            parts[part] = parts[other]
    if not all(parts.get("position", ("",))[:2]):
        parts.pop("position", None)
    kind, wanted = next((kind, wanted) for kind, wanted in kinds.items() if wanted)
    layouts = {part: Layout(parts[part]) for part in wanted if part in parts}
    label = next((found[name] for name in _IDS if name in found and kind == RANGE), "")
    return _Form(kind, layouts, False, (label, "")) if layouts else None
