"""A local Kalman filter: the paper's (3) to (7)."""

from __future__ import annotations

import numpy as np

from permfusion_ros.core.linalg import Array, symmetric


def predicted_state(A: Array, x: Array) -> Array:
    """(3): x̂⁻ = A x̂."""
    return A @ x


def predicted_covariance(A: Array, Q: Array, P: Array) -> Array:
    """(4): P⁻ = A P A' + Q."""
    return A @ P @ A.T + Q


def corrected_state(C: Array, K: Array, x: Array, y: Array) -> Array:
    """(5): x̂ = x̂⁻ + K (y - C x̂⁻). The paper's C there is the sensor's own Cᵢ."""
    return x + K @ (y - C @ x)


def gain(C: Array, R: Array, P: Array) -> Array:
    """(6): K = P⁻ C' (C P⁻ C' + R)⁻¹."""
    return np.linalg.solve(C @ P @ C.T + R, C @ P).T


def corrected_covariance(C: Array, R: Array, K: Array, P: Array) -> Array:
    """(7): P = (I - K C) P⁻, in Joseph's form, which holds for any gain and keeps P positive."""
    G = np.eye(len(P)) - K @ C
    return symmetric(G @ P @ G.T + K @ R @ K.T)
