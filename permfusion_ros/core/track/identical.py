"""Sensors that nothing tells apart, whose orders need not be tried one by one."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.special import gammaln

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.naming.orders import all_orders, order_index
from permfusion_ros.core.naming.result import Naming
from permfusion_ros.core.prior.order_prior import OrderPrior
from permfusion_ros.core.prior.place_prior import PlacePrior
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.track.links import Links

_SAME_PRIOR = 1e-6  # relative; what rounding leaves between probabilities that are equal
_ORDERS_CACHED = 64


class IdenticalSensors:
    """Identical sensors have the same C and R, and the prior is the same when they swap places.

    Every way to share their names among their packets is then as likely as any other,
    and gives the same state. So `track` follows one, and `spread` gives the others their share.
    """

    def __init__(self, model: Model, prior: OrderPrior | PlacePrior, links: Links) -> None:
        self._prior = prior
        self._linked = links.directions[: len(model.sensors)] > 0
        first: dict[bytes, int] = {}
        keys = [sensor.C.tobytes() + sensor.R.tobytes() for sensor in model.sensors]
        self._alike = np.array([first.setdefault(key, i) for i, key in enumerate(keys)])
        self.may_exist = len(first) < len(keys)
        self._version = -1
        self._group(np.arange(len(keys)))
        if self.may_exist:
            self.refresh()

    def refresh(self) -> bool:
        """Follow the prior in use, and tell whether that has changed who is identical."""
        if self._version == self._prior.version:
            return False
        self._version = self._prior.version
        kinds = np.array(
            [first if self._may_swap(first, i) else i for i, first in enumerate(self._alike)]
        )
        if (kinds == self.kinds).all():
            return False
        self._group(kinds)
        return True

    def may_settle(self, allowed: Array, sensors: Array) -> bool:
        """Whether the best naming within a mask, packets by `sensors`, can stand for all in it.

        Each packet must have a choice among identical sensors only. Where any packet can follow
        any other, it also matters which of them is missing, so none may be.
        """
        if not self.exist:
            return False
        kinds, first = self.kinds[sensors], allowed.argmax(axis=1)
        if (allowed & (kinds != kinds[first, None])).any():
            return False
        linked = self._linked[sensors[first]] | (allowed.sum(axis=1) == 1)
        return bool(len(allowed) == len(sensors) or linked.all())

    def spread(self, naming: Naming) -> Naming:
        """Share each order's probability with those that only swap identical sensors."""
        if not self.exist or not naming.orders.size:
            return naming
        if isinstance(self._prior, PlacePrior):
            return self._spread_pairs(naming)
        sensors, count = len(self.kinds), naming.orders.shape[1]
        rows = order_index(sensors, naming.orders)
        groups = self._groups(count)[rows]
        if len(rows) == 1:
            kept, even = self._even(count, int(groups[0]))
        else:
            kept, even = self._weighted(count, groups, naming.weights)
        choice = 0  # the first of its equals, as no name is likelier than the others'
        if len(rows) > 1:
            choice = int((self._groups(count)[kept] == groups[naming.choice]).argmax())
        return Naming(even.orders, even.weights, choice, np.array(even.pairs))

    def _group(self, kinds: Array) -> None:
        self.kinds = kinds  # for each anonymous sensor, the first like it
        self._sizes = np.bincount(kinds, minlength=len(kinds))
        self.exist = bool(self._sizes.max() > 1)
        self.are_all = self.exist and not kinds.any()
        self._groups = lru_cache(maxsize=None)(self._group_orders)
        self._even = lru_cache(maxsize=_ORDERS_CACHED)(
            lambda count, group: self._weighted(count, np.array([group]), np.ones(1))
        )

    def _may_swap(self, first: int, second: int) -> bool:
        if first == second:
            return True
        if isinstance(self._prior, PlacePrior):
            table, swapped = self._prior.places[:, first], self._prior.places[:, second]
        else:
            sensors = len(self._alike)
            names = np.arange(sensors)
            names[[first, second]] = second, first
            table = np.exp(self._prior.log_table(sensors))
            swapped = table[order_index(sensors, names[all_orders(sensors, sensors)])]
        return bool(np.allclose(table, swapped, rtol=_SAME_PRIOR, atol=0))

    def _group_orders(self, count: int) -> Array:
        """For each row of `all_orders`, a number shared by those that swap identical sensors."""
        sensors = len(self.kinds)
        codes = self.kinds[all_orders(sensors, count)] @ sensors ** np.arange(count)
        return np.unique(codes, return_inverse=True)[1]

    def _weighted(self, count: int, groups: Array, weights: Array) -> tuple[Array, Naming]:
        """The rows of `all_orders` in these groups, and the naming that shares out each weight."""
        sensors, everyone = len(self.kinds), self._groups(count)
        sizes = np.bincount(everyone)
        shares = (np.bincount(groups, weights, len(sizes)) / sizes)[everyone]
        kept = np.flatnonzero(shares)
        naming = Naming(all_orders(sensors, count)[kept], shares[kept])
        naming.pairs = naming.by_pair(sensors)
        naming.orders.flags.writeable = naming.weights.flags.writeable = False
        return kept, naming

    def _spread_pairs(self, naming: Naming) -> Naming:
        """For a rig whose orders cannot be listed."""
        kinds, sizes = self.kinds, self._sizes
        pairs = naming.by_pair(len(kinds)) @ (kinds == kinds[:, None]) / sizes[kinds]
        taken = np.array([np.bincount(kinds[row], minlength=len(kinds)) for row in naming.orders])
        log_ways = (gammaln(sizes + 1) - gammaln(sizes - taken + 1)).sum(axis=1)
        return Naming(naming.orders, naming.weights * np.exp(-log_ways), naming.choice, pairs)
