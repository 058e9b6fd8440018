"""`permfusion experiment`: the paper's experiment again, with `track` beside its methods."""

from __future__ import annotations

import argparse
from pathlib import Path

from permfusion_ros.cli.common import Outcome, Subparsers, add_command, add_force, number, table
from permfusion_ros.core.errors import PermfusionError


def add_parser(subparsers: Subparsers) -> None:
    """Add the command."""
    parser = add_command(
        subparsers,
        "experiment",
        "redraw the paper's experiment on its aircraft, with track beside it",
        run,
    )
    parser.add_argument("model", nargs="?", help=argparse.SUPPRESS)  # to refuse it in plain words
    parser.add_argument(
        "--steps", type=number(int, 10), default=20_000, metavar="K", help="default: %(default)s"
    )
    parser.add_argument("--seed", type=number(int, 0), default=0, metavar="S", help="default: 0")
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("experiment.html"),
        metavar="PATH",
        help="an .html page with the figures and tables, or a .png or .svg with a small summary "
        "(default: %(default)s)",
    )
    add_force(parser)


def run(args: argparse.Namespace) -> Outcome:
    """Simulate the aircraft, and draw the result."""
    from permfusion_ros.analysis.report.report import require_plots
    from permfusion_ros.analysis.scoring.experiment import run_experiment
    from permfusion_ros.formats.model_file import load_model, shipped_models
    from permfusion_ros.formats.output import atomic_output

    if args.model not in (None, "aircraft"):
        raise PermfusionError(
            "experiment needs no model: it always runs the paper's aircraft, a rig of estimates; "
            f"for what to expect of any other rig, use `permfusion analyze {args.model}`"
        )
    suffix = args.out.suffix.lower()
    if suffix not in (".html", ".png", ".svg"):
        raise PermfusionError(f"{args.out}: --out must end in .html, .png or .svg")
    require_plots()
    from permfusion_ros.analysis.report.experiment_plots import write_page, write_summary

    with atomic_output(args.out, args.force) as path:
        experiment = run_experiment(load_model(shipped_models()["aircraft"]), args.steps, args.seed)
        if suffix == ".html":
            write_page(path, experiment, args.seed)
        else:
            write_summary(path, experiment)
    data = {
        "steps": args.steps,
        "seed": args.seed,
        "mse": experiment.mse,
        "local": experiment.local,
        "orders": [order for order, _ in experiment.model.arrangements],
        "occurred": experiment.occurred,
        "matches": experiment.matches,
        "out": args.out,
    }
    sections = [
        table(experiment.error_rows(), "<><"),
        "Share of steps with each order, and with every packet also named rightly:\n"
        + table(experiment.match_rows(), "<>>>>>"),
        f"Drew {args.steps:,} steps in {args.out}",
    ]
    return Outcome(data, "\n\n".join(sections))
