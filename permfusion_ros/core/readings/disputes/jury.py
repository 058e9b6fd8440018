"""Decides who is wrong when a reading and the belief disagree.

The sender may lie, or the rig may have jumped, or a more precise sender may have led the belief
astray. Each is a *theory* with a belief of its own, and pays for what it must call a fault. The
cheapest is published, with a covariance that covers the others. On healthy data there is one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from permfusion_ros.core.linalg import symmetric
from permfusion_ros.core.readings.disputes.rivals import JUMP, RETRY, Rivals
from permfusion_ros.core.readings.disputes.standing import OUTLIER, Standing, judged
from permfusion_ros.core.readings.disputes.theory import Heard, Outcome, Theory, ranked
from permfusion_ros.core.readings.disputes.unnamed import RENT, UnnamedLiars
from permfusion_ros.core.readings.disputes.witnesses import LEEWAY, Witnesses
from permfusion_ros.core.readings.histories.belief import INFERRED, Belief, Entry, merged
from permfusion_ros.core.readings.histories.kalman import Evidence, Trust
from permfusion_ros.core.readings.histories.search import SEARCH_ROOM, Search
from permfusion_ros.core.readings.histories.update import Updater
from permfusion_ros.core.readings.models.layout import Layout
from permfusion_ros.core.readings.models.motion import motion_of
from permfusion_ros.core.readings.reading import SECOND, record
from permfusion_ros.core.rig.grid import StepGrid

ROOM = 32  # histories of a rig that knows where it is

_LOUDEST = 2.0  # the most that one reading of a witness can count against a theory

_REPEAT = 0.1  # the weight of a repeated sighting between theories, and between a search's places
_REPEAT_ROOM = 400  # of those places, as it thins them out so slowly
_TENURE = 60 * SECOND  # for which a place that a search has found has no advantage
_LONGEST_BATCH = SECOND // 4  # for which histories stay apart
_DRAGGED = 9.0  # times its variance: how far a sender has moved the belief when its bias shows


@dataclass(slots=True)
class Verdict:
    """The theories after a reading, the leading one first, and what that one made of it."""

    theories: list[Theory]
    outcome: Outcome
    fused: bool


class Jury:
    """Takes readings in the order of their stamps. It keeps no state: the theories are passed."""

    def __init__(
        self, layout: Layout, updater: Updater, search: Search, witnesses: Witnesses
    ) -> None:
        self._motion = motion_of(layout)
        self._layout = layout
        self._model = model = layout.model
        self._updater = updater
        self._search = search
        self._witnesses = witnesses
        self._rivals = Rivals(model, updater, search, self._witnesses)
        self._inferrer = inferrer = updater.inferrer
        self._drift = inferrer.drift if inferrer.drift.units else None
        self.unnamed = UnnamedLiars(layout, updater)
        self._trusts = [Trust(1.0, True, leeway) for leeway in self._witnesses.leeways]
        self._grid = StepGrid(model.period)
        grouped = {label for group in model.interchangeable for label in group}
        self._terms = [
            self._witnesses.terms(number, sender.label in grouped)
            for number, sender in enumerate(model.senders)
        ]

    def hear(self, theories: list[Theory], entry: Entry) -> Verdict:
        """Give a reading to every theory, raise the new ones that it calls for, and weigh them."""
        leader, outcome, fused = first = self._tried(theories[0], entry)
        if isinstance(outcome, Evidence):
            troubled, uneasy = leader.standings[entry.sender].in_dispute, False
        else:
            troubled = leader.unease.calls_for_search(outcome)
            uneasy = self.unnamed.are_due(leader, entry, outcome)
        if len(theories) == 1 and not (troubled or uneasy):
            return Verdict([leader], outcome, fused)
        heard = [first, *(self._tried(theory, entry) for theory in theories[1:])]
        if entry.sender != INFERRED and not self._witnesses.reads_rates(entry.sender):
            heard = _with_testimony(theories, heard, entry.sender)
        elif entry.repeat:
            heard = _as_repeat(theories, heard)
        if troubled:
            before = theories[0]._replace(belief=self.at(theories[0].belief, entry.stamp))
            rivals = list(self._rivals.raised(before, heard, entry))
            if rivals:
                heard[0] = heard[0][0]._replace(retry=entry.stamp + RETRY), outcome, fused
            heard += [self._tried(rival, entry) for rival in rivals]
        if uneasy and not isinstance(outcome, Evidence):
            rivals = list(self.unnamed.raised([theory for theory, _, _ in heard], entry, outcome))
            heard[0] = self.unnamed.later(heard[0][0], entry), outcome, fused
            heard += [(rival, outcome, fused) for rival in rivals]
        if entry.sender != INFERRED:
            heard = self._outvoted(heard, entry)
        elif self._model.feeds[entry.feed].sensors[0].places_beacons:
            heard = _behind_leader(heard)
        order = ranked([theory for theory, _, _ in heard], self._layout)
        kept = [heard[i][0] for i in order]
        if (twinned := self._is_twinned(kept, leader, order[0] > 0)) != kept[0].origin.twinned:
            kept[0] = kept[0]._replace(origin=kept[0].origin._replace(twinned=twinned))
        return Verdict(kept, *heard[order[0]][1:])

    def at(self, belief: Belief, stamp: int) -> Belief:
        """A belief moved on to a stamp."""
        if stamp > belief.due:
            belief = merged(belief, self._layout, self._inferrer.greedy)
        since, x, P, histories, batch, due = belief
        if stamp <= since:
            return belief
        seconds = (stamp - since) / SECOND
        x, P = self._motion.predict(x, P, seconds)
        if self._drift:
            x, P = self._drift.predict(x, P, seconds)
        if stamp // SECOND != since // SECOND:
            P = symmetric(P)  # no update damps the asymmetry that rounding leaves
        return record(Belief, (stamp, x, P, histories, batch, due))

    def _is_twinned(self, theories: list[Theory], before: Theory, is_new: bool) -> bool:
        """Whether the leader may be at any of several places that look the same.

        A search that ends where the rig was has found no twin. But once a search has been far the
        likelier, the rig was not there, and any theory may have slid to a twin since.
        """
        leader, *rivals = theories
        if any(each.origin.twinned and each.price < leader.price - OUTLIER for each in rivals):
            return True
        found = is_new and leader.origin.twinned and not leader.searching
        stayed = found and self._search.is_near(leader.belief, before.belief)
        return (before if stayed else leader).origin.twinned

    def _outvoted(self, heard: list[Heard], entry: Entry) -> list[Heard]:
        """Whatever each has paid on its way, one sensor against two is an outlier dearer."""
        votes = [
            self._witnesses.vote(each[0].standings, entry.sender, entry.stamp) for each in heard
        ]
        costs = [theory.cost for (theory, _, _), vote in zip(heard, votes, strict=True) if vote > 0]
        if not costs:
            return heard
        least = min(costs) + OUTLIER
        return [
            (theory._replace(cost=max(theory.cost, least)) if vote < 0 else theory, outcome, fused)
            for (theory, outcome, fused), vote in zip(heard, votes, strict=True)
        ]

    def _tried(self, theory: Theory, entry: Entry) -> Heard:
        """One theory after a reading, what it made of it, and whether it fused it."""
        try:
            return self._updated(theory, entry)
        except np.linalg.LinAlgError:
            belief = self._search.blank(self.at(theory.belief, entry.stamp))
            standings = (Standing(),) * len(theory.standings)
            return self._updated(Theory(belief, standings, theory.cost + JUMP), entry)

    def _updated(self, theory: Theory, entry: Entry) -> Heard:
        belief, standings, cost, searching, origin, retry, unease = theory
        belief, sender, stamp = self.at(belief, entry.stamp), entry.sender, entry.stamp
        if sender == INFERRED or standings[sender].white is None:
            belief, spread = self._search.seeded(belief, entry, self._updater.candidates(entry))
            if spread:
                searching, origin = True, self._rivals.searching(origin, entry)
        room = (_REPEAT_ROOM if entry.repeat else SEARCH_ROOM) if searching else ROOM
        outcome: Outcome
        if sender == INFERRED:
            liar, news = unease.liar, _REPEAT if searching and entry.repeat else 1.0
            belief, outcome = self._inferrer.inferred(belief, entry, room, liar, unease.burst, news)
            sender, added = outcome.sender, outcome.surprise + RENT * bool(liar)
            fused = outcome.nobody < 0.5 and not (liar and liar.sender == sender)
            new = self.unnamed.standing(standings[sender], outcome, liar)
            unease = unease.after(outcome, bool(self._model.senders[sender].beacon))
        else:
            old = standings[sender]
            trusted = old.out is None
            belief, outcome = self._labelled(belief, entry, standings, room)
            fused = trusted and outcome.fits
            patience = math.inf if trusted else self._witnesses.patience(standings, sender, stamp)
            new, added = judged(old, entry, outcome, patience, self._terms[sender])
            if fused and new.out is not None:
                belief = self._search.loosened(belief, self._model.senders[sender], _DRAGGED)
        standings = (*standings[:sender], new, *standings[sender + 1 :])
        if belief.due == math.inf and (len(belief.x) > 1 or belief.batch):
            belief = belief._replace(due=self._end_of_batch(stamp))
        if searching:
            searching = not self._search.is_found(belief)
        theory = record(Theory, (belief, standings, cost + added, searching, origin, retry, unease))
        return theory, outcome, fused

    def _labelled(
        self, belief: Belief, entry: Entry, standings: tuple[Standing, ...], room: int
    ) -> tuple[Belief, Evidence]:
        sender, witnesses = entry.sender, self._witnesses
        standing = standings[sender]
        trust = self._trusts[sender]
        if standing.out is not None:
            trust = Trust(standing.noise, False, None)
        elif (noise := standing.noise) > 1:
            trust = replace(trust, noise=noise)
        after, evidence = self._updater.labelled(belief, entry, trust, room)
        if (
            evidence.fits
            or not (trust.fuse and witnesses.reads_rates(sender))
            or witnesses.is_witnessed(standings, sender, entry.stamp)
        ):
            return after, evidence
        trust = replace(trust, leeway=[LEEWAY] * len(entry.values))  # its witnesses are silent
        return self._updater.labelled(belief, entry, trust, room)

    def _end_of_batch(self, stamp: int) -> int:
        """It depends on the stamp alone, so that all theories have the same batches."""
        step = self._grid.step(stamp)
        end = self._grid.stamp(step + (self._grid.stamp(step) < stamp))
        return stamp + (end - stamp) % _LONGEST_BATCH


def _with_testimony(before: list[Theory], heard: list[Heard], sender: int) -> list[Heard]:
    """A sender that no theory doubts is a witness, and each pays for fitting it badly.

    That takes the place of its strain, which says the same. A theory that has only just been made
    vague would pay for that alone.
    """
    if any(
        theory.searching or theory.is_young or theory.standings[sender].in_dispute
        for theory, _, _ in heard
    ):
        return heard
    best = max(outcome.log_likelihood for _, outcome, _ in heard)
    charged = []
    for old, (theory, outcome, fused) in zip(before, heard, strict=True):
        strain = theory.standings[sender].strain - old.standings[sender].strain
        cost = theory.cost - strain + min(best - outcome.log_likelihood, _LOUDEST)
        charged.append((theory._replace(cost=cost), outcome, fused))
    return charged


def _as_repeat(before: list[Theory], heard: list[Heard]) -> list[Heard]:
    """A landmark's error lasts while it is in view, so another sighting says little that is new."""
    return [
        (theory._replace(cost=old.cost + _REPEAT * (theory.cost - old.cost)), outcome, fused)
        for old, (theory, outcome, fused) in zip(before, heard, strict=True)
    ]


def _behind_leader(heard: list[Heard]) -> list[Heard]:
    """Two landmarks fit several places, and chance must not choose among them.

    So no rival overtakes a leader of long standing that explains most sightings. A search fits
    whatever is in view, even a stranger, and gets no further than a tie.
    """
    leader = heard[0][0]
    if leader.searching:
        return heard
    is_new = leader.origin.stamp and leader.belief.stamp - leader.origin.stamp < _TENURE
    lead = -math.inf if is_new else JUMP * leader.unease.confidence
    held = heard[:1]
    for theory, outcome, fused in heard[1:]:
        least = leader.cost + (max(lead, 0.0) if theory.searching else lead)
        held.append((theory._replace(cost=max(theory.cost, least)), outcome, fused))
    return held
