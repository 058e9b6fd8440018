"""Judges a replay: against the true senders, against the true state, and for a report."""

from __future__ import annotations

from collections import deque
from typing import Any

import numpy as np

from permfusion_ros.analysis.report.run_log import RunLog
from permfusion_ros.analysis.scoring.limit import LimitFilter
from permfusion_ros.analysis.scoring.scoreboard import Scoreboard
from permfusion_ros.core.centre.centre import Centre
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.grid import StepGrid
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.step import FusedStep
from permfusion_ros.offline.arrivals import Arrival

_TRUTH_WINDOW = 256  # steps by which a truth may come before or after its step


def true_senders(step: FusedStep) -> Array:
    """The sensor numbers that a step's packets were tagged with."""
    return np.array(step.tags, dtype=int)


class KnownSenders:
    """Compares the anonymous run with the best one that is told each packet's sender."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._limit = LimitFilter(model)
        self._steps = self._packets = self._named_rightly = 0
        self._squares = np.zeros(len(model.states))
        self._variances = np.zeros(len(model.states))
        self._largest = 0.0

    def add(self, step: FusedStep) -> None:
        senders = true_senders(step)
        named = zip(senders, step.result.senders, strict=True)
        self._named_rightly += sum(self._model.names[sender] == name for sender, name in named)
        self._packets += len(senders)
        if step.restarted:
            self._limit = LimitFilter(self._model)
        state, covariance = self._limit.step(step.packets, senders, step.reference, step.elapsed)
        squares = np.square(step.result.state - state)
        self._squares += squares
        self._variances += np.diagonal(covariance)
        self._largest = max(self._largest, float(np.sqrt(squares.sum())))
        self._steps += 1

    def summary(self) -> dict[str, Any]:
        """`identified`, and the distance between the two runs' states."""
        distances = np.sqrt(self._squares / self._steps).tolist()
        deviations = np.sqrt(self._variances / self._steps).tolist()
        return {
            "identified": self._named_rightly / self._packets if self._packets else None,
            "distance_from_known": {
                "rms": float(np.linalg.norm(distances)),
                "largest": self._largest,
                "states": {
                    name: {"rms": distance, "std": deviation}
                    for name, distance, deviation in zip(
                        self._model.states, distances, deviations, strict=True
                    )
                },
            },
        }


class Judge:
    """Pairs each step with its truth, which may come a little later; then scores and logs it."""

    def __init__(
        self, centre: Centre, scoreboard: Scoreboard | None, log: RunLog | None, tagged: bool
    ) -> None:
        self.scoreboard = scoreboard
        self.log = log
        self._centre = centre
        self._tagged = tagged
        self._grid = StepGrid(centre.fuser.model.period)
        self._shape = (len(centre.fuser.model.states),)
        self._truths: dict[int, Array] = {}  # by the step's stamp, oldest first
        self._waiting: deque[tuple[FusedStep, dict[str, int]]] = deque()

    def add_truth(self, truth: Arrival) -> None:
        if truth.values.shape == self._shape and np.isfinite(truth.values).all():
            stamp = self._grid.stamp(self._grid.step(truth.stamp))
            self._truths.pop(stamp, None)
            self._truths[stamp] = truth.values
            if len(self._truths) > _TRUTH_WINDOW:
                del self._truths[next(iter(self._truths))]

    def add(self, step: FusedStep) -> None:
        self._waiting.append((step, dict(self._centre.counts.dropped)))
        # Once a later step has its truth, an earlier one's is not coming.
        if self.scoreboard is None or step.stamp in self._truths:
            self.flush()
        while self._waiting and (
            self._waiting[0][0].stamp in self._truths or len(self._waiting) > _TRUTH_WINDOW
        ):
            self._judge(*self._waiting.popleft())

    def flush(self) -> None:
        """Judge the steps that are still waiting."""
        while self._waiting:
            self._judge(*self._waiting.popleft())

    def _judge(self, step: FusedStep, dropped: dict[str, int]) -> None:
        truth = self._truths.pop(step.stamp, None)
        senders = true_senders(step) if self._tagged else None
        errors = None
        if self.scoreboard is not None and truth is not None:
            errors = self.scoreboard.add(step, truth, senders)
        if self.log is not None:
            prior = self._centre.fuser.prior
            self.log.add(
                step, truth=truth, errors=errors, senders=senders, prior=prior, dropped=dropped
            )
