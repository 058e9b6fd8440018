"""Where (4), (6) and (7) settle, and the joint covariance (9) of the local filters' errors."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

from permfusion_ros.core.linalg import Array, symmetric, transform_blocks
from permfusion_ros.core.paper import kalman

# Relative variance added to each packet, so that covariances which are singular in theory (two
# sensors blind to the same stable state make the same error) can be factorised.
JITTER = 1e-9


class NoSteadyStateError(ArithmeticError):
    """The filter of sensor number `index` never settles on a stable gain."""

    def __init__(self, index: int) -> None:
        super().__init__(f"the filter of sensor {index} has no stable steady state")
        self.index = index


@dataclass(frozen=True, eq=False)
class SteadyState:
    """Local filters x̂' = F x̂ + K y, stacked along the first axis, one for each sensor."""

    K: tuple[Array, ...]  # gains, (n, m) with each sensor's own m
    S: tuple[Array, ...]  # covariances of the innovations
    P: Array  # covariances of the errors e = x - x̂
    F: Array  # (I - K C) A
    KC: Array
    KRK: Array  # K R K'
    Q: Array

    @cached_property
    def scale(self) -> Array:
        """A typical local filter's error variance in each state; always positive."""
        variances = np.median(np.diagonal(self.P, axis1=1, axis2=2), axis=0)
        return np.where(variances > 1e-24 * variances.max(), variances, variances.max() or 1.0)

    @cached_property
    def vagueness(self) -> Array:
        """A variance in each state that stands for "unknown" beside any of the filters' own."""
        worst = np.diagonal(self.P, axis1=1, axis2=2).max(axis=0)
        return np.maximum(1e3 * self.scale, 1e2 * worst)

    @cached_property
    def joint(self) -> Array:
        """(9): the joint covariance J, the paper's 𝒫. Block (i, j) is E[eᵢ eⱼ'].

        It solves J = F J F' + G Q G' + diag(K R K'), with G = I - K C, by doubling: each pass
        doubles the terms of the series, and only ever multiplies by F's diagonal blocks.
        """
        n = len(self.Q)
        G = (np.eye(n) - self.KC).reshape(-1, n)
        joint = G @ self.Q @ G.T + block_diag(*self.KRK)
        power = self.F
        units = np.sqrt(self.scale / self.scale[:, None])
        while np.abs(power * units).max() > 1e-9:
            joint += transform_blocks(power, joint)
            power = power @ power
        return symmetric(joint)

    @cached_property
    def memory(self) -> float:
        """For how many steps the slowest filter makes much the same error."""
        slowest = np.abs(np.linalg.eigvals(self.F)).max()
        return float(2 * slowest**2 / (1 - slowest**2))

    def packet_noise(self, resolution: float) -> Array:
        """The variance, in each state, of a packet about its sender's estimate."""
        return resolution**2 / 12 + JITTER * self.scale


def solve_steady_state(A: Array, Q: Array, sensors: Sequence[tuple[Array, Array]]) -> SteadyState:
    """Solve each (C, R) pair's Riccati equation: the fixed point of (4), (6) and (7)."""
    rows = []
    for index, (C, R) in enumerate(sensors):
        predicted = _predicted_covariance(A, Q, C, R)
        if predicted is None:
            raise NoSteadyStateError(index)
        S = C @ predicted @ C.T + R
        K = kalman.gain(C, R, predicted)
        G = np.eye(len(A)) - K @ C
        if not np.abs(np.linalg.eigvals(G @ A)).max() < 1 - 1e-9:
            raise NoSteadyStateError(index)
        corrected = kalman.corrected_covariance(C, R, K, predicted)
        rows.append((K, S, corrected, G @ A, K @ C, K @ R @ K.T))
    gains, innovations, *square = zip(*rows, strict=True)
    P, F, KC, KRK = (np.array(column) for column in square)
    return SteadyState(gains, innovations, P, F, KC, KRK, Q)


def _predicted_covariance(A: Array, Q: Array, C: Array, R: Array) -> Array | None:
    with suppress(np.linalg.LinAlgError, ValueError):
        return solve_discrete_are(A.T, C.T, Q, R)
    # SciPy's reordering fails on a few well-posed rigs. Doubling does not: pass k gives the
    # covariance after 2ᵏ steps, and overflows where there is no steady state.
    transition, information, P = A.T, C.T @ np.linalg.solve(R, C), Q
    with (
        suppress(np.linalg.LinAlgError, FloatingPointError),
        np.errstate(over="raise", invalid="raise"),
    ):
        for _ in range(50):
            damping = np.linalg.inv(np.eye(len(A)) + information @ P)
            P = P + transition.T @ P @ damping @ transition
            information = information + transition @ damping @ information @ transition.T
            transition = transition @ damping @ transition
        return symmetric(P)
    return None
