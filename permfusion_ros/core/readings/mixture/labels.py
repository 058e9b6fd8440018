"""Labels that may be in the wrong order: the prior over whose readings each one carries."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from permfusion_ros.core.linalg import Array, normalised
from permfusion_ros.core.readings.mixture.hypotheses import Hypotheses
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.rig.sensors import Sender

_RIGHT = 0.95  # that a label is right, while none of its group is known to be wrong
_RIGHT_AMONG_WRONG = 2.0  # its odds against each other one, once some are
_CHANGE = 1e-5  # that two change places at a given reading, as when cables are moved
_CHANGE_AMONG_WRONG = 1e-4  # likewise once some are wrong, as three may have been moved


class Labels:
    """Numbers the labels of all `interchangeable` groups.

    A hypothesis decides on a label when it first hears it, so the N! orders are never listed.
    """

    def __init__(self, model: Model) -> None:
        self.names = [label for group in model.interchangeable for label in group]
        self._senders = senders = model.senders
        self._groups = {
            label: np.array([self.names.index(each) for each in group])
            for group in model.interchangeable
            for label in group
        }
        example = {sender.label: sender for sender in senders} if self.names else {}
        self.identical = [
            pair
            for group in model.interchangeable
            for pair in combinations(group, 2)
            if read_alike(example[pair[0]], example[pair[1]])
        ]
        self._differs = np.ones((len(self.names), len(self.names)), dtype=bool)
        for pair in self.identical:
            first, second = map(self.names.index, pair)
            self._differs[first, second] = self._differs[second, first] = False

    def candidates(self, sender: int) -> list[int]:
        """The senders whose reading one with this sender's label may be, in the group's order."""
        labelled = self._senders[sender]
        if labelled.label not in self._groups:
            return [sender]
        numbers = {
            each.label: number
            for number, each in enumerate(self._senders)
            if not labelled.beacon or each.sensor is labelled.sensor
        }
        return [numbers[self.names[member]] for member in self._groups[labelled.label]]

    def place_in_group(self, label: int) -> int:
        """Which of its group's `candidates` a label's own sender is."""
        return label - int(self._groups[self.names[label]].item(0))

    def prior(self, labels: Array, sender: int) -> Array:
        """Hypotheses by `candidates`: the probability that the reading is that one's."""
        label = self._senders[sender].label
        own, group = self.names.index(label), self._groups[label]
        held, carried = labels[:, group], labels[:, own]
        # An exchange of two that read alike would only multiply the hypotheses.
        all_right = ((held == group) | (held < 0)).all(axis=1)
        change = np.where(all_right, _CHANGE, _CHANGE_AMONG_WRONG)[:, None]
        known = np.where(group == carried[:, None], 1.0, self._differs[carried][:, group] * change)
        if carried.min() >= 0:
            return known
        free = ~(held[:, :, None] == group).any(axis=1)
        earlier_alike = np.triu(~self._differs[np.ix_(group, group)], 1) | (
            ~self._differs[own, group] & (group == own)[:, None]
        )
        earlier_alike[:, group == own] = False
        free &= ~(free @ earlier_alike)
        others = np.maximum(free.sum(axis=1) - 1, 1)
        odds = np.where(all_right, others * _RIGHT / (1 - _RIGHT), _RIGHT_AMONG_WRONG)
        first = free * np.where(group == own, odds[:, None], 1.0)
        totals = first.sum(axis=1, keepdims=True)
        return np.where(carried[:, None] < 0, first / np.maximum(totals, 1.0), known)

    def assign(self, labels: Array, sender: int, choices: Array) -> None:
        """In place, give each hypothesis's label the candidate of `choices`."""
        label = self._senders[sender].label
        own, group = self.names.index(label), self._groups[label]
        old = labels[:, own].copy()
        new = group[choices]
        np.copyto(labels, old[:, None], where=(labels == new[:, None]) & (labels >= 0))
        labels[:, own] = new

    def posterior(self, hypotheses: Hypotheses) -> Array:
        """Entry (i, j) is the probability that label i carries the readings of j.

        A row sums to less than 1 while nothing says whose readings the label carries.
        """
        carries = hypotheses.labels[:, :, None] == np.arange(len(self.names))
        for group in {tuple(group) for group in self._groups.values()}:
            members = np.array(group)
            block = carries[:, members[:, None], members]
            unheard, unclaimed = ~block.any(axis=2), ~block.any(axis=1)
            unheard &= unheard.sum(axis=1, keepdims=True) == 1  # the last one follows from the rest
            carries[:, members[:, None], members] |= unheard[:, :, None] & unclaimed[:, None]
        return np.tensordot(normalised(hypotheses.log_weights), carries, 1)


def read_alike(first: Sender, second: Sender) -> bool:
    """Whether no reading could tell whose it is."""
    if first.beacon and second.beacon:
        return first.beacon[1:] == second.beacon[1:]
    one, other = first.sensor, second.sensor
    return (
        np.array_equal(one.C, other.C)
        and np.array_equal(one.R, other.R)
        and one.mount == other.mount
        and np.array_equal(one.calibrate or (), other.calibrate or ())
    )
