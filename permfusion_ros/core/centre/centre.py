"""The fusion centre without ROS: stamped packets in, fused steps out."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from permfusion_ros.core.centre.assembler import Assembler, OpenStep
from permfusion_ros.core.centre.packet import Packet
from permfusion_ros.core.centre.screen import Screen, Selection
from permfusion_ros.core.counts import Counts
from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.fuser import LARGEST_VALUE, Fuser
from permfusion_ros.core.rig.angles import Turns
from permfusion_ros.core.rig.grid import StepGrid
from permfusion_ros.core.step import FusedStep

_DEFAULT_TIMEOUT = 3  # periods


class Centre:
    """What the node and `replay` both feed. A bad packet is counted, and never raises.

    `timeout` is how many seconds a short set waits for its missing packets: three periods unless
    given. Each `now` is in seconds on one clock of the caller's choice, which may jump.
    """

    def __init__(self, fuser: Fuser, timeout: float | None = None) -> None:
        model = fuser.model
        self.timeout = _DEFAULT_TIMEOUT * model.period if timeout is None else timeout
        if not 0 < self.timeout < math.inf:
            raise PermfusionError(
                f"the timeout must be a positive number of seconds, not {timeout}"
            )
        self.fuser = fuser
        self.counts = Counts()
        self._grid = StepGrid(model.period)
        self._shape = (len(model.states),)
        self._steps = _StepFuser(fuser, self._grid, self.counts)
        self._assembler = Assembler(model, self.timeout, self.counts, self._steps)

    @property
    def deadline(self) -> float | None:
        """The `now` at which `poll` next has work, if anything is waiting."""
        return self._assembler.deadline

    @property
    def clock_offset(self) -> int:
        """By about how many steps some sender's stamps keep differing from the rest; else 0."""
        return self._assembler.timeline.clock_offset

    @property
    def last_heard(self) -> dict[str, int]:
        """For each sensor, the stamp of the last packet that was given to it."""
        return self._steps.last_heard

    def receive(
        self,
        stamp: int,
        values: ArrayLike,
        *,
        reference: bool = False,
        model_id: int = 0,
        now: float | None = None,
        tag: object = None,
    ) -> list[FusedStep]:
        """Take a packet, and return the steps that closed. `tag` comes back with the step."""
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
            if step == self._steps.last_step:
                self._steps.screen.remember_latecomer()
            self._assembler.add(Packet(step, row, reference, tag), now)
        return self._steps.take()

    def poll(self, now: float) -> list[FusedStep]:
        """Return the steps whose time is up."""
        self._assembler.poll(now)
        return self._steps.take()

    def flush(self) -> list[FusedStep]:
        """Return every step still waiting, at the end of the input."""
        self._assembler.poll(None)
        return self._steps.take()

    def reset(self) -> None:
        """Start again, keeping the learned prior and the counts."""
        self._assembler.reset()
        self._steps.forget()


class _StepFuser:
    """Screens and fuses the steps that the assembler closes."""

    def __init__(self, fuser: Fuser, grid: StepGrid, counts: Counts) -> None:
        self.screen = Screen(fuser)
        self.turns = Turns(fuser.model)
        self.last_step: int | None = None
        self.last_heard: dict[str, int] = {}
        self._fuser = fuser
        self._model = fuser.model
        self._grid = grid
        self._counts = counts
        self._restarted = False
        self._fused: list[FusedStep] = []
        self._convincing: tuple[OpenStep, Selection] | None = None

    def take(self) -> list[FusedStep]:
        fused, self._fused = self._fused, []
        return fused

    def is_complete(self, gathered: OpenStep) -> bool:
        selection = self._select(gathered)
        if self._is_short(selection):
            return False
        if not self.screen.is_convincing(selection, self._elapsed(gathered)):
            return False
        self._convincing = gathered, selection
        return True

    def thin(self, gathered: OpenStep) -> None:
        selection = self._select(gathered)
        self._count_drops(selection)
        gathered.packets = selection.packets
        gathered.references = [selection.reference] if selection.reference else []

    def close(self, gathered: OpenStep) -> None:
        if not gathered.packets and not gathered.references:
            return
        if self._convincing is not None and self._convincing[0] is gathered:
            selection = self._convincing[1]
        else:
            selection = self._select(gathered)
        self._count_drops(selection)
        if not selection.packets and selection.reference is None:
            self.screen.remember_refusal()
            return

        packets = np.array([packet.values for packet in selection.packets])
        packets = packets.reshape(-1, len(self._model.states))
        reference = selection.reference.values if selection.reference else None
        elapsed, stamp = self._elapsed(gathered), self._grid.stamp(gathered.step)
        result = self._fuser.step(packets, reference, elapsed=elapsed)
        self.screen.remember(selection, packets, result.state)
        self.turns.follow(result.state)

        counts = self._counts
        counts.fused += len(packets) + (reference is not None)
        counts.steps += 1
        counts.short_steps += self._is_short(selection)
        counts.empty_steps += elapsed - 1
        self.last_heard.update(dict.fromkeys(result.senders, stamp))
        if reference is not None:
            self.last_heard[self._model.all_sensors[-1].name] = stamp
        tags = tuple([packet.tag for packet in selection.packets])
        method = self._fuser.method
        self._fused.append(
            FusedStep(stamp, result, packets, tags, reference, elapsed, self._restarted, method)
        )
        self.last_step, self._restarted = gathered.step, False

    def restart(self) -> None:
        self._counts.restarts += 1
        self.forget()

    def forget(self) -> None:
        self._fuser.reset()
        self.screen.reset()
        self.last_heard.clear()
        self.last_step, self._restarted = None, True

    def _select(self, gathered: OpenStep) -> Selection:
        return self.screen.select(gathered.packets, gathered.references, self._elapsed(gathered))

    def _elapsed(self, gathered: OpenStep) -> int:
        return 1 if self.last_step is None else gathered.step - self.last_step

    def _is_short(self, selection: Selection) -> bool:
        count = len(selection.packets) + (selection.reference is not None)
        return count < len(self._model.all_sensors)

    def _count_drops(self, selection: Selection) -> None:
        for cause in selection.dropped:
            self._counts.dropped[cause] += 1
