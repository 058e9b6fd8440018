"""What is published of a belief: one state, a covariance that covers all, and the faults."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from permfusion_ros.core import fault_modes, reduction
from permfusion_ros.core.fault_modes import DRIFTING, MOVED, SOUND
from permfusion_ros.core.linalg import Array, normalised
from permfusion_ros.core.readings.mixture.filter import Belief, Filter
from permfusion_ros.core.readings.mixture.hypotheses import Hypotheses
from permfusion_ros.core.readings.mixture.search import WIDEST_HEADING

UNKNOWN = 1e12  # the variance that is published for a state of which nothing is known
POSSIBLE, SURE = 0.05, 0.95  # probabilities
_SERIOUS = 0.2  # the probability of being elsewhere from which the rig counts as lost
_NEAR = 4.0  # deviations
_MOST_CENTRES = 32
_HARMLESS = 3.0  # deviations; a smaller offset is no fault, whatever its mode
_MODES = (
    "sound",
    "shifted",
    *["drifting"] * len(fault_modes.DRIFT_TIMES),
    "wild",
    "frozen",
    "moved",
)


class SenderFault(NamedTuple):
    """What the mixture holds of one sender."""

    probability: float  # of a fault
    offset: Array  # the mean, for each value and in its units; of a moved beacon, in metres
    mode: str  # the likeliest: sound, shifted, drifting, wild, frozen or moved


class Estimate(NamedTuple):
    """The model's states."""

    state: Array
    covariance: Array
    whereabouts: str  # empty, or why the pose is not known
    elsewhere: float  # the probability of the hypotheses that are far from the state


class Summary:
    """The state is the mean of the hypotheses near the likeliest place.

    There the mean has the least error, but the mean of two places that are far apart is one where
    the rig surely is not. Each counts by its weight over its deviation, as a vague hypothesis makes
    no one place likely. The covariance is that of all hypotheses, about that state.
    """

    def __init__(self, parts: Filter) -> None:
        self._layout, self._search, self._roster = parts.layout, parts.search, parts.roster
        layout, self._driven = parts.layout, parts.driven
        self._pose = layout.pose
        self._place = np.flatnonzero(np.isin(self._pose, layout.space.position or self._pose))
        # A speed's or an angle's own variance says enough, but a position may be anywhere.
        self._may_be_anywhere = [
            (state, vague)
            for state, vague in enumerate(parts.search.vague.tolist())
            if not (layout.rates[state] or state in layout.space.angles)
        ]

    def estimate(self, belief: Belief) -> Estimate:
        """What is published."""
        layout, main, lost = self._layout, belief.main, belief.lost
        x, P, elsewhere = self.moments(belief)
        state, covariance = layout.space.published(x, P)
        anywhere = searched = 0.0
        if lost.anywhere > -10 or lost.search:
            _, anywhere, searched = normalised(np.array([0, lost.anywhere, lost.odds])).tolist()
        if (astray := 1.0 if lost.symmetric else anywhere) > POSSIBLE:
            place, heading = self._search.place, layout.space.heading
            covariance[place, place] += astray * layout.radius**2
            if heading is not None:
                covariance[heading, heading] += astray * layout.vagueness[heading]
        unknown = lost.searching
        scattered = unknown == "unknown" and elsewhere > 0.5  # as on the ring about a first beacon
        for axis, vague in self._may_be_anywhere:
            if main.P.item(0, axis, axis) >= vague or (scattered and axis in self._search.place):
                covariance[axis, axis] += UNKNOWN
                unknown = "unknown" if axis in self._search.place else unknown
        whereabouts = "symmetric" if lost.symmetric else unknown
        if not whereabouts and anywhere + searched > _SERIOUS:
            whereabouts = "astray" if anywhere > searched else "lost"
        if (
            not whereabouts
            and self._search.steers
            and (heading := layout.space.heading) is not None
        ):
            whereabouts = "unheaded" if P.item(heading, heading) > WIDEST_HEADING**2 else ""
        if self._driven and self._driven.is_blind(belief.drive, belief.stamp):
            whereabouts = whereabouts if lost.searching or lost.symmetric else "undriven"
        return Estimate(state, covariance, whereabouts, elsewhere)

    def moments(self, belief: Belief) -> tuple[Array, Array, float]:
        """The layout's vector, its covariance, and the probability of being far from it."""
        main, lost, size, space = belief.main, belief.lost, self._layout.size, self._layout.space
        if len(main.x) == 1 and not lost.search:
            return main.x[0, :size], main.P[0, :size, :size], 0.0
        log_weights, x, P = main.log_weights, main.x[:, :size], main.P[:, :size, :size]
        if lost.search and lost.odds > math.log(POSSIBLE):
            log_weights = np.concatenate((log_weights, lost.search.log_weights + lost.odds))
            x = np.concatenate((x, lost.search.x[:, :size]))
            P = np.concatenate((P, lost.search.P[:, :size, :size]))
        weights, pose = normalised(log_weights), self._pose
        variances = P[:, pose, pose] + 1e-300
        heights = weights / np.sqrt(variances[:, self._place].sum(axis=1))
        likely = (-heights).argsort(kind="stable")[:_MOST_CENTRES]
        gaps = space.minus(x[likely], x[likely, None])[:, :, pose]
        least = np.minimum(variances[likely], variances[likely, None])
        centre = likely[(gaps * gaps <= _NEAR**2 * least).all(axis=2).dot(heights[likely]).argmax()]
        gaps = space.minus(x, x[centre])
        limits = _NEAR**2 * (variances + variances[centre]) / 2
        near = (gaps[:, pose] ** 2 <= limits).all(axis=1)
        own, pulls = weights.dot(near), heights * near
        shift = pulls.dot(gaps) / pulls.sum()
        mean, covariance = reduction.moments(weights, gaps - shift, P)
        return space.plus(x[centre], shift), covariance + mean[:, None] * mean, 1 - own

    def faulty(self, main: Hypotheses) -> dict[int, float]:
        """For each of the model's senders that has offsets, the probability of a fault."""
        if not main.modes.size:
            return {}
        return self._by_sender(main, self._is_faulty(main))

    def drifting(self, main: Hypotheses) -> dict[int, float]:
        """Likewise of the least drift, which is no fault."""
        return self._by_sender(main, main.modes == DRIFTING) if main.modes.size else {}

    def unusual(self, belief: Belief) -> float:
        """The probability that anything is amiss, however slightly."""
        main, lost = belief.main, belief.lost
        own = main.offsets.senders < self._roster.nobody
        amiss = ((main.modes != SOUND) & own).any(axis=1) | (main.slip > 0)
        carried = math.exp(min(max(lost.anywhere, lost.odds), 0))
        return float(np.exp(main.log_weights).dot(amiss)) + carried

    def slipping(self, main: Hypotheses) -> float:
        """The probability that the motion slips by more than its least size."""
        return float(np.exp(main.log_weights).dot(main.slip > 1))

    def faults(self, main: Hypotheses) -> dict[int, SenderFault]:
        """For each of the model's senders that has offsets."""
        weights, found = np.exp(main.log_weights), {}
        for sender, probability in self.faulty(main).items():
            own = main.offsets.senders == sender
            modes, b = main.modes[:, own], main.x[:, main.places[own]]
            place = np.resize(self._roster.places[sender], own.sum())
            offsets = np.where(modes == MOVED, b - place, b * main.offsets.units[own])
            likeliest = np.bincount(modes.max(axis=1), weights).argmax()
            found[sender] = SenderFault(probability, weights.dot(offsets), _MODES[likeliest])
        return found

    def _is_faulty(self, main: Hypotheses) -> Array:
        noise = self._roster.noise[self._roster.sensor[main.offsets.senders]].max(axis=1)
        large = main.x[:, main.places] ** 2 > _HARMLESS**2 * noise
        return np.asarray((main.modes == MOVED) | (large & (main.modes != DRIFTING)))

    def _by_sender(self, main: Hypotheses, holds: Array) -> dict[int, float]:
        senders = main.offsets.senders
        chances = np.exp(main.log_weights).dot(holds.dot(senders[:, None] == senders)).tolist()
        pairs = zip(senders.tolist(), chances, strict=True)
        return {sender: min(p, 1.0) for sender, p in pairs if sender < self._roster.nobody}
