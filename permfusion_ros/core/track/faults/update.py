"""What one estimate does to the hypotheses: it may be any sensor's, and may be wild."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import gammaln

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.track.faults.hypotheses import EARLIER, Hypotheses
from permfusion_ros.core.track.faults.modes import Modes
from permfusion_ros.core.track.faults.repeats import Run

_WILD_SCALE = 8.0  # deviations; a wild packet's miss has a Cauchy distribution of this width
_STRAY_SCALE = 3.0  # likewise, where its sender's gain cannot reach
_SPELL = 0.2  # the weight of the last packet in a sensor's spell
_GOES_ON = 0.95  # the chance of a wild packet after many

# Hypotheses compete mainly within their kind, as a rare event takes some steps to prove itself.
_BEAM = 128  # hypotheses
_DEPTH = 7.0  # log odds against the best of its kind, beyond which a hypothesis is dropped
_HOPELESS = 40.0  # and against the best of all, beyond which a kind is
_HANDICAP = 0.2  # the share of the latter that counts, where there are too many

JITTER = 1e-6  # of a typical local variance, on each packet; a jump leaves digits for no less
_ROUNDING = 1e-11  # relative; keeps invertible a spread that a wild packet has swamped


class Update:
    """A sound packet is a Kalman update. A wild one says nothing of the plant.

    It does show what its sender's filter now holds. So the trace that an outlier leaves there is
    expected, names the sender's next packets, and does not hide their readings.

    `noise` is the variance on a packet in each state.
    """

    def __init__(self, model: Model, modes: Modes, noise: Array) -> None:
        self._modes = modes
        self._noise = noise + JITTER * model.steady.scale
        self._padding = np.diag(self._noise), 1 + _ROUNDING * np.eye(len(noise))

    def surprise(self, hypotheses: Hypotheses, estimates: Array) -> float:
        """The chi-square that half the estimates reach at best, whoever sent them."""
        best = hypotheses.log_weights.argmax(axis=0, keepdims=True)
        whiteners = self._whiteners(hypotheses.covariances[best], self._modes.rows)[0]
        misses = estimates.T - hypotheses.means[best[0], self._modes.rows, None]
        squares = ((whiteners @ misses) ** 2).sum(axis=1).min(axis=0)
        return float(np.sort(squares)[len(squares) // 2])

    def observe(
        self,
        hypotheses: Hypotheses,
        estimate: Array,
        row: int,
        sensors: slice,
        outlier_rate: Array,
        run: Run | None,
    ) -> Hypotheses:
        """The likeliest hypotheses once this row of the step is given to one of `sensors`.

        `outlier_rate` has each sensor's chance of a wild packet, outside a spell. An estimate in a
        `run` is just what a frozen sensor would send, and a sound one the more, the less it misses.
        """
        rows = self._modes.rows[sensors]
        whiteners = self._whiteners(hypotheses.covariances, rows)
        white = (whiteners @ (estimate - hypotheses.means[:, rows])[..., None])[..., 0]
        liars = np.where(self._modes.stuck, self._modes.liars, -1)[hypotheses.modes, None]
        stuck = liars == np.arange(len(outlier_rate))[sensors]
        log_scales = np.log(whiteners.diagonal(0, 2, 3)).sum(axis=2)
        if run is not None:
            log_scales = np.minimum(log_scales - log_scales[hypotheses.log_weights.argmax()], 0)
            white[stuck] = log_scales[stuck] = 0
            log_scales -= _HOPELESS * ~run.senders[sensors]
        squares = (white * white).sum(axis=2)
        wild, freedoms = self._wild_density(whiteners, white, squares)
        chances = (
            outlier_rate[sensors]
            + (_GOES_ON - outlier_rate[sensors]) * hypotheses.spells[:, sensors]
        )
        log_weights = np.array((np.log1p(-chances) - squares / 2, np.log(chances) + wild))
        log_weights += hypotheses.log_weights[:, None] + log_scales
        log_weights[:, hypotheses.places[:, sensors] >= 0] = -np.inf

        (is_wild, parents, columns), log_weights = self._choose(hypotheses, log_weights)
        new = hypotheses.take(parents)._replace(log_weights=log_weights)
        each, rows = np.arange(len(parents)), rows[columns]
        own = each, columns + sensors.start
        new.places[own], new.wild[own] = row, is_wild
        new.spells[own] += _SPELL * (is_wild - new.spells[own])
        new.squares[own] = (squares / freedoms)[parents, columns]
        mute, stuck = is_wild.astype(bool), stuck[parents, columns]
        if run is None:
            new.modes[stuck] = 0  # it has a new reading
        else:
            mute |= stuck

        gains = whiteners[parents, columns] @ new.covariances[each[:, None], rows]
        gains *= ~mute[:, None, None]
        new.means[:] += (white[parents, columns, None] @ gains)[:, 0]
        new.covariances[:] -= gains.swapaxes(1, 2) @ gains
        each = np.flatnonzero(mute)[:, None]
        rows = rows[each[:, 0]]
        new.covariances[each, rows] = new.covariances[each, :, rows] = 0
        new.means[each, rows], new.covariances[each, rows, rows] = estimate, self._noise
        return new

    def _whiteners(self, covariances: Array, rows: Array) -> Array:
        """By hypothesis and sensor: L⁻¹, where L L' is the covariance of its packet."""
        noise, rounding = self._padding
        spreads = covariances[:, rows[:, :, None], rows[:, None, :]] * rounding + noise
        return spreads**-0.5 if len(noise) == 1 else np.linalg.inv(np.linalg.cholesky(spreads))

    def _wild_density(self, whiteners: Array, white: Array, squares: Array) -> tuple[Array, Array]:
        """Its logarithm, on the scale of exp(-squares / 2); and the packets' degrees of freedom.

        A wrong reading moves a packet only along its sender's gain. The rest of a packet's spread
        is the noise on it, and a miss there is paid for apart.
        """
        fixed = ((whiteners * whiteners) @ self._noise).sum(axis=2)
        strays = (white[:, :, None] @ whiteners)[:, :, 0] ** 2 @ self._noise
        free = np.maximum(len(self._noise) - fixed, 1.0)
        density = gammaln((free + 1) / 2) + free / 2 * math.log(2 / _WILD_SCALE**2)
        density -= math.log(math.pi) / 2 + (free + 1) / 2 * np.log1p(squares / _WILD_SCALE**2)
        return density - fixed / 2 * np.log1p(strays / _STRAY_SCALE**2), free

    def _choose(
        self, hypotheses: Hypotheses, log_weights: Array
    ) -> tuple[tuple[Array, ...], Array]:
        """The indices of the entries to go on with, and their log weights.

        They stand in for the rest of their kind, or one with many names would seem unlikely.
        """
        kinds = hypotheses.kinds
        tops = np.full(kinds.max() + 1, -np.inf)
        np.maximum.at(tops, kinds, log_weights.max(axis=(0, 2)))
        handicaps = (tops.max() - tops)[kinds, None]
        gaps = tops[kinds, None] - log_weights
        kept = np.flatnonzero((gaps < _DEPTH) & (handicaps < _HOPELESS))
        if len(kept) > _BEAM:
            costs = (gaps + _HANDICAP * handicaps).ravel()[kept]
            # A jump's names look alike until several packets are in, so it has a beam of its own.
            jumped = np.broadcast_to(hypotheses.jumps[:, None] > EARLIER, gaps.shape).ravel()[kept]
            kept = np.concatenate(
                [_cheapest(kept[part], costs[part]) for part in (jumped, ~jumped)]
            )
        chosen, shares = np.unravel_index(kept, log_weights.shape), np.exp(-gaps)
        own = kinds[chosen[1]]
        whole, part = np.bincount(kinds, shares.sum(axis=(0, 2))), np.bincount(own, shares[chosen])
        return chosen, log_weights[chosen] + np.log(whole[own] / part[own])


def _cheapest(entries: Array, costs: Array) -> Array:
    return entries if len(entries) <= _BEAM else entries[np.argpartition(costs, _BEAM)[:_BEAM]]
