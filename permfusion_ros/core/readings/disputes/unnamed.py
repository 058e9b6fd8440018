"""The theories that a sensor or a beacon lies, where no reading names its sender.

Either it creeps away, and is followed with an offset of its own, or its readings are wild. Each
such theory explains every reading, so their likelihoods alone decide between them.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.readings.disputes.standing import FAULT, Standing, watched
from permfusion_ros.core.readings.disputes.theory import Origin, Theory
from permfusion_ros.core.readings.histories.belief import Belief, Entry
from permfusion_ros.core.readings.histories.inference import Inference, Liar
from permfusion_ros.core.readings.histories.labels import read_alike
from permfusion_ros.core.readings.histories.update import Updater
from permfusion_ros.core.readings.models.layout import Layout
from permfusion_ros.core.readings.reading import SECOND
from permfusion_ros.core.rig.sensors import Feed

RENT = 0.02  # that a liar costs at each reading, so that a drift which has ended is given up
_SUSPICIOUS = 3.0  # the strain that calls for theories of a drift
_PRICE = FAULT - _SUSPICIOUS  # the sign that called for a theory has paid a part of its fault
_SOME = 0.04  # of the latest readings nobody's: about one
_MIRROR = 1.0
_RETRY = SECOND // 2
_MOST_SUSPECTS = 4


class UnnamedLiars:
    """Of sensors that read alike, the first stands for all: no reading could tell which it is."""

    def __init__(self, layout: Layout, updater: Updater) -> None:
        self._model = model = layout.model
        self._updater = updater
        self._drift = updater.inferrer.drift
        senders = model.senders
        self._precisions = [1 / float(sender.sensor.R.trace()) for sender in senders]
        self.alike = {
            one: [other for other in members if read_alike(senders[one], senders[other])]
            for members in (model.feeds[feed].senders for feed in self._drift.units)
            for one in members
        }
        # Of two sensors with no third to decide between them, each sender's only opponent.
        self._opponents = {
            one: other
            for feed in (model.feeds[number] for number in self._drift.units)
            if len(feed.senders) == len(feed.sensors) == 2 and not _is_witnessed(layout, feed)
            for one, other in (feed.senders, feed.senders[::-1])
        }

    def of(self, theory: Theory) -> list[int]:
        """The senders of which one, by this theory, plainly lies."""
        liar, belief = theory.liar, theory.belief
        if liar and (liar.wild or self._drift.is_plain(belief.x[0], belief.P[0])):
            return self.alike[liar.sender]
        return []

    def standing(self, old: Standing, inference: Inference, liar: Liar | None) -> Standing:
        """That of a reading's likeliest sender, after it."""
        if inference.sender not in self.alike or liar == Liar(inference.sender, wild=True):
            return old
        return watched(old, inference.white, bool(self._model.senders[inference.sender].beacon))

    def are_due(self, leader: Theory, entry: Entry, inference: Inference) -> bool:
        """Whether a reading calls for new theories."""
        if inference.sender not in self.alike or entry.stamp < leader.unease.inquiry:
            return False
        strain = leader.standings[inference.sender].strain
        return bool(leader.liar) or self._is_wild(leader, inference) or strain > _SUSPICIOUS

    def raised(
        self, theories: Sequence[Theory], entry: Entry, inference: Inference
    ) -> Iterator[Theory]:
        """Rivals of the first of these, but none that is among them at a better price."""
        leader, members = theories[0], self._model.feeds[entry.feed].senders
        size, suspects = self._gap(leader.standings, entry), self._suspects(leader, members)
        liars: list[Liar | None] = [None] if leader.liar else []
        if self._is_wild(leader, inference):
            liars += [Liar(suspect, wild=True) for suspect in suspects]
        if size:
            liars += [Liar(suspect, wild=False) for suspect in suspects]
        fresh = [Standing() if i in members else old for i, old in enumerate(leader.standings)]
        rival = self.later(leader, entry)._replace(
            standings=tuple(fresh),
            cost=leader.cost + _PRICE,
            origin=Origin(entry.stamp, twinned=leader.origin.twinned),
        )
        if leader.liar and not leader.liar.wild and leader.liar.sender in members:
            yield from self._mirror(rival._replace(cost=leader.cost + _MIRROR), entry)
        for liar in liars:
            if not any(each.liar == liar and each.cost < rival.cost for each in theories):
                yield _blaming(rival, liar, self._with_liar(leader, liar, entry, size))

    def later(self, leader: Theory, entry: Entry) -> Theory:
        """A theory that waits a while before it raises more."""
        return leader._replace(unease=leader.unease._replace(inquiry=entry.stamp + _RETRY))

    def _is_wild(self, theory: Theory, inference: Inference) -> bool:
        """A beacon's wild readings need no theory: they are nobody's, as a stranger's are."""
        sign = inference.nobody > 0.5 or theory.unease.unexplained > _SOME
        return sign and not self._model.senders[inference.sender].beacon

    def _mirror(self, theory: Theory, entry: Entry) -> Iterator[Theory]:
        """Where nothing can decide which of two drifts, chance must not seem to."""
        if theory.liar and theory.liar.sender in self._opponents:
            belief, H = theory.belief, self._slopes(theory.belief, entry, theory.liar.sender)
            x, P = self._drift.mirrored(belief.x, belief.P, entry.feed, H)
            other = Liar(self._opponents[theory.liar.sender], wild=False)
            yield _blaming(theory, other, belief._replace(x=x, P=P))

    def _slopes(self, belief: Belief, entry: Entry, sender: int) -> Array:
        expected = self._updater.candidates(entry).linearise(belief.x[:1], belief.P[:1])
        return expected.jacobian[0, self._model.feeds[entry.feed].senders.index(sender)]

    def _gap(self, standings: Sequence[Standing], entry: Entry) -> float:
        """How far the strained senders are from the belief, in the drift's units; 0 if none is."""
        senders, units = self._model.senders, self._drift.units[entry.feed]
        gaps = [
            np.abs(np.sqrt(senders[i].sensor.R.diagonal()) * standings[i].recent / units).max()
            for i in self._model.feeds[entry.feed].senders
            if standings[i].strain > _SUSPICIOUS
        ]
        return float(max(gaps, default=0.0))

    def _suspects(self, theory: Theory, members: Sequence[int]) -> list[int]:
        """The most precise, which would have drawn the belief after it, and the most strained."""
        kinds = sorted({self.alike[member][0] for member in members})
        middle = sorted(self._precisions[kind] for kind in kinds)[len(kinds) // 2]
        precise = {kind for kind in kinds if self._precisions[kind] > middle}
        kinds.sort(key=lambda kind: (kind not in precise, -theory.standings[kind].strain))
        return kinds[:_MOST_SUSPECTS]

    def _with_liar(self, theory: Theory, liar: Liar | None, entry: Entry, size: float) -> Belief:
        belief, members = theory.belief, self._model.feeds[entry.feed].senders
        x, P = belief.x, belief.P
        H = self._slopes(belief, entry, liar.sender if liar else members[0])
        if liar and not liar.wild:
            pulls = {i: self._precisions[i] * (1 + theory.standings[i].samples) for i in members}
            share = pulls[liar.sender] / sum(pulls.values())
            x, P = self._drift.begun(x, P, entry.feed, H, share, size)
        else:
            if size and theory.liar:  # with the wrong liar, the belief has gone off instead
                x, P = self._drift.begun(x, P, entry.feed, H, 1.0, size)
            x, P = self._drift.ended(x, P)
        return belief._replace(x=x, P=P)


def _blaming(theory: Theory, liar: Liar | None, belief: Belief) -> Theory:
    return theory._replace(belief=belief, unease=theory.unease._replace(liar=liar))


def _is_witnessed(layout: Layout, feed: Feed) -> bool:
    """Whether another sensor reads a state that the feed's do, or one that moves such a state."""
    moving = layout.drives[sorted(layout.sees[feed.sensors[0]])]
    others = [seen for sensor, seen in layout.sees.items() if sensor not in feed.sensors]
    return any(moving[:, state].any() for seen in others for state in seen)
