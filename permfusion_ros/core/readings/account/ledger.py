"""The account of what became of each reading, by sensor."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

from permfusion_ros.core.counts import Counts
from permfusion_ros.core.kalman import gate
from permfusion_ros.core.readings.account.own_scatter import OwnScatter
from permfusion_ros.core.readings.fuser import ReadingFuser
from permfusion_ros.core.readings.mixture.single import Outcome
from permfusion_ros.core.readings.mixture.summary import SURE
from permfusion_ros.core.readings.reading import INFERRED, READING_CAUSES, SECOND, Entry

_RECENT = 5 * SECOND
_WILD = 1e-5  # a rarer innovation counts in the misfit as one that rare
_MOST_UNKNOWN_IDS = 8  # that are remembered, to be shown


class Journal(NamedTuple):
    """By each reading's tag: its log-likelihood, and whether it was `fused` or `contradicted`."""

    log_likelihoods: dict[object, float]
    fates: dict[object, str]


class Ledger:
    """A reading's fate is the one it had when it was first fused, whatever comes late after it.

    One that is nobody's counts for the first of the sensors that share its input.
    """

    def __init__(self, fuser: ReadingFuser, counts: Counts, journal: Journal | None = None) -> None:
        self._journal = journal
        self.counts, self._fuser, model = counts, fuser, fuser.model
        self._fates = {
            sensor.name: dict.fromkeys(("fused", *READING_CAUSES), 0) for sensor in model.sensors
        }
        self.scatters = {sensor.name: OwnScatter(sensor.name) for sensor in model.sensors}
        self.last_heard: dict[str, int] = {}
        self.last_named: dict[str, int] = {}  # by sensor, the stamp of a reading that had a sender
        self.last_dropped: dict[tuple[str, str], int] = {}  # by sensor and cause, the stamp
        self.unknown_ids: dict[str, str] = {}  # the sensor of each
        self.log_likelihood = 0.0
        self._names = [sender.name for sender in model.senders]
        self._of_sender = [sender.sensor.name for sender in model.senders]
        self._of_feed = [feed.name for feed in model.feeds]
        self._last_left_out: dict[int, int] = {}  # by sender that is out now, a stamp
        self._squares, self._freedom = 0.0, 0

    @property
    def fates(self) -> dict[str, Counter[str]]:
        """By sensor, how many readings were `fused`, or dropped for each cause."""
        return {name: Counter(fates) for name, fates in self._fates.items()}

    def forget(self) -> None:
        """Time starts again. The counts are kept."""
        self.last_heard.clear()
        self.last_named.clear()
        self._last_left_out.clear()

    def drop(self, entry: Entry, cause: str) -> None:
        """A reading will not be fused."""
        sensor = self._sensor(entry.feed, entry.sender)
        self.counts.dropped[cause] += 1
        self._fates[sensor][cause] += 1
        self.last_dropped[sensor, cause] = entry.stamp
        if cause == "unknown_id" and len(self.unknown_ids) < _MOST_UNKNOWN_IDS:
            self.unknown_ids[str(entry.tag)] = sensor

    def note(self, entry: Entry, outcome: Outcome | None) -> None:
        """A reading has been heard. The fate of one whose sender is inferred waits for `name`.

        One that drives the motion has no outcome.
        """
        if outcome is None:
            self._settle(entry, entry.sender, entry.sample.refused)
            return
        sender, freedom = outcome.sender, len(entry.values)
        self.log_likelihood += outcome.log_likelihood
        if self._journal:
            self._journal.log_likelihoods[entry.tag] = outcome.log_likelihood
        faulty = self._fuser.faulty().get(sender, 0.0) >= SURE
        if not (faulty or entry.repeats) and outcome.doubt < 0.5:  # a held value has no scatter
            self.scatters[self._of_sender[sender]].weigh(outcome)
        if not faulty and outcome.nobody < 0.5:
            self._squares += (
                freedom if outcome.manoeuvre > 0.5 else min(outcome.nis, gate(freedom, _WILD))
            )
            self._freedom += freedom
        if entry.sender != INFERRED:
            self._settle(entry, sender if faulty or outcome.nobody < 0.5 else None, faulty)

    def name(self, entries: list[Entry], senders: list[int]) -> None:
        """These readings' senders have been published."""
        nobody, faulty = len(self._names), self._fuser.faulty()
        for entry, sender in zip(entries, senders, strict=True):
            self._settle(
                entry, None if sender == nobody else sender, faulty.get(sender, 0.0) >= SURE
            )

    def left_out(self, stamp: int) -> tuple[str, ...]:
        """The senders whose latest reading, not long before this stamp, was left out."""
        if not self._last_left_out:
            return ()
        recent = {i: last for i, last in self._last_left_out.items() if abs(stamp - last) < _RECENT}
        self._last_left_out = recent
        return tuple([self._names[sender] for sender in sorted(recent)])

    def take_misfit(self) -> float | None:
        """The fused readings' squared innovations for each value, since the last call."""
        misfit = self._squares / self._freedom if self._freedom else None
        self._squares, self._freedom = 0.0, 0
        return misfit

    def by_sensor(self) -> dict[str, dict[str, int]]:
        """`readings`, and how many of them were `fused` or dropped for each cause."""
        return {
            name: {"readings": sum(fates.values())} | fates for name, fates in self._fates.items()
        }

    def _settle(self, entry: Entry, sender: int | None, faulty: bool) -> None:
        if sender is None:
            self.last_heard[self._sensor(entry.feed, entry.sender)] = entry.stamp
            self.drop(entry, "nobody")
            return
        sensor = self._of_sender[sender]
        self.last_heard[sensor] = self.last_named[sensor] = entry.stamp
        if self._journal:
            self._journal.fates[entry.tag] = "contradicted" if faulty else "fused"
        if faulty:
            self._last_left_out[sender] = entry.stamp
            self.counts.dropped["contradicted"] += 1
            self._fates[sensor]["contradicted"] += 1
            self.counts.left_out[self._names[sender]] += 1
        else:
            self.counts.fused += 1
            self._fates[sensor]["fused"] += 1
            self._last_left_out.pop(sender, None)

    def _sensor(self, feed: int, sender: int) -> str:
        return self._of_feed[feed] if sender == INFERRED else self._of_sender[sender]
