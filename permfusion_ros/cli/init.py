"""`permfusion init`: draft a model from a bag's messages, or from a folder of CSV files."""

from __future__ import annotations

import argparse
import os
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Any

from permfusion_ros.cli.common import (
    Outcome,
    Subparsers,
    Warnings,
    add_command,
    add_force,
    add_time_column,
    printable,
    progress,
    table,
)

if TYPE_CHECKING:
    from permfusion_ros.offline.drafting.draft import Draft


def add_parser(subparsers: Subparsers) -> None:
    parser = add_command(subparsers, "init", "draft a model of your robot from a bag", run)
    add = parser.add_argument
    add("input", metavar="INPUT", type=Path, help="a ROS 2 or ROS 1 bag, or a folder of CSV files")
    add("--out", metavar="MODEL", type=Path, required=True, help="the model file to write")
    add(
        "--include",
        metavar="TOPIC",
        action="append",
        default=[],
        help="take this topic for a sensor whatever its name, and draft the robot that it is on; "
        "may be repeated",
    )
    add(
        "--exclude",
        metavar="TOPIC",
        action="append",
        default=[],
        help="skip this topic; may be repeated",
    )
    add(
        "--motion",
        choices=("auto", "planar", "inertial"),
        default="auto",
        help="auto is inertial where the robot leaves the plane or has no wheels, and has an IMU",
    )
    add("--beacons", metavar="CSV", type=Path, help="the places of the anchors or landmarks")
    add_force(parser)
    add_time_column(parser)


def run(args: argparse.Namespace) -> Outcome:
    from permfusion_ros.formats.model_file import load_model_as
    from permfusion_ros.formats.output import atomic_output, writing
    from permfusion_ros.offline.drafting.drafter import Wishes, draft_rig
    from permfusion_ros.offline.drafting.writing import model_text
    from permfusion_ros.offline.paths import check_outputs

    check_outputs([args.out], [args.input, *filter(None, [args.beacons])], args.force)
    warnings = Warnings()
    wishes = Wishes(args.include, args.exclude, args.motion, args.beacons)
    draft = draft_rig(args.input, wishes, warnings.add, progress)
    if args.beacons:
        draft.map_file = os.path.relpath(args.beacons.resolve(), args.out.resolve().parent)
    with atomic_output(args.out, args.force) as temporary:
        with writing(args.out):
            temporary.write_text(model_text(draft), encoding="utf-8")
        load_model_as(temporary, args.out)  # one that would not load must replace nothing
    return Outcome(_data(draft, args.out, warnings), _text(draft, args))


def _data(draft: Draft, out: Path, warnings: list[str]) -> dict[str, Any]:
    sensors = {
        sensor.name: {
            "topic": sensor.stream.topic,
            "type": sensor.stream.type,
            "rate": sensor.stream.rate,
            "frame": sensor.stream.frame,
            "measures": sensor.measures,
            "fields": [reading.field for reading in sensor.readings],
            "scale": [reading.scale for reading in sensor.readings],
            "std": [reading.std for reading in sensor.readings],
            "mount": sensor.mount,
            "notes": sensor.notes,
        }
        for sensor in draft.sensors
    }
    left_out = {topic: f"a {kind} is not drafted" for topic, kind in draft.other_types.items()}
    left_out |= {each.stream.topic: "its beacons' places are unknown" for each in draft.incomplete}
    return {
        "out": out,
        "period": draft.period,
        "motion": "inertial"
        if draft.inertial
        else "planar"
        if draft.planar
        else "constant_velocity",
        "sensors": sensors,
        "left_out": dict(sorted((left_out | draft.left_out).items())),
        "unknown": draft.unknown,
        "warnings": warnings,
    }


def _text(draft: Draft, args: argparse.Namespace) -> str:
    from permfusion_ros.offline.drafting.writing import left_out_lines

    rows = [
        [each.name, each.stream.topic, f"{each.stream.rate:.3g}", ", ".join(each.measures)]
        for each in draft.sensors
    ]
    lists = {
        "Found": [
            line
            for sensor in draft.sensors
            if sensor.notes
            for line in (sensor.name, *(f"  {printable(note)}" for note in sensor.notes))
        ],
        "Skipped": [printable(line) for line in left_out_lines(draft)],
        "What the recording cannot tell": [printable(line) for line in draft.unknown],
    }
    model, bag = shlex.quote(str(args.out)), shlex.quote(str(args.input))
    sections = [
        table([["sensor", "topic", "Hz", "measures"], *rows], "<<><"),
        *(
            "\n".join([f"{title}:", *(f"  {line}" for line in lines)])
            for title, lines in lists.items()
            if lines
        ),
        printable(f"Wrote {args.out}. To tune it: permfusion fit {model} {bag} --out tuned.yaml"),
    ]
    return "\n\n".join(sections)
