"""Plants given in continuous time, and the parts of a plant that a sensor cannot follow."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import expm, null_space, schur

from permfusion_ros.core.linalg import Array, symmetric


def discretise(A: Array, Q: Array, period: float) -> tuple[Array, Array]:
    """The exact step of dx/dt = A x + w, where w is white with spectral density Q.

    Van Loan's exponential holds exp(-A t), which overflows for a fast stable plant. So it is
    taken over a short time, and that time is then doubled until it is the period.
    """
    n = len(A)
    doublings = max(0, math.frexp(np.abs(A).sum(axis=0).max() * period)[1])
    size = np.abs(Q).max() or 1.0
    block = np.block([[-A, Q / size], [np.zeros((n, n)), A.T]])
    exponential = expm(block * math.ldexp(period, -doublings))
    step = exponential[n:, n:].T
    noise = step @ exponential[:n, n:] * size
    for _ in range(doublings):
        step, noise = step @ step, noise + step @ noise @ step.T
    return step, symmetric(noise)


def integrator_chain(length: int, noise: Array) -> tuple[Array, Array]:
    """Continuous (A, Q) of independent axes, each with `length` - 1 derivatives.

    The states are every axis's position, then every axis's velocity, and so on. The last
    derivative drifts by a standard deviation of `noise` in one second.
    """
    axes = len(noise)
    densities = np.concatenate([np.zeros(axes * (length - 1)), noise**2])
    return np.eye(axes * length, k=axes), np.diag(densities)


def undetectable_states(A: Array, C: Array) -> list[int]:
    """The states with a part in some motion that C never shows and that does not die away."""
    lengths = np.linalg.norm(C, axis=1, keepdims=True)
    hidden = null_space(C / np.where(lengths > 0, lengths, 1.0), rcond=1e-10)
    # Shrink to the largest subspace that A keeps hidden.
    while hidden.size:
        inside = hidden.T @ A @ hidden
        _, leaks, directions = np.linalg.svd(A @ hidden - hidden @ inside)
        kept = leaks <= 1e-11 * np.abs(A).max()
        if kept.all():
            # A repeated eigenvalue of 1 is computed only to a root of the machine's precision.
            _, basis, lasting = schur(inside, output="complex", sort=lambda z: abs(z) > 1 - 1e-5)
            shares = np.linalg.norm(hidden @ basis[:, :lasting], axis=1)
            return [int(state) for state in np.flatnonzero(shares > 1e-6)]
        hidden = hidden @ directions[kept].T
    return []
