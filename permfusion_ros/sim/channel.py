"""The simulated link, which shuffles, drops and rounds packets."""

from __future__ import annotations

import numpy as np

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.model import Model


class Channel:
    """Orders by the model's arrangements, or uniformly; loses each packet independently."""

    def __init__(self, model: Model, seed: int, loss: float = 0.0) -> None:
        if not 0 <= loss <= 1:
            raise PermfusionError(f"loss is a probability, from 0 to 1, not {loss}")
        self._model = model
        self._loss = loss
        self._random = np.random.default_rng([seed, 1])
        self._orders = np.array(
            [[model.names.index(name) for name in order] for order, _ in model.arrangements]
        )
        self._cumulative = np.cumsum([probability for _, probability in model.arrangements])

    def draw(self) -> Array:
        """The numbers of the sensors whose packets arrive in a step, in order of arrival."""
        if len(self._orders):
            pick = self._random.random() * self._cumulative[-1]
            order = self._orders[self._cumulative.searchsorted(pick, side="right")]
        else:
            order = self._random.permutation(len(self._model.sensors))
        return order[self._random.random(len(order)) >= self._loss]

    def rounded(self, values: Array) -> Array:
        """Values as they come out of the link, at the model's `resolution`."""
        step = self._model.resolution
        return np.round(values / step) * step if step else values
