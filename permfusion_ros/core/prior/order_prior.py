"""The prior over the order of arrival, as a table of all N! orders."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.naming.orders import Arrangement, all_orders, marginalise, order_index
from permfusion_ros.core.naming.result import Naming, likeliest
from permfusion_ros.core.paper.em import Batch, em_iterates
from permfusion_ros.core.paper.stepwise import StepwiseEM, with_floor
from permfusion_ros.core.rig.model import Model

_MAX_BATCH_ENTRIES = 50_000_000
_LOG_FLOOR = -30.0  # history may overrule a prior that says "never"


@dataclass(frozen=True, eq=False)
class PriorSnapshot:
    """A prior to keep: `arrangements` for a table of orders, `places` for a larger rig.

    A rig of readings has `successions`: the probability of a sender (row) and the next (column).
    """

    sensors: tuple[str, ...]
    batches: int
    arrangements: tuple[Arrangement, ...] = ()
    places: Array | None = None
    successions: Array | None = None

    def check_sensors(self, names: tuple[str, ...], of_readings: bool = False) -> None:
        """Refuse a prior that was learned on other sensors, or on the other kind of rig."""
        if of_readings != (self.successions is not None):
            kind = "estimates" if of_readings else "readings"
            raise PermfusionError(f"the saved prior is for a rig of {kind}; start without it")
        if sorted(self.sensors) != sorted(names):
            raise PermfusionError(
                f"the saved prior is for the sensors {', '.join(self.sensors)}, but the model has "
                f"{', '.join(names)}; use the model that it was learned with, or start without it"
            )


class OrderPrior(StepwiseEM):
    """A probability for each order of all the sensors."""

    places = None

    def __init__(self, model: Model, learn: bool, batch_size: int, forgetting: float) -> None:
        self._names = model.names
        self._sensors = len(model.names)
        most = _MAX_BATCH_ENTRIES // math.factorial(self._sensors)
        if learn and batch_size > most:
            raise PermfusionError(
                f"a batch size of {batch_size} takes too much memory with {self._sensors} "
                f"sensors; use at most {most}"
            )
        self._batch = Batch(self._sensors)
        self._log_tables: dict[int, Array] = {}
        start = self._tabulate(model.arrangements)
        super().__init__(model.steady.memory, start, learn, batch_size, forgetting)

    def orders(self, limit: int | None = None) -> tuple[Arrangement, ...]:
        """The likeliest orders of all the sensors, most probable first."""
        return likeliest(self._names, all_orders(self._sensors, self._sensors), self._table, limit)

    def log_table(self, count: int) -> Array:
        """The log prior of each row of `all_orders`, where `count` packets have arrived."""
        table = self._log_tables.get(count)
        if table is None:
            with np.errstate(divide="ignore"):
                table = np.log(marginalise(self._table, self._sensors, count))
            self._log_tables[count] = table
        return table

    def log_prior(self, orders: Array) -> Array:
        """The log prior of each of these orders, up to a shared constant; always finite."""
        table = self.log_table(orders.shape[1])
        return np.maximum(table[order_index(self._sensors, orders)], _LOG_FLOOR)

    def observe_likelihoods(self, count: int, log_likelihoods: Array, doubt: float) -> None:
        """Learn from a step's log likelihood of each row of `all_orders`."""
        if self.learns and count > 1:
            self._batch.log_likelihoods[count].append(log_likelihoods)
            self._count_sample(doubt)

    def observe(self, naming: Naming) -> None:
        """Learn from a step's posterior under the prior in use."""
        candidates, count = naming.orders.shape
        if not self.learns or count < 2:
            return
        if candidates == 1:
            self._batch.certain[tuple(naming.orders[0].tolist())] += 1
            self._count_sample(0.0)
        else:
            row = np.full(len(all_orders(self._sensors, count)), -np.inf)
            evidence = np.log(naming.weights) - self.log_prior(naming.orders)
            row[order_index(self._sensors, naming.orders)] = evidence
            self.observe_likelihoods(count, row, 1 - naming.weights.max())

    def snapshot(self) -> PriorSnapshot:
        """The prior in use, and how much it has learned from."""
        return PriorSnapshot(self._names, self._batches, self.orders())

    def restore(self, snapshot: PriorSnapshot) -> None:
        """Go on from a snapshot."""
        snapshot.check_sensors(self._names)
        self._resume(self._tabulate(snapshot.arrangements), snapshot.batches)

    def _tabulate(self, arrangements: tuple[Arrangement, ...]) -> Array:
        table = np.full(math.factorial(self._sensors), 0.0 if arrangements else 1.0)
        if arrangements:
            orders = np.array([[self._names.index(n) for n in order] for order, _ in arrangements])
            np.add.at(table, order_index(self._sensors, orders), [p for _, p in arrangements])
        return table / table.sum()

    def _take_batch(self) -> Iterator[Array]:
        batch, self._batch = self._batch, Batch(self._sensors)
        tolerance = 0.02 / self._batch_size  # a fiftieth of one sample
        return em_iterates(batch, with_floor(self._table, 1e-3), tolerance)

    def _changed(self) -> None:
        self._log_tables.clear()
