"""Packets made from recorded readings, as sensor nodes would have sent them."""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import cast

from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.sensor.sensor_filter import SensorFilter
from permfusion_ros.offline.arrivals import Arrival, Progress, Stream
from permfusion_ros.offline.recording import Recording, unseen
from permfusion_ros.sim.channel import Channel

_MOST_HELD_STEPS = 256  # bounds the memory where the recording's time stands still


class RecordedSensors:
    """Runs each sensor's filter on its readings. `timeout` is the centre's."""

    def __init__(self, model: Model, recording: Recording, timeout: float | None = None) -> None:
        self._recording = recording
        self._senders = {name: number for number, name in enumerate(model.names)}
        self._filters = {
            sensor.name: SensorFilter(model, sensor, timeout)
            for sensor in model.all_sensors
            if sensor.input
        }

    @property
    def counts(self) -> dict[str, Counter[str]]:
        """By sensor, what became of its readings. They fill as `arrivals` is read."""
        return {name: local.counts for name, local in self._filters.items()}

    def arrivals(self, progress: Progress = unseen) -> Iterator[Arrival]:
        """Each estimate, at the time at which its reading was recorded."""
        for reading, time in self._recording.readings(progress):
            local, sender = self._filters[reading.sensor], self._senders.get(reading.sensor)
            stated, came = reading.variances, cast("int | None", reading.tag)
            if sent := local.read(reading.stamp, reading.values, variances=stated, arrival=came):
                stream = Stream.REFERENCE if sender is None else Stream.PACKETS
                yield Arrival(stream, *sent, time, sender=sender)

    def findings(self) -> list[str]:
        """What was wrong with the sensors' readings."""
        return [text for local in self._filters.values() for text in local.findings()]


@dataclass
class _Slot:
    """A moment at which something arrives. Shuffling changes what, but not when."""

    now: int  # its time or, where there is none, its stamp
    time: int | None
    arrival: Arrival | None
    unshuffled: bool


def shuffled(arrivals: Iterable[Arrival], channel: Channel, timeout: float) -> Iterator[Arrival]:
    """Pass packets through the channel: those of a step swap places, and some are lost.

    The times of arrival stay as recorded, so the centre waits and times out as it would have
    live. A packet that comes over `timeout` seconds after its step's first swaps with none of them.
    """
    line: deque[_Slot] = deque()
    steps: dict[int, dict[int, _Slot]] = {}  # those not yet shuffled, by stamp and sender

    def shuffle(stamp: int) -> None:
        slots = steps.pop(stamp)
        order = [sender for sender in channel.draw().tolist() if sender in slots]
        packets = [slots[sender].arrival for sender in order]
        refill, kept = iter(packets), set(order)
        for sender, slot in slots.items():
            slot.arrival = next(refill) if sender in kept else None
            slot.unshuffled = False

    def release() -> Iterator[Arrival]:
        slot = line.popleft()
        if slot.arrival and slot.unshuffled:
            shuffle(slot.arrival.stamp)
        if slot.arrival:
            yield slot.arrival._replace(time=slot.time)

    for arrival in arrivals:
        now = arrival.stamp if arrival.time is None else arrival.time
        while line and (now - line[0].now >= timeout * 1e9 or len(steps) > _MOST_HELD_STEPS):
            yield from release()
        line.append(
            slot := _Slot(now, arrival.time, arrival, unshuffled=arrival.sender is not None)
        )
        if arrival.sender is not None:
            slot.arrival = arrival._replace(values=channel.rounded(arrival.values))
            if arrival.sender in steps.get(arrival.stamp, ()):  # time has looped
                shuffle(arrival.stamp)
            steps.setdefault(arrival.stamp, {})[arrival.sender] = slot
    while line:
        yield from release()
