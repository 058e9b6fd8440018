"""A whole rig without ROS: plant, local filters and channel."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.linalg import Array, square_root
from permfusion_ros.core.rig.grid import StepGrid
from permfusion_ros.core.rig.model import Model
from permfusion_ros.sim.channel import Channel
from permfusion_ros.sim.plant import Plant


class SimulatedStep(NamedTuple):
    """One step, with what the centre never sees."""

    stamp: int  # nanoseconds
    truth: Array
    reference: Array | None
    packets: Array  # in order of arrival
    senders: Array  # the packets' numbers in `model.sensors`
    estimates: Array  # of all of `model.all_sensors`, before the channel


def simulate(model: Model, steps: int, seed: int, loss: float = 0.0) -> Iterator[SimulatedStep]:
    """Steps 1 to `steps`. The filters are in their steady state from the first."""
    if model.of_readings:
        raise PermfusionError("this is a rig of readings, which `simulate_readings` simulates")
    if seed < 0:
        raise PermfusionError(f"a seed must not be negative, and {seed} is")
    plant, channel, grid = Plant(model, seed), Channel(model, seed, loss), StepGrid(model.period)
    steady = model.steady
    gains = block_diag(*steady.K)
    noise = np.random.default_rng([seed, 2]).standard_normal(len(steady.joint))
    estimates = (square_root(steady.joint) @ noise).reshape(len(steady.K), -1)
    for step in range(1, steps + 1):
        truth, readings = plant.step()
        corrections = (gains @ np.concatenate(readings)).reshape(estimates.shape)
        estimates = np.einsum("sij,sj->si", steady.F, estimates) + corrections
        senders = channel.draw()
        reference = None if model.reference is None else channel.rounded(estimates[-1])
        packets = channel.rounded(estimates[senders])
        yield SimulatedStep(grid.stamp(step), truth, reference, packets, senders, estimates)
