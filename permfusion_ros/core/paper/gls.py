"""Minimum-variance fusion of one step's estimates, for a known list of senders: (8) and (10)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from permfusion_ros.core.linalg import Array, block_rows, cholesky, symmetric, whiten
from permfusion_ros.core.paper.system import System


class Fit(NamedTuple):
    """The generalised least-squares fit of x to stacked estimates z = E x - e, e ~ N(0, P).

    The log likelihood of the list of senders is -(|residual z|² + log_det) / 2. With every packet
    and a reference, that is the log density of θ in (13), but for a constant.
    """

    weights: Array  # the W of (8) and (10): x̄ = W z
    covariance: Array  # (E' P⁻¹ E)⁻¹
    residual: Array  # maps z to the whitened z - E x
    log_det: float  # log det P + log det E' P⁻¹ E


def fit(model: System, senders: Sequence[int] | Array) -> Fit:
    """The fit for estimates from these numbers in `model.all_sensors`, stacked in this order."""
    n, count = len(model.states), len(senders)
    rows = block_rows(np.asarray(senders, dtype=np.intp), n)
    noise = np.tile(model.steady.packet_noise(model.resolution), count)
    factor = cholesky(model.steady.joint[np.ix_(rows, rows)] + np.diag(noise))
    white = whiten(factor, np.eye(count * n))
    # QR of the whitened E keeps the accuracy that the normal equations would square away.
    basis, triangle = np.linalg.qr(white.reshape(-1, count, n).sum(axis=1))
    root = np.linalg.inv(triangle)
    projected = basis.T @ white
    log_det = 2 * (np.log(np.diag(factor)).sum() + np.log(np.abs(np.diag(triangle))).sum())
    return Fit(root @ projected, symmetric(root @ root.T), white - basis @ projected, log_det)
