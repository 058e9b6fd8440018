"""Packets made from a bag's sensor readings, as sensor nodes would have sent them."""

from __future__ import annotations

from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.sensor.local_filter import SensorFilter
from permfusion_ros.formats.bags.reader import BagReader
from permfusion_ros.formats.readings import ReadingMapper
from permfusion_ros.offline.arrivals import Arrival, Progress, Stream, in_namespace
from permfusion_ros.sim.channel import Channel

_MOST_HELD_STEPS = 256  # bounds the memory where the recording's time stands still


class RecordedSensors:
    """Runs each sensor's filter on the topic that its `input` names."""

    def __init__(self, model: Model, bag: BagReader, namespace: str) -> None:
        self.counts: dict[str, Counter[str]] = {}  # by sensor: what became of its readings
        self._bag = bag
        self._readers: dict[str, list[tuple[int | None, ReadingMapper, SensorFilter]]]
        self._readers = defaultdict(list)
        for number, sensor in enumerate(model.all_sensors):
            if sensor.input is None:
                if sensor is model.reference:
                    continue
                raise PermfusionError(
                    f"--from-sensors needs each sensor's `input` (topic, type and fields) in the "
                    f"model file, and {sensor.name} has none"
                )
            topic = bag.topic(in_namespace(namespace, sensor.input.topic))
            if topic.type != sensor.input.type:
                raise PermfusionError(
                    f"{bag.path}: {topic.name} is {topic.type}, but the `input` of {sensor.name} "
                    f"says {sensor.input.type}"
                )
            local = SensorFilter(model, sensor)
            sender = None if sensor is model.reference else number
            self._readers[topic.name].append((sender, ReadingMapper(sensor.input), local))
            self.counts[sensor.name] = local.counts

    def arrivals(self, progress: Progress) -> Iterator[Arrival]:
        """Each estimate, at the time at which its reading was recorded."""
        total = sum(self._bag.topics[name].count for name in self._readers)
        for topic, time, message in progress(self._bag.messages(self._readers), total, "messages"):
            for sender, mapper, local in self._readers[topic.name]:
                reading = mapper.read(message)
                if reading is None:
                    local.counts.update(("readings", "not_finite"))
                elif sent := local.read(mapper.stamp(message) or time, reading):
                    stream = Stream.REFERENCE if sender is None else Stream.PACKETS
                    yield Arrival(stream, *sent, time, sender=sender)


@dataclass
class _Slot:
    """A moment at which something arrives. Shuffling changes what, but not when."""

    time: int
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
        now = arrival.time or 0
        while line and (now - line[0].time >= timeout * 1e9 or len(steps) > _MOST_HELD_STEPS):
            yield from release()
        line.append(slot := _Slot(now, arrival, unshuffled=arrival.sender is not None))
        if arrival.sender is not None:
            slot.arrival = arrival._replace(values=channel.rounded(arrival.values))
            if arrival.sender in steps.get(arrival.stamp, ()):  # time has looped
                shuffle(arrival.stamp)
            steps.setdefault(arrival.stamp, {})[arrival.sender] = slot
    while line:
        yield from release()
