"""One step of `track`: names the packets, and gives them to a mixture."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.naming.matching import (
    best_assignment,
    likely_orders,
    list_assignments,
    order_probabilities,
    pair_probabilities,
    plausible_pairs,
)
from permfusion_ros.core.naming.result import CERTAIN, Naming
from permfusion_ros.core.prior.order_prior import OrderPrior
from permfusion_ros.core.prior.place_prior import PlacePrior
from permfusion_ros.core.track.hypotheses import AssociationHypotheses, sender_sets
from permfusion_ros.core.track.identical import IdenticalSensors
from permfusion_ros.core.track.mixture import Mixture

MARGIN = 20.0  # log odds at which a pair is ruled out
_SURE = 0.999  # where namings are too many to list, a pair this probable is taken as known
_MOST_BRANCHES = 50_000  # hypotheses times namings; above 8!, so that small rigs are always exact
_MOST_NAMINGS = 2_000  # in a large rig
_MOST_SETS = 70  # of senders; each costs a factorisation
_MOST_HYPOTHESES = 128  # above 5!
_MOST_ENTRIES = 1_000_000  # in all the hypotheses' covariances
_ORDERS_SHOWN = 10


class Conditions(NamedTuple):
    """How far a step's packets are to be trusted."""

    noise: Array  # the variance on each sensor's packet, in each state
    pin: Array  # whether that noise is so small that a packet stands for its sender's estimate
    temper: float  # divides every chi-square, where the data scatter more than modelled


class Step(NamedTuple):
    """What there is to fuse: `count` packets and, in a last row if there is one, the reference."""

    estimates: Array
    count: int  # type: ignore[assignment]
    evidence: Array  # log likelihood ratios, packets by sensors, from what the mixture has not seen
    conditions: Conditions
    level: float  # of misfit lately, and at least 1


class Outcome(NamedTuple):
    """A step's estimate, and the mixture to go on with."""

    state: Array
    covariance: Array
    naming: Naming
    chi_square: float
    mixture: Mixture
    loose: Array  # the packets that the mixture knows only through their mean


class Association:
    """Settles the clear packets first, then weighs every naming of the rest exactly.

    Where those are too many to list or to keep, the mixture gets the rest's mean, which needs no
    names. So no guess is ever carried on as if it were known.

    The packets are from the sensors that are `free`, or else from any. The mixture is used up.
    """

    def __init__(
        self,
        mixture: Mixture,
        step: Step,
        prior: OrderPrior | PlacePrior,
        alike: IdenticalSensors,
        free: Array | None = None,
    ) -> None:
        estimates, count, evidence, conditions, *_ = step
        self._alike = alike
        self._mixture = mixture
        self._estimates = estimates
        self._evidence = evidence
        self._prior = prior
        self._noise, self._pin, self._temper = conditions
        sensors = len(mixture.model.sensors)
        self._senders = np.full(len(estimates), sensors)  # a row past `count` is the reference
        self._count = count
        self._unobserved = np.arange(count, len(estimates))
        self._open = np.arange(count)
        self._free = np.arange(sensors) if free is None else free

    def run(self) -> Outcome:
        """Name and fuse the step."""
        large = isinstance(self._prior, PlacePrior)
        while len(self._open):
            costs = self._costs()
            allowed = plausible_pairs(costs, MARGIN)
            settled = allowed.sum(axis=1) == 1
            if settled.all():
                self._settle(settled, allowed)
                break
            if self._alike.may_settle(allowed, self._free):
                self._settle_alike()
                break
            columns = list_assignments(
                allowed[~settled], _MOST_NAMINGS if large else _MOST_BRANCHES
            )
            if columns is not None and len(sender_sets(columns)) <= _MOST_SETS:
                orders = self._free[columns]
                self._settle(settled, allowed)
                return self._branch(orders)
            pairs = self._pairs(costs)
            sure = (pairs > _SURE) | (allowed & settled[:, None])
            sure &= (sure.sum(axis=0) == 1) & (sure.sum(axis=1, keepdims=True) == 1)
            if not (sure.any() or len(self._unobserved)):
                return self._pool(pairs)
            # What is known tells more about x, and so about the rest.
            self._settle(sure.any(axis=1), sure)
        self._observe()
        return self._outcome(Naming(self._senders[None, : self._count], CERTAIN))

    def _costs(self) -> Array:
        """The negative log likelihood of each open packet for each free sensor."""
        costs, log_weights = self._costs_by_component()
        if len(costs) == 1:
            return costs[0]
        return -np.logaddexp.reduce(log_weights[:, None, None] - costs, axis=0)

    def _costs_by_component(self) -> tuple[Array, Array]:
        """`_costs` on each of the mixture's components, and their log weights."""
        mixture = self._mixture
        distances, log_dets = mixture.distances(
            self._estimates[self._open], self._free, self._noise
        )
        costs = (distances / self._temper + log_dets[:, :, None]).swapaxes(1, 2) / 2
        costs -= self._evidence[self._open[:, None], self._free]
        return costs, np.log(mixture.weights(self._temper) + 1e-300)

    def _settle_alike(self) -> None:
        """Only identical sensors are left, so the best naming stands for all that swap them."""
        _, columns = best_assignment(*self._costs_by_component())
        pairs = columns[:, None] == np.arange(len(self._free))
        self._settle(np.ones(len(columns), dtype=bool), pairs)

    def _pairs(self, costs: Array) -> Array:
        if isinstance(self._prior, PlacePrior):
            costs = costs - self._prior.log_pairs(self._count)[self._open[:, None], self._free]
        return pair_probabilities(costs)

    def _settle(self, settled: Array, pairs: Array) -> None:
        """Give each settled packet to the one sensor that `pairs` marks."""
        self._senders[self._open[settled]] = self._free[pairs[settled].argmax(axis=1)]
        self._unobserved = np.concatenate((self._unobserved, self._open[settled]))
        self._open, self._free = self._open[~settled], self._free[~pairs[settled].any(axis=0)]
        self._observe()

    def _observe(self) -> None:
        rows, self._unobserved = self._unobserved, self._unobserved[:0]
        if len(rows):
            self._mixture.observe(
                self._senders[rows], self._estimates[rows], self._noise, self._pin
            )

    def _branch(self, orders: Array) -> Outcome:
        mixture, n, packets = self._mixture, self._mixture.n, self._estimates[self._open]
        if len(mixture.mean) * len(orders) > _MOST_BRANCHES:
            mixture.collapse(self._temper)
        whole = self._whole(orders)
        log_priors = self._prior.log_prior(whole)
        log_odds = log_priors + self._evidence[self._open, orders].sum(axis=1)
        hypotheses = AssociationHypotheses(
            mixture, packets, orders, log_odds, self._noise, self._temper
        )
        naming = Naming(
            whole[hypotheses.kept], hypotheses.weights, int(hypotheses.weights.argmax())
        )

        size = mixture.mean.shape[1]
        if len(hypotheses.kept) <= max(1, min(_MOST_HYPOTHESES, _MOST_ENTRIES // size**2)):
            mixture = hypotheses.merged(size)
            state, covariance = mixture.moments(naming.weights, n)
            loose = self._open[:0]
            if self._prior.learns:
                # A learned prior weighs this step only. Kept in the history, its errors would add
                # up to certainty, and the names that it favours would then confirm it.
                mixture.log_weights -= log_priors[hypotheses.kept]
        else:
            (state, covariance), loose = hypotheses.moments(n), self._open
            presence = naming.by_pair(len(mixture.model.sensors))[self._open].sum(axis=0)
            self._observe_mean(presence[self._free])
        return Outcome(state, covariance, naming, hypotheses.chi_square, mixture, loose)

    def _pool(self, pairs: Array) -> Outcome:
        self._observe_mean(pairs.sum(axis=0))
        pairs = self._pairs(self._costs())
        columns = likely_orders(pairs, _ORDERS_SHOWN)
        weights = order_probabilities(pairs, columns)
        whole = self._whole(self._free[columns])
        by_pair = Naming(whole[:1], CERTAIN).by_pair(len(self._mixture.model.sensors))
        by_pair[self._open[:, None], self._free] = pairs
        return self._outcome(Naming(whole, weights, int(weights.argmax()), by_pair))

    def _observe_mean(self, presence: Array) -> None:
        self._mixture.collapse(self._temper)
        packets, present = self._estimates[self._open], presence > 1e-9
        self._mixture.observe_mean(packets, self._free[present], presence[present], self._noise)

    def _whole(self, orders: Array) -> Array:
        """Namings of the open packets, with the settled packets' senders filled in."""
        whole = np.tile(self._senders[: self._count], (len(orders), 1))
        whole[:, self._open] = orders
        return whole

    def _outcome(self, naming: Naming) -> Outcome:
        mixture, n = self._mixture, self._mixture.n
        mixture.collapse(self._temper)
        state, covariance = mixture.moments(CERTAIN, n)
        return Outcome(state, covariance, naming, float(mixture.chi_square[0]), mixture, self._open)
