"""How large a step's chi-square should be, by the rules that count its degrees of freedom."""

from __future__ import annotations

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.track.association import Outcome
from permfusion_ros.core.track.links import Links

# A chi-square refutes the history only far beyond chance, as real noise has heavy tails.
_ALLOWANCE = 100.0
_ALLOWANCE_PER_VALUE = 10.0


class Misfit:
    """Turns a step's chi-square into its misfit, which is about 1 where the model fits."""

    def __init__(self, model: Model, links: Links) -> None:
        self._n = len(model.states)
        # The dimensions in which each sensor's estimate moves in a step; rounding fills them all.
        self._ranks = self._n - links.directions * (model.resolution == 0)
        self.freedom = max(1, int(self._ranks.sum()))  # of a complete set that follows another
        self.allowance = _ALLOWANCE + _ALLOWANCE_PER_VALUE * len(self._ranks) * self._n
        self.reset()

    def reset(self) -> None:
        """Forget when each sensor was heard."""
        self._unheard = np.ones(len(self._ranks))  # steps since each sensor's packet

    def measure(self, outcome: Outcome, owners: Array, elapsed: int, fresh: bool) -> float:
        """The misfit of a step, fused with no history if `fresh`; `owners` says who was heard."""
        self._unheard += min(elapsed, self._n) - 1
        size, heard = len(owners), owners.sum(axis=0)
        freedom = self._freedom_alone(size) if fresh else self._freedom_since_heard(heard)
        if len(outcome.loose) and outcome.naming.pairs is not None:
            freedom *= (size - len(outcome.loose) + 1) / size  # pooled packets count as one
        self._unheard = 1 + self._unheard * (1 - heard)
        self._unheard += self._n * owners[outcome.loose].sum(axis=0)  # as good as never heard
        return outcome.chi_square / freedom if freedom else 0.0

    def _freedom_alone(self, size: int) -> float:
        """With no history, one estimate's worth goes to finding the state."""
        return (size - 1.0) * self._n

    def _freedom_since_heard(self, heard: Array) -> float:
        """An estimate is new in as many dimensions as its sender has had readings since."""
        return float(heard @ np.minimum(self._ranks * self._unheard, self._n))
