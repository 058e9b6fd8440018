"""What is published of the rival theories: one state, and a covariance that covers them all."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.readings.disputes.misgivings import Misgivings
from permfusion_ros.core.readings.disputes.theory import Theory, weights
from permfusion_ros.core.readings.disputes.witnesses import Witnesses
from permfusion_ros.core.readings.histories.belief import Belief, merged, moments
from permfusion_ros.core.readings.histories.kalman import gate
from permfusion_ros.core.readings.histories.search import Search
from permfusion_ros.core.readings.models.layout import Layout

UNKNOWN = 1e12  # the variance that is published for a state of which nothing is known
_TINY = 1e-18  # a variance below which a state is fixed


class Estimator:
    """The state is the leader's, drawn towards the rivals that are near it.

    Near is within an outlier's distance of the coarsest sensor. There the mean has the least
    error, but the mean of two places that are far apart is one where the rig surely is not.
    Each draws by its probability over its deviation: the same miss spoils a precise belief more.
    """

    def __init__(self, layout: Layout, search: Search, witnesses: Witnesses) -> None:
        self._layout = layout
        self._misgivings = Misgivings(layout, witnesses)
        rows, columns = np.indices((layout.n, layout.n))
        self._lower = np.maximum(rows, columns) * layout.size + np.minimum(rows, columns)
        self._place = search.place
        # A speed's or an angle's own variance says enough, but a position may be anywhere.
        self._may_be_anywhere = [
            (state, state * (layout.size + 1), vague)
            for state, vague in enumerate(search.vague.tolist())
            if not (layout.rates[state] or state in layout.angles)
        ]
        coarsest = [
            max((each.R.max() for each, seen in layout.sees.items() if i in seen), default=math.inf)
            for i in range(layout.n)
        ]
        self._near = gate(1) * np.array(coarsest)  # squared

    def estimate(
        self,
        theories: Sequence[Theory],
        beliefs: Sequence[Belief],
        creeps: Sequence[tuple[float, Belief]],
        greedy: bool,
        astray: float,
    ) -> tuple[Array, Array]:
        """The model's states and their covariance, from each theory's belief at one stamp.

        `creeps` are the beliefs of a review, with their probabilities; the theories share the rest.
        `astray` is the chance that the rig is anywhere among its beacons, whatever they all say.
        """
        layout, n, leader = self._layout, self._layout.n, beliefs[0]
        x, P = moments(leader.x, leader.P, leader.histories.log_weights, layout)
        if greedy and leader.batch:
            x, P = self._covering(theories, beliefs, self.moments(merged(leader, layout, True))[0])
        elif len(beliefs) > 1:
            x, P = self._covering(theories, beliefs, x)
        if creeps:
            shares = [probability for probability, _ in creeps]
            means, spreads = zip(*((each.x[0], each.P[0]) for _, each in creeps), strict=True)
            x, P = self._mixed(x, [max(1 - sum(shares), 0), *shares], [x, *means], [P, *spreads])
        state, covariance = x[:n].copy(), P.take(self._lower)  # symmetric, whatever the rounding
        if not creeps:
            self._misgivings.cover(covariance, theories[0].standings, leader)
        for angle in layout.angles:
            state[angle] = math.remainder(state.item(angle), math.tau)
        if astray := 1.0 if theories[0].origin.twinned else astray:
            covariance[self._place, self._place] += astray * layout.radius**2
            covariance[layout.angles, layout.angles] += astray * layout.vagueness[layout.angles]
        for place, cell, vague in self._may_be_anywhere:
            if leader.P.item(cell) >= vague:
                covariance[place, place] += UNKNOWN
        return state, covariance

    def moments(self, belief: Belief) -> tuple[Array, Array]:
        """The mean and covariance of the whole filtered vector, over one belief's histories."""
        return moments(belief.x, belief.P, belief.histories.log_weights, self._layout)

    def _covering(
        self, theories: Sequence[Theory], beliefs: Sequence[Belief], x: Array
    ) -> tuple[Array, Array]:
        means, spreads = zip(*map(self.moments, beliefs), strict=True)
        gaps = self._layout.differences(np.array(means), x)[:, : self._layout.n]
        nearness = np.maximum(1 - (gaps**2 / self._near).max(axis=1), 0)
        settled = [False, *(not (each.searching or each.is_young) for each in theories[1:])]
        return self._mixed(x, weights(theories), means, spreads, nearness * settled)

    def _mixed(
        self,
        x: Array,
        probabilities: ArrayLike,
        means: Sequence[Array],
        spreads: Sequence[Array],
        nearness: Array | float = 1.0,
    ) -> tuple[Array, Array]:
        """x, drawn towards these beliefs, and a covariance that covers them all."""
        shares, covariances = np.array(probabilities), np.array(spreads)
        gaps = self._layout.differences(np.array(means), x)
        variances = np.maximum(covariances.diagonal(0, 1, 2)[:, : self._layout.n], _TINY)
        pulls = shares / np.sqrt((variances / variances.min(axis=0)).max(axis=1))
        shift = (pulls / pulls.sum() * nearness).dot(gaps)
        gaps -= shift
        return x + shift, np.tensordot(shares, covariances, 1) + (gaps.T * shares).dot(gaps)
