"""Gathers packets into steps, and hands each step out once, in order."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from permfusion_ros.core.centre.packet import Packet
from permfusion_ros.core.centre.timeline import is_over, rewound
from permfusion_ros.core.rig.model import Model

_MOST_OPEN_STEPS = 64  # bounds the buffer where the clock stands still
_SPARE_ROOM = 8  # packets in a step beyond two for each sensor; bounds the buffer in a flood


@dataclass(slots=True)
class OpenStep:
    """What has arrived for a step, in order of arrival."""

    step: int
    opened: float | None
    packets: list[Packet] = field(default_factory=list)
    references: list[Packet] = field(default_factory=list)


class Assembler:
    """Keeps the open steps, and tells which are due. It counts packets, and never reads a value.

    Where packets come with no time of arrival, the stamps of later packets stand in for the clock.
    """

    def __init__(self, model: Model, timeout: float) -> None:
        self.depth = max(1, math.ceil(timeout / model.period - 1e-9))  # the timeout, in steps
        self._sensors = len(model.sensors)
        self._timeout = timeout
        self._open: dict[int, OpenStep] = {}

    @property
    def deadline(self) -> float | None:
        """When the first open step's time is up."""
        times = [s.opened + self._timeout for s in self._open.values() if s.opened is not None]
        return min(times, default=None)

    def add(self, packet: Packet, now: float | None) -> OpenStep:
        """Put a packet that arrived at `now` into its step."""
        gathered = self._open.get(packet.step)
        if gathered is None:
            gathered = self._open[packet.step] = OpenStep(packet.step, now)
        (gathered.references if packet.reference else gathered.packets).append(packet)
        return gathered

    def is_crowded(self, gathered: OpenStep) -> bool:
        """Whether a step holds more packets than are worth keeping."""
        return len(gathered.packets) + len(gathered.references) > 2 * self._sensors + _SPARE_ROOM

    def overtaken_by(self, step: int, now: float | None) -> int | None:
        """The step through which all must close before `step` opens, if any must."""
        if step in self._open or not self._open:
            return None
        last = step - 1 - (self.depth if now is None else self.depth + _MOST_OPEN_STEPS)
        return last if min(self._open) <= last else None

    def timed_out(self, now: float | None) -> int | None:
        """The latest open step whose time is up, if any. A `now` of None ends every wait."""
        for gathered in self._open.values():
            gathered.opened = rewound(gathered.opened, now)
        over = [s.step for s in self._open.values() if is_over(s.opened, self._timeout, now)]
        return max(over, default=None)

    def take(self, last: float = math.inf) -> list[OpenStep]:
        """Remove the open steps up to `last`, and return them in order."""
        return [self._open.pop(step) for step in sorted(self._open) if step <= last]
