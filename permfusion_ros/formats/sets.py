"""The detections in one message: the elements of the arrays that an input's paths run through."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, NamedTuple

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.readings.reading import Missing
from permfusion_ros.core.rig.sensors import EACH, INDEX, MAX_DETECTIONS, Input
from permfusion_ros.formats.fields import Field, blank_element, is_array
from permfusion_ros.formats.point_cloud import POINTS, Cloud
from permfusion_ros.formats.readings import ReadingMapper

_DELETIONS = (2, 3)  # a Marker's actions DELETE and DELETEALL


class Detection(NamedTuple):
    """What one element, message or row says."""

    values: list[float]
    label: str | None = None
    variances: list[float] | None = None  # as stated, with 0 where none is
    place: int = 0  # in the array


class _Part(NamedTuple):
    """A path up to its last index: `detections[*].results[0]`. What follows is plain attributes."""

    array: str  # empty for the message itself
    inner: str


class SetMapper:
    """Lays each detection's parts side by side, and reads them as a message of their own.

    Arrays may run in parallel, as `ranges[*]` and `ids[*]` do. A path with no `[*]` is the same
    for every detection.
    """

    def __init__(self, source: Input) -> None:
        self._source = source
        names: dict[_Part, str] = {}
        flat: dict[str, str] = {}
        self._arrays: dict[str, Field] = {}
        self._parts: dict[str, tuple[str, Field]] = {}
        for path in (*source.fields, *([source.id] if source.id not in ("", INDEX) else [])):
            array, each, rest = path.partition(EACH)
            inner, bracket, tail = rest.rpartition("]")
            part = _Part(array, inner + bracket) if each else _Part("", "")
            name = names.setdefault(part, f"part{len(names)}")
            flat[path] = name + (tail if each else f".{path}")
            self._parts.setdefault(name, (part.array, Field(source, part.inner, path)))
            if each:
                self._arrays.setdefault(array, Field(source, array, path))
        self._clouds = {  # what holds each array that may be a PointCloud2's
            array: Field(source, array.removesuffix(POINTS), array)
            for array in self._arrays
            if array.rpartition(".")[2] == POINTS
        }
        fields = tuple(flat[path] for path in source.fields)
        self._needed = {path.partition(".")[0] for path in fields}
        self.element = ReadingMapper(
            replace(source, fields=fields, id=flat.get(source.id, "")),
            written={new: old for old, new in flat.items()},
        )

    def check(self, blank: Any) -> None:
        """Refuse a misspelt path, given an empty message of rclpy's. A cloud names its own."""
        arrays = self._find_arrays(blank)
        for path, array in arrays.items():
            before, _, name = path.rpartition(".")
            holder = Field(self._source, before).find(blank)
            if isinstance(array, Cloud) or holder is None:
                return
            arrays[path] = [blank_element(holder, name)]
        list(self._detections(blank, arrays, 1))

    def header(self, message: Any) -> Any:
        """The message's own or, as in a MarkerArray, that of its first detection."""
        if hasattr(message, "header"):
            return message.header
        array = next(iter(self._find_arrays(message).values()))
        first = (array[index] for index in range(min(len(array), MAX_DETECTIONS)))
        return getattr(
            next((each for each in first if not _is_deletion(each)), None), "header", None
        )

    def detections(self, message: Any) -> list[Detection] | None:
        """None where there are too many."""
        arrays = self._find_arrays(message)
        count = max(map(len, arrays.values()))
        return None if count > MAX_DETECTIONS else list(self._detections(message, arrays, count))

    def _find_arrays(self, message: Any) -> dict[str, Any]:
        arrays: dict[str, Any] = {}
        for path, field in self._arrays.items():
            cloud = self._clouds[path].find(message) if path in self._clouds else None
            is_cloud = hasattr(cloud, "point_step")
            array = Cloud(cloud, field.place) if is_cloud else field.find(message)
            if array is not None and not is_array(array):
                raise PermfusionError(f"{field.place}: {EACH} follows no array; remove it")
            arrays[path] = () if array is None else array
        return arrays

    def _detections(self, message: Any, arrays: dict[str, Any], count: int) -> Iterator[Detection]:
        mapper = self.element
        for index in range(count):
            elements = {
                path: array[index] if index < len(array) else None for path, array in arrays.items()
            }
            if any(map(_is_deletion, elements.values())):
                continue
            elements[""] = message
            parts = {
                name: inner.find(elements[path]) for name, (path, inner) in self._parts.items()
            }
            if any(parts[name] is None for name in self._needed):
                yield Detection(Missing(len(self._source.fields), "not_finite"), place=index)
                continue
            flat = SimpleNamespace(**parts)
            yield Detection(mapper.take(flat), mapper.label(flat), mapper.variances(flat), index)


def _is_deletion(element: Any) -> bool:
    return getattr(element, "action", 0) in _DELETIONS and hasattr(element, "lifetime")
