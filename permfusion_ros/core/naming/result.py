"""What one step of fusion gives."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.naming.orders import Arrangement

GREAT_MISFIT = 3.0  # a mean above this says that the model does not fit the packets
CERTAIN = np.ones(1)
CERTAIN.flags.writeable = False


def likeliest(
    names: tuple[str, ...], orders: Array, weights: Array, limit: int | None
) -> tuple[Arrangement, ...]:
    """The most probable rows of `orders` first, with names for their numbers."""
    rows = np.arange(len(weights))
    if limit is not None and 0 < limit < len(rows) // 8:
        rows = np.sort(np.argpartition(-weights, limit)[:limit])
    rows = rows[np.argsort(-weights[rows], kind="stable")[:limit]]
    return tuple(
        Arrangement(tuple([names[sensor] for sensor in order]), weight)
        for order, weight in zip(orders[rows].tolist(), weights[rows].tolist(), strict=True)
    )


@dataclass(slots=True, eq=False)
class Naming:
    """A posterior over who sent which packet."""

    orders: Array  # one candidate a row: sensor numbers in order of arrival
    weights: Array  # their probabilities
    choice: int = 0  # the row that the method settles on
    pairs: Array | None = None  # packets by sensors; given where the rows are not all there are
    followed: Array | None = None  # among identical sensors, the order that keeps to their history

    def by_pair(self, sensors: int) -> Array:
        """The probability that each packet (row) is from each sensor (column)."""
        if self.pairs is not None:
            return self.pairs
        count = self.orders.shape[1]
        cells = (self.orders + sensors * np.arange(count)).ravel()
        sums = np.bincount(cells, np.repeat(self.weights, count), count * sensors)
        return np.minimum(sums, 1.0).reshape(count, sensors)

    def by_candidate(self) -> tuple[Array, Array]:
        """The sensors that any packet may be from, and their columns of `by_pair`."""
        if self.pairs is not None:
            sensors = np.union1d(np.flatnonzero(self.pairs.any(axis=0)), self.orders[self.choice])
            return sensors, self.pairs[:, sensors]
        sensors, orders = np.unique(self.orders, return_inverse=True)
        return sensors, Naming(orders.reshape(self.orders.shape), self.weights).by_pair(
            len(sensors)
        )


@dataclass(slots=True, eq=False)
class Result:
    """The fused estimate, and who sent the packets.

    `covariance` includes the doubt about the senders. `misfit` is the estimates' squared
    disagreement over what the model expects, about 1 on average where the model fits. `degraded`
    says that packets do not move as their senders' filters should, so `track` trusts history less;
    in a rig of readings, that the rig is lost. `left_out` names the sensors whose estimates the
    others contradict, and which were not used. `disputed` names those that disagree while nothing
    shows which is right; `covariance` then covers them all.
    """

    state: Array
    covariance: Array
    names: tuple[str, ...]
    naming: Naming
    misfit: float
    degraded: bool = False
    left_out: tuple[str, ...] = ()
    disputed: tuple[str, ...] = ()

    @property
    def senders(self) -> tuple[str, ...]:
        """The sensor that each packet is given to, in order of arrival."""
        order = self.naming.orders[self.naming.choice]
        return tuple([self.names[sensor] for sensor in order.tolist()])

    @property
    def probabilities(self) -> Array:
        """The probability that each packet (row) is from each sensor (column)."""
        return self.naming.by_pair(len(self.names))

    @property
    def confidences(self) -> Array:
        """For each packet, the probability that it is from its sensor in `senders`."""
        naming = self.naming
        order = naming.orders[naming.choice]
        if naming.pairs is not None:
            return naming.pairs[np.arange(len(order)), order]
        return np.minimum(naming.weights @ (naming.orders == order), 1.0)

    @property
    def doubt(self) -> float:
        """The probability that `senders` is wrong for at least one packet."""
        return max(0.0, 1.0 - float(self.naming.weights[self.naming.choice]))

    def orders(self, limit: int | None = None) -> tuple[Arrangement, ...]:
        """The likeliest orders of this step's senders, most probable first."""
        return likeliest(self.names, self.naming.orders, self.naming.weights, limit)
