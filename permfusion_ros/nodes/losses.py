"""Counts a topic's lost messages by the gaps in their publishers' sequence numbers."""

from __future__ import annotations

from collections.abc import Callable, Iterable

_MOST_PUBLISHERS = 4096  # that are remembered; those that fell silent first are forgotten


class Losses:
    """DDS numbers each publisher's messages, but rclpy does not say whose a number is.

    So a number continues whichever sequence it follows most closely, unless `publishers()` shows
    one that has not been heard yet. That never counts too many, and all once each is heard again.
    """

    def __init__(self, publishers: Callable[[], Iterable[bytes]]) -> None:
        self.count = 0
        self._publishers = publishers
        self._known: set[bytes] = set()
        self._unheard = 0
        self._expected: dict[int, int] = {}  # by next number, how many sequences are there

    def note(self, number: int) -> None:
        """A message has been taken."""
        expected = self._expected
        continued = number if number in expected else self._before_gap(number)
        if continued is not None:
            self.count += number - continued
            if others := expected.pop(continued) - 1:
                expected[continued] = others
        elif len(expected) >= _MOST_PUBLISHERS:
            del expected[next(iter(expected))]
        expected[number + 1] = expected.get(number + 1, 0) + 1

    def _before_gap(self, number: int) -> int | None:
        """None for a publisher's first message."""
        if not self._unheard:
            present = set(self._publishers())
            self._unheard, self._known = len(present - self._known), present
        if self._unheard:
            self._unheard -= 1
            return None
        return max((each for each in self._expected if each < number), default=None)
