"""The theories that a troubling reading calls for, and the price that each starts at."""

from __future__ import annotations

import math
from collections.abc import Iterator

from permfusion_ros.core.readings.disputes.standing import (
    FAULT,
    OUTLIER,
    RETURN,
    Standing,
    on_trial,
)
from permfusion_ros.core.readings.disputes.theory import Heard, Origin, Theory
from permfusion_ros.core.readings.disputes.unease import Unease
from permfusion_ros.core.readings.disputes.witnesses import LEEWAY, LONGEST_WAIT, Witnesses
from permfusion_ros.core.readings.histories.belief import INFERRED, Entry, joined
from permfusion_ros.core.readings.histories.kalman import Evidence, gate
from permfusion_ros.core.readings.histories.search import Search
from permfusion_ros.core.readings.histories.update import Updater
from permfusion_ros.core.readings.reading import SECOND
from permfusion_ros.core.rig.model import Model

# Beside the costs of faults, in `standing`.
JUMP = 10.0  # more than one sender's fault, and less than two
_MANOEUVRE = 3.5  # a speed that changes faster than modelled: less than an outlier
_MISFIT = 6.5  # one that leaps, or a state that creeps off: more than an outlier, but no fault

RETRY = 2 * SECOND  # between trials of one dispute, and the least that a suspect is left out
_URGENT = SECOND // 4  # between them, where most senders agree against the belief
_ASTRAY = 6.0  # times the accuser's variance: how far a suspect may have led the belief


class Rivals:
    """A reading that does not fit may be right after all, in three ways.

    What it reads has jumped; or the belief has crept away from it; or another sender lies.
    """

    def __init__(
        self, model: Model, updater: Updater, search: Search, witnesses: Witnesses
    ) -> None:
        self._model = model
        self._updater = updater
        self._search = search
        self._witnesses = witnesses

    def raised(self, before: Theory, heard: list[Heard], entry: Entry) -> Iterator[Theory]:
        """New theories, from the leader `before` the reading. They have yet to hear it."""
        (after, outcome, _), stamp = heard[0], entry.stamp
        before = before._replace(retry=stamp + RETRY)
        if isinstance(outcome, Evidence):
            yield from self._for_sender(before, heard, entry, outcome)
        elif stamp >= after.retry and not any(theory.searching for theory, _, _ in heard):
            yield self._jumped(before, entry, outcome.sender, outcome.square)
            if after.unease.is_lost:
                loose = before._replace(belief=self._search.drifted(before.belief), unease=Unease())
                yield from self._suspected(loose, heard, outcome.sender, stamp)

    def searching(self, origin: Origin, entry: Entry) -> Origin:
        """Note whether a search that this reading begins can come to one sure end."""
        twinned = entry.sender == INFERRED and self._search.has_twins(entry.feed)
        return origin._replace(twinned=twinned)

    def _for_sender(
        self, before: Theory, heard: list[Heard], entry: Entry, evidence: Evidence
    ) -> Iterator[Theory]:
        after, sender, stamp = heard[0][0], entry.sender, entry.stamp
        old, new = before.standings[sender], after.standings[sender]
        went_out = old.out is None and new.out is not None
        seconded = self._witnesses.is_seconded(after.standings, sender, stamp)
        due = after.retry - (RETRY - _URGENT) * seconded
        again = stamp >= due and entry.values != old.values  # a frozen one has no case
        backed = self._witnesses.is_backed(after.standings, sender, stamp)
        unopposed = self._witnesses.is_backed(after.standings, sender, stamp, strain=math.inf)
        explained = any(fused and theory.origin.may_explain for theory, _, fused in heard[1:])

        def held_back(rival: Theory) -> Theory:
            if old.out is None:
                return rival
            until = stamp + min(
                self._witnesses.patience(after.standings, sender, stamp), LONGEST_WAIT
            )
            return rival._replace(origin=rival.origin._replace(probation=until))

        if not explained and not evidence.fits:
            if not self._model.senders[sender].beacon:
                if not old.in_dispute or went_out or (again and unopposed):
                    yield held_back(self._jumped(before, entry, sender, evidence.square))
            elif backed and (again or went_out) and not any(each[0].searching for each in heard):
                yield self._jumped(before, entry, sender, evidence.square)
        lasts = new.samples > RETURN if evidence.fits else unopposed
        if went_out or (again and old.out is not None and new.out is not None and lasts):
            # A belief that has been on its own for a while may have gone any way off.
            astray = _ASTRAY if went_out and not seconded else max(_ASTRAY, evidence.square)
            factor = astray / max(*evidence.shares, 1e-3)
            belief = self._search.loosened(before.belief, self._model.senders[sender], factor)
            loose = before._replace(belief=belief)
            if evidence.fits and unopposed and not explained:
                yield held_back(self._reopened(loose, sender, stamp, _MISFIT))
            yield from self._suspected(loose, heard, sender, stamp)

    def _suspected(
        self, loose: Theory, heard: list[Heard], sender: int, stamp: int
    ) -> Iterator[Theory]:
        standings = heard[0][0].standings
        for suspect in self._witnesses.suspects(standings, sender, stamp):
            cost = loose.cost + self._witnesses.alibi(standings, sender, suspect, stamp)
            rival = self._accusing(loose._replace(cost=cost), sender, suspect, stamp)
            if all(
                theory.standings[suspect].out is None or theory.cost > rival.cost + OUTLIER
                for theory, _, _ in heard
            ):
                yield rival

    def _jumped(self, theory: Theory, entry: Entry, sender: int, square: float) -> Theory:
        """The theory that the reading is right, and what it reads has jumped."""
        seer = self._model.senders[sender]
        belief = self._search.jumped(theory.belief, seer)
        if seer.beacon:
            anywhere, _ = self._search.seeded(belief, entry, self._updater.candidates(entry))
            belief = joined([(0.5, self._search.drifted(theory.belief)), (0.5, anywhere)])
            theory = theory._replace(origin=self.searching(theory.origin, entry))
            theory = theory._replace(searching=True, unease=Unease())
        theory = theory._replace(belief=belief)
        if self._witnesses.reads_rates(sender):
            wild = square > LEEWAY**2 * gate(len(entry.values))
            return self._reopened(theory, sender, entry.stamp, _MISFIT if wild else _MANOEUVRE)
        theory = self._reopened(theory, sender, entry.stamp, JUMP)
        return theory._replace(origin=theory.origin._replace(witness=entry.sender))

    def _accusing(self, theory: Theory, sender: int, suspect: int, stamp: int) -> Theory:
        """The theory that the sender is right, and the suspect has misled the belief."""
        accused = theory.standings[sender]
        # Either fault would have lasted as long, so both cost the same.
        charge, since = max(accused.charge, FAULT), stamp if accused.out is None else accused.out
        theory = self._reopened(theory, sender, stamp, charge)
        if self._witnesses.reads_rates(suspect):
            belief = self._search.jumped(theory.belief, self._model.senders[suspect])
            theory = theory._replace(belief=belief)
        standings = list(theory.standings)
        standings[suspect] = standings[suspect]._replace(
            charge=charge, out=since, held=stamp + RETRY
        )
        origin = theory.origin._replace(may_explain=False)
        return theory._replace(standings=tuple(standings), origin=origin)

    def _reopened(self, theory: Theory, sender: int, stamp: int, price: float) -> Theory:
        """A new theory at this price, in which all who see what the sender sees start afresh."""
        related = self._witnesses.related(sender)
        standings: list[Standing] = [
            on_trial(standing) if related[number] else standing
            for number, standing in enumerate(theory.standings)
        ]
        price -= sum(theory.standings[number].strain for number in related.nonzero()[0])
        origin = Origin(stamp, may_explain=True, twinned=theory.origin.twinned)
        return theory._replace(standings=tuple(standings), cost=theory.cost + price, origin=origin)
