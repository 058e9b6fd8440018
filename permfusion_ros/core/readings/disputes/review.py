"""Looks back over the latest readings for a labelled sender that creeps away.

A creep draws the belief along, so that the jury's theories of it begin late, and blame whoever
complained first. `Ramps` weighs all the evidence alike, but takes five times as long over a
reading. So it runs only from a first sign until there is a verdict.
"""

from __future__ import annotations

from bisect import bisect_left
from collections import deque

import numpy as np

from permfusion_ros.core.readings.disputes.ramps import Bank, Finding, Ramps
from permfusion_ros.core.readings.disputes.rivals import RETRY
from permfusion_ros.core.readings.disputes.standing import (
    FAULT,
    LASTING_FAULT,
    OUTLIER,
    RETURN,
    Standing,
    on_trial,
)
from permfusion_ros.core.readings.disputes.theory import Theory
from permfusion_ros.core.readings.disputes.witnesses import Witnesses
from permfusion_ros.core.readings.histories.belief import INFERRED, STAMP, Entry
from permfusion_ros.core.readings.histories.search import Search
from permfusion_ros.core.readings.histories.update import Updater
from permfusion_ros.core.readings.models.layout import Layout
from permfusion_ros.core.readings.reading import SECOND

_BACKLOG = 300  # readings that are looked back on
_ONSETS = 48  # that are tried in so many
_LONGEST = 6 * _BACKLOG  # readings, after which a review is given up
_PACE = 1500  # readings for each second of output, so that catching up stalls no step
_MOST_SUSPECTS = 16

_SIGN = 6.5  # the strain that opens a review
_CALM = 2.0  # the strain below which all must stay, to show that a creep has ended
_CALM_SPELL = SECOND // 2
_NOTABLE = 1e-3  # the probability from which a finding counts
_DISMISSED = 0.02  # that of them all, below which a review with no sign left ends
_SURE = 0.999


class Review:
    """Suspects are the labelled senders that see more than speeds, and have two others to judge."""

    def __init__(
        self, layout: Layout, updater: Updater, search: Search, witnesses: Witnesses
    ) -> None:
        model = layout.model
        self._parts, self._witnesses = (layout, updater, search), witnesses
        self._senders, self._search = model.senders, search
        self._seen = [*search.place, *layout.angles]
        self._suspects = [
            number
            for number in range(len(model.senders))
            if witnesses.related(number).sum() > 2
            and not (witnesses.reads_rates(number) or model.interchangeable)
        ]
        self.backlog = _BACKLOG if self._suspects else 0  # readings that the log must keep
        self._pace = max(round(_PACE * model.period), 1)
        self._banks: deque[tuple[Entry, Bank]] = deque(maxlen=_BACKLOG)  # each after its reading
        self.reset()

    def reset(self) -> None:
        """The log starts again."""
        self._ramps: Ramps | None = None
        self._banks.clear()
        self._since = 0  # the stamp before which no review looks
        self._taken = 0  # readings, by this one
        self._troubled = 0  # the last stamp at which its suspects were not all calm
        self._known: set[int] = set()  # whose signs have been looked into
        self._absent: set[int] = set()  # who were out when it began, and still are
        self.findings: list[Finding] = []

    def rewind(self, stamp: int) -> None:
        """A late reading has been put in at this stamp."""
        while self._banks and self._banks[-1][0].stamp > stamp:
            self._banks.pop()
            self._taken -= 1

    def step(self, log: list[Entry], done: int, leader: Theory) -> Theory | None:
        """Take the log's first `done` readings. A verdict gives the one theory that it leaves."""
        if not (self._ramps or (self._suspects and done and log[done - 1].sender != INFERRED)):
            return None
        standings, stamp = leader.standings, leader.belief.stamp
        signs = {
            i for i in self._suspects if standings[i].strain > _SIGN or standings[i].in_dispute
        }
        if not (signs or self._known or self._ramps):
            return None
        self._known &= signs
        self.findings = []
        if not (self._banks or any(self._may_creep(leader, i) for i in signs - self._known)):
            self._ramps = None
            return None
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                is_current = self._catch_up(log, done)
        except (np.linalg.LinAlgError, FloatingPointError):
            self._ramps = None
        if self._ramps is None or self._taken > _LONGEST:
            self._close(signs, stamp)
            return None
        for finding in self.findings:
            if finding.probability > _SURE:
                ruling = self._without(finding, leader)
                self._close({finding.sender, *self._absent}, stamp)
                return ruling
        if signs or not all(_is_calm(standings[i]) for i in self._ramps.suspects):
            self._troubled = stamp
        doubt = sum(finding.probability for finding in self.findings)
        if (
            is_current
            and not signs
            and (doubt < _DISMISSED or stamp > self._troubled + _CALM_SPELL)
        ):
            self._close(signs, stamp if doubt > 0.5 else self._since)
        return None

    def _may_creep(self, leader: Theory, sender: int) -> bool:
        """Whether a sign is worth a review. A leap is not, nor what a third party denies."""
        standing = leader.standings[sender]
        if standing.has_leapt:
            return False
        evidence = standing.strain if standing.out is None else LASTING_FAULT
        if standing.refused:  # a radio's echo or a false sighting is common
            evidence += OUTLIER if self._senders[sender].beacon else FAULT
        backing = self._witnesses.backing(leader.standings, sender, leader.belief.stamp)
        return evidence - (backing or 0.0) > _SIGN

    def _close(self, known: set[int], since: int) -> None:
        self.reset()
        self._known, self._since = known, since

    def _catch_up(self, log: list[Entry], done: int) -> bool:
        """Whether it gets as far as the log. What no creep explains leaves no `_ramps`."""
        ramps, self._ramps = self._ramps, None
        if ramps and self._banks:
            last, bank = self._banks[-1]
            start = bisect_left(log, last.stamp, hi=done, key=STAMP)
            start = next((i + 1 for i in range(start, done) if log[i] is last), 0)
            if not start:
                return False  # it has fallen behind the log
        else:
            start = max(bisect_left(log, self._since, hi=done, key=STAMP), done - _BACKLOG)
            start = next(
                (i + 1 for i in range(done - 1, start - 1, -1) if self._is_vague(log[i])), start
            )
            if (ramps := self._opened(log[start:done])) is None:
                return False
            bank = ramps.first
        for entry in log[start : min(done, start + self._pace)]:
            if entry.sender == INFERRED:
                return False
            if entry.before[0].standings[entry.sender].out is None:
                self._absent.discard(entry.sender)
            bank = ramps.at(bank, entry.stamp)
            if entry.sender not in self._absent:
                if (after := ramps.after(bank, entry)) is None:
                    return False
                bank = after
            self._banks.append((entry, bank))
            self._taken += 1
        if is_current := start + self._pace >= done:
            self.findings = ramps.findings(bank, _NOTABLE)
        self._ramps = ramps
        return is_current

    def _is_vague(self, entry: Entry) -> bool:
        """Whether the belief before a reading was too much so for one filter to start from."""
        leader: Theory = entry.before[0]
        P = leader.belief.P
        return leader.searching or len(P) > 1 or bool(self._search.unknown(P[0])[self._seen].any())

    def _opened(self, entries: list[Entry]) -> Ramps | None:
        heard = {entry.sender for entry in entries}
        suspects = sorted(heard.intersection(self._suspects))
        if INFERRED in heard or not 2 < len(suspects) <= _MOST_SUSPECTS:
            return None
        first: Theory = entries[0].before[0]
        self._absent = {i for i, each in enumerate(first.standings) if each.out is not None}
        noises = {i: first.standings[i].scatter for i in suspects}
        span = (entries[-1].stamp - entries[0].stamp) * _BACKLOG // len(entries)
        return Ramps(*self._parts, first.belief, noises, max(span // _ONSETS, 1))

    def _without(self, finding: Finding, leader: Theory) -> Theory:
        """The sender stays out until its offset has doubled, or it would agree again by chance."""
        sender, stamp, lasted, belief = finding.sender, finding.stamp, finding.lasted, leader.belief
        related = self._witnesses.related(sender)
        standings = [
            on_trial(each)._replace(charge=0.0)
            if (related[number] or each.in_dispute) and number not in self._absent
            else each
            for number, each in enumerate(leader.standings)
        ]
        held = stamp + max(lasted, RETRY)
        standings[sender] = standings[sender]._replace(charge=FAULT, out=stamp - lasted, held=held)
        histories = belief.histories.take(np.zeros(1, dtype=np.intp), np.zeros(1))
        belief = belief._replace(x=finding.x[None], P=finding.P[None], histories=histories)
        return leader._replace(belief=belief, standings=tuple(standings), retry=held)


def _is_calm(standing: Standing) -> bool:
    return standing.strain < _CALM and standing.samples >= RETURN
