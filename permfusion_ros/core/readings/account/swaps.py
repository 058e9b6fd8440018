"""Says which interchangeable labels are wrong, in words that one can act on."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from permfusion_ros.core.readings.mixture.hypotheses import Hypotheses
from permfusion_ros.core.readings.mixture.labels import Labels
from permfusion_ros.core.readings.reading import SECOND
from permfusion_ros.core.rig.model import Model

_SURE = 0.99
_LASTING = 2 * SECOND  # for which a swap must be sure; a few wild readings are over sooner
_LOOK = SECOND // 4  # between two looks at the posterior
_FAIR_CHANCE = 10 * SECOND  # for the readings to tell, before it is said that they do not


class Swaps:
    """Follows the posterior over the labels' order."""

    def __init__(self, model: Model, labels: Labels) -> None:
        self._labels = labels
        self._senders = {sender.label: sender for sender in model.senders}
        self._shared = {s for feed in model.feeds if len(feed.sensors) > 1 for s in feed.sensors}
        self._groups = model.interchangeable
        self._past: dict[tuple[int, int], float] = {}  # every swap that was claimed, and how surely
        self.forget()

    def forget(self) -> None:
        """Time starts again."""
        self._posterior = np.zeros((len(self._labels.names),) * 2)
        self._since: dict[tuple[int, int], int] = {}
        self._first: int | None = None
        self._stamp = 0

    def note(self, stamp: int, hypotheses: Hypotheses) -> None:
        """Take the mixture's hypotheses at a step."""
        if self._first is not None and stamp < self._stamp + _LOOK:
            return
        self._first, self._stamp = stamp if self._first is None else self._first, stamp
        self._posterior = self._labels.posterior(hypotheses)
        sure = [(i, j) for i, j in np.argwhere(self._posterior >= _SURE).tolist() if i != j]
        self._since = {pair: self._since.get(pair, stamp) for pair in sure}
        self._past |= {pair: self._posterior.item(pair) for pair in self._claims()}

    def swapped(self) -> dict[str, str]:
        """For each label that is surely wrong, whose readings it carries."""
        return {self._labels.names[i]: self._labels.names[j] for i, j in self._claims()}

    def alerts(self) -> Iterator[tuple[str, str]]:
        """What is wrong or in doubt now."""
        if claims := self._claims():
            words = ", and ".join(self._words(pair, "carries") for pair in claims)
            least = min(self._posterior.item(pair) for pair in claims)
            yield "swapped", f"swapped: {words} ({_percent(least)}); fusion allows for it"
        for group in self._groups:
            identical = [pair for pair in self._labels.identical if pair[0] in group]
            if identical:
                alike = _quoted(list(dict.fromkeys(label for pair in identical for label in pair)))
                yield (
                    f"alike: {group[0]}",
                    f"{alike} cannot be told apart: the model says that they read alike, so a "
                    "swap of them would not show, and would change nothing",
                )
        if self._first is not None and self._stamp - self._first >= _FAIR_CHANCE:
            heard, best = self._posterior.sum(axis=1) > 0.5, self._posterior.max(axis=1, initial=0)
            if doubtful := [self._labels.names[i] for i in np.flatnonzero(heard & (best < 0.97))]:
                yield (
                    "labels",
                    f"{_quoted(doubtful)} cannot be told apart from the readings so far: their "
                    f"likeliest order has {_percent(best[heard].min())}",
                )

    def findings(self) -> Iterator[str]:
        """The alerts at the end, and the swaps that had ended before."""
        yield from (sentence for _, sentence in self.alerts())
        if ended := [pair for pair in self._past if pair not in self._claims()]:
            words = ", and ".join(self._words(pair, "carried") for pair in ended)
            least = min(self._past[pair] for pair in ended)
            yield f"for a part of the run, {words} ({_percent(least)})"

    def _claims(self) -> list[tuple[int, int]]:
        return [pair for pair, since in self._since.items() if self._stamp - since >= _LASTING]

    def _words(self, pair: tuple[int, int], verb: str) -> str:
        label, owner = (self._labels.names[number] for number in pair)
        sender = self._senders[label]
        if sender.beacon or sender.sensor in self._shared or sender.sensor.input is None:
            return f"the id `{label}` {verb} `{owner}`'s readings"
        return f"`{sender.sensor.input.topic}` {verb} `{owner}`'s readings"


def _quoted(labels: list[str]) -> str:
    *others, last = (f"`{label}`" for label in labels)
    return f"{', '.join(others)} and {last}" if others else f"{last} and the rest of its group"


def _percent(probability: float) -> str:
    return "probability over 99.9%" if probability > 0.999 else f"probability {probability:.1%}"
