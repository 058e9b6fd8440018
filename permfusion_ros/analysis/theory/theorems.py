"""The error matrices of the paper's two theorems, by seeded Monte Carlo integration.

`core.paper.theorems` has the integrand. Its sum over the true order is exact, so that few samples
go a long way.
"""

from __future__ import annotations

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from permfusion_ros.analysis.theory.expected import Expected, Matches, standard_error
from permfusion_ros.analysis.theory.linear_errors import flatten
from permfusion_ros.core.fuser import DEFAULT_BATCH_SIZE
from permfusion_ros.core.linalg import Array, cholesky, symmetric
from permfusion_ros.core.paper.hypotheses import Hypotheses
from permfusion_ros.core.paper.methods import PAPER_METHODS
from permfusion_ros.core.paper.theorems import excess_errors, packet_blocks
from permfusion_ros.core.prior.order_prior import OrderPrior
from permfusion_ros.core.rig.model import Model
from permfusion_ros.sim.channel import Channel

CHUNK_ENTRIES = 400_000


class Integral(NamedTuple):
    """One method's error beyond the oracle's, and its matches."""

    excess: Expected
    matches: Matches


def default_samples(model: Model) -> int:
    """As many as take a few seconds at most."""
    sensors = len(model.sensors)
    work = math.factorial(sensors) * (sensors + 1) * (sensors + 4 * len(model.states))
    return int(np.clip(round(8e9 / work, -2), 100, 50_000))


def integrate(model: Model, loss: float, samples: int, seed: int) -> dict[str, Integral]:
    """Each of the paper's methods, with the model's prior known."""
    prior = OrderPrior(model, False, DEFAULT_BATCH_SIZE, 0.0)
    random = np.random.default_rng([seed, 3])
    factor = cholesky(flatten(packet_blocks(model)))
    n = len(model.states)
    sums: defaultdict[str, _Sums] = defaultdict(_Sums)
    arrivals = _arrivals(model, loss, samples, seed)
    for count, senders in arrivals.items():
        hypotheses = Hypotheses(model, count, model.reference is not None)
        chunk = max(1, CHUNK_ENTRIES // (n * max(n, len(hypotheses.orders))))
        for rows in np.array_split(senders, -(-len(senders) // chunk)):
            errors = random.standard_normal((len(rows), len(factor))) @ factor.T
            estimates = np.take_along_axis(errors.reshape(len(rows), -1, n), rows[..., None], 1)
            _add_samples(sums, hypotheses, prior.log_table(count), estimates)
    packets = sum(count * len(senders) for count, senders in arrivals.items())
    return {method: sums[method].result(packets) for method in PAPER_METHODS}


def _arrivals(model: Model, loss: float, samples: int, seed: int) -> dict[int, Array]:
    """By packet count, each sampled step's senders and then the reference; none is empty."""
    channel = Channel(model, seed, loss)
    reference = list(range(len(model.sensors), len(model.all_sensors)))
    groups = defaultdict(list)
    while samples:
        senders = channel.draw().tolist()
        if senders or reference:
            groups[len(senders)].append(senders + reference)
            samples -= 1
    return {count: np.array(rows) for count, rows in groups.items()}


class _Sums:
    def __init__(self) -> None:
        self.matrices: list[Array] = []
        self.traces: list[Array] = []
        self.steps_right = 0.0
        self.packets_right = 0.0

    def result(self, packets: int) -> Integral:
        traces = np.concatenate(self.traces)
        matrix = symmetric(np.sum(self.matrices, axis=0) / len(traces))
        named = self.packets_right / packets if packets else 1.0
        matches = Matches(self.steps_right / len(traces), named)
        return Integral(Expected(matrix, standard_error(traces)), matches)


def _add_samples(
    sums: dict[str, _Sums], hypotheses: Hypotheses, log_prior: Array, estimates: Array
) -> None:
    """Score a chunk of steps. Arrays run over steps, then orders, then states."""
    steps = np.arange(len(estimates))
    errors = excess_errors(hypotheses, log_prior, estimates)
    for method, (excess, choice, posterior) in errors.items():
        agreeing = np.zeros(posterior.shape, dtype=np.int8)
        for place in hypotheses.orders.T.astype(np.int8):
            agreeing += place == place[choice, None]
        total = sums[method]
        total.matrices.append(excess.sum(axis=0))
        total.traces.append(np.trace(excess, axis1=1, axis2=2))
        total.steps_right += float(posterior[steps, choice].sum())
        total.packets_right += float((posterior * agreeing).sum())
