"""The posterior over the senders of one step's readings."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.naming.result import CERTAIN, Naming
from permfusion_ros.core.readings.mixture.channels import LARGE_MAP
from permfusion_ros.core.readings.mixture.hypotheses import Hypotheses
from permfusion_ros.core.readings.reading import Entry

_MOST_ORDERS = 64
_NONE = Naming(np.zeros((1, 0), dtype=np.intp), CERTAIN)


class StepSenders:
    """Gathers it from batches: just one, unless readings came late or the period is long.

    `names` are all senders', and nobody's last.
    """

    _orders: Array
    _weights: Array

    def __init__(self, names: tuple[str, ...]) -> None:
        self._names = names
        self._many = len(names) > 2 * LARGE_MAP
        self._begin()

    def gather(self, mixture: Hypotheses) -> None:
        """Take the readings of a batch that have not been reported yet."""
        if all(entry.reported for entry, _ in mixture.batch):
            return
        weights, rows = np.exp(mixture.log_weights), np.arange(mixture.count)
        trails, joint = np.minimum(mixture.trail, len(self._names) - 1), weights.copy()
        shares, columns, first = weights.dot(mixture.shares), [], 0
        for column, (entry, senders) in enumerate(mixture.batch):
            if not entry.reported:
                entry.reported = True
                columns.append(column)
                self._entries.append(entry)
                self._marginals.append((senders, shares[first : first + len(senders)]))
                # A merged hypothesis holds its own senders only with these probabilities.
                joint *= mixture.shares[rows, first + senders.searchsorted(trails[:, column])]
            first += len(senders)
        sums: defaultdict[tuple[int, ...], float] = defaultdict(float)
        for trail, weight in zip(trails[:, columns].tolist(), joint.tolist(), strict=True):
            sums[tuple(trail)] += weight
        chances = np.outer(self._weights, list(sums.values())).ravel()
        cells = (-chances).argsort(kind="stable")[:_MOST_ORDERS]
        earlier, own = np.divmod(cells, len(sums))
        self._orders = np.hstack((self._orders[earlier], np.array(list(sums))[own]))
        self._weights = chances[cells]

    def take(self) -> tuple[list[Entry], list[int], tuple[str, ...], Naming]:
        """The step's readings as they came, their likeliest senders, and all that may be theirs.

        On a large map the names are only those that the naming mentions, and nobody.
        """
        names = self._names
        if not self._entries:
            return [], [], names[-1:] if self._many else names, _NONE
        order = sorted(range(len(self._entries)), key=lambda i: self._entries[i].serial)
        entries, orders = [self._entries[i] for i in order], self._orders[:, order]
        chosen, marginals = orders[0].tolist(), [self._marginals[i] for i in order]
        if self._many:
            kept = np.unique(np.concatenate([[len(names) - 1], *(own for own, _ in marginals)]))
            names, orders = tuple([names[i] for i in kept.tolist()]), kept.searchsorted(orders)
            marginals = [(kept.searchsorted(senders), shares) for senders, shares in marginals]
        pairs = np.zeros((len(entries), len(names)))
        for row, (senders, shares) in zip(pairs, marginals, strict=True):
            row[senders] = shares
        naming = Naming(orders, np.minimum(self._weights, 1.0), 0, np.minimum(pairs, 1.0))
        self._begin()
        return entries, chosen, names, naming

    def _begin(self) -> None:
        self._entries: list[Entry] = []
        self._marginals: list[tuple[Array, Array]] = []
        self._orders, self._weights = _NONE.orders, _NONE.weights
