"""Decides who is wrong when a reading and the belief disagree.

The sender may lie, or the rig may have jumped, or a more precise sender may have led the belief
astray. Each is a *theory* with a belief of its own, and pays for what it must call a fault. The
cheapest is published, with a covariance that covers the others. On healthy data there is one.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from permfusion_ros.core.readings.belief import INFERRED, Belief, Entry, joined, merged
from permfusion_ros.core.readings.layout import Layout
from permfusion_ros.core.readings.motion import motion_of
from permfusion_ros.core.readings.search import SEARCH_ROOM, Search
from permfusion_ros.core.readings.standing import FAULT, RETURN, Standing, judged, on_trial
from permfusion_ros.core.readings.theory import LOST, Origin, Theory, ranked
from permfusion_ros.core.readings.update import Evidence, Inference, Trust, Updater, gate
from permfusion_ros.core.readings.witnesses import LEEWAY, SECOND, Witnesses
from permfusion_ros.core.rig.grid import StepGrid

ROOM = 32  # histories of a rig that knows where it is

# Beside the costs of faults, in `standing`.
_JUMP = 10.0  # more than one sender's fault, and less than two
_MANOEUVRE = 4.0  # a speed that changes faster than modelled: less than an outlier
_MISFIT = 7.0  # one that leaps, or a state that creeps off: more than an outlier, but no fault
_SECOND_GUESS = 1.0  # to blame a sender that fits needs a sign from a third
_LOUDEST = 2.0  # the most that one reading of a witness can count against a theory

_LONGEST_BATCH = SECOND // 4  # for which histories stay apart
_RETRY = 2 * SECOND  # between trials of one dispute, and the least that a suspect is left out
_ASTRAY = 6.0  # times the accuser's variance: how far a suspect may have led the belief
_STRANGEST, _PLAINEST = 1.5, -1.0  # what one reading can add to the signs of being lost

Outcome = Evidence | Inference
Heard = tuple[Theory, Outcome, bool]  # a theory after a reading, and whether it fused that


class Verdict(NamedTuple):
    """The theories after a reading, the leading one first, and what that one made of it."""

    theories: list[Theory]
    outcome: Outcome
    fused: bool


class Jury:
    """Takes readings in the order of their stamps. It keeps no state: the theories are passed."""

    def __init__(self, layout: Layout, updater: Updater, search: Search) -> None:
        self._motion = motion_of(layout)
        self._layout = layout
        self._model = model = layout.model
        self._updater = updater
        self._search = search
        self._witnesses = Witnesses(layout)
        self._grid = StepGrid(model.period)
        grouped = {label for group in model.interchangeable for label in group}
        self._terms = [
            self._witnesses.terms(number, sender.label in grouped)
            for number, sender in enumerate(model.senders)
        ]

    def hear(self, theories: list[Theory], entry: Entry) -> Verdict:
        """Give a reading to every theory, raise the new ones that it calls for, and weigh them."""
        heard = [self._tried(theory, entry) for theory in theories]
        leader, outcome, fused = heard[0]
        if isinstance(outcome, Evidence):
            troubled = leader.standings[entry.sender].in_dispute
        else:
            troubled = leader.strangeness >= LOST
        if len(heard) == 1 and not troubled:
            return Verdict([leader], outcome, fused)
        heard = _with_testimony(heard, entry)
        if troubled:
            rivals = list(self._rivals(theories[0], heard, entry))
            if rivals:
                heard[0] = heard[0][0]._replace(retry=entry.stamp + _RETRY), outcome, fused
            heard += [self._tried(rival, entry) for rival in rivals]
        order = ranked([theory for theory, _, _ in heard], self._layout)
        kept = [heard[i][0] for i in order]
        new = kept[0]
        if order[0] and new.origin.twinned and self._search.is_near(new.belief, leader.belief):
            kept[0] = new._replace(origin=new.origin._replace(twinned=leader.origin.twinned))
        return Verdict(kept, *heard[order[0]][1:])

    def at(self, belief: Belief, stamp: int) -> Belief:
        """A belief moved on to a stamp."""
        if stamp > belief.due:
            belief = merged(belief, self._layout, self._updater.greedy)
        if stamp <= belief.stamp:
            return belief
        x, P = self._motion.predict(belief.x, belief.P, (stamp - belief.stamp) / SECOND)
        return Belief(stamp, x, P, belief.histories, belief.batch, belief.due)

    def _tried(self, theory: Theory, entry: Entry) -> Heard:
        """One theory after a reading, what it made of it, and whether it fused it."""
        belief, standings, cost, strangeness, searching, origin, retry = theory
        belief, sender, stamp = self.at(belief, entry.stamp), entry.sender, entry.stamp
        if sender == INFERRED or standings[sender].white is None:
            belief, spread = self._search.seeded(belief, entry, self._updater.candidates(entry))
            if spread:
                searching, origin = True, self._searching(origin, entry)
        room = SEARCH_ROOM if searching else ROOM
        outcome: Outcome
        if sender == INFERRED:
            belief, outcome = self._updater.inferred(belief, entry, room)
            fused = outcome.nobody < 0.5
            cost += outcome.surprise
            strangeness += min(max(outcome.strangeness, _PLAINEST), _STRANGEST)
            strangeness = min(max(strangeness, 0.0), LOST + _STRANGEST)
        else:
            old = standings[sender]
            trusted = old.out is None
            belief, outcome = self._labelled(belief, entry, standings, room)
            fused = trusted and outcome.fits
            patience = math.inf if trusted else self._witnesses.patience(standings, sender, stamp)
            new, added = judged(old, outcome, stamp, patience, self._terms[sender])
            standings, cost = (*standings[:sender], new, *standings[sender + 1 :]), cost + added
        if belief.due == math.inf and (len(belief.x) > 1 or belief.batch):
            belief = belief._replace(due=self._end_of_batch(stamp))
        if searching:
            searching = not self._search.is_found(belief)
        return (
            Theory(belief, standings, cost, strangeness, searching, origin, retry),
            outcome,
            fused,
        )

    def _labelled(
        self, belief: Belief, entry: Entry, standings: tuple[Standing, ...], room: int
    ) -> tuple[Belief, Evidence]:
        sender, witnesses = entry.sender, self._witnesses
        standing = standings[sender]
        trust = Trust(standing.noise, standing.out is None, witnesses.leeways[sender])
        after, evidence = self._updater.labelled(belief, entry, trust, room)
        if (
            evidence.fits
            or not (trust.fuse and witnesses.reads_rates(sender))
            or witnesses.is_witnessed(standings, sender, entry.stamp)
        ):
            return after, evidence
        trust = trust._replace(leeway=[LEEWAY] * len(entry.values))  # its witnesses are silent
        return self._updater.labelled(belief, entry, trust, room)

    def _end_of_batch(self, stamp: int) -> int:
        """It depends on the stamp alone, so that all theories have the same batches."""
        step = self._grid.step(stamp)
        end = self._grid.stamp(step + (self._grid.stamp(step) < stamp))
        return stamp + (end - stamp) % _LONGEST_BATCH

    def _searching(self, origin: Origin, entry: Entry) -> Origin:
        """Note a search that nothing can bring to one sure end."""
        twinned = entry.sender == INFERRED and self._search.has_twins(entry.feed)
        return origin._replace(twinned=twinned)

    def _rivals(self, before: Theory, heard: list[Heard], entry: Entry) -> Iterator[Theory]:
        """New theories for a reading that troubles the leader. They have yet to hear it."""
        (after, outcome, _), sender, stamp = heard[0], entry.sender, entry.stamp
        before = before._replace(belief=self.at(before.belief, stamp), retry=stamp + _RETRY)
        explained = any(fused and theory.origin.may_explain for theory, _, fused in heard[1:])
        searched = any(theory.searching for theory, _, _ in heard)
        if isinstance(outcome, Inference):
            if stamp >= after.retry and not searched:
                yield self._jumped(before, entry, outcome.sender, outcome.square)
            return
        old, new = before.standings[sender], after.standings[sender]
        went_out, again = old.out is None and new.out is not None, stamp >= after.retry
        alone = self._witnesses.is_alone(after.standings, sender, stamp)
        if not explained and not outcome.fits:
            if not self._model.senders[sender].beacon:
                if not old.in_dispute or went_out or (again and alone):
                    yield self._jumped(before, entry, sender, outcome.square)
            elif alone and not searched and (again or went_out):
                yield self._jumped(before, entry, sender, outcome.square)
        if went_out or (again and new.out is not None and new.samples > RETURN):
            factor = _ASTRAY / max(*outcome.shares, 1e-3)
            loose = before._replace(belief=self._search.loosened(before.belief, factor))
            if outcome.fits and alone and not explained:
                yield self._reopened(loose, sender, stamp, _MISFIT)
            for suspect in self._witnesses.suspects(after.standings, sender, stamp):
                if all(theory.standings[suspect].out is None for theory, _, _ in heard):
                    yield self._accusing(loose, sender, suspect, stamp)

    def _jumped(self, theory: Theory, entry: Entry, sender: int, square: float) -> Theory:
        """The theory that the reading is right, and what it reads has jumped."""
        seer = self._model.senders[sender]
        belief = self._search.jumped(theory.belief, seer)
        if seer.beacon:
            anywhere, _ = self._search.seeded(belief, entry, self._updater.candidates(entry))
            belief = joined([(0.5, self._search.drifted(theory.belief)), (0.5, anywhere)])
            theory = theory._replace(origin=self._searching(theory.origin, entry))
        theory = theory._replace(belief=belief, searching=bool(seer.beacon), strangeness=0.0)
        if self._witnesses.reads_rates(sender):
            wild = square > LEEWAY**2 * gate(len(entry.values))
            return self._reopened(theory, sender, entry.stamp, _MISFIT if wild else _MANOEUVRE)
        theory = self._reopened(theory, sender, entry.stamp, _JUMP)
        return theory._replace(origin=theory.origin._replace(witness=entry.sender))

    def _accusing(self, theory: Theory, sender: int, suspect: int, stamp: int) -> Theory:
        """The theory that the sender is right, and the suspect has misled the belief."""
        accused = theory.standings[sender]
        # Either fault would have lasted as long, so both cost the same.
        charge, since = max(accused.charge, FAULT), stamp if accused.out is None else accused.out
        theory = self._reopened(theory, sender, stamp, charge + _SECOND_GUESS)
        standings = list(theory.standings)
        standings[suspect] = standings[suspect]._replace(
            charge=charge, out=since, held=stamp + _RETRY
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
        origin = theory.origin._replace(stamp=stamp, may_explain=True, witness=INFERRED)
        return theory._replace(standings=tuple(standings), cost=theory.cost + price, origin=origin)


def _with_testimony(heard: list[Heard], entry: Entry) -> list[Heard]:
    """A sender that no theory doubts is a witness, and each pays for fitting it badly."""
    if entry.sender == INFERRED or any(
        theory.searching or theory.standings[entry.sender].in_dispute for theory, _, _ in heard
    ):
        return heard
    best = max(outcome.log_likelihood for _, outcome, _ in heard)
    return [
        (
            theory._replace(cost=theory.cost + min(best - outcome.log_likelihood, _LOUDEST)),
            outcome,
            fused,
        )
        for theory, outcome, fused in heard
    ]
