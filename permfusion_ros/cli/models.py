"""`permfusion models`: list the shipped models, or copy one out."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from permfusion_ros.analysis.wording import counted
from permfusion_ros.cli.common import Outcome, Subparsers, add_command, add_force, table
from permfusion_ros.core.errors import PermfusionError

if TYPE_CHECKING:
    from permfusion_ros.core.rig.sensors import Sensor


def add_parser(subparsers: Subparsers) -> None:
    summary = "list the shipped models, or copy one as a start for your own"
    parser = add_command(subparsers, "models", summary, run)
    parser.add_argument("name", metavar="NAME", nargs="?", help="the model to print or copy")
    parser.add_argument("--out", metavar="FILE", type=Path, help="where to copy it")
    add_force(parser)


def run(args: argparse.Namespace) -> Outcome:
    from permfusion_ros.formats.model_file import load_model, shipped_models
    from permfusion_ros.formats.output import atomic_output
    from permfusion_ros.offline.paths import check_outputs

    shipped = shipped_models()
    if args.name is None and args.out is None:
        models = {name: load_model(path) for name, path in shipped.items()}
        rows = [
            [name, model.packets, ", ".join(model.states), ", ".join(map(_sensor, model.sensors))]
            for name, model in models.items()
        ]
        entries = [
            {"name": name, "path": shipped[name], "states": model.states, "sensors": model.names}
            | {"packets": model.packets}
            for name, model in models.items()
        ]
        head = ["name", "packets", "states", "sensors"]
        return Outcome({"models": entries}, table([head, *rows], "<<<<"))

    name = (args.name or "").removesuffix(".yaml")
    if name not in shipped:
        problem = f"there is no shipped model {name!r}" if name else "--out needs a model's name"
        raise PermfusionError(f"{problem}; choose from {', '.join(shipped)}")
    text = shipped[name].read_text(encoding="utf-8")
    data = {"name": name, "path": shipped[name], "text": text, "out": args.out}
    if args.out is None:
        return Outcome(data, text.removesuffix("\n"))
    # A model's map has its name, and goes beside it.
    map_file = shipped[name].with_suffix(".csv")
    copies = {args.out: shipped[name]}
    if map_file.exists():
        copies[args.out.with_name(map_file.name)] = map_file
    check_outputs(list(copies), list(copies.values()), args.force)
    for copy, original in copies.items():
        with atomic_output(copy, args.force) as temporary:
            temporary.write_text(original.read_text(encoding="utf-8"), encoding="utf-8")
    return Outcome(data, f"Copied the model {name} to {' and '.join(map(str, copies))}.")


def _sensor(sensor: Sensor) -> str:
    beacons = f" ({counted(len(sensor.beacons), 'beacon')})" if sensor.beacons else ""
    return sensor.name + beacons
