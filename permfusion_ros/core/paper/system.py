"""The paper's system model: all that its methods need to know of a rig."""

from __future__ import annotations

from collections.abc import Sized
from typing import Protocol

from permfusion_ros.core.paper.steady import SteadyState


class System(Protocol):
    """A plant, and sensors that each run a Kalman filter on their own readings.

    (1): xₖ₊₁ = A xₖ + wₖ, with w ~ N(0, Q)
    (2): yₖᵢ = Cᵢ xₖ + vₖᵢ, with vᵢ ~ N(0, Rᵢ)

    The matrices enter only through `steady`.
    """

    @property
    def states(self) -> Sized: ...
    @property
    def sensors(self) -> Sized: ...
    @property
    def names(self) -> tuple[str, ...]: ...
    @property
    def steady(self) -> SteadyState: ...
    @property
    def resolution(self) -> float: ...
