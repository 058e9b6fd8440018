"""`permfusion fit`: a model's noises, gains, biases and delays, from a recording with no truth."""

from __future__ import annotations

import argparse
import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from permfusion_ros.cli import common
from permfusion_ros.cli.common import Outcome, Subparsers
from permfusion_ros.core.errors import PermfusionError

if TYPE_CHECKING:
    from permfusion_ros.core.readings.reading import Reading
    from permfusion_ros.offline.fitting.changes import Change

_NOTES = {
    "fitted": "",
    "widened": "widened: its errors last from one reading to the next",
    "raised": "raised, or the filter would refuse too much of this recording",
    "reached": "as far as it drifted in this recording",
    "floor": "the least allowed: its values repeat, as commanded or quantised ones do",
    "rough": "rough: the recording only rules out the value before",
    "right": "agrees with the other sensors",
    "online": "left to `calibrate`",
    "undetermined": "could not be determined",
}


def add_parser(subparsers: Subparsers) -> None:
    summary = "tune a model's noises, gains, biases and delays to a recording"
    parser = common.add_command(subparsers, "fit", summary, run)
    common.add_model(parser)
    add = parser.add_argument
    add("input", metavar="INPUT", type=Path, help="a bag, or a folder of CSV files, of readings")
    add("--out", metavar="MODEL", type=Path, required=True, help="the tuned model file")
    add("--namespace", metavar="NS", default="", help="of the inputs' relative topics")
    add("--hide-senders", action="store_true", help="fit without looking at any `id`")
    add("--from-sensors", action="store_true", help="as in replay; fit always reads the sensors")
    common.add_force(parser)
    common.add_time_column(parser)


def run(args: argparse.Namespace) -> Outcome:
    from permfusion_ros.formats.model_file import load_model, model_path
    from permfusion_ros.formats.output import atomic_output, writing
    from permfusion_ros.offline.fitting.changes import Writer
    from permfusion_ros.offline.fitting.tuning import TooFewReadingsError, fit
    from permfusion_ros.offline.fitting.yaml_text import YamlText
    from permfusion_ros.offline.paths import check_outputs
    from permfusion_ros.offline.recording import open_recording

    path, warnings = model_path(args.model), common.Warnings()
    model, text = load_model(path), YamlText.read(path)
    # With --force the model may be tuned in place: it is replaced whole, or not at all.
    check_outputs([args.out], [args.input], args.force)
    if args.out.is_dir() or args.out.suffix.lower() == ".csv":
        raise PermfusionError(f"{args.out}: --out is the tuned model; name a YAML file")
    with open_recording(model, args.input, warnings.add, args.namespace) as recording:

        def readings() -> Iterator[Reading]:
            return (each.reading for each in recording.readings(common.progress))

        try:
            found = fit(model, readings, args.hide_senders, common.progress)
        except TooFewReadingsError as error:
            raise PermfusionError(f"{args.input}: {error}") from error
        for sentence in (*model.cautions, *recording.findings(), *found.warnings):
            warnings.add(sentence)
    changes = Writer(found.unknowns, found.verdicts, text).write()
    with atomic_output(args.out, args.force) as temporary:
        with writing(args.out):
            temporary.write_bytes(bytes(text))
        try:
            tuned = load_model(temporary)
        except PermfusionError as error:
            problem = str(error).replace(str(temporary), "the tuned model")
            raise PermfusionError(f"nothing was written, as {problem}") from error

    data = {
        "out": args.out,
        "readings": found.readings,
        "used": found.used,
        "outliers": found.outliers,
        "model_id": {"before": model.model_id, "after": tuned.model_id},
        "values": [{**each._asdict(), "status": each.status.value} for each in changes],
        "undetermined": [_name(each) for each in changes if each.status.value == "undetermined"],
        "warnings": warnings,
    }
    lines = [
        f"Fitted to {found.used:,} of {found.readings:,} readings; outliers: {found.outliers:,}.",
        "",
        common.table([["", "", "before", "after", "±", ""], *map(_row, changes)], "<<>>><"),
        "",
        common.printable(f"Wrote {args.out}. What could not be determined stays as it was."),
    ]
    if not model.of_readings and tuned.model_id != model.model_id:
        lines.append(
            "Its model_id is new: give it to the sensors' nodes and the fusion node alike."
        )
    return Outcome(data, "\n".join(lines))


def _name(change: Change) -> str:
    return f"{change.owner} {_value_name(change)}"


def _value_name(change: Change) -> str:
    return f"{change.key} of {change.of}" if change.of else change.key


def _row(change: Change) -> list[str]:
    status = change.status.value
    known = math.isfinite(change.deviation) and status in ("fitted", "widened", "right")
    numbers = [f"{change.before:.6g}", f"{change.after:.6g}", f"{change.deviation:.2g}" * known]
    return [change.owner, _value_name(change), *numbers, _NOTES[status]]
