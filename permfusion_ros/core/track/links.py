"""Which packet follows which, and through whose filter, from two steps' values alone.

A local estimate moves by x̂ₖ - A x̂ₖ₋₁ = K (y - C A x̂ₖ₋₁). Where a sensor has fewer readings than
states, that lies in the column space of its own gain, whatever the noise is really like.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import null_space
from scipy.spatial.distance import cdist

from permfusion_ros.core.linalg import Array, square_root
from permfusion_ros.core.rig.model import Model

_EPSILON = 1e-14  # the relative error that a sender's arithmetic leaves
_EXACT = 1e-4  # an angle that chance all but never gives


def reading_gains(model: Model) -> Array:
    """For each sensor, G = K √R: how a reading's white noise moves its estimate. Zeros pad it."""
    sensors, n = model.all_sensors, len(model.states)
    gains = np.zeros((len(sensors), n, min(n, max(len(sensor.C) for sensor in sensors))))
    for padded, sensor, K in zip(gains, sensors, model.steady.K, strict=True):
        gain = K @ square_root(sensor.R)
        gain = gain if len(sensor.C) <= n else square_root(gain @ gain.T)
        padded[:, : gain.shape[1]] = gain
    return gains


def reading_filters(model: Model) -> Array:
    """For each sensor, a left inverse of G. It gives the reading behind x̂ₖ - F x̂ₖ₋₁ = K y.

    By the metric of the filter's own error, a lost reading before it shows the least.
    """
    noise = np.diag(model.steady.packet_noise(model.resolution))
    inverses = np.linalg.inv(np.linalg.cholesky(model.steady.P + noise))
    return np.linalg.pinv(inverses @ reading_gains(model), 1e-9) @ inverses


class Links:
    """Tests steps between packets against each anonymous sensor's gain.

    All lengths are in units of a typical local error, so that the states' units do not matter.
    """

    def __init__(self, model: Model) -> None:
        self._A = model.A
        self._units = units = np.sqrt(model.steady.scale)
        n = len(units)
        gains = [K / units[:, None] for K in model.steady.K]
        normals = [null_space(K.T, rcond=1e-9) for K in gains]
        # For each of `all_sensors`, the directions that its gain cannot reach; zeros pad the rest.
        self.directions = np.array([normal.shape[1] for normal in normals])
        self._normals = np.zeros((len(gains), n, n))
        for padded, normal in zip(self._normals, normals, strict=True):
            padded[: normal.shape[1]] = normal.T / units
        self._anonymous = len(model.sensors)
        # What white noise of unit variance on both packets leaves in those directions.
        self._noise_gain = self.directions + ((self._normals @ model.A * units) ** 2).sum((1, 2))
        self._rounding = float(np.mean(model.resolution**2 / 12 / model.steady.scale))

    def tell_apart(self, kinds: Array) -> bool:
        """Whether an exact test would refute any wrong name, other than an identical sensor's."""
        first, sizes = np.unique(kinds, return_counts=True)
        unit = self._normals[first] * self._units
        projectors = (unit.swapaxes(1, 2) @ unit).reshape(len(unit), -1)
        distinct = len(np.unique(np.round(projectors, 7) + 0.0, axis=0)) == len(projectors)
        return distinct and bool(self.directions[first[sizes > 1]].all())

    def noise(self, sensors: Array, earlier: Array, later: Array) -> Array:
        """For each sensor, the variance on its two packets that explains how they miss its gain."""
        steps = later - earlier @ self._A.T
        misses = (self._normals[sensors] @ steps[:, :, None]) ** 2
        return misses.sum(axis=(1, 2)) / np.maximum(self._noise_gain[sensors], 1)

    def continues(self, earlier: Array, later: Array) -> Array:
        """Whether each later packet follows exactly from some earlier one."""
        found = np.zeros(len(later), dtype=bool)
        if len(earlier) and len(later):
            lengths, floor = self._lengths(earlier, later)
            for sensor in np.flatnonzero(self.directions[: self._anonymous]).tolist():
                misses = self._misses(sensor, earlier, later, floor)
                found |= (misses < _EXACT**2 * lengths).any(axis=1)
        return found

    def log_evidence(self, earlier: Array, owners: Array, later: Array, sensors: Array) -> Array:
        """Log likelihood ratios, later packets by `sensors`, that the packet is that sensor's.

        `owners` has the probability that each earlier packet was each sensor's. Every triple of
        earlier packet, later packet and sensor is tested. By chance, a step comes within a small
        angle θ of a gain with probability about θᵈ, for d directions. So θ⁻ᵈ weighs a link at any
        level of noise, and rounding that the model does not declare only weakens it.
        """
        evidence = np.zeros((len(later), len(sensors)))
        if len(earlier):
            lengths, floor = self._lengths(earlier, later)
            for column, sensor in enumerate(sensors):
                power = min(self.directions[sensor], 8) / 2
                if power:
                    sharpness = lengths / self._misses(sensor, earlier, later, floor)
                    evidence[:, column] = np.maximum(sharpness, 1) ** power @ owners[:, sensor]
        return np.log1p(evidence / 30)  # 30: about the e-folds of noise over which θ may range

    def _lengths(self, earlier: Array, later: Array) -> tuple[Array, float]:
        """The squared length of each step, later by earlier, and the noise on a packet."""
        steps = (later[:, None] - earlier @ self._A.T) / self._units
        size = max(np.abs(later / self._units).max(), np.abs(earlier / self._units).max(), 1.0)
        return (steps**2).sum(axis=2), self._rounding + (_EPSILON * size) ** 2

    def _misses(self, sensor: int, earlier: Array, later: Array, floor: float) -> Array:
        """The squared distance of each step from a sensor's gain, later by earlier."""
        normals = self._normals[sensor, : self.directions[sensor]]
        ends, starts = (later - later[0]) @ normals.T, (earlier @ self._A.T - later[0]) @ normals.T
        return cdist(ends, starts, "sqeuclidean") + floor * self._noise_gain[sensor]
