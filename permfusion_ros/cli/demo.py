"""`permfusion demo`: the simulation on real nodes over DDS, on this machine only."""

from __future__ import annotations

import argparse
import importlib
import json
import signal
import sys
import tempfile
from dataclasses import fields
from pathlib import Path

from permfusion_ros.cli.common import Outcome, Subparsers, add_command, add_force, number
from permfusion_ros.core.errors import PermfusionError

DEFAULT_STEPS = 400
_LARGEST = 2**63 - 1  # of a ROS parameter


def add_parser(subparsers: Subparsers) -> None:
    parser = add_command(subparsers, "demo", "run a simulated rig on live ROS 2 nodes", run)
    add = parser.add_argument
    add(
        "--steps",
        type=number(int, 0, _LARGEST),
        default=DEFAULT_STEPS,
        metavar="K",
        help=f"0 runs until Ctrl-C (default: {DEFAULT_STEPS})",
    )
    add("--model", help="a model file, or a name from `permfusion models` (default: aircraft)")
    add("--method", help="track (the default), bayes, greedy or map")
    add("--prior", help="learn (the default) or known")
    add("--channel", action="store_true", help="shuffle the packets by the model's arrangements")
    add("--loss", type=number(float, 0, 1), metavar="P", help="the share that is lost (default: 0)")
    add("--seed", type=number(int, 0, _LARGEST), metavar="S", help="default: 0")
    add("--rate", type=number(float, 0.001, 1000), metavar="X", help="times real time (default: 1)")
    add("--record", metavar="BAG", help="record the run in a bag")
    add("--report", metavar="FILE.html", help="write a page about the run")
    add_force(parser)


def run(args: argparse.Namespace) -> Outcome:
    from permfusion_ros.bindings import require_ros
    from permfusion_ros.nodes.domain import private_domain
    from permfusion_ros.nodes.launching.description import Simulation
    from permfusion_ros.nodes.launching.supervisor import supervise

    require_ros()
    given = {each.name: getattr(args, each.name, None) for each in fields(Simulation)}
    nodes = Simulation(**{k: value for k, value in given.items() if value is not None}).nodes()
    importlib.import_module("permfusion_ros.msg")  # the first time, this builds the bindings
    interrupt = None
    with tempfile.TemporaryDirectory(prefix="permfusion-") as folder, private_domain() as domain:
        summary = Path(folder, "summary.json")
        next(node for node in nodes if node.leads).parameters["summary"] = str(summary)
        print(
            f"Starting {len(nodes)} nodes on this machine alone, with "
            f"ROS_DOMAIN_ID={domain['ROS_DOMAIN_ID']}. Ctrl-C ends them.",
            file=sys.stderr,
        )
        logging = {"ROS_LOG_DIR": folder, "RCUTILS_CONSOLE_OUTPUT_FORMAT": "[{name}] {message}"}
        try:
            supervise(nodes, domain | logging, ("--log-level", "warn"))
        except KeyboardInterrupt as stop:
            interrupt = stop
        scores = json.loads(summary.read_text()) if summary.exists() else {}
    if not scores.get("steps"):
        raise interrupt or PermfusionError("no step was scored; see the nodes' messages above")
    text = scores.pop("text")
    cut_short = interrupt is not None and args.steps > 0
    status = 128 + getattr(interrupt, "number", signal.SIGINT) if cut_short else 0
    return Outcome(scores, text, status)
