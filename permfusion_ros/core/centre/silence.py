"""Which sensors are known to be silent, so that a step need not wait for them."""

from __future__ import annotations

import math
from collections import deque

from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.step import FusedStep

_FEWEST_STEPS = 10  # of silence
_SHORTEST = 0.5  # seconds of silence: fast sensors often miss a few steps
_MOST_DOUBLINGS = 4  # of that patience, once for each silence that turned out to be a pause
_CHANCE = 1e-5  # that loss like the other sensors' would leave such a silence
_NAMED = 0.1  # the doubt from which names show no silence
_BY_COUNT = 2  # times the patience, where names are in doubt and only the count shows a silence


class Silence:
    """Says how many packets a step should wait for, and whether for the reference.

    To stop waiting too soon costs the first packet that returns, so it takes good evidence, and
    more after each time that a sensor has returned.
    """

    def __init__(self, model: Model) -> None:
        self._names = model.names
        self._reference = None if model.reference is None else model.reference.name
        self._least = max(_FEWEST_STEPS, math.ceil(_SHORTEST / model.period))
        self._doublings = 0
        self.reset()

    def reset(self) -> None:
        """Wait for every sensor again."""
        self.silent: list[int] = []  # numbers of anonymous sensors, where names show them
        self.packets = len(self._names)
        self.reference = self._reference is not None
        self._steps: deque[tuple[int, tuple[str, ...]]] = deque(
            maxlen=_BY_COUNT * self._least << self._doublings
        )
        self._no_reference = self._short = 0  # steps running without it, and without some packet

    @property
    def is_short(self) -> bool:
        """Whether steps have stopped waiting for some sensor."""
        return self.packets < len(self._names) or self.reference != (self._reference is not None)

    def is_met(self, packets: int, has_reference: bool) -> bool:
        """Whether a step has all that it waits for."""
        return packets >= self.packets and (has_reference or not self.reference)

    def note(self, step: FusedStep) -> None:
        """A step has been fused."""
        count, has_reference = len(step.packets), step.reference is not None
        if count > self.packets or (has_reference and not self.reference):
            self.note_return()
        patience = self._least << self._doublings
        if step.elapsed > 1:
            self._steps.extend([(0, ())] * min(step.elapsed - 1, patience))
        # Where names are in doubt, any sensor may have been heard.
        whole = count == len(self._names)
        named = not whole and step.result.doubt < _NAMED
        self._steps.append((count, step.result.senders if named else self._names))
        self._short = 0 if whole else self._short + 1
        self._no_reference = 0 if has_reference else self._no_reference + 1
        if self._short >= patience:
            self._find_silent(patience)
        if self.reference and self._no_reference >= patience:
            self.reference = not self._look_back(patience)[1]

    def note_return(self) -> None:
        """A packet has come that was not waited for."""
        if self.is_short:
            self._doublings = min(self._doublings + 1, _MOST_DOUBLINGS)
            self.reset()

    def _find_silent(self, patience: int) -> None:
        heard, is_no_loss = self._look_back(patience)
        counts = {count for count, _ in self._steps}
        if len(heard) < len(self._names) and is_no_loss:
            self.silent = [number for number, name in enumerate(self._names) if name not in heard]
            self.packets = len(heard)
        elif len(counts) == 1 and self._short >= _BY_COUNT * patience:
            self.silent, self.packets = [], counts.pop()
        elif self.silent and len(heard) > self.packets:
            self.note_return()

    def _look_back(self, patience: int) -> tuple[set[str], bool]:
        """Who was heard lately, and whether loss like theirs would hardly last all that time."""
        counts, senders = zip(*list(self._steps)[-patience:], strict=True)
        heard = set().union(*senders)
        loss = 1 - sum(counts) / (len(heard) * len(counts)) if heard else 0.0
        return heard, loss**patience < _CHANCE
