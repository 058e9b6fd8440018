"""The components of the Gaussian sum, as stacked arrays.

Nothing here is changed in place, so keeping an old mixture for a late reading costs nothing.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from permfusion_ros.core import fault_modes, kalman
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.readings.models.layout import Layout
from permfusion_ros.core.readings.models.motion import Constrained, Motion
from permfusion_ros.core.readings.reading import Entry


class Offsets(NamedTuple):
    """The values that some hypothesis takes to be off. A sender's follow one another."""

    senders: Array
    units: Array  # of b: the value's deviation
    heard: Array  # the stamp of the sender's last reading
    sighted: Array  # whether the value is a sighting of a beacon


NO_OFFSETS = Offsets(*(np.zeros(0, dtype=kind) for kind in (np.intp, float, np.int64, bool)))


class Hypotheses(NamedTuple):
    """One row for each hypothesis, the heaviest first. The weights sum to 1.

    `x` is the layout's vector, and then b and its rate for each of `offsets`.
    """

    log_weights: Array
    x: Array
    P: Array
    modes: Array  # of each of `offsets`; every other value is sound
    slip: Array  # the motion's mode: a place in `fault_modes.SLIP_SIZES`
    labels: Array  # by interchangeable label, whose readings it carries; -1 until it is heard
    last: Array  # probabilities: that a sender was its feed's last; that a detector is off the map
    trail: Array  # the likeliest sender of each of `batch`
    shares: Array  # the probability of each of `batch`'s candidates, side by side
    offsets: Offsets = NO_OFFSETS
    batch: tuple[tuple[Entry, Array], ...] = ()  # the step's anonymous readings, with candidates

    @property
    def count(self) -> int:  # type: ignore[override]
        """How many there are."""
        return len(self.x)

    @property
    def places(self) -> Array:
        """Where each offset's b is in `x`."""
        return np.arange(self.x.shape[1] - 2 * self.modes.shape[1], self.x.shape[1], 2)

    def take(self, rows: Array, log_weights: Array) -> Hypotheses:
        """These rows, which may repeat, as new arrays and with new weights."""
        return Hypotheses._make((log_weights, *[each[rows] for each in self[1:9]], *self[9:]))

    def ordered(self) -> Hypotheses:
        """With the heaviest first, and weights that sum to 1."""
        order = (-self.log_weights).argsort(kind="stable")
        return self.take(order, self.log_weights[order] - log_sum(self.log_weights))

    def settled(self) -> Hypotheses:
        """With the step's readings forgotten, so that they no longer keep hypotheses apart."""
        return self._replace(trail=self.trail[:, :0], shares=self.shares[:, :0], batch=())

    def with_offsets(self, added: Offsets) -> Hypotheses:
        """With room for more offsets, which are sound."""
        (count, old), more = self.x.shape, len(added.senders)
        x, P = np.zeros((count, old + 2 * more)), np.zeros((count, *[old + 2 * more] * 2))
        x[:, :old], P[:, :old, :old] = self.x, self.P
        modes = np.concatenate((self.modes, np.zeros((count, more), dtype=np.intp)), axis=1)
        offsets = Offsets(*map(np.concatenate, zip(self.offsets, added, strict=True)))
        return self._replace(x=x, P=P, modes=modes, offsets=offsets)

    def only_offsets(self, kept: Array) -> Hypotheses:
        """With only these offsets, in this order; the others are marginalised."""
        places = self.places[kept]
        size = self.x.shape[1] - 2 * self.modes.shape[1]
        states: Array = np.concatenate((np.arange(size), (places[:, None] + (0, 1)).ravel()))
        return self._replace(
            x=self.x[:, states],
            P=self.P[:, states[:, None], states],
            modes=self.modes[:, kept],
            offsets=Offsets(*(column[kept] for column in self.offsets)),
        )


def log_sum(logs: Array) -> float:
    """The logarithm of the sum of what these are the logarithms of."""
    most = logs.max()
    return float(most + np.log(np.exp(logs - most).sum()))


def joined(first: Hypotheses, second: Hypotheses, log_odds: float) -> Hypotheses:
    """One mixture of two that have seen the same readings; the odds are the second's."""
    first, second = _with_offsets_of(first, second), _with_offsets_of(second, first)
    order = np.empty(first.modes.shape[1], dtype=np.intp)
    order[first.offsets.senders.argsort(kind="stable")] = second.offsets.senders.argsort(
        kind="stable"
    )
    second = second.only_offsets(order)._replace(log_weights=second.log_weights + log_odds)
    rows = map(np.concatenate, zip(first.settled()[:9], second.settled()[:9], strict=True))
    return Hypotheses._make((*rows, first.offsets, ())).ordered()


def _with_offsets_of(own: Hypotheses, other: Hypotheses) -> Hypotheses:
    missing = ~np.isin(other.offsets.senders, own.offsets.senders)
    return own.with_offsets(Offsets(*(column[missing] for column in other.offsets)))


def constrained(old: Hypotheses, done: Constrained | None) -> Hypotheses:
    """The hypotheses as a motion's constraints have left them."""
    if done is None:
        return old
    new = old._replace(x=done.x, P=done.P)
    if done.log_likelihoods is None or old.count == 1:
        return new
    return new._replace(log_weights=old.log_weights + done.log_likelihoods).ordered()


@lru_cache(maxsize=64)
def _transitions(seconds: float) -> Array:
    """F and Q of an offset by its mode, and last those of a sighting's least drift."""
    quick = np.array(fault_modes.offset_transitions(fault_modes.SIGHTING_HASTE * seconds))
    usual = fault_modes.offset_transitions(seconds)
    return np.concatenate((usual, quick[:, fault_modes.DRIFTING, None]), axis=1)


def predicted(old: Hypotheses, layout: Layout, motion: Motion, seconds: float) -> Hypotheses:
    """The hypotheses `seconds` later."""
    x, P, size, slips = old.x, old.P, layout.size, old.slip.item(0) or old.slip[1:].any()
    if x.shape[1] == size and not slips and not len(layout.fading):
        return Hypotheses._make((old.log_weights, *motion.predict(x, P, seconds), *old[3:]))
    steps = motion.steps(seconds)
    seconds /= steps
    F, Q = np.zeros((2, *P.shape))
    pairs = old.places[:, None] + (0, 1)
    blocks = slice(None), pairs[:, :, None], pairs[:, None]
    kinds = np.where(old.offsets.sighted & (old.modes == fault_modes.DRIFTING), -1, old.modes)
    F[blocks], Q[blocks] = _transitions(seconds)[:, kinds]
    each, fading = np.arange(size), layout.fading
    for _ in range(steps):
        moved, F[:, :size, :size], Q[:, :size, :size] = motion.step(x[:, :size], seconds)
        if slips:
            Q[:, each, each] += fault_modes.SLIP_SIZES[old.slip, None] ** 2 * motion.slip * seconds
        if len(fading):
            F[:, fading, fading] = kept = np.exp(-seconds / layout.fading_times)
            Q[:, fading, fading] = layout.variance[fading] * (1 - kept * kept)
            moved[:, fading] *= kept
        x = np.concatenate((moved, (F[:, size:] @ x[:, :, None])[:, :, 0]), axis=1)
        P = kalman.predict(P, F, Q)
    return old._replace(x=x, P=P)
