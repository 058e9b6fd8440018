"""Which stamps to believe, and what time it is on their clock."""

from __future__ import annotations

from typing import NamedTuple

from permfusion_ros.core.readings.reading import SECOND, Entry

_LEAST_TOLERANCE = SECOND  # by which a stamp may differ from the clock, and still be on it
_FOLLOWERS = 3  # stamps that must agree before time is taken to have jumped
_CATCHING_UP = 0.05  # of real time: the least by which a backlog is taken to shrink
_MOST_HELD = 2048
_FAR = 60 * SECOND  # a longer gap in the stamps is a jump, unless the clock has seen it pass


class Admission(NamedTuple):
    """What became of a reading, and of those that were held before it."""

    entries: list[Entry]
    dropped: list[tuple[Entry, str]]
    jumped: bool = False  # time starts again before `entries`


class Clock:
    """Follows the stamps. One that strays is held: alone it is dropped, but a stream is followed.

    `now` is the caller's clock in nanoseconds, or None where the stamps are all there is. It need
    not agree with the stamps: a bag may be played with no /clock, and a host's clock may be wrong.
    """

    def __init__(self, lateness: int) -> None:
        self._lateness = lateness
        self.tolerance = max(lateness, _LEAST_TOLERANCE)
        self._held: list[Entry] = []
        self.reset()

    def reset(self) -> list[Entry]:
        """Forget the timeline, and give up the readings that are held."""
        self.newest: int | None = None
        self.offset: int | None = None  # the clock less the stamps; 0 while they agree
        self._heard: int | None = None  # when the last reading on the timeline came
        # While the stamps do not agree with `offset`: a time, and the clock less the stamp then.
        self.apart: tuple[int, int] | None = None
        self._feeds: set[int] = set()  # that have been on the timeline
        return self.release()

    def release(self) -> list[Entry]:
        """Give up the readings that are held."""
        held, self._held = self._held, []
        return held

    def offer(self, entry: Entry, now: int | None, fused: int) -> Admission | None:
        """Judge a reading that has just come. None says that it is in time, and no more.

        `fused` is the stamp of the last one fused.
        """
        if self.newest is None or fused - self._lateness <= entry.stamp <= self._reach(now):
            self._accept(entry, now)
            # Stamps that are on the clock may yet win against a timeline that is not.
            if not self._held or (self.offset and self._is_on_clock(self._held[-1], now)):
                return None
            return Admission([entry], self._dropped())
        if self._held and abs(entry.stamp - self._held[-1].stamp) > _FAR:
            later = entry.stamp > self._held[-1].stamp
            admission = self.at_end() if later else Admission([], self._dropped())
            self._held.append(entry)
            return admission
        dropped = self._dropped() if len(self._held) >= _MOST_HELD else []
        self._held.append(entry)
        if not self._is_followed(now):
            return Admission([], dropped)
        first = min(each.stamp for each in self._held)
        jumped = not 0 < first - self.newest <= _FAR
        entries = self.reset() if jumped else self.release()
        for each in entries:
            self._accept(each, now)
        return Admission(entries, dropped, jumped)

    def time(self, now: int | None) -> int | None:
        """What time it is on the stamps' clock."""
        return self.newest if now is None or self.offset is None else now - self.offset

    def at_end(self) -> Admission:
        """Decide on what is held, as nothing will follow it."""
        if self._held and self.newest is not None and 0 < self._held[0].stamp - self.newest <= _FAR:
            self.newest = max(entry.stamp for entry in self._held)
            return Admission(self.release(), [])
        return Admission([], self._dropped())

    def _reach(self, now: int | None) -> int:
        """The latest stamp that is believed at once."""
        assert self.newest is not None
        if now is None or self.offset is None:
            return self.newest + self.tolerance
        return max(self.newest, now - self.offset) + self.tolerance

    def _accept(self, entry: Entry, now: int | None) -> None:
        stamp, newest = entry.stamp, self.newest
        if newest is None or stamp > newest:
            self.newest = stamp
        self._heard = now
        self._feeds.add(entry.feed)
        if now is None:
            return
        if abs(now - stamp) <= self.tolerance:
            self.offset, self.apart = 0, None
        elif newest is None or stamp > newest:
            self._follow(now, now - stamp)

    def _follow(self, now: int, lag: int) -> None:
        """Take the stamps to be so far behind the clock, unless they are a backlog that shrinks."""
        offset, apart = self.offset, self.apart
        if offset is None or (offset and not apart and lag - offset <= self.tolerance):
            self.offset = lag
        elif not apart:
            self.apart = now, lag
        elif abs(waited := now - apart[0]) > self.tolerance:
            shrinks = lag > offset and apart[1] - lag > _CATCHING_UP * waited > 0
            self.offset, self.apart = (offset, (now, lag)) if shrinks else (lag, None)

    def _is_on_clock(self, entry: Entry, now: int | None) -> bool:
        return now is not None and abs(now - entry.stamp) <= self.tolerance

    def _is_followed(self, now: int | None) -> bool:
        """Whether the stream goes on from the readings that are held."""
        assert self.newest is not None
        held = self._held
        stamps = len({entry.stamp for entry in held})
        # The clock decides between two timelines, if it is on just one of them.
        if now and self._is_on_clock(held[-1], now) and abs(now - self.newest) > self.tolerance:
            return stamps >= _FOLLOWERS
        if held[-1].feed not in self._feeds and self.offset == 0:
            return False
        if 0 < held[0].stamp - self.newest <= _FAR and held[-1].feed in self._feeds:
            return stamps >= 2  # a gap
        if now is None or self._heard is None:
            silent = held[-1].stamp - held[0].stamp > self.tolerance
        else:
            silent = abs(now - self._heard) > self.tolerance
        return stamps >= _FOLLOWERS and silent

    def _dropped(self) -> list[tuple[Entry, str]]:
        newest = self.newest or 0
        return [(entry, "future" if entry.stamp > newest else "late") for entry in self.release()]
