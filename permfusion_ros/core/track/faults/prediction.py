"""From one step's hypotheses to the next's: a mode may change, and the plant may jump."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import orth

from permfusion_ros.core import kalman
from permfusion_ros.core.fault_modes import CARRIED, SHIFTED, widening
from permfusion_ros.core.linalg import Array, symmetric
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.track.faults.hypotheses import Hypotheses, joined, onset_penalty, select
from permfusion_ros.core.track.faults.modes import JUMPED, LASTING, PLANT, Modes

_UNSETTLED = 0.01  # the chance, with no history, that the senders are on their way to the plant
_PARENTS = 6  # the likeliest hypotheses, in which a jump is tried
_UNSEEN = 4  # steps for which a jump may have gone unseen, and for which it competes apart
_LOOSEST = 1e20  # typical local variances
_ROUNDING = 1e-12  # relative; what is left of a variance that an update takes away


class Prediction:
    """Makes the hypotheses that a step's estimates decide between. `level` scales all noise."""

    def __init__(self, model: Model, modes: Modes) -> None:
        self._modes, self._steady = modes, model.steady
        self._carried = math.log(CARRIED * model.period)
        # A jump moves the whole state, or only what the sensors read: the motion goes on.
        units = np.sqrt(model.steady.scale)
        read = orth(np.vstack([sensor.C * units for sensor in model.all_sensors]).T)
        self._moved = [np.eye(len(units)), units[:, None] * read @ read.T / units]
        del self._moved[2 - (read.shape[1] == len(units)) :]
        # A mode's share of the time is the rate at which it begins over that at which it ends.
        self._shifted = np.array([r.shift and r.shift / r.end for r in modes.rates])

    def first(self, estimates: Array, level: float, lasting: float) -> Hypotheses:
        """With no history, but for the odds that the rig has `lasting` errors."""
        modes, spread = self._modes, self._spreads(estimates).max()
        anew = self._anew(estimates, level, self._steady.vagueness + spread * self._steady.scale)
        senders = np.flatnonzero(self._shifted)
        shifted = anew.take(0 * senders)
        shifted.log_weights[:] += np.log(self._shifted[senders])
        shifted.modes[np.arange(len(senders)), senders] = SHIFTED
        shifted.P[:] += _padded(level * spread * modes.old_shifts[senders])
        drifting = anew.take(np.zeros(2, dtype=np.intp))
        drifting.modes[:, LASTING] = 1, 2
        drifting.log_weights[:] += math.log(lasting)
        modes.renew_offsets(drifting.means, drifting.P, anew.modes, drifting.modes, level)
        return joined([anew, shifted, drifting])

    def later(self, last: Hypotheses, elapsed: int, level: float, room: int) -> Hypotheses:
        """So many steps on, in which any one mode may have changed."""
        modes = last.modes.copy()
        modes[:, PLANT] = (modes[:, PLANT] + (modes[:, PLANT] >= JUMPED)) % (JUMPED + _UNSEEN)
        chances = self._modes.changes[np.arange(modes.shape[1]), modes]
        log_weights = last.log_weights + elapsed * np.log1p(-chances.sum(axis=2)).sum(axis=1)
        parents, whose, new = chances.nonzero()
        changed, log_chances = modes[parents], np.log(elapsed * chances[parents, whose, new])
        changed[np.arange(len(new)), whose] = new
        log_chances -= onset_penalty(modes[parents], changed)
        log_weights = np.concatenate((log_weights, log_weights[parents] + log_chances))
        parents, changed = np.append(np.arange(len(modes)), parents), np.vstack((modes, changed))
        kept, log_weights = select(log_weights, changed, room)

        new, changed = last.take(parents[kept]), changed[kept]
        self._modes.renew_offsets(new.means, new.P, new.modes, changed, level)
        new.places[:], new.events[:], new.nis[:] = -1, 0, 0
        F, Q = self._modes.dynamics(changed)
        means, P = new.means[:, :, None], new.P
        for _ in range(elapsed):
            means, P = F @ means, kalman.predict(P, F, level * Q)
        return Hypotheses(log_weights, means[:, :, 0], symmetric(P), changed, *new[4:])

    def with_jumps(
        self, predicted: Hypotheses, estimates: Array, elapsed: int, nis: float, level: float
    ) -> Hypotheses:
        """These hypotheses, and those of a jump that would give a packet this `nis`."""
        variances = level * min(3 * nis, _LOOSEST) * self._steady.scale
        # Senders that have a test of their own follow a jump at once, and theirs is a new history.
        parents, scale = np.argsort(-predicted.log_weights)[:_PARENTS], self._steady.scale
        move = np.median(estimates, axis=0) - predicted.means[parents[0], : len(scale)]
        anew = self._anew(estimates, level, np.minimum(widening(move, scale), _LOOSEST * scale))
        anew.log_weights[:] -= 1  # its size was chosen after the fact
        parts, effect = [anew], self._modes.jump
        transition = self._modes.dynamics(0 * predicted.modes[:1])[0][0]
        for _ in range(min(elapsed, _UNSEEN)):
            for moved in self._moved:
                parts.append(predicted.take(parents))
                parts[-1].P[:] += _padded(effect @ moved * variances @ (effect @ moved).T)
            effect = transition @ effect
        jumped = joined(parts)
        jumped.log_weights[:] += self._carried
        jumped.modes[:, PLANT] = JUMPED
        return joined([predicted, jumped])

    def _anew(self, estimates: Array, level: float, variances: Array) -> Hypotheses:
        """x is about the estimates. The senders' filters have settled there, or are anywhere."""
        modes, count = self._modes, len(self._shifted)
        settled = level * modes.settled + _padded(modes.shift * variances @ modes.shift.T)
        apart = np.diag(modes.shift @ (self._steady.scale * self._spreads(estimates)))
        return Hypotheses(
            np.log([1.0, _UNSETTLED]),
            np.tile(modes.shift @ np.median(estimates, axis=0), (2, 1)),
            np.array([settled, settled + apart]),
            modes=np.zeros((2, count + 2), dtype=np.intp),
            places=np.full((2, count), -1),
            events=np.zeros((2, count), dtype=np.intp),
            nis=np.zeros((2, count)),
        )

    def _spreads(self, estimates: Array) -> Array:
        """The square of the estimates' range and of 3 deviations, in typical local variances."""
        return np.minimum(9 + np.ptp(estimates, axis=0) ** 2 / self._steady.scale, _LOOSEST)


def _padded(P: Array) -> Array:
    return P * (1 + _ROUNDING * np.eye(P.shape[-1]))
