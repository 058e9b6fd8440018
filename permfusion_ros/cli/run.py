"""`permfusion run`: `ros2 run`, for an install that has no `ros2`."""

from __future__ import annotations

import argparse
import os
import sys
from typing import NoReturn

from permfusion_ros.cli.common import Subparsers
from permfusion_ros.nodes.__main__ import NODES, command


def add_parser(subparsers: Subparsers) -> None:
    summary = "run one node, as `ros2 run` would"
    parser = subparsers.add_parser("run", help=summary, description=f"R{summary[1:]}.")
    parser.add_argument("node", metavar="NODE", choices=NODES, help=", ".join(NODES))
    parser.add_argument(
        "arguments",
        nargs=argparse.REMAINDER,
        metavar="--ros-args ...",
        help="such as --ros-args -p model:=FILE",
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> NoReturn:
    from permfusion_ros.bindings import require_ros

    require_ros()
    # The node takes this process's place, with none of the command's modules or signal handlers.
    os.execv(sys.executable, [*command(args.node), *args.arguments])
