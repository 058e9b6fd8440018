"""A rig's readings as they were recorded, in a bag or in a folder of CSV files."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Protocol

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.readings.reading import Reading
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.rig.sensors import Datum
from permfusion_ros.formats.bag_kind import is_bag
from permfusion_ros.formats.inputs import Inputs, require_inputs
from permfusion_ros.formats.readings_files import is_readings_folder, is_table
from permfusion_ros.formats.readings_folder import ReadingsFolder
from permfusion_ros.offline.arrivals import Item, Progress, in_namespace

if TYPE_CHECKING:
    from permfusion_ros.formats.bags.reader import BagReader

Warn = Callable[[str], None]


class Recorded(NamedTuple):
    """A reading, and the time of its recording in nanoseconds. CSV has no such time."""

    reading: Reading
    time: int | None


def unseen(items: Iterable[Item], total: int | None, unit: str) -> Iterable[Item]:
    """The `Progress` that shows nothing."""
    return items


class Recording(Protocol):
    """It streams, and each call of `readings` starts from the beginning.

    In a rig of readings, a reading is ready for the centre. In a rig of estimates it is for its
    sensor's filter, which takes off the `delay`.
    """

    @property
    def span(self) -> tuple[int, int] | None: ...
    @property
    def bag(self) -> BagReader | None: ...
    @property
    def datum(self) -> Datum | None: ...
    @property
    def unreadable(self) -> Counter[str]: ...
    def readings(self, progress: Progress = unseen) -> Iterator[Recorded]: ...
    def findings(self) -> list[str]: ...


@contextmanager
def open_recording(
    model: Model, path: Path, warn: Warn, namespace: str = "", lateness: float = 1.0
) -> Iterator[Recording]:
    """The readings in `path` of the model's inputs. `lateness` is that of the centre."""
    if not path.exists():
        raise PermfusionError(f"{path}: no such file or folder")
    if not is_bag(path) and is_table(path):
        raise PermfusionError(
            f"{path}: is not a bag, nor a folder with a CSV file for each topic; if it holds one "
            "topic's readings, give its folder"
        )
    require_inputs(model, "reading a recording")
    if is_readings_folder(path):
        yield _Folder(model, path, warn, namespace)
        return
    from permfusion_ros.formats.bags.reader import BagReader

    with BagReader(path, warn) as bag:
        yield _Bag(model, bag, namespace, lateness)


class _Folder:
    """A row arrives at its stamp."""

    bag = None

    def __init__(self, model: Model, path: Path, warn: Warn, namespace: str) -> None:
        self._folder = ReadingsFolder(path, model, warn, namespace)
        self.span = self._folder.span
        self.unreadable: Counter[str] = Counter()

    @property
    def datum(self) -> Datum | None:
        return self._folder.inputs.datum

    def readings(self, progress: Progress = unseen) -> Iterator[Recorded]:
        readings = progress(self._folder, self._folder.count, "readings")
        return (Recorded(reading, None) for reading in readings)

    def findings(self) -> list[str]:
        return self._folder.inputs.findings()


class _Bag:
    """A message arrives when it was recorded."""

    def __init__(self, model: Model, bag: BagReader, namespace: str, lateness: float) -> None:
        self.bag = bag
        self.span = None if bag.start is None or bag.end is None else (bag.start, bag.end)
        self.unreadable = bag.unreadable
        self._model, self._lateness = model, lateness
        self._types: dict[str, str] = {}  # by topic, as the model spells it
        self._spellings: dict[str, dict[str, None]] = defaultdict(dict)  # by the bag's topic
        for sensor in model.all_sensors:
            if source := sensor.input:
                topic = bag.topic(in_namespace(namespace, source.topic))
                if source.type not in ("", topic.type):
                    raise PermfusionError(
                        f"{bag.path}: {topic.name} is {topic.type}, but the `input` of "
                        f"{sensor.name} says {source.type}"
                    )
                self._types[source.topic] = topic.type
                self._spellings[topic.name][source.topic] = None
        self._inputs = Inputs(model, self._types, lateness)

    @property
    def datum(self) -> Datum | None:
        return self._inputs.datum

    def readings(self, progress: Progress = unseen) -> Iterator[Recorded]:
        self._inputs = inputs = Inputs(self._model, self._types, self._lateness)
        total = sum(self.bag.topics[name].count for name in self._spellings)
        for topic, time, message in progress(self.bag.messages(self._spellings), total, "messages"):
            for spelling in self._spellings[topic.name]:
                for reading in inputs.read(spelling, message, time):
                    yield Recorded(reading, time)

    def findings(self) -> list[str]:
        return self._inputs.findings()
