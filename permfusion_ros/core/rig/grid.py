"""The one grid of steps that sensors and centre share."""

from __future__ import annotations

from fractions import Fraction

DEFAULT_TIMEOUT = 3  # periods for which a step waits for its packets
LONGEST_DELAY = 30 * 10**9  # ns; stamps further than this from their arrival are on another clock
_LONGEST_UPTIME = 10 * 365 * 86400 * 10**9  # ns; as a date it is 1979, before any recording


class StepGrid:
    """Step k is at k periods after time zero. Stamps are integer nanoseconds."""

    def __init__(self, period: float) -> None:
        # Exact arithmetic: a float cannot count nanoseconds since 1970.
        self._top, self._bottom = (Fraction(repr(float(period))) * 10**9).as_integer_ratio()

    def step(self, stamp: int) -> int:
        """The step nearest to a stamp."""
        return (2 * stamp * self._bottom + self._top) // (2 * self._top)

    def step_after(self, stamp: int) -> int:
        """The first step that is not before a stamp."""
        step = self.step(stamp)
        return step + (self.stamp(step) < stamp)

    def stamp(self, step: int) -> int:
        """A step's own time."""
        return (2 * step * self._top + self._bottom) // (2 * self._bottom)


def counts_from_boot(stamp: int, clock: int) -> bool:
    """Whether a stamp is a time since some start, while the clock tells the date."""
    return stamp < _LONGEST_UPTIME < clock - stamp
