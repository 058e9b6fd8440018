"""Feeds recorded arrivals to the centre, as the fusion node feeds it live ones."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator

from permfusion_ros.core.centre.centre import Centre
from permfusion_ros.core.centres import AnyCentre
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.readings.centre import ReadingCentre
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.rig.sensors import NOBODY
from permfusion_ros.core.step import FusedStep
from permfusion_ros.offline.arrivals import Arrival, Stream
from permfusion_ros.offline.recording import Recorded

_SAME_CLOCK = 3600 * 10**9  # nanoseconds, within which a stamp is on the recorder's clock


class Replay(ABC):
    """One run of a centre over a recording."""

    _origin: int | None  # of the centre's `now`; None is the first arrival's time

    def __init__(self, centre: AnyCentre) -> None:
        self.centre = centre
        self.model = centre.fuser.model
        self.time: int | None = None  # in the recording, of the latest arrival

    def run(
        self,
        arrivals: Iterable[Arrival | Recorded],
        on_truth: Callable[[int, Array], None] = lambda _stamp, _values: None,
    ) -> Iterator[FusedStep]:
        """The fused steps. The truth never reaches the centre."""
        origin, now = self._origin, None
        for arrival in arrivals:
            if isinstance(arrival, Arrival) and arrival.stream is Stream.TRUTH:
                on_truth(arrival.stamp, arrival.values)
                continue
            if arrival.time is not None:
                origin = arrival.time if origin is None else origin
                now = (arrival.time - origin) / 1e9
                # Live, a timer would have fired at each deadline that falls before this arrival.
                while (deadline := self.centre.deadline) is not None and deadline < now:
                    self.time = max(self.time or 0, origin + round(deadline * 1e9))
                    yield from self.centre.poll(deadline)
                    if self.centre.deadline == deadline:
                        break
                self.time = arrival.time
            yield from self._receive(arrival, now)
        yield from self.centre.flush()

    @abstractmethod
    def _receive(self, arrival: Arrival | Recorded, now: float | None) -> list[FusedStep]: ...


class ReadingsReplay(Replay):
    """Of `Recorded` readings, which are timed on the stamps' own clock."""

    centre: ReadingCentre
    _origin = 0

    def _receive(self, arrival: Arrival | Recorded, now: float | None) -> list[FusedStep]:
        assert isinstance(arrival, Recorded)
        return self.centre.receive(arrival.reading, now)


class EstimatesReplay(Replay):
    """Of `Arrival`s. Any clock will do, and a float counts more finely from the start."""

    centre: Centre
    _origin = None
    packets = 0  # the anonymous estimates that have arrived

    def _receive(self, arrival: Arrival | Recorded, now: float | None) -> list[FusedStep]:
        assert isinstance(arrival, Arrival)
        self.packets += arrival.stream is Stream.PACKETS
        # A recorder need not run on the rig's clock. Where it does, it picks among timelines.
        shares_clock = arrival.time is not None and abs(arrival.time - arrival.stamp) < _SAME_CLOCK
        return self.centre.receive(
            arrival.stamp,
            arrival.values,
            reference=arrival.stream is Stream.REFERENCE,
            model_id=arrival.model_id,
            now=now,
            clock=arrival.time if shares_clock else None,
            tag=arrival.sender,
        )


def with_senders_hidden(model: Model, recorded: Iterable[Recorded]) -> Iterator[Recorded]:
    """Take each reading's label off, and tag it with the number of the sender that it named."""
    nobody = model.sender_names.index(NOBODY)
    numbers = {
        feed.name: {model.senders[number].label: number for number in feed.senders}
        for feed in model.feeds
    }
    for reading, time in recorded:
        tag = None if reading.label is None else numbers[reading.sensor].get(reading.label, nobody)
        yield Recorded(reading._replace(label=None, tag=tag), time)
