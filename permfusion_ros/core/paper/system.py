"""The paper's system model: all that its methods need to know of a rig."""

from __future__ import annotations

from collections.abc import Sized
from typing import Protocol

from permfusion_ros.core.paper.steady import SteadyState


class System(Protocol):
    """A plant x' = A x + w, whose sensors read y = C x + v and each run a Kalman filter."""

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
