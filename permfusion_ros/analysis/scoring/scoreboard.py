"""Running errors of a run's method, and of other methods on the same packets."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from permfusion_ros.analysis.kinds import kind_of
from permfusion_ros.analysis.scoring import baselines
from permfusion_ros.analysis.scoring.error_sums import ErrorSums, NeesSum
from permfusion_ros.analysis.scoring.limit import LimitFilter
from permfusion_ros.analysis.scoring.naming_score import NamingScore
from permfusion_ros.analysis.scoring.pose import UNKNOWN_VARIANCE, plane_states
from permfusion_ros.analysis.wording import counted, digits, share
from permfusion_ros.core.fuser import DEFAULT_BATCH_SIZE, Fuser
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.naming.orders import MAX_ENUMERATED
from permfusion_ros.core.paper.methods import PAPER_METHODS
from permfusion_ros.core.rig.model import Model

_WORTH_SAYING = 0.9  # of the whole run's error


class Estimate(Protocol):
    """What is scored of a `Result`."""

    @property
    def state(self) -> Array: ...
    @property
    def covariance(self) -> Array: ...
    @property
    def senders(self) -> Sequence[str]: ...
    @property
    def degraded(self) -> bool: ...


class Step(Protocol):
    """What is scored of a `FusedStep`. A monitor puts one together from messages."""

    @property
    def method(self) -> str: ...
    @property
    def result(self) -> Estimate: ...
    @property
    def packets(self) -> Array: ...
    @property
    def reference(self) -> Array | None: ...
    @property
    def elapsed(self) -> int: ...
    @property
    def restarted(self) -> bool: ...


class Scoreboard:
    """Scores steps against the truth, in constant memory.

    A truth has NaN for each state that it lacks. With `compare`, the paper's methods and the
    baselines run beside the scored method in a rig of estimates, with the given prior and learning
    settings, as far as the rig's size allows.
    """

    def __init__(
        self,
        model: Model,
        prior: str = "learn",
        *,
        batch_size: int = DEFAULT_BATCH_SIZE,
        forgetting: float = 0.0,
        compare: bool = True,
    ) -> None:
        self.model, self.kind = model, kind_of(model)
        self.steps = 0  # scored
        self.unknown_steps = 0  # that had a truth, but only of states not yet found
        self.naming = NamingScore(model)
        self._compares = compare and self.kind.synchronous
        enumerable = self._compares and len(model.sensors) <= MAX_ENUMERATED
        self._others = {
            method: Fuser(model, method, prior, batch_size=batch_size, forgetting=forgetting)
            for method in (PAPER_METHODS if enumerable else ())
        }
        self._limit: LimitFilter | None = None
        self._sums: dict[str, ErrorSums] = defaultdict(lambda: ErrorSums(len(model.states)))
        self._found = ErrorSums(len(model.states))  # of the steps that were not lost
        self._nees = NeesSum()

    def add(
        self,
        step: Step,
        truth: Array | None,
        senders: Sequence[int] | Array | None = None,
        confidences: Array | None = None,
    ) -> dict[str, float]:
        """Score one step, and return each method's squared error in it.

        `senders` are the true numbers of its packets' senders, where they are known, and
        `confidences` the probabilities that the step stated for its own.
        """
        result = step.result
        self.naming.add(result.senders, senders, confidences)
        states = {step.method: result.state}
        if self._compares:
            states |= self._other_states(step, senders, scored=truth is not None)
        if truth is None:
            return {}
        # Plain floats: on so few states, NumPy's calls would cost as much as fusing a reading.
        values, variances = truth.tolist(), result.covariance.diagonal().tolist()
        held = [
            i for i, v in enumerate(values) if math.isfinite(v) and variances[i] < UNKNOWN_VARIANCE
        ]
        if not held:
            self.unknown_steps += 1
            return {}
        misses = {method: self._miss(values, state, held) for method, state in states.items()}
        own = misses[step.method]
        # A state that is held fixed, such as the slide of a robot that has none, has no part.
        self._nees.add({i: miss for i, miss in own.items() if variances[i] > 0}, result.covariance)
        if self.kind.degraded_is_lost and not result.degraded:
            self._found.add(own)
        self.steps += 1
        return {method: self._sums[method].add(miss) for method, miss in misses.items()}

    def _miss(self, truth: list[float], state: Array, held: list[int]) -> dict[int, float]:
        miss = {i: truth[i] - state.item(i) for i in held}
        for angle in self.model.angles:
            if angle in miss and math.isfinite(miss[angle]):
                miss[angle] = math.remainder(miss[angle], math.tau)
        return miss

    def _other_states(
        self, step: Step, senders: Sequence[int] | Array | None, scored: bool
    ) -> dict[str, Array]:
        model, reference = self.model, step.reference
        packets = np.reshape(step.packets, (-1, len(model.states)))
        states = {}
        if scored:
            for method, fuser in self._others.items():
                if method != step.method:
                    states[method] = fuser.step(packets, reference, elapsed=step.elapsed).state
            states["direct"] = baselines.direct(model, packets, reference)
            states["average"] = baselines.average(packets, reference)
        if senders is None:
            self._limit = None  # It has missed these packets, so its history is broken.
            return states
        if self._limit is None or step.restarted:
            self._limit = LimitFilter(model)
        numbers = np.asarray(senders, dtype=int)
        states["oracle"] = baselines.oracle(model, packets, numbers, reference)
        states["limit"] = self._limit.step(packets, numbers, reference, step.elapsed)[0]
        return states

    @property
    def mse(self) -> dict[str, float]:
        """Mean squared error, summed over the scored states; the scored method comes first."""
        return {method: sum(sums.means().values()) for method, sums in self._sums.items()}

    @property
    def _means(self) -> dict[int, float]:
        return next(iter(self._sums.values())).means() if self._sums else {}

    @property
    def rms(self) -> dict[str, float]:
        """The scored method's root mean squared error in each state that was scored."""
        return {self.model.states[state]: math.sqrt(mean) for state, mean in self._means.items()}

    @property
    def position_rms(self) -> float | None:
        """The root mean squared distance from the true place, if that was scored."""
        return self._distance(self._means, self.in_space)

    @property
    def in_space(self) -> bool:
        """Whether distances count the height: under inertial motion, if the truth has one."""
        return self.model.inertial and self.model.states.index("z") in self._means

    @property
    def found_rms(self) -> float | None:
        """`position_rms` over the steps in which a rig of readings said that it knew its place."""
        return self._distance(self._found.means(), self.in_space)

    def _distance(self, means: dict[int, float], in_space: bool) -> float | None:
        scored = [means[state] for state in plane_states(self.model) if state in means]
        height = means.get(self.model.states.index("z"), 0.0) if in_space else 0.0
        return math.sqrt(sum(scored) + height) if len(scored) == 2 else None

    @property
    def nees(self) -> float | None:
        """Mean normalised estimation error squared: `honest_nees`, if the filter is consistent."""
        return self._nees.total / self.steps if self.steps else None

    @property
    def honest_nees(self) -> float:
        """The mean number of states that `nees` is taken over."""
        return self._nees.degrees / max(1, self.steps)

    @property
    def identified(self) -> float | None:
        """The share of packets given to their true sender, where that is known."""
        return self.naming.identified

    def errors(self) -> dict[str, Any]:
        """The scores against the truth, as `replay` gives them in JSON."""
        return {
            "scored_steps": self.steps,
            "mse": self.mse,
            "rms": self.rms,
            "position_rms": self.position_rms,
            "found_rms": self.found_rms,
            "nees": self.nees,
            "honest_nees": self.honest_nees,
        }

    def summary(self) -> dict[str, Any]:
        """The scores, ready for JSON."""
        errors = self.errors() if self.steps else {"mse": {}, "nees": None}
        return {"steps": self.steps, **errors, "identified": self.identified}

    def facts(self) -> dict[str, str]:
        """The scored method's errors, by their labels."""
        errors = ", ".join(f"{name} {digits(rms, 3)}" for name, rms in self.rms.items())
        if (distance := self.position_rms) is not None:
            where = "in space" if self.in_space else "in the plane"
            errors = f"{digits(distance, 3)} {where} ({errors})"
            if (found := self.found_rms) and found < _WORTH_SAYING * distance:
                errors += f"; {digits(found, 3)} without the steps lost or not yet found"
        return {
            "Root mean squared error": errors,
            "Normalised error squared": f"{self.nees:.2f} (honest: {self.honest_nees:.3g})",
        }

    def table(self, names: bool = True) -> str:
        """The scores, for a terminal or a log; with `names`, the share named rightly too."""
        if not self.steps:
            return "No step has been scored."
        steps, meaning = counted(self.steps, "step"), self.kind.meanings
        lines = [f"Against the truth, over {steps}:"]
        if len(self.mse) > 1:
            lines = [f"Mean squared error over {steps}:"] + [
                f"  {name:<8}{digits(mse):>10}  {meaning[name]}" for name, mse in self.mse.items()
            ]
        lines += [f"{label}: {text}" for label, text in self.facts().items()]
        if names and self.identified is not None:
            noun = self.kind.noun.capitalize()
            lines.append(f"{noun}s named rightly: {share(self.identified)}")
        return "\n".join(lines)
