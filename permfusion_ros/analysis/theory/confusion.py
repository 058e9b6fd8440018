"""Which sensors can be taken for each other, and whether that hides the prior.

Arrays of pairs follow `numpy.triu_indices(N, 1)`.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import orth
from scipy.spatial.distance import pdist

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.paper.gls import fit
from permfusion_ros.core.paper.theorems import packet_blocks
from permfusion_ros.core.rig.model import Model

QUADRATURE_POINTS = 48
SAME = 1e-8  # a relative difference that only rounding makes


def swap_chances(model: Model) -> Array:
    """For each pair, the chance that one full step is likelier with their names swapped.

    The other names are right, and the prior is ignored. Let V be the covariance of the two
    estimates' difference, and D the same second difference of the residual's precision. Twice the
    log likelihood ratio is then a quadratic form in normal variables, set by the eigenvalues λ of
    DV. Inverting its Laplace transform along Re t = 1/4, where that is real, gives

        chance = (1/π) ∫ Π (1 + (λ - 4) / (4 cos² φ))^(-1/2) dφ, from 0 to π/2.
    """
    count, n = len(model.all_sensors), len(model.states)
    residual = fit(model, np.arange(count)).residual
    precision = (residual.T @ residual).reshape(count, n, count, n).swapaxes(1, 2)
    i, j = np.triu_indices(len(model.sensors), 1)
    V, D = (b[i, i] + b[j, j] - b[i, j] - b[j, i] for b in (packet_blocks(model), precision))
    root = np.linalg.cholesky(V)
    separation = np.maximum(np.linalg.eigvalsh(root.swapaxes(1, 2) @ D @ root) / 4 - 1, 0)
    chances = np.zeros(len(i))
    for node, weight in zip(*np.polynomial.legendre.leggauss(QUADRATURE_POINTS), strict=True):
        cosine = np.cos((node + 1) * np.pi / 4)
        chances += weight / 4 * np.exp(-np.log1p(separation / cosine**2).sum(axis=1) / 2)
    return chances


def history_signs(model: Model) -> Array:
    """For each pair, what in their packets' history tells them apart.

    An estimate moves by x̂ₖ - A x̂ₖ₋₁ = K ν. Gains that span different spaces give "direction",
    a nearly exact test. Other filters that differ give only "statistics", and the same filter
    gives "nothing".
    """
    steady, sensors = model.steady, len(model.sensors)
    units = np.sqrt(steady.scale)
    bases = [orth(gain / units[:, None], rcond=SAME) for gain in steady.K[:sensors]]
    projectors = np.array([basis @ basis.T for basis in bases])
    filters = np.hstack((steady.KC * units / units[:, None], steady.KRK / np.outer(units, units)))
    same_space, same_filter = (_same_pairs(each[:sensors]) for each in (projectors, filters))
    return np.select([same_filter, same_space], ["nothing", "statistics"], "direction")


def _same_pairs(matrices: Array) -> Array:
    rows = matrices.reshape(len(matrices), -1)
    sizes = np.linalg.norm(rows, axis=1)
    i, j = np.triu_indices(len(rows), 1)
    return pdist(rows) <= SAME * (sizes[i] + sizes[j])


def hidden_renaming(model: Model) -> Array | None:
    """A renaming of the sensors that leaves a step's distribution as it is, if there is one.

    Normal densities are linearly independent unless two of them are equal. So the paper's
    condition for learning the prior holds just when there is no such renaming.
    """
    units = np.sqrt(model.steady.scale)
    blocks = packet_blocks(model) / np.outer(units, units)
    # Only differences are seen. Those from the estimates' mean favour no sensor.
    blocks = blocks - blocks.mean(axis=0)
    blocks = blocks - blocks.mean(axis=1, keepdims=True)
    blocks = blocks.reshape(len(blocks), len(blocks), -1)
    sensors = len(model.sensors)
    own = blocks[np.arange(sensors), np.arange(sensors)]
    tolerance = SAME * np.abs(own).max(axis=1)

    def candidates(images: list[int]) -> list[int]:
        """Who can stand for the next sensor, given those who stand for the ones before it."""
        sensor = len(images)
        alike = np.abs(own - own[sensor]).max(axis=1) <= tolerance[sensor]
        alike[images] = False
        free = np.flatnonzero(alike)
        reference = list(range(sensors, len(blocks)))
        wanted = blocks[sensor, [*range(sensor), *reference]]
        offered = blocks[free][:, images + reference]
        fits = np.abs(offered - wanted).max(axis=(1, 2), initial=0) <= tolerance.max()
        return free[fits][::-1].tolist()

    # Depth first, and each sensor's own name first, so that a renaming found moves few sensors.
    images: list[int] = []
    choices = [candidates(images)]
    while choices:
        if not choices[-1]:
            choices.pop()
            continue
        images[len(choices) - 1 :] = [choices[-1].pop()]
        if len(images) < sensors:
            choices.append(candidates(images))
        elif images != sorted(images):
            return np.array(images)
    return None
