"""`permfusion simulate`: a rig's packets and its true state, as CSV or as a bag."""

from __future__ import annotations

import argparse
from pathlib import Path

from permfusion_ros.cli import common
from permfusion_ros.cli.common import Outcome, Subparsers, number


def add_parser(subparsers: Subparsers) -> None:
    summary = "simulate a rig, and write its packets and the truth"
    parser = common.add_command(subparsers, "simulate", summary, run)
    common.add_model(parser)
    add = parser.add_argument
    add("--steps", metavar="K", type=number(int, 1), default=1000, help="default: 1000")
    add("--seed", metavar="S", type=number(int, 0), default=0, help="default: 0")
    add("--loss", metavar="P", type=number(float, 0, 1), default=0.0, help="of each packet")
    add(
        "--out",
        metavar="PATH",
        type=Path,
        required=True,
        help="NAME.csv, written with NAME_reference.csv and NAME_truth.csv; or else a bag",
    )
    common.add_storage(parser)
    common.add_force(parser)


def run(args: argparse.Namespace) -> Outcome:
    from permfusion_ros.formats.model_file import load_model, model_path
    from permfusion_ros.offline.paths import check_outputs, is_csv
    from permfusion_ros.offline.simulate import csv_paths, write_bag, write_csv
    from permfusion_ros.sim.simulation import simulate

    model = load_model(args.model)
    as_csv = is_csv(args.out, args.storage)
    files = csv_paths(model, args.out) if as_csv else {}
    beside = {stream.value: path for stream, path in files.items() if path != args.out}
    outputs = [args.out, *beside.values()]
    check_outputs(outputs, [model_path(args.model)], args.force)
    steps = common.progress(simulate(model, args.steps, args.seed, args.loss), args.steps, "steps")
    if as_csv:
        packets = write_csv(model, steps, args.out, args.force)
    else:
        packets = write_bag(model, steps, args.out, args.storage, args.force)
    data = {"steps": args.steps, "packets": packets, "seed": args.seed, "loss": args.loss}
    text = (
        f"Wrote {args.steps:,} steps, with {packets:,} packets, to {', '.join(map(str, outputs))}"
    )
    return Outcome({**data, "out": args.out, **beside}, common.printable(text))
