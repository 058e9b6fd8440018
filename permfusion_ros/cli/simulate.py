"""`permfusion simulate`: what a rig's sensors send and its true state, as CSV or as a bag."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from permfusion_ros.cli import common
from permfusion_ros.cli.common import Outcome, Subparsers, number
from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.formats.bag_kind import METADATA, STORAGES

if TYPE_CHECKING:
    from permfusion_ros.core.rig.model import Model


def add_parser(subparsers: Subparsers) -> None:
    summary = "simulate a rig, and write its packets or readings, and the truth"
    parser = common.add_command(subparsers, "simulate", summary, run)
    common.add_model(parser)
    add = parser.add_argument
    add("--steps", metavar="K", type=number(int, 1), default=1000, help="default: 1000")
    add("--seed", metavar="S", type=number(int, 0), default=0, help="default: 0")
    add(
        "--loss",
        metavar="P",
        type=number(float, 0, 1),
        default=0.0,
        help="of each packet or reading",
    )
    add(
        "--out",
        metavar="PATH",
        type=Path,
        required=True,
        help="NAME.csv (for readings, a folder), with NAME_truth.csv beside it; or else a bag",
    )
    common.add_storage(parser)
    common.add_force(parser)
    common.add_conditions(parser)


def run(args: argparse.Namespace) -> Outcome:
    from permfusion_ros.formats.model_file import load_model

    model = load_model(args.model)
    noun, write = ("readings", _readings) if model.of_readings else ("packets", _estimates)
    count, beside = write(args, model)
    data: dict[str, Any] = {"steps": args.steps, "packets": count, "seed": args.seed}
    outputs = ", ".join(map(str, [args.out, *beside.values()]))
    text = f"Wrote {args.steps:,} steps, with {count:,} {noun}, to {outputs}"
    return Outcome({**data, "loss": args.loss, "out": args.out, **beside}, common.printable(text))


def _estimates(args: argparse.Namespace, model: Model) -> tuple[int, dict[str, Path]]:
    """The number of packets, and the files that were written beside the output."""
    from permfusion_ros.formats.model_file import model_path
    from permfusion_ros.offline.paths import check_outputs, is_csv
    from permfusion_ros.offline.simulate import csv_paths, write_bag, write_csv
    from permfusion_ros.sim.simulation import simulate

    common.refuse_options(args, common.CONDITIONS, "a rig of readings", "a rig of estimates")
    as_csv = is_csv(args.out, args.storage)
    files = csv_paths(model, args.out) if as_csv else {}
    beside = {stream.value: path for stream, path in files.items() if path != args.out}
    check_outputs([args.out, *beside.values()], [model_path(args.model)], args.force, bag=args.out)
    steps = common.progress(simulate(model, args.steps, args.seed, args.loss), args.steps, "steps")
    if as_csv:
        return write_csv(model, steps, args.out, args.force), beside
    return write_bag(model, steps, args.out, args.storage, args.force), beside


def _readings(args: argparse.Namespace, model: Model) -> tuple[int, dict[str, Path]]:
    """Like `_estimates`. Inputs that have no type of message can only be CSV."""
    from permfusion_ros.formats.inputs import require_inputs
    from permfusion_ros.formats.model_file import model_path
    from permfusion_ros.offline import readings_folder as csv
    from permfusion_ros.offline.paths import check_outputs, is_csv
    from permfusion_ros.sim.readings import simulate_readings

    require_inputs(model, "simulate")
    periods = simulate_readings(model, args.steps, args.seed, common.conditions(args))
    shown, inputs = common.progress(periods, args.steps, "steps"), [model_path(args.model)]
    untyped = [name for name, source in csv.inputs_of(model).items() if not source.type]
    if untyped and (args.storage or args.out.suffix.lower() in STORAGES.values()):
        raise PermfusionError(
            f"a bag needs the `type` of each input, and {untyped[0]} has none; add it, or write "
            f"a folder of CSV files with --out {args.out.stem}.csv"
        )
    if is_csv(args.out, args.storage) or untyped:
        truth = csv.truth_path(args.out)
        if (args.out / METADATA).exists():
            raise PermfusionError(f"{args.out}: is a bag; name another folder for the CSV files")
        with csv.made_folder(args.out):
            check_outputs([*csv.topic_paths(model, args.out).values(), truth], inputs, args.force)
            return csv.write_readings_folder(model, shown, args.out, args.force), {"truth": truth}

    from permfusion_ros.offline.readings_bag import write_readings_bag

    check_outputs([args.out], inputs, args.force, bag=args.out)
    return write_readings_bag(model, shown, args.out, args.storage, args.force), {}
