"""A rig's readings from its topics: what the fusion node and `replay` do with each message."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.readings.reading import Missing, Reading
from permfusion_ros.core.rig.grid import LONGEST_DELAY
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.rig.sensors import EACH, Datum
from permfusion_ros.formats.channels import Channel, ReadingChannel, Row, SetChannel
from permfusion_ros.formats.fixes import LocalFrame
from permfusion_ros.formats.readings import ReadingMapper
from permfusion_ros.formats.sets import SetMapper


class Inputs:
    """Topics are named as in the model. `types` gives those that the model omits.

    In a rig of readings, the results are for its centre, which keeps `lateness` seconds for
    latecomers. In a rig of estimates they are for each `SensorFilter`, which has the gate.
    """

    def __init__(
        self, model: Model, types: Mapping[str, str] | None = None, lateness: float = 1.0
    ) -> None:
        self.topics: dict[str, str] = {}  # with their types
        self._channels: dict[str, list[Channel]] = {}
        datums = (sensor.input.datum for sensor in model.all_sensors if sensor.input)
        self.frame = LocalFrame(next(filter(None, datums), None))
        self._clock = _StampClock()
        for sensors in model.readers:
            if source := sensors[0].input:
                kind = source.type or (types or {}).get(source.topic, "")
                self.topics[source.topic] = kind or self.topics.get(source.topic, "")
                source = replace(source, type=kind)
                make = Channel
                if not model.filtered_sensors:
                    make = SetChannel if source.is_set else ReadingChannel
                channel = make(sensors, source, self.frame, max(lateness, model.period))
                self._channels.setdefault(source.topic, []).append(channel)

    @property
    def datum(self) -> Datum | None:
        """The origin of all fixes: the model's, or the first fix once it has come."""
        return self.frame.datum

    def paths(self, topic: str) -> set[str]:
        """All that is looked up in a topic's messages. Not every type has all of them."""
        return {path for channel in self._channels[topic] for path in channel.mapper.paths}

    def arrays(self, topic: str) -> set[str]:
        """The paths of the arrays of which each element is read."""
        paths = (path for channel in self._channels[topic] for path in channel.source.fields)
        return {path.partition(EACH)[0] for path in paths if EACH in path}

    def check(self, topic: str, blank: Any) -> None:
        """Refuse a misspelt field before any message comes, given an empty one of the type."""
        for channel in self._channels[topic]:
            if channel.source.is_set:
                SetMapper(channel.source).check(blank)
            else:
                mapper = ReadingMapper(channel.source)
                mapper.values(blank)
                mapper.label(blank)

    def read(self, topic: str, message: Any, arrival: int) -> list[Reading]:
        """A message's readings, given its arrival in nanoseconds. Values may be `Missing`."""
        channels = self._channels[topic]
        stamp = self._clock.stamp(topic, channels[0].stamp(message), arrival)
        came = None if topic in self._clock.borrowed else arrival  # such a stamp has no fault
        readings = []
        for channel in channels:
            readings += channel.read(message, stamp, came)
        return readings

    def refuse(self, topic: str, stamp: int, cause: str) -> list[Reading]:
        """What stands for a message that is not read."""
        channels = self._channels[topic]
        return [
            Reading(channel.name, stamp, Missing(len(channel.source.fields), cause))
            for channel in channels
        ]

    def columns(self, topic: str) -> tuple[list[str], list[str]]:
        """The columns of numbers, and those of ids, that a topic's table must have."""
        sources = [channel.source for channel in self._channels[topic]]
        fields = dict.fromkeys(path for source in sources for path in source.fields)
        return list(fields), list(dict.fromkeys(source.id for source in sources if source.id))

    def read_rows(self, topic: str, stamp: int, rows: Sequence[Row]) -> list[Reading]:
        """The readings in one row of a table, or in the rows of a set. Each has all `columns`."""
        channels, readings = self._channels[topic], []
        has_set = len(channels) > 1 and bool(self.arrays(topic))
        for channel in channels:  # what stands beside an array is repeated in each of its rows
            readings += channel.read_rows(
                rows[:1] if has_set and not channel.source.is_set else rows, stamp
            )
        return readings

    def alerts(self) -> dict[str, str]:
        """What is wrong now, by a stable key."""
        return {
            f"{channel.name}: {key}": text
            for channels in self._channels.values()
            for channel in channels
            for key, text in channel.alerts().items()
        }

    def findings(self) -> list[str]:
        """What went wrong in the whole run."""
        found = [
            text
            for channels in self._channels.values()
            for channel in channels
            for text in channel.findings()
        ]
        return found + [
            f"{topic} has no stamps, and those of {other} are on another clock than the one that "
            f"timed its arrival, so it was timed by the clock of {other}"
            for topic, other in self._clock.borrowed.items()
        ]


def require_inputs(model: Model, user: str) -> None:
    """Refuse a model in which an anonymous sensor has no input."""
    for sensor in model.sensors:
        if sensor.input is None:
            raise PermfusionError(
                f"{user} needs each sensor's `input` (topic, type and fields) in the model file, "
                f"and {sensor.name} has none"
            )


class _StampClock:
    """Times a message that has no stamp by its arrival, on the clock of the rig's other stamps."""

    def __init__(self) -> None:
        self.borrowed: dict[str, str] = {}  # by topic, the one whose clock it was given
        self._lags: dict[str, int] = {}  # by topic, of its last stamp behind its arrival

    def stamp(self, topic: str, stamp: int | None, arrival: int) -> int:
        if stamp is not None:
            self._lags[topic] = arrival - stamp
            return stamp
        if self._lags:
            nearest = min(self._lags, key=lambda other: (other != topic, abs(self._lags[other])))
            if abs(self._lags[nearest]) > LONGEST_DELAY:
                if nearest != topic:
                    self.borrowed.setdefault(topic, nearest)
                return arrival - self._lags[nearest]
        return arrival
