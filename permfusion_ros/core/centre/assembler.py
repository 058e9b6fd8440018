"""Gathers packets into steps, and closes each step once, in order."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Protocol

from permfusion_ros.core.centre.packet import Packet
from permfusion_ros.core.centre.timeline import Timeline, Verdict, is_over
from permfusion_ros.core.counts import Counts
from permfusion_ros.core.rig.model import Model

_MOST_OPEN_STEPS = 64  # bounds the buffer where the clock stands still


@dataclass(slots=True)
class OpenStep:
    """What has arrived for a step, in order of arrival."""

    step: int
    opened: float | None
    packets: list[Packet] = field(default_factory=list)
    references: list[Packet] = field(default_factory=list)


class Consumer(Protocol):
    """The one who looks at the values; the assembler only counts."""

    def is_complete(self, gathered: OpenStep) -> bool:
        """Whether a step with enough packets has a good one from every sensor."""

    def thin(self, gathered: OpenStep) -> None:
        """Drop and count the packets that a crowded step cannot use."""

    def close(self, gathered: OpenStep) -> None:
        """Fuse or count each of a step's packets."""

    def restart(self) -> None:
        """Time has jumped: the next step has nothing to do with the last."""


class Assembler:
    """A step closes when it is complete, when a later one closes, or after `timeout` seconds.

    Where packets come with no time of arrival, the stamps of later packets stand in for the clock.
    """

    def __init__(self, model: Model, timeout: float, counts: Counts, consumer: Consumer) -> None:
        self._sensors = len(model.sensors)
        self._needs_reference = model.reference is not None
        self._timeout = timeout
        self._depth = max(1, math.ceil(timeout / model.period - 1e-9))
        self._counts = counts
        self._consumer = consumer
        self._open: dict[int, OpenStep] = {}
        # The window is shorter than the timeout, or a sender that runs ahead would close each
        # step before the others' packets came.
        self.timeline = Timeline(len(model.all_sensors), max(1, self._depth - 1), timeout, counts)

    @property
    def deadline(self) -> float | None:
        """When `poll` next has work."""
        times = [s.opened + self._timeout for s in self._open.values() if s.opened is not None]
        held = self.timeline.deadline
        return min(times if held is None else [*times, held], default=None)

    def add(self, packet: Packet, now: float | None) -> None:
        """Take a packet that arrived at `now`."""
        if now is not None:
            self.poll(now)
        self._follow(self.timeline.offer(packet, now), now)

    def poll(self, now: float | None) -> None:
        """Close the steps whose time is up; with None, all of them."""
        quiet = False  # held packets are released only after they have waited out the timeout
        while (verdict := self.timeline.poll(now)) is not None:
            self._follow(verdict, now)
            quiet = True
        over = [
            step
            for step, gathered in self._open.items()
            if quiet or is_over(gathered.opened, self._timeout, now)
        ]
        if over:
            self._close_through(max(over))

    def reset(self) -> None:
        """Drop what is waiting, and forget the timeline."""
        for gathered in self._open.values():
            self._counts.dropped["reset"] += len(gathered.packets) + len(gathered.references)
        self._open.clear()
        self.timeline.reset()

    def _follow(self, verdict: Verdict, now: float | None) -> None:
        if verdict.restart:
            for step in sorted(self._open):
                self._consumer.close(self._open.pop(step))
            self._consumer.restart()
        for packet in verdict.packets:
            self._gather(packet, now)

    def _gather(self, packet: Packet, now: float | None) -> None:
        step = packet.step
        if step <= self.timeline.closed:
            self._counts.dropped["late"] += 1
            return
        gathered = self._open.get(step)
        if gathered is None:
            depth = self._depth if now is None else self._depth + _MOST_OPEN_STEPS
            if self._open and min(self._open) < step - depth:
                self._close_through(step - depth - 1)
            gathered = self._open[step] = OpenStep(step, now)
        (gathered.references if packet.reference else gathered.packets).append(packet)

        count = len(gathered.packets)
        if count + len(gathered.references) > 2 * self._sensors + 8:
            self._consumer.thin(gathered)
        elif (
            count >= self._sensors
            and (gathered.references or not self._needs_reference)
            and self._consumer.is_complete(gathered)
        ):
            self._close_through(step)

    def _close_through(self, last: int) -> None:
        for step in sorted(self._open):
            if step <= last:
                self._consumer.close(self._open.pop(step))
        self.timeline.closed = max(self.timeline.closed, last)
