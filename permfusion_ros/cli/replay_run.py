"""Runs `permfusion replay`: joins the input, the centre and the outputs, and sums the run up."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from permfusion_ros.analysis.report.report import require_plots, write_report
from permfusion_ros.analysis.report.run_log import RunLog
from permfusion_ros.analysis.scoring.scoreboard import Scoreboard
from permfusion_ros.cli.common import Outcome, Warnings, printable, table
from permfusion_ros.cli.replay_input import Source, open_source
from permfusion_ros.core.centre.centre import Centre
from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.fuser import DEFAULT_BATCH_SIZE, DEFAULT_METHOD, Fuser
from permfusion_ros.core.step import FusedStep
from permfusion_ros.formats.fused_csv import write_fused
from permfusion_ros.formats.model_file import load_model, model_path
from permfusion_ros.formats.output import atomic_output
from permfusion_ros.formats.prior_file import load_prior, save_prior
from permfusion_ros.offline.paths import check_outputs, is_csv
from permfusion_ros.offline.replay import Replay
from permfusion_ros.offline.scoring import Judge, KnownSenders

_LISTED_ORDERS = 720  # in JSON: all of them, for up to six sensors
_SHOWN_ORDERS = 6
_FATES = ("readings", "sent", "unused", "unsettled", "not_finite", "bad_stamp", "missed_steps")


def replay(args: argparse.Namespace) -> Outcome:
    model = load_model(args.model)
    inputs = [model_path(args.model), args.input, args.reference, args.truth, args.load_prior]
    check_outputs([args.out, args.report, args.save_prior], inputs, args.force)
    if args.report:
        require_plots()
    learning = {"batch_size": args.batch_size or DEFAULT_BATCH_SIZE, "forgetting": args.forgetting}
    fuser = Fuser(model, args.method or DEFAULT_METHOD, args.prior, **learning)
    if args.load_prior:
        snapshot = load_prior(args.load_prior)
        try:
            fuser.prior.restore(snapshot)
        except PermfusionError as error:
            raise PermfusionError(f"{args.load_prior}: {error}") from None
    run, warnings = Replay(Centre(fuser, args.timeout or None)), Warnings()
    known = KnownSenders(model) if args.from_sensors else None

    with open_source(args, run.centre, warnings) as source, _open_output(args, run) as write:
        scoreboard = Scoreboard(model, args.prior, **learning) if source.has_truth else None
        log = RunLog(model) if args.report else None
        judge = Judge(run.centre, scoreboard, log, tagged=args.from_sensors)
        for step in run.run(source.arrivals, judge.add_truth):
            write(step)
            if known:
                known.add(step)
            if scoreboard or log:
                judge.add(step)
        judge.flush()
        if not run.centre.counts.steps:
            raise PermfusionError(f"{args.input}: nothing to fuse: {_why_nothing(run, source)}")

    for concern in (*_sensor_concerns(source), *run.concerns()):
        warnings.add(concern)
    if scoreboard and not scoreboard.steps:
        warnings.add("the truth has no valid row or message with the stamp of a fused step")
    data = _summary(run, source) | (known.summary() if known else {})
    if scoreboard and scoreboard.steps:
        data |= {"scored_steps": scoreboard.steps, "mse": scoreboard.mse, "nees": scoreboard.nees}
    if args.save_prior:
        save_prior(args.save_prior, fuser.prior.snapshot())
    if log:
        _write_report(args, run, log, scoreboard, data)
    data |= {"out": args.out, "report": args.report, "warnings": warnings}
    return Outcome(data, "\n".join(_describe(args, run, data, scoreboard)))


@contextmanager
def _open_output(args: argparse.Namespace, run: Replay) -> Iterator[Callable[[FusedStep], None]]:
    if args.out is None:
        yield lambda _step: None
    elif is_csv(args.out, args.storage):
        with write_fused(args.out, run.centre.fuser.model, args.force) as write:
            yield write
    else:
        from permfusion_ros.formats.bags.writer import BagWriter
        from permfusion_ros.offline.fused_bag import FusedBag

        with BagWriter(args.out, args.storage, args.force) as bag:
            fused = FusedBag(bag, run.centre.fuser, args.namespace)
            yield lambda step: fused.write(step, run.time)


def _why_nothing(run: Replay, source: Source) -> str:
    if run.centre.counts.received:
        return f"every packet was dropped: {run.drops()}"
    return "; ".join(_sensor_concerns(source)) or "no packet came"


def _sensor_concerns(source: Source) -> Iterator[str]:
    for name, counts in source.sensors.items():
        steps = counts["sent"] + counts["unsettled"] + counts["missed_steps"]
        if not steps:
            yield f"{name} had no usable reading among {counts['readings']:,} messages"
        elif counts["sent"] < steps / 2:
            mend = "; is `period` shorter than the time between its readings?"
            yield (
                f"{name} sent a packet in only {counts['sent']:,} of its {steps:,} steps, as its "
                f"filter was seldom settled{mend if counts['missed_steps'] else ''}"
            )


def _summary(run: Replay, source: Source) -> dict[str, Any]:
    counts, fuser = run.centre.counts, run.centre.fuser
    unreadable = sum(source.unreadable.values())
    data = {
        "method": fuser.method,
        "steps": counts.steps,
        "short_steps": counts.short_steps,
        "empty_steps": counts.empty_steps,
        "restarts": counts.restarts,
        "received": counts.received,
        "fused": counts.fused,
        "dropped": counts.dropped,
        "unreadable": unreadable,
        "foreign_model": counts.foreign_model,
        "degraded_steps": run.degraded_steps,
        "misfit": run.misfit,
        "prior": [order._asdict() for order in fuser.prior.orders(_LISTED_ORDERS)],
    }
    if fuser.prior.places is not None:
        data["prior_places"] = fuser.prior.places
    if source.sensors:
        data["sensors"] = {
            name: {fate: counts[fate] for fate in _FATES} for name, counts in source.sensors.items()
        }
    return data


def _write_report(
    args: argparse.Namespace,
    run: Replay,
    log: RunLog,
    scoreboard: Scoreboard | None,
    data: dict[str, Any],
) -> None:
    facts = {"Model": args.model, "Input": args.input}
    if data.get("identified") is not None:
        facts["Packets given to their true sender"] = f"{data['identified']:.2%}"
    with atomic_output(args.report, args.force) as path:
        title, counts = f"Replay of {args.input.resolve().name}", run.centre.counts
        write_report(path, log, title=title, scoreboard=scoreboard, counts=counts, facts=facts)


def _describe(
    args: argparse.Namespace, run: Replay, data: dict[str, Any], scoreboard: Scoreboard | None
) -> Iterator[str]:
    yield (
        "Fused {fused:,} of {received:,} estimates into {steps:,} steps with {method} "
        "({short_steps:,} short, {empty_steps:,} empty, {restarts:,} restarts); "
        "misfit {misfit:.2f}."
    ).format(**data)
    if drops := run.drops():
        yield f"Dropped: {drops}."
    if "sensors" in data:
        rows = [
            [name, *(f"{count:,}" for count in counts.values())]
            for name, counts in data["sensors"].items()
        ]
        yield "\n" + table([["sensor", *_FATES], *rows], "<" + ">" * len(_FATES))
        if data["identified"] is not None:
            yield f"\nPackets given to their true sender: {data['identified']:.2%}"
        yield "Distance from the run with senders known, beside that run's standard deviation:"
        rows = [
            [name, f"{each['rms']:.3g}", f"{each['std']:.3g}"]
            for name, each in data["distance_from_known"]["states"].items()
        ]
        yield table([["state", "rms", "std"], *rows], "<>>")
    if scoreboard and scoreboard.steps:
        yield "\n" + scoreboard.table()
    if args.prior == "learn" and "prior_places" not in data:
        yield "\nLikeliest orders in the learned prior:"
        for entry in data["prior"][:_SHOWN_ORDERS]:
            yield f"  {entry['probability']:.3f}  {printable(', '.join(entry['order']))}"
    written = [str(path) for path in (args.out, args.report, args.save_prior) if path]
    yield printable(f"Wrote {', '.join(written)}") if written else "Give --out to keep the result."
