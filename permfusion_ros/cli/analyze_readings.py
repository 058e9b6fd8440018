"""`permfusion analyze` on a rig of readings."""

from __future__ import annotations

import argparse
from collections import Counter
from collections.abc import Iterator
from typing import Any

from permfusion_ros.analysis.kinds import kind_of
from permfusion_ros.analysis.scoring.readings_trial import KNOWN, RUNS, Trial, run_trial
from permfusion_ros.analysis.wording import digits, share
from permfusion_ros.cli.common import Outcome, conditions, paragraph, table
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.rig.sensors import NOBODY
from permfusion_ros.sim.readings import IMU_RATE

LISTED = 12
_OFTEN_LOST = 0.1  # of the steps


def analyze_readings(args: argparse.Namespace, model: Model) -> Outcome:
    """Simulate the rig, with its senders known and hidden."""
    trial = run_trial(model, conditions(args), args.seed, args.samples)
    pairs, notes = _confusable(trial), list(_notes(args, model, trial))
    errors = {method: _figures(trial, method) for method in trial.scores}
    data: dict[str, Any] = {
        "loss": args.loss,
        "seed": args.seed,
        "states": model.states,
        "track_steps": trial.steps,
        **{key: {method: each[key] for method, each in errors.items()} for key in errors[KNOWN]},
        "confusable": [{"sensors": pair, "track": part} for pair, part in pairs],
        "unobservable": trial.unobservable,
        "undetermined": trial.undetermined,
        "notes": notes,
    }
    sections = [
        _methods(model, errors),
        _states(model, errors),
        _pairs(pairs) if "track" in trial.scores else "",
        *map(paragraph, (*_observability(trial), *notes)),
    ]
    return Outcome(data, "\n\n".join(filter(None, sections)))


def _figures(trial: Trial, method: str) -> dict[str, Any]:
    board = trial.scores[method]
    return {
        "mse": next(iter(board.mse.values()), None),
        "rms": board.rms,
        "position_rms": board.position_rms,
        "nees": board.nees,
        "honest_nees": board.honest_nees,
        "identified": board.identified,
        "claimed": board.naming.claimed,
        "lost": trial.lost[method] / trial.steps,
    }


def _confusable(trial: Trial) -> list[tuple[tuple[str, ...], float]]:
    """Pairs of senders, with the share of their readings that `track` gave to the other."""
    if "track" not in trial.scores:
        return []
    sent: Counter[str] = Counter()
    swaps: Counter[tuple[str, ...]] = Counter()
    for (true, named), count in trial.scores["track"].naming.pairs.items():
        sent[true] += count
        if true != named and NOBODY not in (true, named):
            swaps[tuple(sorted((true, named)))] += count
    shares = [(pair, count / sum(sent[name] for name in pair)) for pair, count in swaps.items()]
    return sorted(shares, key=lambda each: -each[1])


def _methods(model: Model, errors: dict[str, dict[str, Any]]) -> str:
    meaning = {KNOWN: "each reading names its sender", **kind_of(model).meanings}
    error = "error in space" if model.inertial else "error in the plane"
    rows = [["senders", error, "NEES / n", "named rightly", "claimed", "lost", ""]]
    for method, each in errors.items():
        distance, honest = each["position_rms"], each["honest_nees"]
        rows.append(
            [
                method if method == KNOWN else f"hidden: {method}",
                "" if distance is None else digits(distance, 3),
                f"{each['nees'] / honest:.2f}" if honest else "",
                *(
                    "" if each[key] is None else share(each[key])
                    for key in ("identified", "claimed")
                ),
                f"{each['lost']:.1%}",
                meaning[method],
            ]
        )
    filled = [column for column in zip(*rows, strict=True) if any(column[1:])]
    shown = [list(row) for row in zip(*filled, strict=True)]
    title = "Root mean squared error while not lost, and NEES / n (above 1 is too sure):"
    return f"{title}\n{table(shown, '<' + '>' * (len(filled) - 2) + '<')}"


def _states(model: Model, errors: dict[str, dict[str, Any]]) -> str:
    rows = [["state", *errors]]
    for state in model.states:
        found = (each["rms"].get(state) for each in errors.values())
        rows.append([state, *("not found" if rms is None else digits(rms, 3) for rms in found)])
    return f"Root mean squared error of each state:\n{table(rows, '<' + '>' * len(errors))}"


def _pairs(pairs: list[tuple[tuple[str, ...], float]]) -> str:
    if not pairs:
        return "track took no sender for another."
    rows = [["sender", "and", "swapped by track"]]
    rows += [[*pair, share(part)] for pair, part in pairs[:LISTED]]
    rest = f"\n({len(pairs) - LISTED:,} more pairs are in --json)" if pairs[LISTED:] else ""
    return f"Senders that can be confused:\n{table(rows, '<<>')}{rest}"


def _observability(trial: Trial) -> Iterator[str]:
    if trial.unobservable:
        yield (
            f"Unobservable: {', '.join(trial.unobservable)}. The readings cannot fix all of these, "
            "so they rest on `start`, and their errors may grow for as long as the rig runs."
        )
    else:
        yield "Every state is observable, with the senders known and the rig in motion."
    if trial.undetermined:
        yield f"The readings of these runs hardly narrowed {', '.join(trial.undetermined)}."


def _notes(args: argparse.Namespace, model: Model, trial: Trial) -> Iterator[str]:
    rates = "as --rate says, or else once a period" if args.rate else "once a period (--rate)"
    rates += f", but the IMU at {IMU_RATE:g} Hz" if model.inertial and not args.rate else ""
    yield (
        f"The figures are rough: they come from {RUNS} simulated runs of "
        f"{trial.steps * model.period / RUNS:.3g} s (--samples), in which the model is right and "
        f"each sensor reads {rates}."
    )
    if trial.lost[KNOWN] > _OFTEN_LOST * trial.steps:
        yield "Even with its senders known, the rig often had not found itself: give a `start`."
    if "track" not in trial.scores:
        yield "Each input has one sender, so there is none to infer."
        return
    if not args.polling:
        yield "Senders that share an input take turns, which track learns: try --polling random."
    if trial.lost["track"] > trial.lost[KNOWN] + _OFTEN_LOST * trial.steps:
        yield (
            "With the senders hidden, track was often lost or not yet found: give a `start`, or "
            "place the beacons less symmetrically."
        )
