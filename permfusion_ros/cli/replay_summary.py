"""What `permfusion replay` says of a finished run: as JSON, as text, and in the report."""

from __future__ import annotations

import argparse
import sys
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from permfusion_ros.analysis import sender_tables
from permfusion_ros.analysis.wording import counted, share
from permfusion_ros.cli.common import printable, table
from permfusion_ros.cli.replay_input import Source
from permfusion_ros.core.naming.result import GREAT_MISFIT
from permfusion_ros.offline.replay import EstimatesReplay, ReadingsReplay, Replay
from permfusion_ros.offline.scoring import KnownSenders, Scorer

_LISTED_ORDERS = 720  # in JSON: all of them, for up to six sensors
_FATES = ("readings", "sent", "unused", "unsettled", "not_finite", "bad_stamp", "missed_steps")
_MOSTLY = 0.5  # of the steps, below which a score is not the whole run's

Rows = list[list[str]]


@dataclass
class Summary(ABC):
    """`known` is there where a rig of estimates was run from its sensors."""

    args: argparse.Namespace
    run: Replay
    source: Source
    scorer: Scorer
    known: KnownSenders | None

    def data(self) -> dict[str, Any]:
        """The JSON, but for the paths and the warnings."""
        centre, board = self.run.centre, self.scorer.scoreboard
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
        if self.source.from_sensors:
            data |= {"identified": board.identified, "claimed": board.naming.claimed}
            data["inferred"] = board.naming.inferred
        if datum := self.source.datum():
            data["datum"] = datum._asdict()
        return data | self._of_sensors() | (board.errors() if board.steps else {})

    @abstractmethod
    def _of_sensors(self) -> dict[str, Any]:
        """That part of the JSON."""

    @abstractmethod
    def _naming_facts(self) -> dict[str, str]:
        """Who was taken for whom."""

    @abstractmethod
    def _own_tables(self, data: Mapping[str, Any], sound_too: bool) -> dict[str, Rows]:
        """The tables that follow that of the readings' fates, given `_of_sensors`."""

    @abstractmethod
    def _fused_words(self) -> tuple[str, str]:
        """What was fused, and how many steps were amiss."""

    def _has_orders(self) -> bool:
        """Whether the prior is worth showing."""
        return True

    def _input_concerns(self) -> list[str]:
        return []

    def _repeated(self) -> list[str]:
        """What the centre says that the source has said too."""
        return []

    def why_nothing(self) -> str:
        """The cause, where nothing was fused."""
        noun = self.scorer.scoreboard.kind.noun
        causes = [*self._idle_sensors(), *self.source.findings()]
        if self.run.centre.counts.received:
            causes.insert(0, f"every {noun} was dropped: {self._drops()}")
        return "; ".join(causes) or f"no {noun} came"

    def concerns(self) -> Iterator[str]:
        """What the user should know of the run."""
        yield from self._input_concerns()
        yield from self._idle_sensors()
        yield from self.source.findings()
        yield from (each for each in self.run.centre.findings() if each not in self._repeated())
        if self.source.has_truth:
            yield from self._truth_concerns()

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
        scorer, board = self.scorer, self.scorer.scoreboard
        if board.unknown_steps > _MOSTLY * (board.steps + board.unknown_steps):
            yield (
                f"{board.unknown_steps:,} steps are not scored, as the fusion had not found the "
                "states that the truth holds"
            )
        elif not board.steps:
            spans = [
                f"; {whose} stamps are from {span[0] / 1e9:.1f} to {span[1] / 1e9:.1f} s"
                for whose, span in (("its", scorer.truth_span), ("the steps'", scorer.step_span))
                if span and scorer.truth_span
            ]
            yield "".join(["the truth has no valid row or message at a fused step's time", *spans])

    def facts(self) -> dict[str, str]:
        """Single lines, by their labels, for the text and for the head of the report."""
        centre, facts = self.run.centre, {}
        if left_out := centre.counts.left_out:
            facts["Left out, as the others contradicted them"] = ", ".join(
                f"{count:,} from {name}" for name, count in left_out.most_common()
            )
        facts |= self._naming_facts()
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
        return tables | self._own_tables(data, sound_too)

    def lines(self, warnings: Sequence[str]) -> Iterator[str]:
        """The text for a terminal."""
        args, run, board = self.args, self.run, self.scorer.scoreboard
        counts, fuser, health = run.centre.counts, run.centre.fuser, run.centre.health
        noun, state = self._fused_words()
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
        if args.prior == "learn" and fuser.prior.places is None and self._has_orders():
            yield ""
            yield from map(_indented, board.kind.prior_lines(fuser.prior.orders(_LISTED_ORDERS)))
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
        causes, dropped = self.scorer.scoreboard.kind.drop_causes, self.run.centre.counts.dropped
        return ", ".join(f"{n:,} {cause} ({causes[cause]})" for cause, n in dropped.items() if n)


class EstimatesSummary(Summary):
    """Of a rig of estimates."""

    run: EstimatesReplay

    def _of_sensors(self) -> dict[str, Any]:
        if not self.known:
            return {}
        return {
            "sensors": {
                name: dict.fromkeys(_FATES, 0) | counts
                for name, counts in self.source.sensors.items()
            },
            "distance_from_known": self.known.summary(),
        }

    def _naming_facts(self) -> dict[str, str]:
        identified = self.scorer.scoreboard.identified
        if not self.known or identified is None:
            return {}
        # A packet's sender is the filter of a topic, whichever device has come up on that.
        if self.source.findings() or self.run.centre.health.mean_misfit > GREAT_MISFIT:
            return {
                "Packets traced to their topic": f"{share(identified)}, which does not show that "
                "each topic has the right device on it: see the warnings"
            }
        return {"Packets given to their true sender": share(identified)}

    def _own_tables(self, data: Mapping[str, Any], sound_too: bool) -> dict[str, Rows]:
        if not (distances := data.get("distance_from_known")):
            return {}
        title = "Distance from the run with senders known, beside that run's standard deviation"
        states = distances["states"].items()
        rows = [[name, _cell(each["rms"]), _cell(each["std"])] for name, each in states]
        return {title: [["state", "rms", "std"], *rows]}

    def _fused_words(self) -> tuple[str, str]:
        counts = self.run.centre.counts
        return "estimates", f"{counts.short_steps:,} short, {counts.empty_steps:,} empty"

    def _input_concerns(self) -> list[str]:
        if self.run.packets:
            return []
        return [f"{self.args.input}: has no packet, so the output is the reference's alone"]

    def _repeated(self) -> list[str]:
        """What the centre says of the sensors' scatter, where their own filters were asked."""
        scatter = self.run.centre.scatter
        return [*scatter.findings(), *scatter.alerts().values()] if self.source.sensors else []


class ReadingsSummary(Summary):
    """Of a rig of readings."""

    run: ReadingsReplay

    def _of_sensors(self) -> dict[str, Any]:
        centre = self.run.centre
        return {
            "sensors": centre.sensor_summary(),
            "calibration": centre.calibration(),
            "swapped": centre.swapped(),
        } | sender_tables.as_json(centre)

    def _naming_facts(self) -> dict[str, str]:
        facts, naming = {}, self.scorer.scoreboard.naming
        if swapped := self.run.centre.swapped():
            facts["Swapped"] = "; ".join(f"{a} carries {b}'s readings" for a, b in swapped.items())
        if naming.inferred:
            facts["Readings whose sender was inferred"] = naming.sentence()
        return facts

    def _own_tables(self, data: Mapping[str, Any], sound_too: bool) -> dict[str, Rows]:
        centre, tables = self.run.centre, {}
        if rows := list(self._calibration(data["calibration"])):
            title = "Calibration at the end, where a reading is gain * value + bias"
            tables[title] = [["sensor", "gain", "bias"], *rows]
        if rows := sender_tables.fault_rows(centre, sound_too):
            tables["Faults at the end"] = [["sender", "probability", "likeliest", "offset"], *rows]
        if rows := sender_tables.survey_rows(centre):
            tables["Surveyed places, in metres"] = [["beacon", "place", "std", "moved by"], *rows]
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

    def _fused_words(self) -> tuple[str, str]:
        return "readings", f"{self.run.centre.health.degraded_steps:,} lost or not yet found"

    def _has_orders(self) -> bool:
        return bool(
            self.scorer.scoreboard.naming.inferred and self.run.centre.fuser.prior.orders(1)
        )


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else "" if value is None else str(value)


def _indented(line: str) -> str:
    return line[: len(line) - len(line.lstrip(" "))] + printable(line)
