"""The paper's three yardsticks, each from one step's estimates alone."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.paper.gls import fit
from permfusion_ros.core.rig.model import Model


def oracle(
    model: Model, packets: Array, senders: Sequence[int] | Array, reference: Array | None
) -> Array:
    """Minimum-variance fusion with the senders known."""
    order = np.argsort(senders)
    numbers = np.asarray(senders, dtype=int)[order].tolist()
    if reference is not None:
        numbers.append(len(model.sensors))
    estimates = with_reference(packets[order], reference)
    return estimates[0] + _weights(model, tuple(numbers)) @ (estimates - estimates[0]).ravel()


def direct(model: Model, packets: Array, reference: Array | None) -> Array:
    """Fusion that takes the order of arrival for the model's order."""
    return oracle(model, packets, np.arange(len(packets)), reference)


def average(packets: Array, reference: Array | None) -> Array:
    """The plain mean of the estimates."""
    return with_reference(packets, reference).mean(axis=0)


def with_reference(packets: Array, reference: Array | None) -> Array:
    """The packets, with the reference as a last row if there is one."""
    return packets if reference is None else np.vstack((packets, reference))


@lru_cache(maxsize=512)
def _weights(model: Model, senders: tuple[int, ...]) -> Array:
    return fit(model, senders).weights
