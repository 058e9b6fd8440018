"""A map of beacons in CSV: x and y or latitude and longitude, and perhaps a name and z."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.phrases import listed
from permfusion_ros.core.rig.sensors import MAX_BEACONS, NOBODY, Beacon, Datum
from permfusion_ros.formats import text
from permfusion_ros.formats.entries import MAX_NAME_LENGTH
from permfusion_ros.formats.fixes import LocalFrame, is_on_earth
from permfusion_ros.formats.table.cells import CellReader, line_error, numbered_lines, split
from permfusion_ros.formats.table.header import MAX_TITLE_LINES, header_cells

_FARTHEST = 1e9  # metres
_FARTHEST_DEGREES = 5.0  # of latitude from the datum, where its plane is long past use
_DELIMITERS = ";\t|, "  # a comma beside any of the first three is a decimal comma
_KINDS = ("beacon", "landmark", "anchor", "tag", "marker", "pole", "reflector")
_LATITUDES, _LONGITUDES = ("latitude", "lat"), ("longitude", "lon", "lng", "long")
_SUMS = ("total", "sum", "average")  # a spreadsheet's last row
_COLUMNS = {  # with their names in a header, best first
    "x": ("x", "east", "easting", *_LONGITUDES),
    "y": ("y", "north", "northing", *_LATITUDES),
    "z": ("z", "up", "height"),
    "name": ("name", "id", "label", *_KINDS),
}
_METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001, "km": 1000.0, "ft": 0.3048, "deg": 1.0}
_TITLE = re.compile(rf"(|.*?[. _])([a-z]+)(?:[ _]*[ _\[(/]({'|'.join(_METRES)})[\])]?)?")
_COMMENT = re.compile(r"\s*(#(\s|$|[\d-])|```)")
_MEND = "start it with a header such as x,y or name,x,y,z"

Lines = Iterable[tuple[int, str]]


class _Layout(NamedTuple):
    delimiter: str
    first: int  # the number of the first line that may hold a beacon
    header: list[str]  # empty where there is none
    places: dict[str, int]  # of `_COLUMNS`
    units: dict[str, float]  # in metres
    in_degrees: bool = False  # x is a longitude, and y a latitude


def read_beacons(path: Path, datum: Datum | None = None) -> tuple[Beacon, ...]:
    """In the file's order. Beacons with no name are numbered from 0."""
    with text.open_text(path) as stream:
        lines = numbered_lines(path, stream)
        top = list(itertools.islice(lines, MAX_TITLE_LINES))
        layout = _with_header(path, top) or _without_header(path, top)
        beacons = tuple(_beacons(path, layout, itertools.chain(top, lines)))
    if not beacons:
        raise PermfusionError(f"{path}: has no beacons; add a row for each")
    return tuple(_in_metres(path, beacons, datum)) if layout.in_degrees else beacons


def _in_metres(path: Path, beacons: Iterable[Beacon], datum: Datum | None) -> Iterator[Beacon]:
    if datum is None:
        mend = "give the model a `datum` with the latitude and longitude of its origin"
        raise PermfusionError(f"{path}: its places are in degrees; {mend}")
    frame = LocalFrame(datum)
    for name, longitude, latitude, height in beacons:
        if (
            not is_on_earth(latitude, longitude)
            or abs(latitude - datum.latitude) > _FARTHEST_DEGREES
        ):
            problem = f"{text.quoted(name)}, at latitude {latitude:g}, is far from the `datum`"
            raise PermfusionError(f"{path}: {problem}; check the columns' order and units")
        east, north, _ = frame.local(latitude, longitude, datum.altitude)
        yield Beacon(name, east, north, height)


def _rows(line: str) -> Iterator[tuple[str, list[str]]]:
    for delimiter in _DELIMITERS:
        with suppress(csv.Error):
            yield delimiter, header_cells(line, delimiter)


def _with_header(path: Path, lines: list[tuple[int, str]]) -> _Layout | None:
    """The last line above the numbers that names x and y; the others are titles."""
    found = None
    for number, line in lines:
        if found and not line.startswith("#") and _has_a_place(found, line):
            break
        for delimiter, cells in _rows(line):
            if layout := _as_header(path, number, delimiter, cells):
                found = layout
                break
        else:
            if found and found.first == number:
                found = _with_units(found, line)
    return found


def _has_a_place(layout: _Layout, line: str) -> bool:
    cells = dict(_rows(line)).get(layout.delimiter, [])
    return any(text.plain_number(cell) for cell in cells)


def _as_header(path: Path, line: int, delimiter: str, cells: list[str]) -> _Layout | None:
    """The coordinates may share a prefix, as in position.x, and a name may have any."""
    titles = [_TITLE.fullmatch(cell.casefold()) for cell in cells]

    def find(column: str, prefixes: Iterable[str]) -> list[int]:
        for prefix, name in itertools.product(prefixes, _COLUMNS[column]):
            if found := [i for i, t in enumerate(titles) if t and t.group(1, 2) == (prefix, name)]:
                return found
        return []

    found_prefixes = (title[1] for title in titles if title and "orientation" not in title[1])
    prefixes = dict.fromkeys(["", *found_prefixes])
    shared = [prefix for prefix in prefixes if find("x", [prefix]) and find("y", [prefix])]
    if not shared:
        return None
    claims = {axis: find(axis, shared[:1]) for axis in "xyz"}
    if shared[0]:  # candidates, such as true_x and seen_x
        claims["x"] = [place for prefix in shared for place in find("x", [prefix])]
    claims["name"] = find("name", ["", *(f"{kind}{gap}" for kind in _KINDS for gap in "_ ")])
    places, units, degrees = {}, {}, 0
    for column, found in claims.items():
        if len(found) > 1:
            which = listed([text.quoted(cells[place]) for place in found])
            raise line_error(path, line, f"{len(found)} columns are {column} ({which}); keep one")
        if found and (title := titles[found[0]]):
            places[column], units[column] = found[0], _METRES[title[3] or "m"]
            degrees += title[2] in (*_LATITUDES, *_LONGITUDES)
    if degrees == 1:
        raise line_error(path, line, "mixes metres and degrees; give x and y, or lat and lon")
    return _Layout(delimiter, line + 1, cells, places, units, bool(degrees))


def _with_units(layout: _Layout, line: str) -> _Layout:
    """The header with the row below it, if that holds the columns' units."""
    cells = [cell.strip("[]()") for cell in dict(_rows(line)).get(layout.delimiter, [])]
    stated = {
        axis: cells[place]
        for axis, place in layout.places.items()
        if axis != "name" and place < len(cells)
    }
    if not stated or not set(stated.values()) <= {*_METRES, "-"}:
        return layout
    units = layout.units | {axis: _METRES[unit] for axis, unit in stated.items() if unit != "-"}
    return layout._replace(first=layout.first + 1, units=units)


def _without_header(path: Path, lines: Lines) -> _Layout:
    """Only x and y, or a name before the coordinates: three numbers could be an id, x and y."""
    for number, line in lines:
        if not line.strip() or line.lstrip().startswith(("#", "```")):
            continue
        for delimiter, cells in _rows(line):
            numbers = [text.plain_number(cell) is not None for cell in cells]
            if numbers == [True, True]:
                columns: tuple[str, ...] = ("x", "y")
            elif numbers in ([False, True, True], [False, True, True, True]):
                columns = ("name", "x", "y", "z")[: len(cells)]
            else:
                continue
            places = {column: place for place, column in enumerate(columns)}
            return _Layout(delimiter, number, [], places, dict.fromkeys(columns, 1.0))
        raise line_error(path, number, f"{text.quoted(line)} does not name x and y; {_MEND}")
    raise PermfusionError(f"{path}: is empty; {_MEND}")


def _beacons(path: Path, layout: _Layout, lines: Lines) -> Iterator[Beacon]:
    reader = CellReader(path, layout.delimiter)
    axes = [
        (axis, layout.places[axis], layout.units[axis]) for axis in "xyz" if axis in layout.places
    ]
    named = layout.places.get("name")
    width = len(layout.header or layout.places)
    seen: dict[str, int] = {}  # each name's line
    for number, cells in _cells(path, layout, lines):
        if len(cells) > width:
            problem = f"has {len(cells)} cells in a table of {width}"
            mend = "write decimals with a point, and quote names that hold the separator"
            raise line_error(path, number, f"{problem}; {mend}")
        cells += [""] * (width - len(cells))
        if named is not None and cells[named].strip().casefold() in _SUMS:
            continue
        place = []
        for axis, column, unit in axes:
            cell = cells[column]
            value = 0.0 if axis == "z" and not cell.strip() else reader.number(number, axis, cell)
            if not abs(value) <= _FARTHEST:
                problem = f"{axis} is {text.quoted(cell)}; write a place, or remove the row"
                raise line_error(path, number, problem)
            place.append(value * unit)
        name = _name(path, number, "" if named is None else cells[named]) or str(len(seen))
        if (first := seen.setdefault(text.one_word(name), number)) != number:
            problem = f"the name {text.quoted(name)} is repeated from line {first}"
            raise line_error(path, number, f"{problem}; give each its own, or remove the column")
        if len(seen) > MAX_BEACONS:
            raise line_error(path, number, f"a map has at most {MAX_BEACONS:,} beacons; cut it")
        yield Beacon(name, *place)
    reader.check_marks()


def _cells(path: Path, layout: _Layout, lines: Lines) -> Iterator[tuple[int, list[str]]]:
    """The rows of data. Files that were joined repeat their header."""
    first = layout.header[:1]
    for number, line in itertools.islice(lines, layout.first - 1, None):
        try:
            cells = split(line, layout.delimiter)
            if not cells or _COMMENT.match(line):
                continue
            is_like = [cells[0].strip("# ")] == first
            if not is_like or header_cells(line, layout.delimiter) != layout.header:
                yield number, cells
        except csv.Error as error:
            raise line_error(path, number, f"is not CSV ({error}); check its quotes") from error


def _name(path: Path, line: int, cell: str) -> str:
    """A spreadsheet or pandas may have written the id 7 as 7.0."""
    name = text.tidy(cell)
    if name[:-2].isdigit() and name.endswith((".0", ",0")):
        return name[:-2]
    if text.UNDECODED in name:
        raise line_error(path, line, f"cannot read {text.quoted(name)}: {text.NOT_UNICODE}")
    if not name.isprintable() or len(name) > MAX_NAME_LENGTH or name == NOBODY:
        mend = f"use up to {MAX_NAME_LENGTH} characters that print, other than {NOBODY}"
        raise line_error(path, line, f"{text.quoted(name)} cannot be a name; {mend}")
    return name
