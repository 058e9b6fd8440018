"""Tells when messages arrived, on a middleware that stamps them only as they are taken."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence

# Batches over which the least delay is kept: enough to hear each of a large rig's hosts, and few
# enough to follow a clock that is set back within seconds.
_MEMORY = 256


class ArrivalTimes:
    """One topic's, in nanoseconds on this host's clock.

    The sender's stamp tells how far apart messages came, but its clock may be another host's. The
    least delay from sending to taking, of late, is that clock's offset. Where several hosts share
    the topic it is that of the one furthest ahead, and the others' messages keep their places
    between that one's.
    """

    def __init__(self) -> None:
        self._delays: deque[int] = deque(maxlen=_MEMORY)
        self._last_taken = 0

    def of(self, sent: Sequence[int], taken: int) -> list[int]:
        """For all the messages that were waiting at `taken`, given in the order they came."""
        self._delays.append(taken - max(sent))
        offset = min(self._delays)
        arrival, self._last_taken = min(self._last_taken, taken), taken
        return [arrival := max(arrival, stamp + offset) for stamp in sent]
