"""Xu and Li's methods, each of which looks at one step alone."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.naming.result import Naming, Result
from permfusion_ros.core.paper.hypotheses import Hypotheses
from permfusion_ros.core.paper.system import System

PAPER_METHODS = ("bayes", "greedy", "map")


class Prior(Protocol):
    """The paper's α, known or being learned."""

    def log_table(self, count: int) -> Array: ...
    def observe_likelihoods(self, count: int, log_likelihoods: Array, doubt: float) -> None: ...


def posterior(log_likelihoods: Array, log_prior: Array) -> tuple[Array, int]:
    """(14): α*ᵢ ∝ αᵢ p(θ* | Hᵢ), and the i for which it is greatest."""
    weights = log_likelihoods + log_prior
    best = int(weights.argmax())
    weights -= weights[best]
    np.exp(weights, out=weights)
    weights /= np.add.reduce(weights)
    return weights, best


class PaperMethods:
    """`bayes` is (16) and `greedy` is (32). `map` is (32) for the order that (14) favours."""

    def __init__(self, model: System, prior: Prior) -> None:
        self._model = model
        self._prior = prior
        self._hypotheses: dict[tuple[int, bool], Hypotheses] = {}

    def step(self, method: str, estimates: Array, count: int) -> Result:
        """Fuse `count` packets and, in a last row of `estimates` if there is one, the reference."""
        kind = count, len(estimates) > count
        hypotheses = self._hypotheses.get(kind)
        if hypotheses is None:
            hypotheses = self._hypotheses[kind] = Hypotheses(self._model, *kind)
        origin = estimates[-1]
        offsets = estimates - origin  # (12)
        log_likelihoods = hypotheses.log_likelihoods(offsets)  # (13)
        weights, best = posterior(log_likelihoods, self._prior.log_table(count))  # (14)
        self._prior.observe_likelihoods(count, log_likelihoods, 1 - weights.item(best))

        if method == "greedy":
            best = int(log_likelihoods.argmax())  # (31), (38): î = arg max p(θ* | Hᵢ)
        fusions = hypotheses.fusions(offsets)  # (15)
        # (16), in the form of (37): x̄ = Σ α*ᵢ x̄ᵢ. Or (32): x̄ = x̄ᵢ for the one order chosen.
        state = weights.dot(fusions) if method == "bayes" else fusions[best]
        # The mixture's second moment about the published state. A product of a matrix with its
        # own transpose comes out exactly symmetric.
        spread = (fusions - state).T * np.sqrt(weights)
        covariance = spread.dot(spread.T)
        covariance += hypotheses.covariance(weights)
        naming = Naming(hypotheses.orders, weights, best)
        misfit = hypotheses.misfit(log_likelihoods, weights)
        return Result(state + origin, covariance, self._model.names, naming, misfit)
