"""`permfusion replay`: its arguments. `replay_run` does the work."""

from __future__ import annotations

import argparse
from pathlib import Path

from permfusion_ros.cli import common
from permfusion_ros.cli.common import Outcome, Subparsers, number


def add_parser(subparsers: Subparsers) -> None:
    summary = "fuse recorded packets, or recorded sensor readings, as fast as possible"
    parser = common.add_command(subparsers, "replay", summary, run)
    common.add_model(parser)
    parser.add_argument(
        "input",
        metavar="INPUT",
        type=Path,
        help="a bag, a folder of readings as CSV, or a CSV of packets",
    )
    common.add_time_column(parser)

    add = parser.add_argument_group("output").add_argument
    add("--out", metavar="PATH", type=Path, help="the fused steps: NAME.csv, or else a bag")
    add("--report", metavar="HTML", type=Path, help="one page that shows the run")
    add("--save-prior", metavar="FILE", type=Path, help="the prior at the end")
    common.add_storage(parser)
    common.add_force(parser)

    add = parser.add_argument_group("fusion").add_argument
    add("--method", metavar="M", help="track (default) or greedy; for estimates also bayes or map")
    add("--prior", metavar="P", default="learn", help="learn (default) or known")
    add("--load-prior", metavar="FILE", type=Path, help="start from a saved prior")
    add("--batch-size", metavar="K", type=number(int, 1), help="steps in a batch of learning")
    add(
        "--forgetting",
        metavar="F",
        type=number(float, 0, 1),
        default=0.0,
        help="the least weight of a batch, to follow a prior that drifts (default: 0)",
    )
    add(
        "--timeout",
        metavar="S",
        type=number(float, 0, 1e6),
        help="seconds that a short set waits (default, or 0: three periods)",
    )

    add(
        "--lateness",
        metavar="S",
        type=number(float, 0, 10),
        help="seconds by which a reading may be late, in a rig of readings (default: 1)",
    )
    add("--namespace", metavar="NS", default="", help="of relative topics, read and written")

    add = parser.add_argument_group("scoring").add_argument
    add("--truth", metavar="CSV", type=Path, help="some or all of the true states, at any times")
    add("--truth-topic", metavar="TOPIC", help="a bag's truth: poses, odometry or LocalEstimate")
    add("--score", action="store_true", help="score against the bag's topic truth")
    add("--hide-senders", action="store_true", help="keep each id from the fusion, and score by it")

    add = parser.add_argument_group("recorded packets").add_argument
    add("--reference", metavar="CSV", type=Path, help="the estimates of the centre's own sensor")
    add("--estimates-topic", metavar="TOPIC", help="default: estimates")
    add("--reference-topic", metavar="TOPIC", help="default: reference")

    add = parser.add_argument_group("recorded sensors").add_argument
    add(
        "--from-sensors",
        action="store_true",
        help="read each sensor's `input`, as a rig of readings always does; a rig of estimates "
        "runs its sensors' filters, and shuffles their packets",
    )
    add("--seed", metavar="S", type=number(int, 0), help="of shuffling and loss (default: 0)")
    add("--loss", metavar="P", type=number(float, 0, 1), help="of each packet or reading")


def run(args: argparse.Namespace) -> Outcome:
    from permfusion_ros.cli.replay_run import replay

    return replay(args)
