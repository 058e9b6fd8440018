"""What a report shows of a run, gathered step by step in bounded memory."""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from permfusion_ros.analysis.scoring.scoreboard import Estimate, Step
from permfusion_ros.analysis.scoring.step_bins import StepBins
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.naming.orders import Arrangement
from permfusion_ros.core.rig.model import Model

RECENT_STEPS = 80
KEPT_RESTARTS = 10
KEPT_PRIORS = 200
KEPT_ORDERS = 24


class JudgedEstimate(Estimate, Protocol):
    """What is logged of a `Result`."""

    @property
    def doubt(self) -> float: ...
    @property
    def misfit(self) -> float: ...
    @property
    def degraded(self) -> bool: ...


class StampedStep(Step, Protocol):
    """What is logged of a `FusedStep`."""

    @property
    def result(self) -> JudgedEstimate: ...
    @property
    def stamp(self) -> int: ...


class Prior(Protocol):
    """What is logged of a fuser's prior."""

    @property
    def version(self) -> int: ...
    @property
    def places(self) -> Array | None: ...
    def orders(self, limit: int) -> Sequence[Arrangement]: ...


class RecentStep(NamedTuple):
    """One of the last steps, in full. Senders are sensor numbers, in order of arrival."""

    position: int
    state: Array
    variance: Array
    truth: Array | None
    senders: Array
    misnamed: Array | None


class PriorPoint(NamedTuple):
    """The prior at one step: its likeliest orders, or else each sensor's mean place."""

    position: int
    orders: dict[tuple[str, ...], float]
    mean_places: Array | None


class Event(NamedTuple):
    """A restart, or a gap of `missed` steps, and the step that followed it."""

    position: int
    stamp: int
    missed: int


class RunLog:
    """A run's history, for `write_report`.

    A position counts steps from the first, those of gaps too, and runs on through a restart.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.steps = 0
        self.first_stamp = self.last_stamp = 0
        self.binned = StepBins()
        self.methods: dict[str, None] = {}  # in order of first use
        self.scored: dict[str, None] = {}
        self.recent: deque[RecentStep] = deque(maxlen=RECENT_STEPS)
        self.restarts: deque[Event] = deque(maxlen=KEPT_RESTARTS)
        self.restart_count = 0
        self.longest_gap: Event | None = None
        self.dropped: dict[str, int] = {}
        self.priors: list[PriorPoint] = []
        self.places: Array | None = None
        self._prior_version: int | None = None
        self._numbers = {name: number for number, name in enumerate(model.names)}

    def add(
        self,
        step: StampedStep,
        *,
        truth: Array | None = None,
        errors: Mapping[str, float] | None = None,
        senders: Sequence[int] | Array | None = None,
        prior: Prior | None = None,
        dropped: Mapping[str, int] | None = None,
    ) -> None:
        """Log a step.

        `errors` are the step's squared errors by method, `senders` the true sensor numbers of its
        packets, and `dropped` the packets dropped so far, by cause.
        """
        position = self._advance(step)
        result = step.result
        state = np.array(result.state)
        variance = np.diagonal(result.covariance).copy()
        named = np.array([self._numbers[name] for name in result.senders], dtype=int)
        heard = np.zeros(len(self.model.all_sensors))
        heard[named] = 1
        heard[len(self.model.sensors) :] = step.reference is not None
        values: dict[object, object] = {
            "state": state,
            "variance": variance,
            "heard": heard,
            "restarted": step.restarted and position > 0,
            "doubt": result.doubt,
            "misfit": result.misfit,
            "degraded": result.degraded,
        }
        if truth is not None:
            values["truth"] = truth = np.array(truth)
            values["miss"] = np.square(truth - state)
        misnamed = None
        if senders is not None:
            misnamed = named != senders
            values["misnamed"] = misnamed.any()
        for method, error in (errors or {}).items():
            self.scored[method] = None
            values["error", method] = error
        for cause, total in (dropped or {}).items():
            # A total that falls has been reset.
            before = self.dropped.get(cause, 0)
            if total != before:
                values["dropped", cause] = total - before if total > before else total
                self.dropped[cause] = total
        self.binned.add(position, values)
        self.recent.append(RecentStep(position, state, variance, truth, named, misnamed))
        if prior is not None and prior.version != self._prior_version:
            self._add_prior(position, prior)

    def _advance(self, step: StampedStep) -> int:
        """The step's position; notes a gap or a restart before it."""
        missed = 0 if step.restarted or not self.steps else max(step.elapsed - 1, 0)
        event = Event(self.binned.length + missed, step.stamp, missed)
        if not self.steps:
            self.first_stamp = step.stamp
        elif step.restarted:
            self.restarts.append(event)
            self.restart_count += 1
        if missed > (self.longest_gap.missed if self.longest_gap else 0):
            self.longest_gap = event
        self.steps += 1
        self.last_stamp = step.stamp
        self.methods[step.method] = None
        return event.position

    def _add_prior(self, position: int, prior: Prior) -> None:
        self._prior_version = prior.version
        # The newest point always stays; the one before it, only if it is far enough from the rest.
        spacing = position / KEPT_PRIORS
        if len(self.priors) > 1 and self.priors[-1].position - self.priors[-2].position < spacing:
            self.priors.pop()
        if len(self.priors) >= KEPT_PRIORS:
            self.priors = self.priors[::2]
        places = prior.places
        if places is None:
            self.priors.append(PriorPoint(position, dict(prior.orders(KEPT_ORDERS)), None))
        else:
            self.places = np.array(places)
            self.priors.append(PriorPoint(position, {}, np.arange(1, len(places) + 1) @ places))
