"""Running errors of a run's method, and of its rivals on the same packets."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from permfusion_ros.analysis.scoring import baselines
from permfusion_ros.analysis.scoring.limit import LimitFilter
from permfusion_ros.analysis.wording import MEANINGS, counted, digits
from permfusion_ros.core.fuser import DEFAULT_BATCH_SIZE, Fuser
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.naming.orders import MAX_ENUMERATED
from permfusion_ros.core.paper.methods import PAPER_METHODS
from permfusion_ros.core.rig.model import Model


class Estimate(Protocol):
    """What is scored of a `Result`."""

    @property
    def state(self) -> Array: ...
    @property
    def covariance(self) -> Array: ...
    @property
    def senders(self) -> Sequence[str]: ...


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

    The paper's methods run beside the scored one, with the given prior and learning settings,
    unless the rig is too large for them.
    """

    def __init__(
        self,
        model: Model,
        prior: str = "learn",
        *,
        batch_size: int = DEFAULT_BATCH_SIZE,
        forgetting: float = 0.0,
    ) -> None:
        self.model = model
        self.steps = 0
        self._rivals = {
            method: Fuser(model, method, prior, batch_size=batch_size, forgetting=forgetting)
            for method in (PAPER_METHODS if len(model.sensors) <= MAX_ENUMERATED else ())
        }
        self._limit: LimitFilter | None = None
        self._totals: defaultdict[str, float] = defaultdict(float)
        self._scored: Counter[str] = Counter()
        self._nees = 0.0
        self._packets = 0
        self._named_rightly = 0

    def add(
        self, step: Step, truth: Array, senders: Sequence[int] | Array | None = None
    ) -> dict[str, float]:
        """Score one step, and return each method's squared error in it.

        `senders` are the true sensor numbers of the step's packets, where they are known.
        """
        result, reference = step.result, step.reference
        packets = np.reshape(step.packets, (-1, len(truth)))
        states = {step.method: result.state}
        for method, rival in self._rivals.items():
            if method != step.method:
                states[method] = rival.step(packets, reference, elapsed=step.elapsed).state
        states["direct"] = baselines.direct(self.model, packets, reference)
        states["average"] = baselines.average(packets, reference)
        if senders is None:
            self._limit = None  # It has missed these packets, so its history is broken.
        else:
            states.update(self._with_senders(step, packets, np.asarray(senders, dtype=int)))

        misses = truth - np.array(list(states.values()))
        errors = dict(zip(states, np.square(misses).sum(axis=1).tolist(), strict=True))
        for method, error in errors.items():
            self._totals[method] += error
            self._scored[method] += 1
        self._nees += float(misses[0] @ np.linalg.solve(result.covariance, misses[0]))
        self.steps += 1
        return errors

    def _with_senders(self, step: Step, packets: Array, senders: Array) -> dict[str, Array]:
        """Count the right names, and give the estimates that need the true ones."""
        names = self.model.names
        self._packets += len(senders)
        self._named_rightly += sum(
            names[sender] == name for sender, name in zip(senders, step.result.senders, strict=True)
        )
        if self._limit is None or step.restarted:
            self._limit = LimitFilter(self.model)
        return {
            "oracle": baselines.oracle(self.model, packets, senders, step.reference),
            "limit": self._limit.step(packets, senders, step.reference, step.elapsed)[0],
        }

    @property
    def mse(self) -> dict[str, float]:
        """Mean squared error, summed over the states; the scored method comes first."""
        return {method: total / self._scored[method] for method, total in self._totals.items()}

    @property
    def nees(self) -> float | None:
        """Mean normalised error squared: the number of states, if the covariance is honest."""
        return self._nees / self.steps if self.steps else None

    @property
    def identified(self) -> float | None:
        """The share of packets given to their true sender, where that is known."""
        return self._named_rightly / self._packets if self._packets else None

    def summary(self) -> dict[str, Any]:
        """The scores, ready for JSON."""
        return {
            "steps": self.steps,
            "mse": self.mse,
            "nees": self.nees,
            "identified": self.identified,
        }

    def table(self) -> str:
        """The scores, for a terminal or a log."""
        if not self.steps:
            return "No step has been scored."
        lines = [
            f"Mean squared error over {counted(self.steps, 'step')}:",
            *(f"  {name:<8}{digits(mse):>10}  {MEANINGS[name]}" for name, mse in self.mse.items()),
            f"Normalised error squared: {self.nees:.2f} (honest: {len(self.model.states)})",
        ]
        if self.identified is not None:
            lines.append(f"Packets named rightly: {self.identified:.2%}")
        return "\n".join(lines)
