"""What `permfusion replay` says of a finished run: as JSON, as text, and in the report."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from permfusion_ros.analysis import sender_tables
from permfusion_ros.analysis.wording import counted, drop_causes, prior_lines, share
from permfusion_ros.cli.common import printable, table
from permfusion_ros.cli.replay_input import Source
from permfusion_ros.core.centre.centre import Centre
from permfusion_ros.core.naming.result import GREAT_MISFIT
from permfusion_ros.offline.replay import Replay
from permfusion_ros.offline.scoring import Judge, KnownSenders

_LISTED_ORDERS = 720  # in JSON: all of them, for up to six sensors
_FATES = ("readings", "sent", "unused", "unsettled", "not_finite", "bad_stamp", "missed_steps")
_MOSTLY = 0.5  # of the steps, below which a score is not the whole run's

Rows = list[list[str]]


@dataclass
class Summary:
    """`known` is there where a rig of estimates was run from its sensors."""

    args: argparse.Namespace
    run: Replay
    source: Source
    judge: Judge
    known: KnownSenders | None

    def data(self) -> dict[str, Any]:
        """The JSON, but for the paths and the warnings."""
        centre, board = self.run.centre, self.judge.scoreboard
        counts, prior = centre.counts, centre.fuser.prior
        data = {
            "method": centre.fuser.method,
            "steps": counts.steps,
            "short_steps": counts.short_steps,
            "empty_steps": counts.empty_steps,
            "restarts": counts.restarts,
            "received": counts.received,
            "fused": counts.fused,
            "dropped": counts.dropped,
            "left_out": dict(counts.left_out),
            "unreadable": sum(self.source.unreadable.values()),
            "foreign_model": counts.foreign_model,
            "degraded_steps": centre.health.degraded_steps,
            "misfit": centre.health.mean_misfit,
            "prior": [order._asdict() for order in prior.orders(_LISTED_ORDERS)],
            "alerts": centre.alerts(),
        }
        if prior.places is not None:
            data["prior_places"] = prior.places
        if self.known or self.run.model.of_readings:
            data |= {"identified": board.identified, "claimed": board.naming.claimed}
            data["inferred"] = board.naming.inferred
        if datum := self.source.datum():
            data["datum"] = datum._asdict()
        return data | self._of_sensors() | (board.errors() if board.steps else {})

    def _of_sensors(self) -> dict[str, Any]:
        centre = self.run.centre
        if not isinstance(centre, Centre):
            return {
                "sensors": centre.sensor_summary(),
                "calibration": centre.calibration(),
                "swapped": centre.swapped(),
            } | sender_tables.as_json(centre)
        if not self.known:
            return {}
        return {
            "sensors": {
                name: dict.fromkeys(_FATES, 0) | counts
                for name, counts in self.source.sensors.items()
            },
            "distance_from_known": self.known.summary(),
        }

    def why_nothing(self) -> str:
        """The cause, where nothing was fused."""
        noun = "reading" if self.run.model.of_readings else "packet"
        causes = [*self._idle_sensors(), *self.source.findings()]
        if self.run.centre.counts.received:
            causes.insert(0, f"every {noun} was dropped: {self._drops()}")
        return "; ".join(causes) or f"no {noun} came"

    def concerns(self) -> Iterator[str]:
        """What the user should know of the run."""
        if not (self.run.packets or self.run.model.of_readings):
            yield f"{self.args.input}: has no packet, so the output is the reference's alone"
        yield from self._idle_sensors()
        yield from self.source.findings()
        yield from (each for each in self.run.centre.findings() if each not in self._repeated())
        if self.source.has_truth:
            yield from self._truth_concerns()

    def _repeated(self) -> list[str]:
        """What the centre says of the sensors' scatter, where their own filters were asked."""
        centre = self.run.centre
        if not (self.source.sensors and isinstance(centre, Centre)):
            return []
        return [*centre.scatter.findings(), *centre.scatter.alerts().values()]

    def _idle_sensors(self) -> Iterator[str]:
        for name, counts in self.source.sensors.items():
            steps = counts["sent"] + counts["unsettled"] + counts["missed_steps"]
            if not steps:
                yield f"{name} had no usable reading among {counts['readings']:,} messages"
            elif counts["sent"] < steps / 2 and not counts["stuck_stamp"]:
                mend = "; is `period` shorter than the time between its readings?"
                yield (
                    f"{name} sent a packet in only {counts['sent']:,} of its {steps:,} steps, as "
                    f"its filter was seldom settled{mend if counts['missed_steps'] else ''}"
                )

    def _truth_concerns(self) -> Iterator[str]:
        judge, board = self.judge, self.judge.scoreboard
        if board.unknown_steps > _MOSTLY * (board.steps + board.unknown_steps):
            yield (
                f"{board.unknown_steps:,} steps are not scored, as the fusion had not found the "
                "states that the truth holds"
            )
        elif not board.steps:
            spans = [
                f"; {whose} stamps are from {span[0] / 1e9:.1f} to {span[1] / 1e9:.1f} s"
                for whose, span in (("its", judge.truth_span), ("the steps'", judge.step_span))
                if span and judge.truth_span
            ]
            yield "".join(["the truth has no valid row or message at a fused step's time", *spans])

    def facts(self) -> dict[str, str]:
        """Single lines, by their labels, for the text and for the head of the report."""
        centre, naming = self.run.centre, self.judge.scoreboard.naming
        facts = {}
        if left_out := centre.counts.left_out:
            facts["Left out, as the others contradicted them"] = ", ".join(
                f"{count:,} from {name}" for name, count in left_out.most_common()
            )
        if not isinstance(centre, Centre) and (swapped := centre.swapped()):
            facts["Swapped"] = "; ".join(f"{a} carries {b}'s readings" for a, b in swapped.items())
        if self.known and naming.identified is not None:
            # A packet's sender is the filter of a topic, whichever device has come up on that.
            if self.source.findings() or centre.health.mean_misfit > GREAT_MISFIT:
                facts["Packets traced to their topic"] = (
                    f"{share(naming.identified)}, which does not show that each topic has the "
                    "right device on it: see the warnings"
                )
            else:
                facts["Packets given to their true sender"] = share(naming.identified)
        elif naming.inferred and self.run.model.of_readings:
            facts["Readings whose sender was inferred"] = naming.sentence()
        told = [*centre.findings(), *self._repeated()]
        if alerts := [each for each in centre.alerts().values() if each not in told]:
            facts["At the end of the run"] = "; ".join(alerts)
        datums = [sensor.input.datum for sensor in self.run.model.sensors if sensor.input]
        if (datum := self.source.datum()) and datum not in datums:
            facts["Datum, from the first fix"] = (
                "latitude {:.7f}, longitude {:.7f}, altitude {:.2f} m".format(*datum)
            )
        return facts

    def tables(self, sound_too: bool = True) -> dict[str, Rows]:
        """Tables of the sensors, by their titles. The first column names, and the rest count."""
        data, tables = self._of_sensors(), {}
        if sensors := data.get("sensors"):
            keys = list(dict.fromkeys(key for each in sensors.values() for key in each))
            keys[2:] = [key for key in keys[2:] if any(each.get(key) for each in sensors.values())]
            tables["What became of each sensor's readings"] = [["sensor", *keys]] + [
                [name, *(_cell(each.get(key)) for key in keys)] for name, each in sensors.items()
            ]
        if rows := list(self._calibration(data.get("calibration", {}))):
            title = "Calibration at the end, where a reading is gain * value + bias"
            tables[title] = [["sensor", "gain", "bias"], *rows]
        if not isinstance(centre := self.run.centre, Centre):
            if rows := sender_tables.fault_rows(centre, sound_too):
                tables["Faults at the end"] = [
                    ["sender", "probability", "likeliest", "offset"],
                    *rows,
                ]
            if rows := sender_tables.survey_rows(centre):
                tables["Surveyed places, in metres"] = [
                    ["beacon", "place", "std", "moved by"],
                    *rows,
                ]
        if distances := data.get("distance_from_known"):
            title = "Distance from the run with senders known, beside that run's standard deviation"
            tables[title] = [["state", "rms", "std"]] + [
                [name, _cell(each["rms"]), _cell(each["std"])]
                for name, each in distances["states"].items()
            ]
        return tables

    def _calibration(self, calibration: Mapping[str, Any]) -> Iterator[list[str]]:
        for sensor in self.run.model.sensors:
            found = calibration.get(sensor.name, {})
            for row, what in enumerate(sensor.measures or range(len(sensor.C))) if found else ():
                cells = [
                    f"{found[part][row]:#.4g} +/- {std:.2g}"
                    if (std := found[f"{part}_std"][row])
                    else ""
                    for part in ("gain", "bias")
                ]
                if any(cells):
                    yield [f"{sensor.name} ({what})", *cells]

    def lines(self, warnings: Sequence[str]) -> Iterator[str]:
        """The text for a terminal."""
        args, run, board = self.args, self.run, self.judge.scoreboard
        counts, fuser, health = run.centre.counts, run.centre.fuser, run.centre.health
        gaps = f"{counts.short_steps:,} short, {counts.empty_steps:,} empty"
        noun, state = "estimates", gaps
        if run.model.of_readings:
            noun, state = "readings", f"{health.degraded_steps:,} lost or not yet found"
        yield (
            f"Fused {counts.fused:,} of {counts.received:,} {noun} into {counts.steps:,} steps "
            f"with {fuser.method} ({state}, {counts.restarts:,} restarts); "
            f"misfit {health.mean_misfit:.2f}."
        )
        if drops := self._drops():
            yield f"Dropped: {drops}."
        yield from (printable(f"{label}: {text}") for label, text in self.facts().items())
        for title, rows in self.tables(sound_too=False).items():
            yield f"\n{title}:\n" + table(rows, "<" + ">" * (len(rows[0]) - 1))
        if board.steps:
            yield "\n" + board.table(names=False)
        has_orders = (board.naming.inferred and fuser.prior.orders(1)) or not run.model.of_readings
        if args.prior == "learn" and fuser.prior.places is None and has_orders:
            yield ""
            yield from map(_indented, prior_lines(run.model, fuser.prior.orders(_LISTED_ORDERS)))
        if warnings and sys.stdout.isatty() and sys.stderr.isatty():
            yield f"\nMind the {counted(len(warnings), 'warning')} above."
        elif warnings:  # a summary that is saved must not look better than its run
            yield from ("\nWarnings:", *(f"  {printable(each)}" for each in warnings))
        written = [str(path) for path in (args.out, args.report, args.save_prior) if path]
        yield (
            printable(f"Wrote {', '.join(written)}")
            if written
            else "Give --out to keep the result."
        )

    def _drops(self) -> str:
        causes, dropped = drop_causes(self.run.model), self.run.centre.counts.dropped
        return ", ".join(f"{n:,} {cause} ({causes[cause]})" for cause, n in dropped.items() if n)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else "" if value is None else str(value)


def _indented(line: str) -> str:
    return line[: len(line) - len(line.lstrip(" "))] + printable(line)
