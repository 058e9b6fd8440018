"""The values' side of the centre: a gathered step is screened, fused and counted."""

from __future__ import annotations

import numpy as np

from permfusion_ros.core.centre.assembler import OpenStep
from permfusion_ros.core.centre.screen import Screen, Selection
from permfusion_ros.core.centre.silence import Silence
from permfusion_ros.core.counts import Counts
from permfusion_ros.core.fuser import Fuser
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.angles import Turns
from permfusion_ros.core.rig.grid import StepGrid
from permfusion_ros.core.step import FusedStep


class StepFuser:
    """Passes steps through the screen to the fuser, and tells the screen what came of them."""

    def __init__(self, fuser: Fuser, grid: StepGrid, counts: Counts) -> None:
        self.screen = Screen(fuser.model)
        self.turns = Turns(fuser.model)
        self.last_step: int | None = None
        self._silence = Silence(fuser.model)
        self._fuser = fuser
        self._model = fuser.model
        self._grid = grid
        self._counts = counts
        self._restarted = False
        self._convincing: tuple[OpenStep, Selection] | None = None

    def note_arrival(self, step: int, depth: int) -> None:
        """A packet for one of the last `depth` steps shows that it was not complete after all."""
        if self.last_step is not None and 0 <= self.last_step - step < depth:
            self._silence.note_return()
            if step == self.last_step:
                self.screen.remember_latecomer()

    def is_complete(self, gathered: OpenStep) -> bool:
        """Whether a step surely has a packet from each sensor but the silent: waiting is no use."""
        if not self._silence.is_met(len(gathered.packets), bool(gathered.references)):
            return False
        selection = self._select(gathered)
        if not self._silence.is_met(len(selection.packets), selection.reference is not None):
            return False
        if self.screen.suspects_copies(selection) or not self._are_expected(selection, gathered):
            return False
        self._convincing = gathered, selection
        return True

    def thin(self, gathered: OpenStep) -> None:
        """Drop and count the packets that a crowded step cannot use."""
        selection = self._select(gathered)
        self._count_drops(selection)
        gathered.packets = selection.packets
        gathered.references = [selection.reference] if selection.reference else []

    def fuse(self, gathered: OpenStep) -> FusedStep | None:
        """Fuse or count each of a closed step's packets. None if none of them could be fused."""
        if not gathered.packets and not gathered.references:
            return None
        if self._convincing is not None and self._convincing[0] is gathered:
            selection = self._convincing[1]
        else:
            selection = self._select(gathered)
        self._count_drops(selection)
        if not selection.packets and selection.reference is None:
            self.screen.remember_refusal()
            return None

        packets = self._values(selection)
        reference = selection.reference.values if selection.reference else None
        elapsed, stamp = self._elapsed(gathered), self._grid.stamp(gathered.step)
        result = self._fuser.step(packets, reference, elapsed=elapsed)
        self.screen.remember(selection, packets, result.state)
        self.turns.follow(result.state)
        result = self.turns.published(result)

        counts = self._counts
        counts.fused += len(packets) + (reference is not None)
        counts.steps += 1
        if result.left_out:
            counts.left_out.update(result.left_out)
        counts.short_steps += self._is_short(selection)
        counts.empty_steps += elapsed - 1
        tags = tuple([packet.tag for packet in selection.packets])
        restarted, method = self._restarted, self._fuser.method
        self.last_step, self._restarted = gathered.step, False
        step = FusedStep(stamp, result, packets, tags, reference, elapsed, restarted, method)
        self._silence.note(step)
        return step

    def forget(self) -> None:
        """The next step has nothing to do with the last."""
        self._fuser.reset()
        self.screen.reset()
        self.turns.reset()
        self._silence.reset()
        self.last_step, self._restarted = None, True

    def _are_expected(self, selection: Selection, gathered: OpenStep) -> bool:
        """Whether history can give each packet to a sensor that the step waits for."""
        if not selection.packets:
            return True
        surprises = self._fuser.surprises(self._values(selection), self._elapsed(gathered))
        if surprises is None:
            return True
        if self._silence.silent and len(selection.packets) == self._silence.packets:
            surprises = np.delete(surprises, self._silence.silent, axis=1)
        return bool(surprises.min(axis=1).max() < 1)

    def _select(self, gathered: OpenStep) -> Selection:
        elapsed = self._elapsed(gathered)
        excludes = self._fuser.method == "track"
        selection = self.screen.select(gathered.packets, gathered.references, elapsed, excludes)
        if len(selection.packets) > len(self._model.sensors):
            surprises = self._fuser.surprises(self._values(selection), elapsed)
            selection = self.screen.without_surplus(selection, surprises)
        return selection

    def _values(self, selection: Selection) -> Array:
        rows = np.array([packet.values for packet in selection.packets])
        return rows.reshape(-1, len(self._model.states))

    def _elapsed(self, gathered: OpenStep) -> int:
        return 1 if self.last_step is None else gathered.step - self.last_step

    def _is_short(self, selection: Selection) -> bool:
        count = len(selection.packets) + (selection.reference is not None)
        return count < len(self._model.all_sensors)

    def _count_drops(self, selection: Selection) -> None:
        for cause in selection.dropped:
            self._counts.dropped[cause] += 1
