"""The account of what became of each reading, by sensor."""

from __future__ import annotations

from collections import Counter

from permfusion_ros.core.counts import Counts
from permfusion_ros.core.naming.result import Naming
from permfusion_ros.core.readings.account.absence import Absence
from permfusion_ros.core.readings.account.own_scatter import OwnScatter
from permfusion_ros.core.readings.disputes.jury import Verdict
from permfusion_ros.core.readings.histories.belief import INFERRED, Entry
from permfusion_ros.core.readings.histories.kalman import Evidence, gate
from permfusion_ros.core.readings.reading import READING_CAUSES, SECOND
from permfusion_ros.core.rig.model import Model

_RECENT = 5 * SECOND
_MOST_UNKNOWN_IDS = 8  # that are remembered, to be shown


class Ledger:
    """A reading's fate is the one it had when it was first fused, whatever comes late after it.

    One that is nobody's counts for the first of the sensors that share its input.
    """

    def __init__(self, model: Model, counts: Counts) -> None:
        self.counts = counts
        self._fates = {
            sensor.name: dict.fromkeys(("fused", *READING_CAUSES), 0) for sensor in model.sensors
        }
        self.scatters = {sensor.name: OwnScatter(sensor.name) for sensor in model.sensors}
        self.last_heard: dict[str, int] = {}
        self.last_dropped: dict[tuple[str, str], int] = {}  # by sensor and cause, the stamp
        self.unknown_ids: dict[str, str] = {}  # the sensor of each
        self.log_likelihood = 0.0
        self._names = [sender.name for sender in model.senders]
        self._of_sender = [sender.sensor.name for sender in model.senders]
        self._of_feed = [feed.name for feed in model.feeds]
        self._last_left_out: dict[int, int] = {}  # by sender that is out now, a stamp
        self._absences = {
            number: Absence(feed.senders)
            for number, feed in enumerate(model.feeds)
            if any(sensor.beacons for sensor in feed.sensors)
        }
        self._squares, self._freedom = 0.0, 0

    @property
    def fates(self) -> dict[str, Counter[str]]:
        """By sensor, how many readings were `fused`, or dropped for each cause."""
        return {name: Counter(fates) for name, fates in self._fates.items()}

    def forget(self) -> None:
        """Time starts again. The counts are kept."""
        self.last_heard.clear()
        self._last_left_out.clear()

    def drop(self, entry: Entry, cause: str) -> None:
        """A reading will not be fused."""
        sensor = self._sensor(entry.feed, entry.sender)
        self.counts.dropped[cause] += 1
        self._fates[sensor][cause] += 1
        self.last_dropped[sensor, cause] = entry.stamp
        if cause == "unknown_id" and len(self.unknown_ids) < _MOST_UNKNOWN_IDS:
            self.unknown_ids[str(entry.tag)] = sensor

    def note(self, entry: Entry, verdict: Verdict) -> None:
        """A reading has been heard. The fate of one whose sender is inferred waits for `name`."""
        outcome, sender, freedom = verdict.outcome, entry.sender, len(entry.values)
        self.log_likelihood += outcome.log_likelihood
        square = outcome.square
        if isinstance(outcome, Evidence):
            sensor, standing = self._of_sender[sender], verdict.theories[0].standings[sender]
            square *= standing.noise
            if standing.out is None:
                self.scatters[sensor].weigh(square, outcome.white, outcome.shares)
            if verdict.fused:
                self._fuse(entry, sender)
            elif standing.out is None and not outcome.fits:
                self.last_heard[sensor] = entry.stamp
                self.drop(entry, "nobody")
            else:
                self._leave_out(entry, sender)
        elif verdict.fused:
            self.scatters[self._of_sender[outcome.sender]].add(square, freedom)
        if verdict.fused:
            most = gate(freedom)
            self._squares += square if square < most else most
            self._freedom += freedom

    def name(self, entries: list[Entry], naming: Naming, liars: list[int]) -> None:
        """These readings' senders have been published.

        `liars` are those of which one lies. It is left out if it can be named.
        """
        nobody = len(self._names)
        senders, pairs = naming.orders[naming.choice].tolist(), naming.by_pair(nobody + 1)
        for entry, sender, shares in zip(entries, senders, pairs, strict=True):
            absence = self._absences.get(entry.feed)
            absent = absence.note(shares) if absence else None
            if [sender] == liars:
                self._leave_out(entry, sender)
            elif sender != nobody:  # an absent one's may be another's, or agree by chance
                self._fuse(entry, sender, returns=sender != absent)
            elif absent is not None:
                self._leave_out(entry, absent)
            else:
                self.last_heard[self._of_feed[entry.feed]] = entry.stamp
                self.drop(entry, "nobody")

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

    def _leave_out(self, entry: Entry, sender: int) -> None:
        sensor = self._of_sender[sender]
        self.last_heard[sensor] = self._last_left_out[sender] = entry.stamp
        self.counts.dropped["contradicted"] += 1
        self._fates[sensor]["contradicted"] += 1
        self.counts.left_out[self._names[sender]] += 1

    def _fuse(self, entry: Entry, sender: int, returns: bool = True) -> None:
        sensor = self._of_sender[sender]
        self.last_heard[sensor] = entry.stamp
        self.counts.fused += 1
        self._fates[sensor]["fused"] += 1
        if self._last_left_out and returns:
            self._last_left_out.pop(sender, None)

    def _sensor(self, feed: int, sender: int) -> str:
        return self._of_feed[feed] if sender == INFERRED else self._of_sender[sender]
