"""Scores the fusion node against the truth, beside the other methods on the same packets."""

from __future__ import annotations

import json
import time
from collections.abc import Sequence

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from rclpy.node import Node

from permfusion_ros.analysis.report.report import require_plots, write_report
from permfusion_ros.analysis.report.run_log import RunLog
from permfusion_ros.analysis.scoring.scoreboard import Scoreboard
from permfusion_ros.analysis.wording import counted, digits
from permfusion_ros.core.fuser import PRIORS
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.naming.orders import Arrangement
from permfusion_ros.formats.output import atomic_output, check_output
from permfusion_ros.msg import ArrangementPosterior
from permfusion_ros.nodes.parameters import Parameters, declare_model, model_of
from permfusion_ros.nodes.progress import Progress
from permfusion_ros.nodes.running import finish
from permfusion_ros.nodes.simulation import wiring
from permfusion_ros.nodes.simulation.overheard import Overheard
from permfusion_ros.nodes.topics import subscribe

_POLL = 0.1
_QUIET = 2.0  # seconds beyond the fusion's timeout, after which a last step is given up


class PublishedPrior:
    """The fusion node's prior, as far as `arrangements` lists it."""

    def __init__(self) -> None:
        self.version = 0
        self.places: Array | None = None
        self._orders: tuple[Arrangement, ...] = ()

    def update(self, posterior: ArrangementPosterior) -> None:
        """Takes the prior of the latest step."""
        orders = tuple(Arrangement(tuple(each.order), each.probability) for each in posterior.prior)
        if orders != self._orders:
            self.version += 1
            self._orders = orders
            places = np.reshape(posterior.prior_places, (-1, len(posterior.sensors) or 1))
            self.places = places if len(places) else None

    def orders(self, limit: int | None = None) -> Sequence[Arrangement]:
        """The likeliest orders."""
        return self._orders[:limit]


class MonitorNode(Node):
    """It ends after the plant has, and then writes its files."""

    def __init__(self) -> None:
        super().__init__("monitor_node")
        self._settings = settings = Parameters(self)
        declare_model(settings)
        settings.declare("prior", "learn", "The prior of the other methods.", choices=PRIORS)
        settings.declare("report", "", "An HTML page to write at the end.")
        settings.declare("summary", "", "A JSON file to take the last scores, in place of the log.")
        settings.declare("force", False, "Overwrite those files if they exist.")
        model = model_of(settings)
        for path in filter(None, (settings["report"], settings["summary"])):
            check_output(path, settings["force"])
        if settings["report"]:
            require_plots()
        settings.log()

        self._scoreboard = Scoreboard(model, settings["prior"])
        self._log = RunLog(model) if settings["report"] else None
        self._prior = PublishedPrior()
        self._dropped: dict[str, int] = {}
        self._plant_seen = False
        self._quiet = _QUIET + 3 * model.period
        self._progress = Progress(self, self._line, brief=bool(settings["summary"]))
        self._fusion_node = f"{self.get_namespace()}/fusion_node".lstrip("/")
        self._overheard = Overheard(self, model)
        subscribe(self, DiagnosticArray, "/diagnostics", self._on_diagnostics)
        self.create_timer(_POLL, self._poll)

    def close(self) -> None:
        """Gives the last scores, and writes the report."""
        self._progress.close()
        self._score()
        settings = self._settings
        if settings["summary"]:
            summary = {
                **self._scoreboard.summary(),
                "prior": [each._asdict() for each in self._prior.orders()],
                "dropped": self._dropped,
                "text": self._table(),
            }
            with atomic_output(settings["summary"], settings["force"]) as path:
                path.write_text(json.dumps(summary))
        else:
            self.get_logger().info(self._table())
        if self._log is not None:
            facts = {"Model": settings["model"], "Prior": settings["prior"]}
            with atomic_output(settings["report"], settings["force"]) as path:
                write_report(
                    path, self._log, title="Live run", scoreboard=self._scoreboard, facts=facts
                )

    def _poll(self) -> None:
        self._score()
        self._progress.update(self._scoreboard.steps)
        now = time.monotonic()
        if self._overheard.finished:
            finish()
        elif self.count_publishers(self.resolve_topic_name(wiring.TRUTH)):
            self._plant_seen = True
        elif self._plant_seen and (
            self._overheard.up_to_date or now - self._overheard.last_message > self._quiet
        ):
            finish()

    def _score(self) -> None:
        for step in self._overheard.steps():
            self._prior.update(step.posterior)
            errors = self._scoreboard.add(
                step, step.truth, step.true_senders, step.result.confidences
            )
            if self._log is not None:
                self._log.add(
                    step,
                    truth=step.truth,
                    errors=errors,
                    senders=step.true_senders,
                    prior=self._prior,
                    dropped=self._dropped,
                )

    def _on_diagnostics(self, diagnostics: DiagnosticArray) -> None:
        for status in diagnostics.status:
            if status.name == self._fusion_node:
                for entry in status.values:
                    if entry.key.startswith("dropped: "):
                        self._dropped[entry.key.removeprefix("dropped: ")] = int(entry.value)

    def _line(self) -> str:
        board = self._scoreboard
        method, mse = next(iter(board.mse.items()))
        return f"Mean squared error over {counted(board.steps, 'step')}: {digits(mse)} by {method}"

    def _table(self) -> str:
        orders = self._prior.orders() if self._settings["prior"] == "learn" else ()
        prior = self._scoreboard.kind.prior_lines(orders) if orders else ()
        return "\n".join([self._scoreboard.table(), *prior])
