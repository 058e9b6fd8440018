"""A topic's table, which may be an export of its messages.

An export has more than the fields: a fix's status, a covariance, the quaternion of a yaw. Its rows
are made messages again, so that they give the readings that the bag would. A set is the rows of one
stamp or, as exporters write it, one wide row with columns for each element.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from functools import partial
from itertools import takewhile
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.rig.sensors import EACH, INDEX, MAX_DETECTIONS
from permfusion_ros.formats.fields import path_steps
from permfusion_ros.formats.fixes import DIRECTIONS, FIX
from permfusion_ros.formats.inputs import Inputs
from permfusion_ros.formats.readings import FIELD_PATH
from permfusion_ros.formats.table import Column, Table

_SHORT_NAMES = {"latitude": ("lat",), "longitude": ("lon", "lng", "long"), "altitude": ("alt",)}
_ANGLE = re.compile(r"(.*)\.(roll|pitch|yaw)")
# Stand for columns that are not there, and mark no reading as invalid.
_NEUTRAL = {
    "status.status": 0,
    "altitude": math.nan,
    "position_covariance_type": 2,  # "diagonal known"
    "min_range": 0,
    "max_range": 0,
}


class ExportedTopic:
    """`type` is the one by which the rows are to be read: the model's, or what the columns show."""

    def __init__(self, path: Path, model: Model, topic: str) -> None:
        plain = Inputs(model)
        fields, labels = plain.columns(topic)
        self.type = plain.topics[topic]
        self.is_of_messages = self.has_variances = False
        self._elements: list[dict[str, str]] = []  # in a wide row, each one's columns by path
        if plain.arrays(topic):
            self._open_sets(path, topic, fields, labels)
        else:
            self._open_messages(path, model, topic, fields, labels)

    @property
    def is_wide(self) -> bool:
        """Whether one row holds a whole set."""
        return bool(self._elements)

    def _open_sets(self, path: Path, topic: str, fields: list[str], labels: list[str]) -> None:
        """A column `index` is optional, and gives each row's place in the array."""
        paths = [name for name in (*fields, *labels) if name != INDEX]
        columns = [Column(name, _short_paths(name, paths), True, name in labels) for name in paths]
        columns += [Column(INDEX, required=False)] * (INDEX in labels)
        try:
            self.table = Table(path, columns, topic, by_log_time=True)
            return
        except PermfusionError as error:
            failure = error
        elements = [
            {name: name.replace(EACH, f"[{place}]") for name in paths}
            for place in range(MAX_DETECTIONS + 1)
        ]
        wide = {
            column: Column(column, (), column in elements[0].values(), name in labels)
            for element in elements
            for name, column in element.items()
        }
        try:
            self.table = Table(path, list(wide.values()), topic, by_log_time=True)
        except PermfusionError:
            raise failure from None
        found = {*self.table.number_names, *self.table.text_names}
        self._elements = list(takewhile(lambda each: found.issuperset(each.values()), elements))

    def _open_messages(
        self, path: Path, model: Model, topic: str, fields: list[str], labels: list[str]
    ) -> None:
        stated = self.type
        guessed = stated or (FIX if set(fields) & set(DIRECTIONS) else "")
        looked_up = Inputs(model, {topic: guessed}).paths(topic)
        are_paths = all(FIELD_PATH.fullmatch(name) for name in (*fields, *labels))
        extras = sorted(
            name
            for path in (looked_up if are_paths else ())
            for name in _elements(path)
            if name not in (*fields, *labels) and not name.startswith("header.stamp")
        )
        sources = {field: _sources(field) for field in fields if set(_sources(field)) <= {*extras}}
        columns = [
            *(Column(name, _spellings(*sources.get(name, ())[:1])) for name in fields),
            *(Column(name, is_text=True) for name in labels),
            *(Column(name, _SHORT_NAMES.get(name, ()), required=False) for name in extras),
        ]
        namer = partial(_echoed_names, stated) if stated else None
        self.table = Table(path, columns, topic, namer, by_log_time=True)

        place = {c.name: p for c, p in zip(columns, self.table.header.places, strict=True)}
        self._derived = [f for f, s in sources.items() if s and place[f] == place[s[0]]]
        for field in self._derived:
            if lacking := [name for name in sources[field] if place[name] is None]:
                raise PermfusionError(f"{path}: {field} needs the column {lacking[0]} too")
        found = [name for name in extras if place[name] is not None]
        has_metres = any(name in DIRECTIONS and name not in self._derived for name in fields)
        self.is_of_messages = bool(found) and not has_metres
        self.has_variances = self.is_of_messages and any("variance" in name for name in found)
        self.type = guessed if self.is_of_messages else stated
        self._message = SimpleNamespace()
        self._slots = {
            name: _slot(self._message, name)
            for name in (*fields, *labels, *found)
            if self.is_of_messages and name not in self._derived
        }
        for name in _NEUTRAL.keys() & set(extras).difference(found):
            holder, key = _slot(self._message, name)
            holder[key] = _NEUTRAL[name]

    def message(self, row: Mapping[str, Any]) -> Any:
        """The row as a message with no stamp. It is the same object each time."""
        for name, (holder, key) in self._slots.items():
            holder[key] = row[name]
        return self._message

    def elements(self, row: Mapping[str, Any]) -> list[Mapping[str, Any]]:
        """A wide row as a row for each element. Any other stays as it is."""
        wide = self._elements
        return [{name: row[column] for name, column in each.items()} for each in wide] or [row]


def _short_paths(path: str, paths: list[str]) -> tuple[str, ...]:
    """For poses[*].position.x: poses.position.x, position.x and x, unless another path ends so."""

    def ends(each: str) -> list[str]:
        parts = each.replace(EACH, "").split(".")
        return [".".join(parts[start:]) for start in range(len(parts))]

    taken = {end for other in paths if other != path for end in ends(other)}
    return tuple(end for end in ends(path) if end not in taken)


def _sources(field: str) -> tuple[str, ...]:
    """The columns from which a field is worked out, if it is not one itself."""
    if field in DIRECTIONS:
        return ("latitude", "longitude", "altitude")[: 3 if field == "up" else 2]
    angle = _ANGLE.fullmatch(field)
    return tuple(f"{angle[1]}.{part}" for part in "wxyz") if angle else ()


def _spellings(*names: str) -> tuple[str, ...]:
    return tuple(each for name in names for each in (name, *_SHORT_NAMES.get(name, ())))


def _elements(path: str) -> list[str]:
    """Of a covariance, only the diagonal is looked at."""
    if not path.endswith("covariance"):
        return [path]
    side = 3 if path.endswith("_covariance") else 6
    return [f"{path}[{row * (side + 1)}]" for row in range(side)]


def _slot(message: SimpleNamespace, path: str) -> tuple[Any, str | int]:
    """Makes room for a path's value, and gives the container and the key at which it goes."""
    steps = path_steps(path)
    holder: Any = vars(message)
    for step, following in zip(steps, [*steps[1:], None], strict=True):
        if isinstance(step, int):
            holder += [0.0] * (step + 1 - len(holder))
        else:
            holder.setdefault(step, 0.0)
        if following is None:
            break
        if not isinstance(holder[step], (list, SimpleNamespace)):
            holder[step] = [] if isinstance(following, int) else SimpleNamespace()
        holder = holder[step] if isinstance(following, int) else vars(holder[step])
    return holder, steps[-1]


def _echoed_names(type_name: str, cells: list[str]) -> list[str] | None:
    """`ros2 topic echo --csv` writes no header: only each field, in the order of the definition."""
    if len(cells) < 3 or not (cells[0].isdigit() and cells[1].isdigit()):
        return None
    from permfusion_ros.formats.bags.definitions import flat_fields

    for names in flat_fields(type_name):
        open_ended = [name for name in names if name.endswith("[]")]
        length = len(cells) - len(names) + 1
        if len(open_ended) == 1 and length > 0:
            place = names.index(open_ended[0])
            names[place : place + 1] = [f"{open_ended[0][:-2]}[{i}]" for i in range(length)]
        if len(names) == len(cells) and len(open_ended) < 2:
            return names
    return None
