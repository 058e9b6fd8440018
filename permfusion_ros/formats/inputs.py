"""A rig's readings from its topics: what the fusion node and `replay` do with each message."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.readings.reading import Reading
from permfusion_ros.core.rig.grid import LONGEST_DELAY
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.rig.sensors import Datum, Input, Sensor
from permfusion_ros.core.sensor.claims import Claims
from permfusion_ros.core.sensor.stamp_watch import StampWatch
from permfusion_ros.formats.fixes import LocalFrame
from permfusion_ros.formats.readings import ReadingMapper, label_text


class Inputs:
    """Topics are named as in the model. `types` gives those that the model leaves out.

    In a rig of readings, the results are for its centre, which keeps `lateness` seconds for
    latecomers. In a rig of estimates they are for each `SensorFilter`, which does the judging.
    """

    def __init__(
        self, model: Model, types: Mapping[str, str] | None = None, lateness: float = 1.0
    ) -> None:
        groups = [feed.sensors for feed in model.feeds]
        if not model.of_readings:
            groups = [(sensor,) for sensor in model.all_sensors]
        self.topics: dict[str, str] = {}  # with their types
        self._taps: dict[str, list[_Tap]] = {}
        datums = (sensor.input.datum for sensor in model.all_sensors if sensor.input)
        self._frame = LocalFrame(next(filter(None, datums), None))
        self._clock = _StampClock()
        for sensors in groups:
            if source := sensors[0].input:
                kind = source.type or (types or {}).get(source.topic, "")
                self.topics[source.topic] = kind or self.topics.get(source.topic, "")
                source = replace(source, type=kind)
                tap = (
                    _JudgingTap(sensors, source, self._frame, max(lateness, model.period))
                    if model.of_readings
                    else _Tap(sensors[0], source, self._frame)
                )
                self._taps.setdefault(source.topic, []).append(tap)

    @property
    def datum(self) -> Datum | None:
        """The origin of all fixes: the model's, or the first fix once it has come."""
        return self._frame.datum

    def paths(self, topic: str) -> set[str]:
        """All that is looked up in a topic's messages. Not every type has all of them."""
        return {path for tap in self._taps[topic] for path in tap.mapper.paths}

    def check(self, topic: str, blank: Any) -> None:
        """Refuse a misspelt field before any message comes, given an empty one of the type."""
        for tap in self._taps[topic]:
            mapper = ReadingMapper(tap.source)
            mapper.values(blank)
            mapper.label(blank)

    def read(self, topic: str, message: Any, arrival: int) -> list[Reading]:
        """A message's readings, given its arrival in nanoseconds. One that it disowns is NaN."""
        stamp = self._clock.stamp(topic, ReadingMapper.stamp(message), arrival)
        came = None if topic in self._clock.borrowed else arrival  # such a stamp has no fault
        readings = []
        for tap in self._taps[topic]:
            mapper = tap.mapper
            values, label = mapper.values(message), mapper.label(message)
            stated = None if values is None else mapper.variances(message)
            readings.append(tap.reading(stamp, came, values, label, stated))
        return readings

    def columns(self, topic: str) -> tuple[list[str], list[str]]:
        """The columns of numbers, and those of ids, that a topic's table must have."""
        sources = [tap.source for tap in self._taps[topic]]
        fields = dict.fromkeys(path for source in sources for path in source.fields)
        return list(fields), list(dict.fromkeys(source.id for source in sources if source.id))

    def read_row(self, topic: str, stamp: int, row: Mapping[str, Any]) -> list[Reading]:
        """The readings in a table's row, which has each of `columns`."""
        readings = []
        for tap in self._taps[topic]:
            source = tap.source
            values = tap.mapper.scaled([row[path] for path in source.fields])
            label = label_text(row[source.id]) if source.id else None
            readings.append(tap.reading(stamp, None, values, label or None, None))
        return readings

    def alerts(self) -> dict[str, str]:
        """What is wrong now, by a stable key."""
        return {
            f"{tap.name}: {key}": text
            for taps in self._taps.values()
            for tap in taps
            for key, text in tap.alerts().items()
        }

    def findings(self) -> list[str]:
        """What went wrong in the whole run."""
        found = [text for taps in self._taps.values() for tap in taps for text in tap.findings()]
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


class _Tap:
    """One reading from each message of a topic."""

    def __init__(self, sensor: Sensor, source: Input, frame: LocalFrame) -> None:
        self.name = sensor.name
        self.source = source
        self.mapper = ReadingMapper(source, frame)
        self._nothing = [math.nan] * len(source.fields)

    def reading(
        self,
        stamp: int,
        arrival: int | None,
        values: list[float] | None,
        label: str | None,
        stated: list[float] | None,
    ) -> Reading:
        """The sensor's filter takes off the delay, and holds the stamp against the `tag`."""
        return Reading(self.name, stamp, values or self._nothing, label, stated, tag=arrival)

    def alerts(self) -> dict[str, str]:
        return {}

    def findings(self) -> list[str]:
        return []


class _JudgingTap(_Tap):
    """Does for a rig of readings what `SensorFilter` does before it filters."""

    def __init__(
        self, sensors: Sequence[Sensor], source: Input, frame: LocalFrame, patience: float
    ) -> None:
        super().__init__(sensors[0], source, frame)
        widest = [
            max(each) for each in zip(*(s.R.diagonal().tolist() for s in sensors), strict=True)
        ]
        self._claims = Claims(self.name, widest, source)
        self._watch = StampWatch(self.name, patience, "raise `lateness` above that")
        self._delay = round(source.delay * 1e9)
        self._is_one = len(sensors) == 1 and len(sensors[0].beacons) <= 1  # sender
        self._disowning = False

    def reading(
        self,
        stamp: int,
        arrival: int | None,
        values: list[float] | None,
        label: str | None,
        stated: list[float] | None,
    ) -> Reading:
        stamp -= self._delay
        self._watch.note(stamp, arrival)
        believed = self._claims.believed(stated) if self.source.covariance else None
        if values is not None:
            if believed and stated:  # a variance that is fused as stated disowns nothing
                stated = [0.0 if a == b else a for a, b in zip(stated, believed, strict=True)]
            self._disowning = self._claims.disown(stated, values if self._is_one else None)
        if values is None or self._disowning:
            values = self._nothing
        return Reading(self.name, stamp, values, label, believed)

    def alerts(self) -> dict[str, str]:
        disowned = {"disowned": self._claims.sentence()} if self._disowning else {}
        return self._watch.alerts() | disowned

    def findings(self) -> list[str]:
        disowned = [self._claims.sentence()] if self._claims.disowned else []
        return [*self._watch.found.values(), *disowned]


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
            nearest = min(self._lags, key=lambda other: abs(self._lags[other]))
            if abs(self._lags[nearest]) > LONGEST_DELAY:
                if nearest != topic:
                    self.borrowed.setdefault(topic, nearest)
                return arrival - self._lags[nearest]
        return arrival
