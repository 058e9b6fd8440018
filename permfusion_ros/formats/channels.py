"""One input's way from its messages, or its table's rows, to readings."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from permfusion_ros.core.readings.reading import EMPTY, Missing, Reading
from permfusion_ros.core.rig.sensors import INDEX, MAX_DETECTIONS, Input, Sensor
from permfusion_ros.core.sensor.stamp_watch import StampWatch
from permfusion_ros.formats.fields import label_text
from permfusion_ros.formats.fixes import LocalFrame
from permfusion_ros.formats.readings import ReadingMapper, header_stamp
from permfusion_ros.formats.sets import Detection, SetMapper
from permfusion_ros.formats.weighting import Weighting

Row = Mapping[str, Any]


class Channel:
    """Of a rig of estimates. The sensor's filter does the rest, with the arrival in the `tag`."""

    def __init__(
        self, sensors: Sequence[Sensor], source: Input, frame: LocalFrame, patience: float
    ) -> None:
        self.name = sensors[0].name
        self.source = source
        self.mapper = ReadingMapper(source, frame)

    def stamp(self, message: Any) -> int | None:
        """In nanoseconds, if the message has one."""
        return ReadingMapper.stamp(message)

    def read(self, message: Any, stamp: int, arrival: int | None) -> list[Reading]:
        """The readings in a message."""
        mapper = self.mapper
        found = Detection(mapper.take(message), mapper.label(message), mapper.variances(message))
        return self._readings([found], stamp, arrival)

    def read_rows(self, rows: Sequence[Row], stamp: int) -> list[Reading]:
        """The readings in rows of one stamp."""
        return self._readings([self._of_row(row) for row in rows], stamp, None)

    def alerts(self) -> dict[str, str]:
        """What is wrong now."""
        return {}

    def findings(self) -> list[str]:
        """What went wrong in the whole run."""
        return []

    def _of_row(self, row: Row, index: int = 0) -> Detection:
        source = self.source
        values = self.mapper.scaled([row[path] for path in source.fields])
        return Detection(values, label_text(row.get(source.id, "")) or None, None, index)

    def _readings(self, found: list[Detection], stamp: int, arrival: int | None) -> list[Reading]:
        return [Reading(self.name, stamp, *each[:3], tag=arrival) for each in found]


class ReadingChannel(Channel):
    """Of a rig of readings: it takes off the delay, watches the stamps and weights each reading."""

    def __init__(
        self, sensors: Sequence[Sensor], source: Input, frame: LocalFrame, patience: float
    ) -> None:
        super().__init__(sensors, source, frame, patience)
        variances = (sensor.R.diagonal().tolist() for sensor in sensors)
        self._weighting = Weighting([max(each) for each in zip(*variances, strict=True)], source)
        self._watch = StampWatch(self.name, patience, "raise `lateness` above that")
        self._delay = round(source.delay * 1e9)
        self._has_sets = source.is_set or sensors[0].places_beacons
        self._ahead = _unturned_forward(sensors[0], source)
        self._cautions: dict[str, str] = {}

    def read(self, message: Any, stamp: int, arrival: int | None) -> list[Reading]:
        if self._ahead:
            self._check_frame(getattr(message, "header", None))
        return super().read(message, stamp, arrival)

    def read_rows(self, rows: Sequence[Row], stamp: int) -> list[Reading]:
        """Blank rows at the end of a set are no detections, so one alone is an empty set."""
        count = len(rows)
        while self._has_sets and count and self._is_blank(rows[count - 1]):
            count -= 1
        if count > MAX_DETECTIONS:
            return self._readings([self._missing("too_many")], stamp, None)
        return self._readings(list(map(self._of_row, rows, range(count))), stamp, None)

    def alerts(self) -> dict[str, str]:
        return self._watch.alerts() | self._cautions

    def findings(self) -> list[str]:
        return [*self._watch.found.values(), *self._cautions.values()]

    def _is_blank(self, row: Row) -> bool:
        return all(math.isnan(row[path]) for path in self.source.fields)

    def _missing(self, cause: str) -> Detection:
        return Detection(Missing(len(self.source.fields), cause))

    def _readings(self, found: list[Detection], stamp: int, arrival: int | None) -> list[Reading]:
        stamp -= self._delay
        self._watch.note(stamp, arrival)
        readings = []
        for values, label, stated, _ in found or [self._missing(EMPTY)]:
            variances = None
            if not isinstance(values, Missing):
                if self._weighting.is_lost(stated):
                    values = Missing(len(values), "invalid")
                elif not self.source.ignores_covariance:
                    variances = self._weighting.variances(stated)
            readings.append(Reading(self.name, stamp, values, label, variances))
        return readings

    def _check_frame(self, header: Any) -> None:
        if header is None:
            return
        if "optical" in header.frame_id:
            self._cautions["optical"] = (
                f"{self.name} reads `forward` from {self._ahead}, but its messages are in the "
                f"optical frame {header.frame_id!r}, where z is forward; read forward, left and "
                "up from z, x and y, with `scale: [1, -1, -1]`"
            )
        self._ahead = ""


class SetChannel(ReadingChannel):
    """A reading for each element of an array, all with one stamp."""

    def __init__(
        self, sensors: Sequence[Sensor], source: Input, frame: LocalFrame, patience: float
    ) -> None:
        super().__init__(sensors, source, frame, patience)
        self._sets = SetMapper(source)
        labels = (
            label
            for sensor in sensors
            for label in [each.name for each in sensor.beacons[:MAX_DETECTIONS]] or [sensor.name]
        )
        self._labels = dict(enumerate(labels))

    def stamp(self, message: Any) -> int | None:
        return header_stamp(self._sets.header(message))

    def read(self, message: Any, stamp: int, arrival: int | None) -> list[Reading]:
        if self._ahead:
            self._check_frame(self._sets.header(message))
        found = self._sets.detections(message)
        if found is None:
            return self._readings([self._missing("too_many")], stamp, arrival)
        return self._readings(list(map(self._labelled, found)), stamp, arrival)

    def _of_row(self, row: Row, index: int = 0) -> Detection:
        stated = row.get(INDEX, math.nan)
        return self._labelled(super()._of_row(row, int(stated) if math.isfinite(stated) else index))

    def _labelled(self, found: Detection) -> Detection:
        if self.source.id != INDEX:
            return found
        return found._replace(label=self._labels.get(found.place, f"element {found.place}"))


def _unturned_forward(sensor: Sensor, source: Input) -> str:
    """The path of `forward`, if that is the message's x and no mount turns it out of the level."""
    path = dict(zip(sensor.measures, source.fields, strict=False)).get("forward", "")
    return path if path.endswith(".x") and not any(sensor.mount[3:5]) else ""
