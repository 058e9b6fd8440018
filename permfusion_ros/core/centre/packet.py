"""A packet inside the centre."""

from __future__ import annotations

from typing import NamedTuple

from permfusion_ros.core.linalg import Array


class Packet(NamedTuple):
    """One local estimate. `tag` is the caller's, and nothing looks at it."""

    step: int
    values: Array
    reference: bool
    tag: object
