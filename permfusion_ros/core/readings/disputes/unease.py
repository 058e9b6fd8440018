"""The signs, in readings that name no sender, that a belief has gone wrong."""

from __future__ import annotations

from typing import NamedTuple

from permfusion_ros.core.readings.histories.inference import Inference, Liar

_LOST = 7.0  # the strangeness at which a rig counts as lost: about five new strangers running
_STRANGEST, _PLAINEST = 1.5, -1.0  # what one reading can add to it
_STRANGEST_VALUE = 2.4  # where no beacons are read, as then there are no strangers to be seen
_MEMORY = 20  # readings
_TOO_MANY = 0.3  # of them nobody's: a rig that is a little lost takes some beacons for others


class Unease(NamedTuple):
    """One theory's."""

    strangeness: float = 0.0  # rises with readings that are nobody's, and falls with the others
    unexplained: float = 0.0  # the share of the latest readings that were nobody's
    liar: Liar | None = None  # whom the theory blames
    inquiry: int = 0  # the stamp from which other liars are tried

    @property
    def is_lost(self) -> bool:
        """Whether the readings have stopped fitting."""
        return self.strangeness >= _LOST

    @property
    def suspicion(self) -> float:
        """How much of a jump's price the readings so far have paid, from 0 to 1."""
        return max(self.unexplained - _TOO_MANY, 0.0) / (1 - _TOO_MANY)

    def calls_for_search(self, inference: Inference) -> bool:
        """Whether, after this reading, it is worth looking for a better place."""
        return self.is_lost or (self.unexplained > _TOO_MANY and inference.nobody > 0.5)

    def after(self, inference: Inference, of_beacon: bool) -> Unease:
        """With one more reading."""
        most = _STRANGEST if of_beacon else _STRANGEST_VALUE
        strangeness = self.strangeness + min(max(inference.strangeness, _PLAINEST), most)
        strangeness = min(max(strangeness, 0.0), _LOST + _STRANGEST)
        unexplained = self.unexplained + (inference.nobody - self.unexplained) / _MEMORY
        return Unease(strangeness, unexplained, self.liar, self.inquiry)
