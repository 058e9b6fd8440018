"""The posterior over the senders of one step's readings."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from permfusion_ros.core.linalg import normalised
from permfusion_ros.core.naming.result import CERTAIN, Naming
from permfusion_ros.core.readings.histories.belief import Belief, Entry

_MOST_ORDERS = 64
_NONE = Naming(np.zeros((1, 0), dtype=np.intp), CERTAIN)


class StepSenders:
    """Gathers it from batches: just one, unless readings came late or the period is long."""

    def __init__(self, names: int) -> None:
        self._names = names
        self._entries: list[Entry] = []
        self._naming = _NONE

    def gather(self, belief: Belief) -> None:
        """Take the readings of a batch that have not been reported yet."""
        if not belief.batch:
            return
        columns = [column for column, entry in enumerate(belief.batch) if not entry.reported]
        if not columns:
            return
        for column in columns:
            belief.batch[column].reported = True
            self._entries.append(belief.batch[column])
        sums: defaultdict[tuple[int, ...], float] = defaultdict(float)
        trails = belief.histories.trail[:, columns].tolist()
        weights = normalised(belief.histories.log_weights).tolist()
        for trail, weight in zip(trails, weights, strict=True):
            sums[tuple(trail)] += weight
        naming = Naming(np.array(list(sums)), np.array(list(sums.values())))
        naming.choice = int(naming.weights.argmax())
        self._naming = naming if self._naming is _NONE else self._both(self._naming, naming)

    def take(self) -> tuple[list[Entry], Naming]:
        """The step's readings and their senders; then begin the next."""
        taken = self._entries, self._naming
        self._entries, self._naming = [], _NONE
        return taken

    def _both(self, first: Naming, second: Naming) -> Naming:
        weights = np.outer(first.weights, second.weights).ravel()
        cells = np.argsort(-weights, kind="stable")[:_MOST_ORDERS]
        one, other = np.divmod(cells, len(second.weights))
        orders = np.hstack((first.orders[one], second.orders[other]))
        pairs = np.vstack((first.by_pair(self._names), second.by_pair(self._names)))
        return Naming(orders, weights[cells], 0, pairs)
