"""The simulated plant and its sensors' readings."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.linalg import Array, square_root
from permfusion_ros.core.rig.model import Model


class Plant:
    """x' = A x + w from x = 0, read as y = C x + v by each of the model's sensors."""

    def __init__(self, model: Model, seed: int) -> None:
        self._model = model
        self._random = np.random.default_rng([seed, 0])
        self._process_noise = square_root(model.Q)
        self._C = np.vstack([sensor.C for sensor in model.all_sensors])
        self._reading_noise = block_diag(*[square_root(sensor.R) for sensor in model.all_sensors])
        ends = np.cumsum([len(sensor.C) for sensor in model.all_sensors]).tolist()
        self._spans = [slice(*span) for span in zip([0, *ends], ends, strict=False)]
        self._state = np.zeros(len(model.states))
        self._steps = 0

    def step(self) -> tuple[Array, list[Array]]:
        """The next true state, and a reading for each of `model.all_sensors`."""
        n = len(self._state)
        noise = self._random.standard_normal(n + len(self._C))
        self._state = state = self._model.A @ self._state + self._process_noise @ noise[:n]
        self._steps += 1
        if (np.abs(state) > 1e15 * np.sqrt(self._model.steady.scale)).any():
            raise PermfusionError(
                f"the plant is unstable: after {self._steps} steps its state is so large that "
                "floating-point numbers cannot hold the noise; simulate fewer steps"
            )
        readings = self._C @ state + self._reading_noise @ noise[n:]
        return state, [readings[span] for span in self._spans]
