"""The signs, in readings that name no sender, that a belief has gone wrong."""

from __future__ import annotations

from typing import NamedTuple

from permfusion_ros.core.readings.histories.inference import Inference, Liar

_LOST = 7.0  # the strangeness at which a rig counts as lost: about five new strangers running
_STRANGEST, _PLAINEST = 1.5, -1.0  # what one reading can add to it
_STRANGEST_VALUE = 2.4  # where no beacons are read, as then there are no strangers to be seen
_MEMORY = 20  # readings
_SHORT_MEMORY = 10
_TOO_MANY = 0.3  # of them nobody's: a rig that is a little lost takes some beacons for others
_DOUBTFUL = 0.55


class Unease(NamedTuple):
    """One theory's."""

    strangeness: float = 0.0  # rises with readings that are nobody's, and falls with the others
    unexplained: float = 0.0  # the share of the latest readings that were nobody's
    burst: float = 0.0  # that of the very latest that were new strangers'
    liar: Liar | None = None  # whom the theory blames
    inquiry: int = 0  # the stamp from which other liars are tried

    @property
    def is_lost(self) -> bool:
        """Whether the readings have stopped fitting."""
        return self.strangeness >= _LOST

    @property
    def confidence(self) -> float:
        """1 while all readings are explained, and below 0 once about half are not."""
        return -1.0 if self.is_lost else 1 - self.unexplained / _DOUBTFUL

    def calls_for_search(self, inference: Inference) -> bool:
        """Whether, after this reading, it is worth looking for a better place."""
        return self.is_lost or (self.unexplained > _TOO_MANY and inference.nobody > 0.5)

    def after(self, inference: Inference, of_beacon: bool) -> Unease:
        """With one more reading."""
        most = _STRANGEST if of_beacon else _STRANGEST_VALUE
        strangeness = self.strangeness + min(max(inference.strangeness, _PLAINEST), most)
        strangeness = min(max(strangeness, 0.0), _LOST + _STRANGEST)
        unexplained = self.unexplained + (inference.nobody - self.unexplained) / _MEMORY
        burst = self.burst + (inference.newcomer - self.burst) / _SHORT_MEMORY
        return Unease(strangeness, unexplained, burst, self.liar, self.inquiry)
