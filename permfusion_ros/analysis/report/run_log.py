"""What a report shows of a run, gathered step by step in bounded memory."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from permfusion_ros.analysis.kinds import kind_of
from permfusion_ros.analysis.report.path_log import PathLog
from permfusion_ros.analysis.scoring.naming_score import UNTOLD
from permfusion_ros.analysis.scoring.pose import UNKNOWN_VARIANCE
from permfusion_ros.analysis.scoring.scoreboard import Estimate, Step
from permfusion_ros.analysis.scoring.step_bins import StepBins
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.naming.orders import Arrangement
from permfusion_ros.core.rig.angles import wrapped
from permfusion_ros.core.rig.model import Model

RECENT_STEPS = 80
RECENT_READINGS = 120
KEPT_RESTARTS = 10
KEPT_PRIORS = 200
KEPT_ORDERS = 24


class LoggedEstimate(Estimate, Protocol):
    """What is logged of a `Result`."""

    @property
    def doubt(self) -> float: ...
    @property
    def misfit(self) -> float: ...


class StampedStep(Step, Protocol):
    """What is logged of a `FusedStep`."""

    @property
    def result(self) -> LoggedEstimate: ...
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
    """One of the last steps, in full. Senders are by number, in order of arrival."""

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
    Angles are logged unwrapped, so that their means make sense, and a state that has not been found
    is NaN.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.kind = model, kind_of(model)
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
        self.path = PathLog(model)
        self.names = model.sender_names
        # Who can be heard: the senders, and then the sensors that are not themselves among them.
        # The beacons of a large map are heard only as their sensor.
        sources = list(self.names)
        if model.has_large_map:
            sources[:-1] = (sender.sensor.name for sender in model.senders)
        self.sources = tuple(dict.fromkeys([*sources, *(s.name for s in model.all_sensors)]))
        self._rows = {name: row for row, name in enumerate(self.sources)}
        self._row_of_sender = np.array([self._rows[name] for name in sources])
        # The last readings whose sender was inferred: its number, and the true one or `UNTOLD`.
        self.inferred: deque[tuple[int, int]] = deque(maxlen=RECENT_READINGS)
        self._numbers = {name: number for number, name in enumerate(self.names)}
        self._last_heard: Mapping[str, int] = {}
        self._state = np.zeros(len(model.states))

    def add(
        self,
        step: StampedStep,
        *,
        truth: Array | None = None,
        errors: Mapping[str, float] | None = None,
        senders: Sequence[int] | Array | None = None,
        prior: Prior | None = None,
        dropped: Mapping[str, int] | None = None,
        last_heard: Mapping[str, int] | None = None,
    ) -> None:
        """Log a step.

        `errors` are the step's squared errors by method, `senders` the true numbers of its
        packets' senders, `dropped` the packets dropped so far, by cause, and `last_heard` the
        centre's own.
        """
        position = self._advance(step)
        result, angles = step.result, self.model.angles
        self.path.add(result.state, result.covariance, truth, result.degraded, step.restarted)
        state = np.array(result.state)
        for angle in angles:
            state[angle] -= math.tau * round((state[angle] - self._state[angle]) / math.tau)
        self._state = state
        found = np.diagonal(result.covariance) < UNKNOWN_VARIANCE
        state, variance = np.where(found, [state, np.diagonal(result.covariance)], np.nan)
        named = np.array([self._numbers[name] for name in result.senders], dtype=int)
        values: dict[object, object] = {
            "state": state,
            "variance": variance,
            "heard": self._heard(step, named, last_heard),
            "restarted": step.restarted and position > 0,
            "degraded": result.degraded,
        }
        # A step may have had none to fit, or none to name.
        if result.misfit:
            values["misfit"] = result.misfit
        if has_names := len(named):
            values["doubt"] = result.doubt
        if truth is not None:
            miss = wrapped(truth - result.state, angles)
            values["truth"] = truth = self._state + miss if angles else np.array(truth)
            values["miss"] = np.where(found, np.square(miss), np.nan)
        true = np.full(len(named), UNTOLD) if senders is None else np.asarray(senders, dtype=int)
        self.inferred.extend(zip(named.tolist(), true.tolist(), strict=True))
        misnamed = None
        if senders is not None and has_names:
            misnamed = (named != true) & (true != UNTOLD)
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

    def _heard(
        self, step: StampedStep, named: Array, last_heard: Mapping[str, int] | None
    ) -> Array:
        """For each of `sources`, whether this step had anything of its."""
        heard = np.zeros(len(self.sources))
        heard[self._row_of_sender[named]] = 1
        if step.reference is not None:
            heard[-1] = 1
        if last_heard and not self.kind.synchronous:  # a step lists no reading of known sender
            for name, stamp in last_heard.items():
                heard[self._rows[name]] += stamp != self._last_heard.get(name)
            self._last_heard = last_heard
        return np.minimum(heard, 1)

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
