"""Errors that follow from the local filters' joint covariance."""

from __future__ import annotations

from itertools import combinations

import numpy as np
from scipy.linalg import solve_discrete_are

from permfusion_ros.analysis.theory.expected import Expected, mean_of_run
from permfusion_ros.core.linalg import Array, square_root, symmetric
from permfusion_ros.core.naming.orders import MAX_ENUMERATED
from permfusion_ros.core.paper.gls import fit
from permfusion_ros.core.paper.theorems import packet_blocks
from permfusion_ros.core.rig.model import Model
from permfusion_ros.sim.channel import Channel

BASELINES = ("direct", "average", "oracle")


def flatten(blocks: Array) -> Array:
    """The matrix that is made of these blocks."""
    return blocks.swapaxes(1, 2).reshape(len(blocks) * blocks.shape[2], -1)


def baseline_errors(model: Model, loss: float, seed: int) -> dict[str, Expected]:
    """The errors of `BASELINES`, in the steps that have any estimate.

    They are exact, but for a large rig with loss, whose sets of senders are sampled.
    """
    sensors = len(model.sensors)
    baselines = _Baselines(model)
    if loss and sensors > MAX_ENUMERATED:
        channel = Channel(model, seed, loss)
        wanted = int(np.clip(1e10 / len(model.steady.joint) ** 3, 6, 400))
        sets: list[Array] = []
        while len(sets) < wanted:
            senders = np.sort(channel.draw())
            if len(senders) or model.reference is not None:
                sets.append(senders)
        samples = np.array([baselines.given(senders) for senders in sets])
        return {name: mean_of_run(samples[:, index]) for index, name in enumerate(BASELINES)}

    counts = range(model.reference is None, sensors + 1) if loss else [sensors]
    sets = [np.array(s, dtype=int) for c in counts for s in combinations(range(sensors), c)]
    chances = [(1 - loss) ** len(senders) * loss ** (sensors - len(senders)) for senders in sets]
    means = np.average([baselines.given(senders) for senders in sets], axis=0, weights=chances)
    return {name: Expected(symmetric(mean)) for name, mean in zip(BASELINES, means, strict=True)}


class _Baselines:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._blocks = packet_blocks(model)
        self._reference = np.arange(len(model.sensors), len(model.all_sensors))
        number = {name: index for index, name in enumerate(model.names)}
        self._orders = np.array([[number[n] for n in order] for order, _ in model.arrangements])
        self._chances = np.array([chance for _, chance in model.arrangements])

    def given(self, senders: Array) -> Array:
        """The error matrices of `BASELINES` when these sensors' packets arrive, in any order."""
        rows = np.append(senders, self._reference)
        blocks = self._blocks[np.ix_(rows, rows)]
        oracle = fit(self._model, rows)
        assumed = np.append(np.arange(len(senders)), self._reference)
        weights = (oracle if np.array_equal(assumed, rows) else fit(self._model, assumed)).weights
        direct = weights @ flatten(self._shuffled(senders, blocks)) @ weights.T
        return np.array([direct, blocks.mean(axis=(0, 1)), oracle.covariance])

    def _shuffled(self, senders: Array, blocks: Array) -> Array:
        """The mean of Γ 𝒫 Γ' over the prior's orders of `senders`, whose 𝒫 is `blocks`."""
        count = len(senders)
        if count < 2:
            return blocks
        if len(self._orders):
            kept = self._orders[np.isin(self._orders, senders)].reshape(-1, count)
            orders, which = np.unique(np.searchsorted(senders, kept), axis=0, return_inverse=True)
            chances = np.bincount(which.ravel(), self._chances) / self._chances.sum()
            mean = np.zeros(blocks.shape)
            for order, chance in zip(orders, chances, strict=True):
                rows = np.append(order, np.arange(count, len(blocks)))
                mean += chance * blocks[np.ix_(rows, rows)]
            return mean
        # Where all orders are as likely, any two places hold any two sensors as often.
        places = np.arange(count)
        own = blocks[places, places].sum(axis=0)
        mean = blocks.copy()
        mean[:count, :count] = (blocks[:count, :count].sum(axis=(0, 1)) - own) / (count**2 - count)
        mean[places, places] = own / count
        mean[:count, count:] = blocks[:count, count:].mean(axis=0)
        mean[count:, :count] = blocks[count:, :count].mean(axis=1, keepdims=True)
        return mean


def central_error(model: Model) -> Expected:
    """The limit, where no packet is lost or rounded.

    Two packets in a row give x̂ₖ - F x̂ₖ₋₁ = K y, so the limit is one Kalman filter that reads
    every sensor's K y.
    """
    n = len(model.states)
    units = np.sqrt(model.steady.scale)
    information = np.zeros((n, n))
    for sensor, gain in zip(model.all_sensors, model.steady.K, strict=True):
        root = square_root(sensor.R)
        white = gain @ root / units[:, None]
        seen = np.linalg.pinv(white, 1e-10) @ white @ np.linalg.solve(root, sensor.C * units)
        information += seen.T @ seen
    scales = np.outer(units, units)
    A, Q = model.A * units / units[:, None], model.Q / scales
    predicted = solve_discrete_are(A.T, square_root(information), Q, np.eye(n))
    updated = np.linalg.solve(np.eye(n) + predicted @ information, predicted)
    return Expected(symmetric(updated) * scales)
