"""How likely a reading is to be nobody's: an outlier, or a sighting of something unknown."""

from __future__ import annotations

import math

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.readings.histories.belief import Entry
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.rig.sensors import Feed

_FIRST_RATE, _FIRST_WORTH = 0.02, 20  # a guess, and the readings that it is worth
_MEMORY = 200  # readings
_LEAST_RATE, _MOST_RATE = 0.005, 0.3  # with more, being lost would pass for normal
_MOST_BURST = 0.5
_MOST_AGAIN = 0.1  # with more, a beacon whose error lasts would pass for a stranger
_CROWDED = 0.15  # the share of nobody's readings that calls for it; with few, all are outliers
_SPAN = 50.0  # of a feed's largest deviations: a stranger's spread, where geometry sets no bound
_LEAST_SPAN = 10.0  # deviations; else a vague belief would take every reading for a stranger's


class Strangers:
    """Nobody's readings have a flat density, and come at a rate that is learned for each feed."""

    def __init__(self, model: Model) -> None:
        self._rates = [_FIRST_RATE] * len(model.feeds)
        self._shares = [_FIRST_RATE] * len(model.feeds)
        self._counts = [_FIRST_WORTH] * len(model.feeds)
        self._cameras = [feed.sensors[0].places_beacons for feed in model.feeds]
        self._spans = [_spans(feed) for feed in model.feeds]

    def rate(self, feed: int, burst: float) -> float:
        """The share of a feed's readings that are an outlier or a new stranger's.

        A camera's false sightings come in bursts. At their usual rate, any place that fits a few
        by chance would soon be likelier than the right one.
        """
        rate = min(max(self._rates[feed], _LEAST_RATE), _MOST_RATE)
        return max(rate, min(burst, _MOST_BURST)) if self._cameras[feed] else rate

    def again(self, feed: int) -> float:
        """The probability that a reading is of a stranger that has just been seen."""
        return _MOST_AGAIN * min(max(self._shares[feed], _LEAST_RATE) / _CROWDED, 1.0) ** 2

    def observe(self, feed: int, nobody: float, newcomer: float) -> None:
        """Learn from the probabilities that a reading was nobody's, and a new stranger's."""
        self._counts[feed] = min(self._counts[feed] + 1, _MEMORY)
        self._rates[feed] += (newcomer - self._rates[feed]) / self._counts[feed]
        self._shares[feed] += (nobody - self._shares[feed]) / self._counts[feed]

    def log_density(self, entry: Entry, variances: Array) -> float:
        """`variances` are the innovations', candidates by values."""
        pairs = zip(self._spans[entry.feed], variances.max(axis=0).tolist(), strict=True)
        return -sum([math.log(max(span, _LEAST_SPAN * math.sqrt(most))) for span, most in pairs])


def _spans(feed: Feed) -> list[float]:
    """For each value, how far a stranger's can range."""
    sensor = feed.sensors[0]
    widest = _SPAN * np.sqrt(np.max([each.R.diagonal() for each in feed.sensors], axis=0))
    if not sensor.beacons:
        return list(widest.tolist())
    places = np.array([beacon[1:3] for each in feed.sensors for beacon in each.beacons])
    spans = {"range": float(np.hypot(*np.ptp(places, axis=0))), "bearing": math.tau}
    return [spans.get(name) or other for name, other in zip(sensor.measures, widest, strict=True)]
