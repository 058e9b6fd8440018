"""Stepwise EM: the paper's Algorithm 1, for any way of writing the prior down.

| lines of Algorithm 1 | what they do                     | where                                  |
|----------------------|----------------------------------|----------------------------------------|
| 1                    | find 𝒫, W, Ψ and Γᵢ              | `steady`, `gls` and `hypotheses`       |
| 3                    | run the local filters            | `kalman`                               |
| 4                    | find θ*                          | `methods.PaperMethods.step`            |
| 5, 9, 10             | fill a batch                     | `StepwiseEM._count_sample`             |
| 6                    | run EM on it                     | `em.em_iterates`, by `_take_batch`     |
| 7, 8                 | move α̂ towards the result        | `StepwiseEM._end_batch`                |
| 12, 13               | fuse, by (14) and (16)           | `methods.PaperMethods.step`            |
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import islice

import numpy as np

from permfusion_ros.core.linalg import Array

_START_SAMPLES = 3  # what the model's prior is worth
_MOST_PASSES = 40  # of EM over one batch, which starts from the prior in use


class StepwiseEM(ABC):
    """Distributions along an array's last axis, learned batch by batch in constant memory.

    It differs from Algorithm 1 in four ways. No sample is lost when a batch fills. A batch's EM
    passes run one a step while the next batch fills, so no step stalls. The step 1/s stops
    falling at `forgetting`, so a drifting prior is followed. And the prior in use is smoothed,
    so no weight reaches zero.

    `memory` is for how many further samples one that misleads goes on misleading.
    """

    def __init__(
        self, memory: float, start: Array, learn: bool, batch_size: int, forgetting: float
    ) -> None:
        self.learns = learn
        self.version = 0  # changes whenever the prior in use does
        self._start = start
        self._batch_size = batch_size
        self._forgetting = forgetting
        self._memory = memory
        self.reset()

    def reset(self) -> None:
        """Go back to the model's prior."""
        self._resume(self._start, 0)

    @abstractmethod
    def _take_batch(self) -> Iterator[Array]:
        """Start a new batch, and return ever better estimates from the one just ended."""

    @abstractmethod
    def _changed(self) -> None:
        """Drop what was derived from the prior in use."""

    def _resume(self, table: Array, batches: int) -> None:
        self._average = self._table = self._latest = table
        self._batches = batches
        self._filled = 0
        self._doubts = 0.0  # summed over the batch that is filling
        self._doubt = self._latest_doubt = 0.0  # means, over what is learned and the last batch
        self._passes: Iterator[Array] | None = None
        self._take_batch()
        self.version += 1
        self._changed()

    def _count_sample(self, doubt: float) -> None:
        """Count a step whose likeliest order is wrong with probability `doubt`."""
        self._filled += 1
        self._doubts += doubt
        if self._passes is not None:
            estimate = next(self._passes, None)
            if estimate is None:
                self._end_batch()
            else:
                self._latest = estimate
        if self._filled >= self._batch_size:  # line 5
            if self._passes is not None:
                # Only a tiny batch fills before the last one's few passes are done.
                *_, self._latest = self._latest, *self._passes
                self._end_batch()
            self._latest_doubt = self._doubts / self._filled
            self._filled, self._doubts = 0, 0.0
            self._passes = islice(self._take_batch(), _MOST_PASSES)  # line 6

    def _end_batch(self) -> None:
        self._passes = None
        self._batches += 1  # line 8: s
        step = max(1 / self._batches, self._forgetting)  # η = 1/s
        # Line 7: α̂ ← η α̂∞ + (1 - η) α̂.
        self._average = average = self._average + step * (self._latest - self._average)
        self._doubt += step * (self._latest_doubt - self._doubt)

        # James-Stein shrinkage: leave the model's prior only as far as the samples justify.
        samples = self._batch_size / step / (1 + self._doubt * self._memory)
        sampling_error = np.vdot(average, 1 - average)
        distance = (samples - 1) * np.sum((average - self._start) ** 2)
        shrink = sampling_error / distance if distance > sampling_error else 1.0
        shrink = max(shrink, _START_SAMPLES / (_START_SAMPLES + samples))
        self._table = with_floor(
            average + shrink * (self._start - average), 1 / (self._batch_size / step + 100)
        )
        self.version += 1
        self._changed()


def with_floor(table: Array, share: float) -> Array:
    """Give `share` of each distribution to the uniform one."""
    return (1 - share) * table + share / table.shape[-1]
