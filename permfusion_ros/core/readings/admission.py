"""Checks a reading, and looks up its feed and its sender."""

from __future__ import annotations

import math

import numpy as np

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.readings.differential import Differentiator
from permfusion_ros.core.readings.reading import EMPTY, INFERRED, Entry, Missing, Reading
from permfusion_ros.core.rig.model import Model

_LARGEST = 1e12  # no sensor reads more, and the squares of such a value can still be added


class Admitter:
    """Turns a `Reading` into an `Entry`."""

    def __init__(self, model: Model) -> None:
        self._feeds = {
            sensor.name: (
                number,
                len(sensor.C),
                feed.senders[0] if len(feed.senders) == 1 else INFERRED,
                {model.senders[sender].label: sender for sender in feed.senders},
            )
            for number, feed in enumerate(model.feeds)
            for sensor in feed.sensors
        }
        self._differentiators = {
            number: Differentiator(sender.sensor, model)
            for feed in model.feeds
            if any(sensor.differential for sensor in feed.sensors)
            for number in feed.senders
            for sender in [model.senders[number]]
        }

    def check(self, reading: Reading) -> tuple[Entry, str]:
        """The entry, and the cause for which it must be dropped, if any."""
        sensor, stamp, given, label, variances, tag = reading
        if sensor not in self._feeds:
            known = ", ".join(self._feeds)
            raise PermfusionError(f"the model has no sensor {sensor!r}; it has {known}")
        feed, count, sender, labels = self._feeds[sensor]
        entry = Entry(int(stamp), feed, sender, _floats(given), None, tag)
        if len(entry.values) != count:
            return entry, "wrong_length"
        if not math.hypot(*entry.values) < _LARGEST:
            return entry, given.cause if isinstance(given, Missing) else "not_finite"
        if stamp < 0:
            return entry, "zero_stamp"
        if label is not None and (label := str(label)):
            if label not in labels:
                entry.tag = label
                return entry, "unknown_id"
            entry.sender = labels[label]
        if variances is not None:
            own = _floats(variances)
            if len(own) == count and all(0 < variance < _LARGEST**2 for variance in own):
                entry.variances = own
        if differentiator := self._differentiators.get(entry.sender):
            rates = differentiator.rates(entry.stamp, entry.values, entry.variances)
            if rates is None:
                return entry, EMPTY
            entry.stamp, entry.values, entry.variances = rates
        return entry, ""


def _floats(values: object) -> list[float]:
    if isinstance(values, (list, tuple)):
        try:
            return list(map(float, values))
        except (TypeError, ValueError):
            return []
    if type(values) is np.ndarray and values.ndim == 1 and values.dtype == float:
        floats: list[float] = values.tolist()
        return floats
    try:
        array = np.array(values, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        return []
    return list(array.tolist()) if array.ndim == 1 else []
