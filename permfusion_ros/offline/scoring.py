"""Scores a replay: against the true senders, against the true state, and for a report."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from permfusion_ros.analysis.report.run_log import RunLog
from permfusion_ros.analysis.scoring.limit import LimitFilter
from permfusion_ros.analysis.scoring.naming_score import UNTOLD
from permfusion_ros.analysis.scoring.scoreboard import Scoreboard
from permfusion_ros.analysis.scoring.truth import TruthTrack
from permfusion_ros.core.centres import AnyCentre
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.angles import wrapped
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.step import FusedStep

_TRUTH_WINDOW = 256  # steps by which a truth may come after its step

Sample = tuple[int, Array]  # of a truth: its stamp, and a value or NaN for each state


def true_senders(step: FusedStep) -> Array:
    """The sender numbers that a step's packets were tagged with."""
    return np.array([UNTOLD if tag is None else tag for tag in step.tags], dtype=int)


class KnownSenders:
    """Compares a rig of estimates' run with the best one that is told each packet's sender."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._limit = LimitFilter(model)
        self._steps = 0
        self._squares = np.zeros(len(model.states))
        self._variances = np.zeros(len(model.states))
        self._largest = 0.0

    def add(self, step: FusedStep) -> None:
        if step.restarted:
            self._limit = LimitFilter(self._model)
        senders, packets, reference = true_senders(step), step.packets, step.reference
        if left_out := step.result.left_out:  # a faulty sensor is not fused, named or not
            kept = np.array([name not in left_out for name in step.result.senders], dtype=bool)
            senders, packets = senders[kept], packets[kept]
            if self._model.reference is not None and self._model.reference.name in left_out:
                reference = None
        state, covariance = self._limit.step(packets, senders, reference, step.elapsed)
        squares = np.square(wrapped(step.result.state - state, self._model.angles))
        self._squares += squares
        self._variances += np.diagonal(covariance)
        self._largest = max(self._largest, float(np.sqrt(squares.sum())))
        self._steps += 1

    def summary(self) -> dict[str, Any]:
        """The distance between the two runs' states."""
        distances = np.sqrt(self._squares / self._steps).tolist()
        deviations = np.sqrt(self._variances / self._steps).tolist()
        return {
            "rms": float(np.linalg.norm(distances)),
            "largest": self._largest,
            "states": {
                name: {"rms": distance, "std": deviation}
                for name, distance, deviation in zip(
                    self._model.states, distances, deviations, strict=True
                )
            },
        }


class _Waiting(NamedTuple):
    """A step, and the centre's accounts as they stood when it came out."""

    step: FusedStep
    dropped: dict[str, int]
    last_heard: dict[str, int]


class Scorer:
    """Pairs each step with its truth, which may come a little later; then scores and logs it.

    A truth is either handed over as it arrives, by `add_truth`, or is a `truth_file` that is read
    as far as the steps have come. `with_claims` also scores the probabilities stated for the names,
    which would slow a plain replay of packets.
    """

    def __init__(
        self,
        centre: AnyCentre,
        scoreboard: Scoreboard,
        log: RunLog | None = None,
        *,
        tagged: bool,
        has_truth: bool,
        with_claims: bool,
        truth_file: Iterable[Sample] = (),
    ) -> None:
        self.scoreboard = scoreboard
        self.log = log
        self.truth_span: tuple[int, int] | None = None  # of its samples
        self.step_span: tuple[int, int] | None = None
        self._centre, self._model = centre, scoreboard.model
        self._tagged, self._has_truth, self._with_claims = tagged, has_truth, with_claims
        self._truth = TruthTrack(self._model)
        self._file = truth_file
        self._rows: Iterator[Sample] = iter(truth_file)
        self._read_to: int | None = None  # the stamp of the file's latest row
        self._waiting: deque[_Waiting] = deque()
        self._latest: int | None = None
        self._scored: FusedStep | None = None

    def add_truth(self, stamp: int, values: Array) -> None:
        numbers = values.tolist()
        if len(numbers) == len(self._model.states) and any(map(math.isfinite, numbers)):
            if any(map(math.isinf, numbers)):
                values = np.where(np.isinf(values), np.nan, values)
            self._truth.add(stamp, values)
            self.truth_span = _widened(self.truth_span, stamp)

    def add(self, step: FusedStep) -> None:
        self.step_span = _widened(self.step_span, step.stamp)
        self._read_file(step.stamp)
        centre, waiting = self._centre, self._waiting
        waiting.append(_Waiting(step, dict(centre.counts.dropped), dict(centre.last_heard)))
        # Once a later step has its truth, an earlier one's is not coming.
        if not self._has_truth or self._truth.covers(step.stamp):
            self.flush()
        while waiting and (
            self._truth.covers(waiting[0].step.stamp) or len(waiting) > _TRUTH_WINDOW
        ):
            self._score(*waiting.popleft())

    def flush(self) -> None:
        """Score the steps that are still waiting."""
        while self._waiting:
            self._score(*self._waiting.popleft())

    def _read_file(self, stamp: int) -> None:
        if self._latest is not None and stamp < self._latest:  # the recording has looped
            self._rows, self._read_to = iter(self._file), None
        self._latest = stamp
        while (self._read_to is None or self._read_to < stamp) and (row := next(self._rows, None)):
            self.add_truth(*row)
            self._read_to = row[0]

    def _score(self, step: FusedStep, dropped: dict[str, int], last_heard: dict[str, int]) -> None:
        truth = self._truth_of(step) if self._has_truth else None
        senders = true_senders(step) if self._tagged else None
        confidences = step.result.confidences if step.tags and self._with_claims else None
        errors = self.scoreboard.add(step, truth, senders, confidences)
        if self.log is not None:
            self.log.add(
                step,
                truth=truth,
                errors=errors,
                senders=senders,
                prior=self._centre.fuser.prior,
                dropped=dropped,
                last_heard=last_heard,
            )

    def _truth_of(self, step: FusedStep) -> Array | None:
        last, self._scored = self._scored, step

        def pace() -> Array | None:
            if last is None or last.stamp >= step.stamp or step.restarted:
                return None
            moved = wrapped(step.result.state - last.result.state, self._model.angles)
            return moved / (step.stamp - last.stamp)

        truth = self._truth.at(step.stamp, pace)
        self._truth.pass_by(step.stamp)
        return truth


def _widened(span: tuple[int, int] | None, stamp: int) -> tuple[int, int]:
    return (min(span[0], stamp), max(span[1], stamp)) if span else (stamp, stamp)
