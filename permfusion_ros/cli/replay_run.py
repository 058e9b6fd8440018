"""Runs `permfusion replay`: joins the input, the centre and the outputs."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from permfusion_ros.analysis.report.report import require_plots, write_report
from permfusion_ros.analysis.report.run_log import RunLog
from permfusion_ros.analysis.scoring.scoreboard import Scoreboard
from permfusion_ros.cli.common import Outcome, Warnings
from permfusion_ros.cli.replay_input import open_estimates, open_readings
from permfusion_ros.cli.replay_summary import EstimatesSummary, ReadingsSummary, Summary
from permfusion_ros.core.centres import AnyCentre, make_centre
from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.fuser import DEFAULT_BATCH_SIZE, DEFAULT_METHOD
from permfusion_ros.core.readings.centre import ReadingCentre
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.step import FusedStep
from permfusion_ros.formats.fused_csv import write_fused
from permfusion_ros.formats.model_file import load_model, model_path
from permfusion_ros.formats.output import atomic_output
from permfusion_ros.formats.prior_file import load_prior, save_prior
from permfusion_ros.offline.paths import check_outputs, is_csv
from permfusion_ros.offline.replay import EstimatesReplay, ReadingsReplay, Replay
from permfusion_ros.offline.scoring import KnownSenders, Scorer


def replay(args: argparse.Namespace) -> Outcome:
    model, warnings = load_model(args.model), Warnings()
    inputs = [model_path(args.model), args.input, args.reference, args.truth, args.load_prior]
    check_outputs([args.out, args.report, args.save_prior], inputs, args.force, bag=args.out)
    if args.report:
        require_plots()
    for caution in model.cautions:
        warnings.add(caution)
    learning = {"batch_size": args.batch_size or DEFAULT_BATCH_SIZE, "forgetting": args.forgetting}
    centre = _centre(args, model, learning)
    run: Replay
    summarise: type[Summary]
    if isinstance(centre, ReadingCentre):
        run, summarise = ReadingsReplay(centre), ReadingsSummary
        opened = open_readings(args, model, warnings)
    else:
        run, summarise = EstimatesReplay(centre), EstimatesSummary
        opened = open_estimates(args, centre, warnings)

    with opened as source, _open_output(args, run) as write:
        scorer = Scorer(
            run.centre,
            Scoreboard(model, args.prior, **learning, compare=source.has_truth),
            RunLog(model) if args.report else None,
            tagged=source.tagged,
            has_truth=source.has_truth,
            with_claims=source.from_sensors,
            truth_file=source.truth_file,
        )
        known = KnownSenders(model) if source.sensors else None
        is_scored = source.has_truth or source.from_sensors or args.report
        for step in run.run(source.arrivals, scorer.add_truth):
            write(step)
            if known:
                known.add(step)
            if is_scored:
                scorer.add(step)
        scorer.flush()
        summary = summarise(args, run, source, scorer, known)
        if not run.centre.counts.fused:
            raise PermfusionError(f"{args.input}: nothing to fuse: {summary.why_nothing()}")

    for concern in summary.concerns():
        warnings.add(concern)
    if args.save_prior:
        save_prior(args.save_prior, run.centre.fuser.prior.snapshot())
    if scorer.log:
        with atomic_output(args.report, args.force) as path:
            write_report(
                path,
                scorer.log,
                title=f"Replay of {_name(args.input)}",
                scoreboard=scorer.scoreboard,
                counts=run.centre.counts,
                facts={"Model": args.model, "Input": args.input, **summary.facts()},
                warnings=warnings,
                tables=summary.tables(),
                names=False,
            )
    data = summary.data() | {"out": args.out, "report": args.report, "warnings": warnings}
    return Outcome(data, "\n".join(summary.lines(warnings)))


def _name(path: Path) -> str:
    """A recording's name, with its folder's where its own says nothing."""
    path = path.resolve()
    return f"{path.parent.name}/{path.name}" if path.name in ("bag", "readings") else path.name


def _centre(args: argparse.Namespace, model: Model, learning: dict[str, Any]) -> AnyCentre:
    waits = {"lateness": args.lateness, "timeout": args.timeout or None}
    centre = make_centre(model, args.method or DEFAULT_METHOD, args.prior, **learning, **waits)
    if args.load_prior:
        snapshot = load_prior(args.load_prior)
        try:
            centre.fuser.prior.restore(snapshot)
        except PermfusionError as error:
            raise PermfusionError(f"{args.load_prior}: {error}") from None
    return centre


@contextmanager
def _open_output(args: argparse.Namespace, run: Replay) -> Iterator[Callable[[FusedStep], None]]:
    if args.out is None:
        yield lambda _step: None
    elif is_csv(args.out, args.storage):
        with write_fused(args.out, run.model, args.force) as write:
            yield write
    else:
        from permfusion_ros.formats.bags.writer import BagWriter
        from permfusion_ros.offline.fused_bag import FusedBag

        with BagWriter(args.out, args.storage, args.force) as bag:
            fused = FusedBag(bag, run.centre, args.namespace)
            yield lambda step: fused.write(step, run.time)
