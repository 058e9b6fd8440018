"""The fusion centre without ROS: stamped packets in, fused steps out."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from permfusion_ros.core.centre.assembler import Assembler, OpenStep
from permfusion_ros.core.centre.health import Health
from permfusion_ros.core.centre.packet import Packet
from permfusion_ros.core.centre.scatter_watch import ScatterWatch
from permfusion_ros.core.centre.step_fuser import StepFuser
from permfusion_ros.core.centre.timeline import Accepted, Timeline
from permfusion_ros.core.counts import Counts
from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.fuser import LARGEST_VALUE, Fuser
from permfusion_ros.core.rig.grid import DEFAULT_TIMEOUT, StepGrid
from permfusion_ros.core.step import FusedStep


class Centre:
    """What the node and `replay` both feed. A bad packet is counted, and never raises.

    A packet goes one way: the timeline judges its stamp, the assembler gathers its step, and the
    step fuser screens and fuses that. None of the three calls another.

    `timeout` is how many seconds a short set waits for its missing packets: three periods unless
    given. Each `now` is in seconds on one clock of the caller's choice, which may jump.
    """

    def __init__(self, fuser: Fuser, timeout: float | None = None) -> None:
        model = fuser.model
        self.timeout = DEFAULT_TIMEOUT * model.period if timeout is None else timeout
        if not 0 < self.timeout < math.inf:
            raise PermfusionError(
                f"the timeout must be a positive number of seconds, not {timeout}"
            )
        self.fuser = fuser
        self.counts = Counts()
        self.health = Health(model, self.timeout, self.counts)
        self.scatter = ScatterWatch(fuser)
        self._grid = StepGrid(model.period)
        self._shape = (len(model.states),)
        self._assembler = Assembler(model, self.timeout)
        # The window is shorter than the timeout, or a sender that runs ahead would close each
        # step before the others' packets came.
        window = max(1, self._assembler.depth - 1)
        self._timeline = Timeline(
            len(model.all_sensors), window, self.timeout, self.counts, self._grid
        )
        self._steps = StepFuser(fuser, self._grid, self.counts)
        self._fused: list[FusedStep] = []  # since the last call returned

    @property
    def deadline(self) -> float | None:
        """The `now` at which `poll` next has work, if anything is waiting."""
        times = self._timeline.deadline, self._assembler.deadline
        return min((time for time in times if time is not None), default=None)

    @property
    def clock_offset(self) -> int:
        """By about how many steps some sender's stamps keep differing from the rest; else 0."""
        return self._timeline.clock_offset

    @property
    def last_heard(self) -> dict[str, int]:
        """For each sensor, the stamp of the last packet that was given to it."""
        return self.health.last_heard

    def alerts(self) -> dict[str, str]:
        """What is wrong now, as sentences, each under a key that stays the same while it lasts."""
        return self._timeline.alerts() | dict(self.health.alerts()) | self.scatter.alerts()

    def findings(self) -> list[str]:
        """What has gone wrong in the whole run, as sentences."""
        of_stamps = self._timeline.findings()
        others = self.health.findings(advise_timeout=of_stamps.keys() <= {"offset"})
        return [*of_stamps.values(), *others, *self.scatter.findings()]

    def receive(
        self,
        stamp: int,
        values: ArrayLike,
        *,
        reference: bool = False,
        model_id: int = 0,
        now: float | None = None,
        tag: object = None,
        clock: int | None = None,
    ) -> list[FusedStep]:
        """Take a packet, and return the steps that closed. `tag` comes back with the step.

        `clock` is the time, in nanoseconds, that stamps should be near. It settles ties.
        """
        counts, model = self.counts, self.fuser.model
        counts.received += 1
        if model_id and model_id != model.model_id:
            counts.foreign_model += 1
            counts.foreign_model_id = model_id
        row = np.array(values, dtype=float)
        if row.shape != self._shape:
            counts.dropped["wrong_length"] += 1
        elif not math.hypot(*row.tolist()) < LARGEST_VALUE:
            counts.dropped["not_finite"] += 1
        elif reference and model.reference is None:
            counts.dropped["surplus"] += 1
        elif stamp < 0:
            counts.dropped["zero_stamp"] += 1
        else:
            self._steps.turns.align(row)
            step = self._grid.step(int(stamp))
            self._steps.note_arrival(step, self._assembler.depth)
            if clock is not None:
                self._timeline.clock = clock
            if now is not None:
                self._expire(now)
            self._follow(self._timeline.offer(Packet(step, row, reference, tag), now), now)
        return self._take()

    def poll(self, now: float) -> list[FusedStep]:
        """Return the steps whose time is up."""
        self._expire(now)
        return self._take()

    def flush(self) -> list[FusedStep]:
        """Return every step still waiting, at the end of the input."""
        self._expire(None)
        return self._take()

    def reset(self) -> None:
        """Start again, keeping the learned prior and the counts."""
        for gathered in self._assembler.take():
            self.counts.dropped["reset"] += len(gathered.packets) + len(gathered.references)
        self._timeline.reset()
        self._forget()

    def _forget(self) -> None:
        self._steps.forget()
        self.health.forget()

    def _expire(self, now: float | None) -> None:
        """Close the steps whose time is up; with None, all of them."""
        waited = False  # held packets are released only after they have waited out the timeout
        while (accepted := self._timeline.poll(now)) is not None:
            self._follow(accepted, now)
            waited = True
        self._close_through(self._assembler.timed_out(None if waited else now))

    def _follow(self, accepted: Accepted, now: float | None) -> None:
        """Gather the packets whose stamps the timeline believes."""
        if accepted.restart:
            self._fuse(self._assembler.take())
            self.counts.restarts += 1
            self._forget()
        for packet in accepted.packets:
            self._gather(packet, now)

    def _gather(self, packet: Packet, now: float | None) -> None:
        """Add a packet to its step, and close that step if it is complete."""
        if packet.step <= self._timeline.closed:
            self.counts.dropped["late"] += 1
            return
        self._close_through(self._assembler.overtaken_by(packet.step, now))
        gathered = self._assembler.add(packet, now)
        if self._assembler.is_crowded(gathered):
            self._steps.thin(gathered)
        elif self._steps.is_complete(gathered):
            self._close_through(packet.step)

    def _close_through(self, last: int | None) -> None:
        """No sender goes back, so a step that closes takes the earlier ones with it."""
        if last is not None:
            self._fuse(self._assembler.take(last))
            self._timeline.closed = max(self._timeline.closed, last)

    def _fuse(self, closed: list[OpenStep]) -> None:
        for gathered in closed:
            if (step := self._steps.fuse(gathered)) is not None:
                self.health.note(step)
                self.scatter.note(step)
                self._fused.append(step)

    def _take(self) -> list[FusedStep]:
        fused, self._fused = self._fused, []
        return fused
