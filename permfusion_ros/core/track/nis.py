"""How large a step's chi-square should be, by the rules that count its degrees of freedom."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtri

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.track.association import Outcome
from permfusion_ros.core.track.links import Links

# A chi-square refutes the history only far beyond chance, as real noise has heavy tails.
_ALLOWANCE = 100.0
_ALLOWANCE_PER_VALUE = 10.0
_ALARM = 1e-6  # the chance of a chi-square from which the packets are looked at one by one


class Nis:
    """Turns a step's chi-square into its misfit, which is about 1 where the model fits."""

    def __init__(self, model: Model, links: Links) -> None:
        self._n = len(model.states)
        # The dimensions in which each sensor's estimate moves in a step; rounding fills them all.
        self.ranks = self._n - links.directions * (model.resolution == 0)
        self.freedom = max(1, int(self.ranks.sum()))  # of a complete set that follows another
        self.allowance = _ALLOWANCE + _ALLOWANCE_PER_VALUE * len(self.ranks) * self._n
        self.alarm = float(chdtri(self.freedom + self._n, _ALARM))
        # The mean misfit that is beyond chance, even if half the packets are lost.
        self.raised = float(chdtri(10 * self.freedom, _ALARM)) / (10 * self.freedom)
        self.reset()

    def reset(self) -> None:
        """Forget when each sensor was heard."""
        self._unheard = np.ones(len(self.ranks))  # steps since each sensor's packet

    def measure_plain(self, chi_square: float, heard: Array, elapsed: int) -> float:
        """The misfit of a step that had its history, and used a packet from each sensor `heard`."""
        if elapsed > 1:
            self._unheard += min(elapsed, self._n) - 1
        freedom = self._freedom_since_heard(heard)
        self._unheard += 1
        self._unheard[heard] = 1
        return chi_square / freedom if freedom else 0.0

    def measure(
        self, outcome: Outcome, owners: Array, used: Array, elapsed: int, fresh: bool
    ) -> float:
        """The misfit of any step, fused with no history if `fresh`.

        `owners` has the probability that each estimate is each sensor's, and `used` is a mask.
        """
        self._unheard += min(elapsed, self._n) - 1
        chi_square, counted = outcome.chi_square, owners[used]
        size, pooled = len(counted), int(used[outcome.loose].sum())
        heard = counted.sum(axis=0)
        freedom = self._freedom_alone(size) if fresh else self._freedom_since_heard(heard)
        if pooled and outcome.naming.pairs is not None:
            freedom *= (size - pooled + 1) / size  # pooled packets count as one
        self._unheard = 1 + self._unheard * (1 - owners.sum(axis=0))
        self._unheard += self._n * owners[outcome.loose].sum(axis=0)  # as good as never heard
        return chi_square / freedom if freedom else 0.0

    def _freedom_alone(self, size: int) -> float:
        """With no history, one estimate's worth goes to finding the state."""
        return (size - 1.0) * self._n

    def _freedom_since_heard(self, heard: Array) -> float:
        """An estimate is new in as many dimensions as its sender has had readings since."""
        return float(np.minimum(self.ranks * self._unheard, self._n).dot(heard))
