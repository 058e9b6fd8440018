"""`permfusion fit`: a model's noises, gains, biases and delays, from a recording with no truth."""

from __future__ import annotations

import argparse
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from permfusion_ros.cli import common
from permfusion_ros.cli.common import Outcome, Subparsers
from permfusion_ros.core.errors import PermfusionError

if TYPE_CHECKING:
    from permfusion_ros.offline.fitting.changes import Change
    from permfusion_ros.offline.fitting.tuning import Fit

_NOTES = {
    "fitted": "",
    "widened": "widened: its errors last from one reading to the next",
    "reached": "as far as it went in this recording",
    "rough": "rough: the recording only rules out the value before",
    "right": "agrees with the recording",
    "kept": "kept: the fitted value did not predict better",
    "online": "left to `calibrate`",
    "undetermined": "could not be determined",
}
_HELD_OUT_TITLES = ["sensor", "held out", "log-likelihood", "after", "fused", "after"]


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
    from permfusion_ros.formats.model_file import load_model, load_model_as, model_path
    from permfusion_ros.formats.output import atomic_output, writing
    from permfusion_ros.offline.fitting.changes import Writer, keep_maps_found
    from permfusion_ros.offline.fitting.sample import TooFewReadingsError, with_stated_variances
    from permfusion_ros.offline.fitting.tuning import fit
    from permfusion_ros.offline.fitting.yaml_text import YamlText
    from permfusion_ros.offline.paths import check_outputs
    from permfusion_ros.offline.recording import open_recording

    path, warnings = model_path(args.model), common.Warnings()
    model, text = load_model(path), YamlText.read(path)
    # With --force the model may be tuned in place: it is replaced whole, or not at all.
    check_outputs([args.out], [args.input], args.force)
    if args.out.is_dir() or args.out.suffix.lower() == ".csv":
        raise PermfusionError(f"{args.out}: --out is the tuned model; name a YAML file")
    stating = with_stated_variances(model)
    with open_recording(stating, args.input, warnings.add, args.namespace) as recording:
        readings = (each.reading for each in recording.readings(common.progress))
        try:
            found = fit(model, readings, args.hide_senders, common.progress)
        except TooFewReadingsError as error:
            raise PermfusionError(f"{args.input}: {error}") from error
        for sentence in (*model.cautions, *recording.findings(), *found.warnings):
            warnings.add(sentence)
    changes = Writer(found, text).write()
    keep_maps_found(text, len(model.sensors), path, args.out)
    with atomic_output(args.out, args.force) as temporary:
        with writing(args.out):
            temporary.write_bytes(bytes(text))
        try:
            tuned = load_model_as(temporary, args.out)
        except PermfusionError as error:
            problem = str(error).replace(str(temporary), "the tuned model")
            raise PermfusionError(f"nothing was written, as {problem}") from error

    data = {
        "out": args.out,
        "readings": found.readings,
        "seconds": found.seconds,
        "used": found.used,
        "outliers": found.outliers,
        "model_id": {"before": model.model_id, "after": tuned.model_id},
        "improved": found.improved,
        "held_out": (held_out := _held_out(found)),
        "values": [{**each._asdict(), "status": each.status.value} for each in changes],
        "undetermined": [_name(each) for each in changes if each.status.value == "undetermined"],
        "warnings": warnings,
    }
    lines = [
        f"Fitted to {found.used:,} of {found.readings:,} readings, in the first "
        f"{found.seconds:,.0f} s; outliers: {found.outliers:,}.",
        "",
        common.table([["", "", "before", "after", "±", ""], *map(_row, changes)], "<<>>><"),
        "",
        "Replayed with both models. The log-likelihood is of a reading that was not fitted to.",
        common.table([_HELD_OUT_TITLES, *map(_held_out_row, held_out.items())], "<>>>>>"),
        "",
        common.printable(
            f"Wrote {args.out}. What could not be determined stays as it was."
            if found.improved
            else f"Nothing predicted those readings better, so {args.out} is the model unchanged."
        ),
    ]
    if model.filtered_sensors and tuned.model_id != model.model_id:
        lines.append(
            "Its model_id is new: give it to the sensors' nodes and the fusion node alike."
        )
    return Outcome(data, "\n".join(lines))


def _held_out(found: Fit) -> dict[str, dict[str, Any]]:
    return {
        feed.name: {
            "readings": each.readings,
            "log_likelihood": dict(zip(("before", "after"), each.log_likelihood, strict=True)),
            "fused": dict(zip(("before", "after"), each.fused, strict=True)),
        }
        for feed, each in zip(found.parameters.rig.feeds, found.comparisons, strict=True)
    }


def _held_out_row(item: tuple[str, dict[str, Any]]) -> list[str]:
    name, scores = item
    likelihoods = (
        f"{each:.2f}" * math.isfinite(each) for each in scores["log_likelihood"].values()
    )
    shares = (f"{each:.1%}" for each in scores["fused"].values())
    return [name, f"{scores['readings']:,}", *likelihoods, *shares]


def _name(change: Change) -> str:
    return f"{change.owner} {_value_name(change)}"


def _value_name(change: Change) -> str:
    return f"{change.key} of {change.of}" if change.of else change.key


def _row(change: Change) -> list[str]:
    status = change.status.value
    known = math.isfinite(change.deviation) and status in ("fitted", "widened", "right")
    numbers = [f"{change.before:.6g}", f"{change.after:.6g}", f"{change.deviation:.2g}" * known]
    return [change.owner, _value_name(change), *numbers, _NOTES[status]]
