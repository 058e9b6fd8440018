"""A Kalman filter on the plant's state and the sensors' estimates, for each association."""

from __future__ import annotations

from copy import copy

import numpy as np

from permfusion_ros.core import kalman, reduction
from permfusion_ros.core.linalg import (
    Array,
    block_rows,
    diagonals,
    normalised,
    symmetric,
    transform_blocks,
)
from permfusion_ros.core.rig.model import Model


class Mixture:
    """A mixture of Gaussians over the stack [x, the estimates of the `carried` sensors].

    A sensor whose last packet is known is *pinned* instead of carried: its next estimate is
    F x̂ + K C x + K v, which depends on the stack through x alone. So the stack holds only the
    sensors that are missing or in doubt, and a step costs little more than O(N).

    Arrays have one leading row for each component. Sensors are numbers in `model.all_sensors`, and
    `noise` is always the variance on each one's packet in each state.
    """

    def __init__(self, model: Model, mean: Array, covariance: Array, carried: Array) -> None:
        self.model = model
        self.n = n = len(model.states)
        self.mean, self.covariance, self.carried = mean[None], covariance[None], carried
        self.log_weights = np.zeros(1)
        self.chi_square = np.zeros(1)  # of this step's packets; not yet in `log_weights`
        # A pinned sensor's estimate is N(value, spread), plus K C x while its packet is awaited.
        count = len(model.all_sensors)
        self.values, self.spreads = np.zeros((count, n)), np.zeros((count, n, n))
        self.awaited = np.zeros(count, dtype=bool)

    @classmethod
    def vague(cls, model: Model, centre: Array) -> Mixture:
        """No history: x is anywhere, and the local errors are in their steady state."""
        steady, n = model.steady, len(model.states)
        count = len(model.all_sensors)
        covariance = np.tile(np.diag(steady.vagueness), (count + 1, count + 1))
        covariance[n:, n:] += steady.joint
        return cls(model, np.tile(centre, count + 1), covariance, np.arange(count))

    def copy(self) -> Mixture:
        """A mixture that can be used up while this one is kept."""
        new = copy(self)
        new.mean, new.covariance = self.mean.copy(), self.covariance.copy()
        new.values, new.spreads = self.values.copy(), self.spreads.copy()
        return new

    def predicted(self) -> Mixture:
        """A new mixture, one step on and before its packets."""
        model, steady, n = self.model, self.model.steady, self.n
        new = copy(self)
        new.carry(np.flatnonzero(new.awaited))
        blocks = np.concatenate((model.A[None], steady.F[new.carried]))
        new.mean = (blocks @ new.mean.reshape(len(new.mean), -1, n, 1)).reshape(new.mean.shape)
        new.covariance = transform_blocks(blocks, symmetric(new.covariance))
        new.covariance[:, :n, :n] += model.Q
        new._couple(new.carried, steady.KRK[new.carried])

        new.values = (steady.F @ new.values[:, :, None])[:, :, 0]
        new.spreads = kalman.predict(new.spreads, steady.F, steady.KRK)
        new.awaited = np.ones(len(new.values), dtype=bool)
        new.awaited[new.carried] = False
        new.values[new.carried] = new.spreads[new.carried] = 0
        new.chi_square = np.zeros(len(new.mean))
        return new

    def loosen(self, variances: Array, jump: Array) -> None:
        """Let x have moved by a `jump` with these variances, which the unheard may have seen."""
        self.mean[:, : self.n] += jump
        self.covariance += np.diag(np.tile(variances, 1 + len(self.carried)))

    def carry(self, sensors: Array) -> None:
        """Put into the stack those of these sensors that are awaited."""
        sensors = sensors[self.awaited[sensors]]
        if len(sensors):
            components, size = self.mean.shape
            added = np.broadcast_to(
                self.values[sensors].ravel(), (components, len(sensors) * self.n)
            )
            self.mean = np.concatenate((self.mean, added), axis=1)
            covariance = np.zeros((*self.mean.shape, self.mean.shape[1]))
            covariance[:, :size, :size] = self.covariance
            self.covariance = covariance
            self.carried = np.concatenate((self.carried, sensors))
            self.awaited = self.awaited.copy()
            self.awaited[sensors] = False
            self._couple(sensors, self.spreads[sensors])

    def marginal_means(self) -> Array:
        """A row for each sensor's estimate, and then x."""
        stack = (normalised(self.log_weights) @ self.mean).reshape(-1, self.n)
        lags = self.model.steady.KC @ stack[0] * self.awaited[:, None]
        means = np.vstack((self.values + lags, stack[:1]))
        means[self.carried] = stack[1:]
        return means

    def rows(self, sensors: Array) -> Array:
        """Where carried sensors are in the stack, as one row of indices for each."""
        places = np.zeros(len(self.awaited), dtype=np.intp)
        places[self.carried] = np.arange(1, len(self.carried) + 1)
        return block_rows(places[sensors, None], self.n)

    def distances(self, packets: Array, sensors: Array, noise: Array) -> tuple[Array, Array]:
        """How each packet fits each of these sensors, on its own.

        Returns the squared distances (components, sensors, packets) and the log determinants.
        """
        white, log_dets = self.whitened(packets, sensors, noise)
        return np.einsum("csip,csip->csp", white, white), log_dets

    def whitened(self, packets: Array, sensors: Array, noise: Array) -> tuple[Array, Array]:
        """`distances` before they are squared: (components, sensors, directions, packets)."""
        n, KC = self.n, self.model.steady.KC[sensors]
        means = self.values[sensors] + (KC @ self.mean[:, None, :n, None])[..., 0]
        spreads = self.spreads[sensors] + KC @ self.covariance[:, None, :n, :n] @ KC.swapaxes(1, 2)
        carried = ~self.awaited[sensors]
        if carried.any():
            rows = self.rows(sensors[carried])
            means[:, carried] = self.mean[:, rows]
            spreads[:, carried] = self.covariance[:, rows[:, :, None], rows[:, None, :]]
        inverses, log_dets = kalman.whiteners(spreads + diagonals(noise[sensors]))
        return inverses @ (packets.T - means[..., None]), log_dets

    def observe(self, sensors: Array, packets: Array, noise: Array, pin: Array) -> None:
        """Take packets whose senders are beyond doubt, and pin the senders that `pin` allows."""
        self.carry(sensors[~pin[sensors]])
        awaited = self.awaited[sensors]
        if awaited.any():
            self._observe_pinned(sensors[awaited], packets[awaited], noise)
        if not awaited.all():
            rows = self.rows(sensors[~awaited]).ravel()
            cross = self.covariance[:, rows]
            spread = cross[:, :, rows] + np.diag(noise[sensors[~awaited]].ravel())
            self._condition(cross, spread, packets[~awaited].ravel() - self.mean[:, rows])
        self.pin(sensors[pin[sensors]], packets[pin[sensors]], noise)

    def pin(self, sensors: Array, packets: Array, noise: Array) -> None:
        """Take these packets for their senders' estimates, and learn nothing more from them."""
        done = np.zeros(len(self.awaited), dtype=bool)
        done[sensors] = True
        self.values[sensors], self.spreads[sensors] = packets, diagonals(noise[sensors])
        self.awaited = self.awaited & ~done
        staying = ~done[self.carried]
        if not staying.all():
            keep = np.flatnonzero(np.repeat(np.concatenate(([True], staying)), self.n))
            self.mean, self.covariance = self.mean[:, keep], self.covariance[:, keep[:, None], keep]
            self.carried = self.carried[staying]

    def observe_mean(self, packets: Array, sensors: Array, presence: Array, noise: Array) -> None:
        """Take the mean of packets that cannot be named, which is the same in any order.

        `presence` is each sensor's probability of being among them. Not knowing who is, adds noise.
        """
        self.carry(sensors)
        rows, shares = self.rows(sensors), presence / presence.sum()
        cross = np.einsum("s,csij->cij", shares, self.covariance[:, rows])
        expected = shares @ self.mean[:, rows]
        with_each = cross[:, :, rows].swapaxes(1, 2)
        own = np.einsum("s,csij->cij", shares, with_each)

        gaps = self.mean[:, rows] - expected[:, None]
        scatter = self.covariance[:, rows[:, :, None], rows[:, None, :]] + own[:, None]
        scatter += gaps[..., None] * gaps[..., None, :] - 2 * symmetric(with_each)
        chance = np.maximum(presence * (1 - presence), 0) * len(sensors) / max(len(sensors) - 1, 1)
        spread = own + np.einsum("s,csij->cij", chance, scatter) / len(packets) ** 2
        spread += np.diag(shares @ noise[sensors]) / len(packets)
        spread *= 1 + 1e-12 * np.eye(self.n)  # a wild packet's gap can swamp all other directions
        self._condition(cross, spread, packets.mean(axis=0) - expected)

    def weights(self, temper: float) -> Array:
        """The components' probabilities, with this step's chi-square divided by `temper`."""
        return normalised(self.log_weights - self.chi_square / (2 * temper))

    def moments(self, weights: Array, size: int) -> tuple[Array, Array]:
        """The mean and covariance of the stack's first entries."""
        means, P = self.mean[:, :size], self.covariance[:, :size, :size]
        shift, covariance = reduction.moments(weights, means - means[0], P)
        return means[0] + shift, symmetric(covariance)

    def collapse(self, temper: float) -> None:
        """Replace the mixture by one Gaussian with its mean and covariance."""
        if len(self.mean) > 1:
            weights = self.weights(temper)
            mean, covariance = self.moments(weights, self.mean.shape[1])
            self.mean, self.covariance = mean[None], covariance[None]
            self.chi_square = self.chi_square[weights.argmax(), None]
        self.log_weights = np.zeros(1)

    def _couple(self, sensors: Array, spreads: Array) -> None:
        """Add K C x, and private noise, to these sensors, which are the last in the stack."""
        if len(sensors):
            n, covariance = self.n, self.covariance
            KC = self.model.steady.KC[sensors].reshape(-1, n)
            tail = slice(-len(KC), None)
            self.mean[:, tail] += self.mean[:, :n] @ KC.T
            covariance[:, tail] += KC @ covariance[:, :n]
            covariance[:, :, tail] += covariance[:, :, :n] @ KC.T
            rows = np.arange(-len(KC), 0).reshape(-1, n)
            covariance[:, rows[:, :, None], rows[:, None, :]] += spreads

    def _observe_pinned(self, sensors: Array, packets: Array, noise: Array) -> None:
        """These packets measure x alone, so they add up to information of x's own size."""
        n, KC = self.n, self.model.steady.KC[sensors]
        factors = np.linalg.cholesky(self.spreads[sensors] + diagonals(noise[sensors]))
        misses = (packets - self.values[sensors])[:, :, None] - KC @ self.mean[:, :n].T
        white = np.linalg.solve(factors, np.concatenate((KC, misses), axis=2))
        white = white.reshape(-1, white.shape[2])
        # Rotated so that x shows in the first n rows only; the others count just for the fit.
        basis, H = np.linalg.qr(white[:, :n])
        seen = basis.T @ white[:, n:]
        self.chi_square = self.chi_square + ((white[:, n:] - basis @ seen) ** 2).sum(axis=0)
        cross = H @ self.covariance[:, :n]
        self._condition(cross, cross[:, :, :n] @ H.T + np.eye(n), seen.T)

    def _condition(self, cross: Array, spread: Array, residual: Array) -> None:
        """The Kalman update, from a residual, its covariance and that with the stack."""
        fit = kalman.innovation_of(cross, spread, residual)
        correction, self.covariance = kalman.update(self.covariance, fit)
        self.mean, self.chi_square = self.mean + correction, self.chi_square + fit.nis
        self.log_weights = self.log_weights - fit.log_det / 2
