"""What one estimate does to the hypotheses: it may be any sender's, and show any event."""

from __future__ import annotations

import numpy as np

from permfusion_ros.core import fault_modes, kalman
from permfusion_ros.core.fault_modes import DRIFTING, FROZEN, SHIFTED, WILD, widening
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.track.faults.hypotheses import (
    NEGLIGIBLE,
    Hypotheses,
    onset_penalty,
    select,
)
from permfusion_ros.core.track.faults.modes import Modes

# The events. A STRAY packet is not one that its sender's filter can give: that has restarted, or
# remembers an outlier in a lost packet. A drift gains its size in a second, or in a STEEP step.
PLAIN, SHIFT, DRIFT, STEEP, OUTLIER, TURNS_WILD, REPEAT, STRAY = range(8)
_LEADS_TO = np.array([-1, SHIFTED, DRIFTING, DRIFTING, -1, WILD, FROZEN, -1])  # -1: no change
_DRIFT_RATES = (fault_modes.DRIFT_DEVIATIONS / fault_modes.DRIFT_TIMES)[2:] ** 2
_ROUNDING = 1e-11  # relative, of a variance or a square that another is taken from


class Update:
    """Scores every hypothesis, sender and event by the innovation, and updates the best.

    From OUTLIER on, an estimate says nothing of the plant. It does show what its sender's filter
    now holds, so the trace that an outlier leaves there is expected, and hides no later reading.
    """

    def __init__(self, model: Model, modes: Modes) -> None:
        self._modes, self._period = modes, model.period
        self._local = model.steady.P.diagonal(0, 1, 2)
        self._ranks = modes.gains.any(axis=1).sum(axis=1).clip(1)
        restart = fault_modes.POSE_RATES.shift
        rates = [
            (0, r.shift, *[r.abrupt_drift / 2] * 2, 0, r.wild, 0, restart) for r in modes.rates
        ]
        self._chances = model.period * np.array(rates)
        self.noise = np.zeros(len(model.states))  # the variance on a packet; for the caller to set

    def least_nis(self, hypotheses: Hypotheses, estimates: Array) -> Array:
        """For each estimate, as that of the sender which it fits best."""
        best, rows = hypotheses.log_weights.argmax(), self._modes.estimates
        inverses, _ = kalman.whiteners(self._spreads(hypotheses.P, np.full(len(rows), best), rows))
        white = inverses @ (estimates.T - hypotheses.means[best, rows, None])
        return (white * white).sum(axis=1).min(axis=0)

    def chances(self, outliers: Array, unheard: Array) -> Array:
        """Senders by events, given each one's share of outliers and the packets it has lost."""
        chances, self._lost = self._chances.copy(), np.minimum(unheard, 1)
        chances[:, PLAIN], chances[:, OUTLIER] = 1 - outliers, outliers
        chances[:, STRAY] += outliers * self._lost
        return chances

    def observe(
        self, old: Hypotheses, estimate: Array, row: int, chances: Array, room: int
    ) -> Hypotheses:
        """The likeliest hypotheses after this row of the step. `chances` are senders by events."""
        parents, senders = ((old.places < 0) & chances.any(axis=1)).nonzero()
        residuals = estimate - old.means[parents[:, None], self._modes.estimates[senders]]
        log_weights, nis, sizes = self._score(old, parents, senders, residuals, chances)
        log_weights -= log_weights.max()
        pairs, events = (log_weights > -NEGLIGIBLE).nonzero()

        before, each = old.modes[parents[pairs]], np.arange(len(pairs))
        modes, mode = before.copy(), before[each, senders[pairs]]
        rates = sizes[pairs] * ((events == DRIFT) + (events == STEEP) / self._period**2)
        after = _LEADS_TO[events] + (rates > 0) * (1 + _DRIFT_RATES.searchsorted(rates))
        modes[each, senders[pairs]] = np.where(after < 0, mode * (mode != FROZEN), after)
        log_weights = log_weights[pairs, events] - onset_penalty(before, modes)
        kept, log_weights = select(log_weights, modes, room)

        pairs, events, each = pairs[kept], events[kept], each[: len(kept)]
        new = old.take(parents[pairs])._replace(log_weights=log_weights, modes=modes[kept])
        senders, begun = senders[pairs], np.flatnonzero((events > PLAIN) & (events < OUTLIER))
        own = each, senders
        new.places[own], new.events[own], new.nis[own] = row, events, nis[pairs]
        for onsets, added in zip(self._modes.onsets, (sizes[pairs], rates[kept]), strict=True):
            new.P[begun] += added[begun, None, None] * onsets[senders[begun]]
        # After a lost packet the event may have begun then, and this one does not give its size.
        rows, unseen = self._modes.offsets[senders[begun]], sizes[pairs] * self._lost[senders]
        new.P[begun[:, None], rows, rows] += unseen[begun, None]
        return self._correct(new, senders, estimate, residuals[pairs], events >= OUTLIER)

    def _score(
        self, old: Hypotheses, parents: Array, senders: Array, residuals: Array, chances: Array
    ) -> tuple[Array, Array, Array]:
        """For each pair: the log weight of each event, the NIS, and the variance s of an event."""
        S = self._spreads(old.P, parents, self._modes.estimates[senders])
        inverses, log_dets = kalman.whiteners(S)
        white = (inverses @ residuals[:, :, None])[:, :, 0]
        nis = (white * white).sum(axis=1)
        # An event adds s G G' to S, for the sender's gain G. By the matrix inversion lemma:
        G, ranks = inverses @ self._modes.gains[senders], self._ranks[senders]
        information, pulls = G.swapaxes(1, 2) @ G, G.swapaxes(1, 2) @ white[:, :, None]
        variances, m = ranks / (np.trace(information, 0, 1, 2) + 1e-30), G.shape[2]
        sizes = widening(np.sqrt((pulls**2).sum(axis=(1, 2)) / ranks) * variances, variances)
        inverses, widened = kalman.whiteners(information + np.eye(m) / sizes[:, None, None])
        rest = nis * (1 + _ROUNDING) - ((inverses @ pulls) ** 2).sum(axis=(1, 2))
        anywhere = widening(residuals, self._local[senders] + S.diagonal(0, 1, 2))

        costs = np.empty((len(nis), len(_LEADS_TO)))  # minus twice the log densities
        costs[:] = (rest + log_dets + widened + m * np.log(sizes) + 2)[:, None]
        costs[:, PLAIN] = nis + log_dets
        costs[:, REPEAT] = log_dets.min()  # as a sound sender's, if that missed by nothing
        costs[:, STRAY] = (residuals**2 / anywhere + np.log(anywhere)).sum(axis=1) + 2
        chances, modes = chances[senders], old.modes[parents, senders]
        chances[modes == WILD, : REPEAT + 1] = np.arange(REPEAT + 1) == OUTLIER
        chances[(modes == FROZEN) & (chances[:, REPEAT] > 0)] = np.arange(STRAY + 1) == REPEAT
        with np.errstate(divide="ignore"):
            return old.log_weights[parents, None] + np.log(chances) - costs / 2, nis, sizes

    def _correct(
        self, new: Hypotheses, senders: Array, estimate: Array, residuals: Array, mute: Array
    ) -> Hypotheses:
        each, rows = np.arange(len(senders))[:, None], self._modes.estimates[senders]
        R = (self.noise + _ROUNDING * new.P[each, rows, rows])[:, None] * np.eye(len(estimate))
        H = self._modes.selectors[senders] * ~mute[:, None, None]
        correction, P = kalman.update(new.P, kalman.innovation(new.P, H, residuals, R))
        means, each, rows = new.means + correction, each[mute], rows[mute]
        P[each, rows] = P[each, :, rows] = 0
        means[each, rows], P[each, rows, rows] = estimate, self.noise
        return new._replace(means=means, P=P)

    def _spreads(self, P: Array, parents: Array, rows: Array) -> Array:
        """S: the covariance of the packet with these `rows`, in each parent."""
        blocks = P[parents[:, None, None], rows[:, :, None], rows[:, None, :]]
        return blocks * (1 + _ROUNDING * np.eye(len(self.noise))) + np.diag(self.noise)
