"""Picks, from what arrived for a step, the packets that are the rig's own."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from permfusion_ros.core.centre.packet import Packet
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.track.links import Links

_WILD = 12.0  # standard deviations of the worst local filter
_LONGEST_PREDICTION = 20  # steps
_MOST_REFUSALS = 3  # steps in a row of which nothing is believed
_WILD_MEMORY = 5  # steps within which wild values that come again are taken for a sensor's
_CLUTTER_MEMORY = 100  # steps for which they are not, after a set too large to be all the rig's


class Selection(NamedTuple):
    """The packets to fuse, and a cause for each of the others."""

    packets: list[Packet]
    reference: Packet | None
    dropped: list[str]
    distance: float  # of the farthest one kept, in standard deviations
    repeats: bool  # whether equal values came, and there was room for all
    wild: bool  # whether wild values came
    clutter: bool  # and more packets than the rig has sensors


class Screen:
    """Drops wild values, copies and surplus packets, judging by values alone."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._links = Links(model)
        P = model.steady.P
        spread = np.diagonal(P + model.A @ P @ model.A.T + model.Q, axis1=1, axis2=2).max(axis=0)
        self._deviation = np.sqrt(spread + model.steady.packet_noise(model.resolution))
        self.reset()

    def reset(self) -> None:
        """Forget the past steps."""
        self._state: Array | None = None
        self._previous = np.zeros((0, len(self._model.states)))
        self._peak = 0.0  # recent distances of good packets: real sensors stray more than modelled
        self._refusals = 0
        self._wild = self._clutter = 0  # steps for which each is still remembered
        self._repeats = False
        self._trusts_repeats = False

    def select(
        self, packets: list[Packet], references: list[Packet], elapsed: int, excludes: bool
    ) -> Selection:
        """Judge a step that is `elapsed` steps after the last one fused. Nothing changes.

        `excludes` says that the fuser itself leaves out a sender which the others contradict.
        """
        arrived = packets + references
        distances, tame = self._tame(np.array([p.values for p in arrived]), len(packets), elapsed)
        dropped, wild = [], False
        if tame is not None:
            distances, wild = distances[tame], not tame.all()
            if excludes and self._are_senders(packets, references, int((~tame).sum())):
                tame = np.ones_like(tame)
            dropped = ["wild"] * int((~tame).sum())
            packets = [p for p, ok in zip(arrived, tame, strict=True) if ok and not p.reference]
            references = [p for p, ok in zip(arrived, tame, strict=True) if ok and p.reference]
        for other in references[1:]:
            same = np.array_equal(other.values, references[0].values)
            dropped.append("duplicate" if same else "surplus")

        room = len(self._model.sensors)
        repeated = len({packet.values.tobytes() for packet in packets}) < len(packets)
        repeats = repeated and len(packets) <= room
        if repeated:
            kept = self._without_copies(packets)
            dropped += ["duplicate"] * (len(packets) - len(kept))
            packets = kept
        reference = references[0] if references else None
        distance, crowded = (
            float(distances.max(initial=0.0)),
            len(arrived) > len(self._model.all_sensors),
        )
        return Selection(packets, reference, dropped, distance, repeats, wild, wild and crowded)

    def without_surplus(self, selection: Selection, surprises: Array | None) -> Selection:
        """As many packets as there are sensors: those that fit history, or else the consensus.

        `surprises` is the fuser's, for the selection's packets.
        """
        packets, room = selection.packets, len(self._model.sensors)
        if surprises is None:
            values = np.array([packet.values for packet in packets])
            distances = self._distances(values, np.median(values, axis=0))
            rows = np.argsort(distances, kind="stable")[:room]
        else:
            rows = linear_sum_assignment(np.log1p(1e3 * surprises))[0]
        dropped = selection.dropped + ["surplus"] * (len(packets) - room)
        return selection._replace(packets=[packets[row] for row in sorted(rows)], dropped=dropped)

    def suspects_copies(self, selection: Selection) -> bool:
        """Whether equal values may be copies, which stand in for a packet still on its way."""
        distinct = {packet.values.tobytes() for packet in selection.packets}
        return not self._trusts_repeats and len(distinct) < len(selection.packets)

    def remember(self, selection: Selection, packets: Array, state: Array) -> None:
        """Take note of a step that was fused."""
        self._state, self._previous, self._refusals = state, packets, 0
        self._peak = max(0.99 * self._peak, selection.distance)
        self._wild = _WILD_MEMORY if selection.wild else self._wild - 1
        self._clutter = _CLUTTER_MEMORY if selection.clutter else self._clutter - 1
        self._repeats = selection.repeats
        self._trusts_repeats = selection.repeats and not selection.dropped

    def remember_refusal(self) -> None:
        """Take note of a step with nothing to believe. It may be the prediction that is wrong."""
        self._refusals, self._wild = self._refusals + 1, _WILD_MEMORY
        if self._refusals >= _MOST_REFUSALS:
            self.reset()

    def remember_latecomer(self) -> None:
        """The last step had more packets than it seemed, so its equal values were likely copies."""
        self._repeats = self._trusts_repeats = False

    def _are_senders(self, packets: list[Packet], references: list[Packet], wild: int) -> bool:
        """Wild values that have room, and come again or together, are sensors' for the fuser."""
        room = len(packets) <= len(self._model.sensors) and len(references) <= 1
        return room and (wild > 1 or self._wild > 0) and self._clutter <= 0

    def _tame(self, values: Array, count: int, elapsed: int) -> tuple[Array, Array | None]:
        """Each estimate's distance from where it should be, and a mask if some are wild."""
        limit = max(_WILD, 3 * self._peak)
        tame = None
        if self._state is not None and elapsed <= _LONGEST_PREDICTION:
            predicted = self._state
            for _ in range(elapsed):
                predicted = self._model.A.dot(predicted)
            distances = self._distances(values, predicted) / elapsed**1.5
            if distances.max() <= limit:
                return distances, None
            # However far it goes, a packet that continues a sender's last one is no clutter.
            tame = distances <= limit
            if elapsed == 1:
                tame[:count] |= self._links.continues(self._previous, values[:count])
            if tame.any() or len(values) == 1:
                return distances, tame

        # With no prediction, or a plant that has jumped away from it, the majority decides.
        distances = self._distances(values, np.median(values, axis=0))
        if 2 * (distances <= limit).sum() > len(values):
            return distances, distances <= limit
        if tame is None and count < len(values):
            distances = self._distances(values, values[count])
            return distances, distances <= limit
        return np.zeros(len(values)), tame

    def _distances(self, values: Array, centre: Array) -> Array:
        return (np.abs(values - centre) / self._deviation).max(axis=1)

    def _without_copies(self, packets: list[Packet]) -> list[Packet]:
        """Equal values stay if sensors at rest explain them, or they keep coming and have room."""
        room = len(self._model.sensors)
        benefit_of_doubt = len(packets) <= room and (self._repeats or self._state is None)
        still = 1e-6 + 2 * self._model.resolution / self._deviation.min()
        room -= len({packet.values.tobytes() for packet in packets})
        seen: Counter[bytes] = Counter()
        kept = []
        for packet in packets:
            key = packet.values.tobytes()
            if seen[key]:
                resting = (self._distances(self._previous, packet.values) <= still).sum()
                if room <= 0 or not (benefit_of_doubt or resting > seen[key]):
                    continue
                room -= 1
            seen[key] += 1
            kept.append(packet)
        return kept
