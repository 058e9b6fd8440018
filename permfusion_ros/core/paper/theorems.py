"""The errors of the paper's methods: Theorems 3.1 and 3.2.

The oracle's error is independent of θ, so (18) and (33) can both be rearranged as

    P = P_oracle + E[Σᵢ α*ᵢ (x̄ᵢ - x̄)(x̄ᵢ - x̄)'],

where x̄ᵢ is the fusion (15) under order i, α*ᵢ its posterior (14) and x̄ the method's estimate. The
one expectation over θ stands for the integrals (19) and (20), or (34) and (35). The same holds with
loss, and with no reference.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.paper.gls import fit
from permfusion_ros.core.paper.hypotheses import Hypotheses
from permfusion_ros.core.paper.methods import PAPER_METHODS
from permfusion_ros.core.paper.system import System


class Excess(NamedTuple):
    """What one method loses to the oracle. Each array's first axis runs over sampled steps."""

    matrices: Array  # Σᵢ α*ᵢ (x̄ᵢ - x̄)(x̄ᵢ - x̄)'
    choice: Array  # the order that it names
    posterior: Array  # α*


def excess_errors(hypotheses: Hypotheses, log_prior: Array, estimates: Array) -> dict[str, Excess]:
    """The integrand of (18) and (33), by method, for each step of `estimates`."""
    offsets = estimates - estimates[:, -1:]
    log_likelihoods = np.array([hypotheses.log_likelihoods(step) for step in offsets])  # (13)
    fusions = np.array([hypotheses.fusions(step) for step in offsets])  # (15)
    posterior = log_likelihoods + log_prior
    posterior = np.exp(posterior - posterior.max(axis=1, keepdims=True))
    posterior /= posterior.sum(axis=1, keepdims=True)  # (14)

    fusions -= posterior[:, None] @ fusions  # now about the Bayesian estimate (16)
    spread = (fusions.swapaxes(1, 2) * posterior[:, None]) @ fusions  # (18)
    errors = {}
    for method in PAPER_METHODS:
        choice = (log_likelihoods if method == "greedy" else posterior).argmax(axis=1)  # (31)
        excess = spread
        if method != "bayes":
            shift = fusions[np.arange(len(estimates)), choice]
            excess = spread + shift[:, :, None] * shift[:, None]  # (33)
        errors[method] = Excess(excess, choice, posterior)
    return errors


def packet_blocks(model: System) -> Array:
    """(9) by blocks: entry (i, j) is the covariance of two estimates' errors, as they arrive."""
    count, n = len(model.steady.P), len(model.states)
    noise = np.tile(model.steady.packet_noise(model.resolution), count)
    return (model.steady.joint + np.diag(noise)).reshape(count, n, count, n).swapaxes(1, 2)


def upper_bound(model: System) -> float:
    """(21), which bounds both methods' error without loss: Tr{P₀₀ + Ψ̃'Ψ⁻¹Ψ̃} + 2 ‖W'W‖ Tr Ψ.

    With the Ψ̃ of (17), Ψ̃'Ψ⁻¹Ψ̃ is what θ tells of the reference's error, P₀₀ less the oracle's
    error, so Ψ need not be invertible. With no reference, the packets' mean takes its place: the
    proof asks only for an estimate that no order of arrival changes.
    """
    sensors, n = len(model.sensors), len(model.states)
    traces = np.trace(packet_blocks(model), axis1=2, axis2=3)
    oracle = fit(model, np.arange(len(traces)))
    has_reference = len(traces) > sensors
    anchor = np.eye(sensors + 1)[-1] if has_reference else np.full(sensors, 1 / sensors)
    own = anchor @ traces @ anchor  # Tr P₀₀
    psi = (own + np.diag(traces) - 2 * anchor @ traces)[:sensors].sum()  # Tr Ψ
    weights = oracle.weights[:, : sensors * n]
    spread = np.linalg.norm(weights @ weights.T)  # the Frobenius norm of W'W too
    return float(2 * own - np.trace(oracle.covariance) + 2 * spread * psi)
