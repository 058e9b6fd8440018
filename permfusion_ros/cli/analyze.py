"""`permfusion analyze`: what to expect of a rig, before it runs."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from permfusion_ros.analysis.wording import MEANINGS, digits
from permfusion_ros.cli.common import (
    CONDITIONS,
    Outcome,
    Subparsers,
    add_command,
    add_conditions,
    add_model,
    number,
    paragraph,
    refuse_options,
    table,
)

if TYPE_CHECKING:
    from permfusion_ros.analysis.theory.rig_theory import Theory
    from permfusion_ros.core.rig.model import Model

LISTED = 12
ROUGH = 0.05  # a standard error, over its figure


def add_parser(subparsers: Subparsers) -> None:
    """Add the command."""
    parser = add_command(subparsers, "analyze", "say what to expect of a rig, before it runs", run)
    add_model(parser)
    parser.add_argument(
        "--loss",
        type=number(float, 0, 0.95),
        default=0.0,
        metavar="P",
        help="the probability that a packet or a reading is lost (default: 0)",
    )
    parser.add_argument(
        "--samples",
        type=number(int, 10, 1_000_000),
        metavar="K",
        help="samples for the theorems' integrals or, for a rig of readings, simulated steps "
        "(default: what takes a few seconds at most)",
    )
    parser.add_argument(
        "--seed", type=number(int, 0), default=0, metavar="S", help="of all sampling (default: 0)"
    )
    add_conditions(parser)


def run(args: argparse.Namespace) -> Outcome:
    """Analyse the model."""
    from permfusion_ros.analysis.theory.rig_theory import analyze
    from permfusion_ros.formats.model_file import load_model

    model = load_model(args.model)
    if model.of_readings:
        from permfusion_ros.cli.analyze_readings import analyze_readings

        return analyze_readings(args, model)
    refuse_options(args, CONDITIONS, "a rig of readings", "a rig of estimates")
    theory = analyze(model, args.loss, args.samples, args.seed)
    notes = _notes(model, theory)
    sections = [
        _errors(theory, args.loss),
        _states(model, theory),
        _local(theory),
        _pairs(theory),
        paragraph(_learning(model, theory)),
        *map(paragraph, notes),
    ]
    data = {"loss": args.loss, "seed": args.seed, **_data(model, theory), "notes": notes}
    return Outcome(data, "\n\n".join(filter(None, sections)))


def _data(model: Model, theory: Theory) -> dict[str, Any]:
    errors, matches = theory.errors.items(), theory.matches.items()
    return {
        "states": model.states,
        "samples": theory.samples,
        "track_steps": theory.track_steps,
        "mse": {method: error.mse for method, error in errors},
        "standard_error": {method: error.standard_error for method, error in errors},
        "error_matrices": {method: error.matrix for method, error in errors},
        "bound": theory.bound,
        "local": theory.local,
        "matches": {method: rates.steps for method, rates in matches},
        "identified": {method: rates.packets for method, rates in matches},
        "confusable": [pair._asdict() for pair in theory.pairs],
        "prior_learnable": not theory.hidden_renaming,
        "hidden_renaming": theory.hidden_renaming,
    }


def _errors(theory: Theory, loss: float) -> str:
    rows = [["method", "error", "+/-", "steps right", "packets right", ""]]
    for method, error in theory.errors.items():
        spread = f"{error.standard_error:.2g}" if error.standard_error else "exact"
        if 0 < error.standard_error < 1e-4 * error.mse:
            spread = "<0.01%"
        rates = [f"{rate:.2%}" for rate in theory.matches.get(method, ())] or ["", ""]
        rows.append([method, digits(error.mse, 5), spread, *rates, MEANINGS[method]])
    rows.append(
        ["bound", digits(theory.bound, 5), "exact", "", "", "on the paper's methods, no loss"]
    )
    title = f"Mean squared error, summed over the states, at {100 * loss:g}% loss:"
    return f"{title}\n{table(rows, '<>>>><')}"


def _states(model: Model, theory: Theory) -> str:
    rows = [["state", *theory.errors]]
    for index, state in enumerate(model.states):
        variances = (max(error.matrix[index, index], 0) for error in theory.errors.values())
        rows.append([state, *(digits(variance**0.5, 3) for variance in variances)])
    title = "Root mean squared error of each state (--json has the whole matrices):"
    return f"{title}\n{table(rows, '<' + '>' * len(theory.errors))}"


def _local(theory: Theory) -> str:
    ranked = sorted(theory.local.items(), key=lambda item: item[1])
    rows = [[name, digits(error, 5)] for name, error in ranked]
    if len(rows) > LISTED:
        rows[LISTED - 3 : -2] = [[f"({len(rows) - LISTED + 1:,} more)", ""]]
    return f"Mean squared error of each local filter alone:\n{table(rows, '<>')}"


def _pairs(theory: Theory) -> str:
    if not theory.pairs:
        return "No two sensors are likely to be confused, even in one step."
    rows = [["sensor", "and", "swapped in one step", "swapped by track", "history differs in"]]
    for pair in theory.pairs[:LISTED]:
        rows.append([*pair.sensors, f"{pair.one_step:.2%}", f"{pair.track:.2%}", pair.history])
    more = len(theory.pairs) - LISTED
    rest = f"\n({more:,} more pairs are in --json)" if more > 0 else ""
    return f"Sensors that can be confused:\n{table(rows, '<<>><')}{rest}"


def _learning(model: Model, theory: Theory) -> str:
    if len(model.sensors) == 1:
        return "One sensor has only one order of arrival, so there is no prior to learn."
    if not theory.hidden_renaming:
        return "The prior can be learned: each order gives a step a distribution of its own."
    renaming = ", ".join(f"{old} as {new}" for old, new in theory.hidden_renaming.items())
    moved = theory.hidden_renaming.items()
    signs = {p.history for p in theory.pairs if p.sensors in moved or p.sensors[::-1] in moved}
    if "nothing" in signs:
        history = "Nor can track, because they run the same filter."
    elif "statistics" in signs:
        history = "track can, but slowly: their past packets differ only in statistics."
    else:
        history = "track tells them apart by their past packets, so it can."
    return (
        "The paper's EM cannot learn the whole prior: a step has the same distribution with "
        f"{renaming}. {history}"
    )


def _notes(model: Model, theory: Theory) -> list[str]:
    from permfusion_ros.core.naming.orders import MAX_ENUMERATED

    sources = f"track's figures come from {theory.track_steps:,} simulated steps"
    if theory.samples:
        sources += f", and the theorems' from {theory.samples:,} samples (--samples)"
    notes = [f"{sources}. Every method is given the model's prior.", *model.cautions]
    rough = [name for name, e in theory.errors.items() if e.standard_error > ROUGH * e.mse]
    if rough:
        mend = " More --samples sharpen the theorems' figures." if "greedy" in rough else ""
        notes.append(
            f"These are rough, with a standard error over {ROUGH:.0%}: {', '.join(rough)}.{mend}"
        )
    if not theory.samples:
        notes.append(
            "bayes, greedy and map are omitted: they try every order of the sensors, which they "
            f"can for at most {MAX_ENUMERATED}, and this rig has {len(model.sensors)}."
        )
    if model.reference is None:
        notes.append(
            "The paper's bound needs a reference. This rig has none, so the packets' mean stands "
            "in for it."
        )
    return notes
