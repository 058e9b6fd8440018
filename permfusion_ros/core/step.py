"""What a centre gives for each step."""

from __future__ import annotations

from typing import NamedTuple

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.naming.result import Result


class FusedStep(NamedTuple):
    """One step's result, and the estimates that went into it."""

    stamp: int  # nanoseconds
    result: Result
    packets: Array  # in order of arrival
    tags: tuple[object, ...]  # the packets'
    reference: Array | None
    elapsed: int  # steps since the last one fused
    restarted: bool  # time jumped, or the centre was reset, before this step
    method: str
