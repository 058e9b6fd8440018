"""Merges the CSV files of the packets, the reference and the truth into one order of arrival.

The files share only their stamps, and those may be wrong. So the merge goes by each row's
*position*: the step that its file has reached, which a wrong stamp does not move. Every row keeps
its own stamp and its place in its file; checking the stamps is left to the centre.
"""

from __future__ import annotations

import warnings
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.rig.grid import StepGrid
from permfusion_ros.core.rig.model import Model
from permfusion_ros.formats.packets_csv import PacketFile
from permfusion_ros.formats.table.stamps import Warn
from permfusion_ros.formats.truth_csv import TruthFile
from permfusion_ros.offline.arrivals import Arrival, Progress, Stream

_LOOKAHEAD = 8  # steps' worth of rows that decide whether a jump is an outlier


class _Row(NamedTuple):
    step: int
    position: int
    loops: bool  # the file's time starts again with this row
    arrival: Arrival


def csv_arrivals(
    model: Model, files: Mapping[Stream, Path], progress: Progress, warn: Warn = warnings.warn
) -> Iterable[Arrival]:
    """The rows of all `files`. Within a step, the streams come in the order of `Stream`."""
    if Stream.REFERENCE in files and model.reference is None:
        raise PermfusionError(f"{files[Stream.REFERENCE]}: the model has no reference to fuse")
    packets = PacketFile(files[Stream.PACKETS], model, warn, len(model.sensors))
    opened: dict[Stream, PacketFile | TruthFile] = {Stream.PACKETS: packets}
    if path := files.get(Stream.REFERENCE):
        opened[Stream.REFERENCE] = PacketFile(path, model, warn, 1, "reference", packets.span)
        if not opened[Stream.REFERENCE].count:
            warn(f"{path}: has a header but no rows, so there is no reference to fuse")
    if path := files.get(Stream.TRUTH):
        opened[Stream.TRUTH] = TruthFile(
            path, model.states, model.period, warn, packets.span, may_loop=True
        )
    if len(opened) == 1:
        return progress(_read(Stream.PACKETS, packets), packets.count, "rows")
    cursors = [_Cursor(model, stream, opened[stream]) for stream in Stream if stream in opened]
    return progress(_merge(cursors), sum(file.count for file in opened.values()), "rows")


def _read(stream: Stream, file: PacketFile | TruthFile) -> Iterator[Arrival]:
    return (Arrival(stream, stamp, values) for stamp, values in file)


class _Cursor:
    """A file's next row. A first reading finds where each pass through time ends."""

    def __init__(self, model: Model, stream: Stream, file: PacketFile | TruthFile) -> None:
        grid = StepGrid(model.period)
        window = _LOOKAHEAD * (len(model.sensors) if stream is Stream.PACKETS else 1)
        self.pass_ends = deque([0])  # of this pass and those to come
        for row in _positioned(_read(stream, file), grid, window):
            if row.loops:
                self.pass_ends.append(0)
            self.pass_ends[-1] = row.position
        self._rows = _positioned(_read(stream, file), grid, window)

    def is_at(self, position: int | None) -> bool:
        return self.row.step == self.row.position == position and not self.row.loops

    def advance(self) -> bool:
        """Move to the next row, if there is one."""
        row = next(self._rows, None)
        if row is not None:
            self.row = row
            if row.loops:
                self.pass_ends.popleft()
        return row is not None


def _merge(cursors: list[_Cursor]) -> Iterator[Arrival]:
    cursors = [cursor for cursor in cursors if cursor.advance()]
    position = None
    while cursors:
        # Whatever comes next, every file first gives its rows of the present step.
        cursor = next((c for c in cursors if c.is_at(position)), None) or _choose(cursors)
        if cursor.row.step == cursor.row.position:
            position = cursor.row.step
        yield cursor.row.arrival
        if not cursor.advance():
            cursors.remove(cursor)


def _choose(cursors: list[_Cursor]) -> _Cursor:
    """The file that is furthest behind, allowing for loops."""
    most = max(len(cursor.pass_ends) for cursor in cursors)
    if most > 1:
        # One that has looped waits for those that have yet to.
        cursors = [c for c in cursors if not c.row.loops or len(c.pass_ends) == most]
        # One that has run past the others' end, and will come back, is not waited for.
        others_end = [c.pass_ends[0] for c in cursors if len(c.pass_ends) < most]
        for cursor in cursors if others_end else ():
            if cursor.row.position > max(others_end) and len(cursor.pass_ends) == most:
                return cursor
    return min(cursors, key=lambda cursor: cursor.row.position)


def _positioned(arrivals: Iterator[Arrival], grid: StepGrid, window: int) -> Iterator[_Row]:
    stepped = ((grid.step(arrival.stamp), arrival) for arrival in arrivals)
    ahead = deque(islice(stepped, window))
    position = 0
    while ahead:
        step, arrival = ahead.popleft()
        ahead.extend(islice(stepped, 1))
        loops = False
        if 0 <= step - position <= 1:
            position = step
        elif step > 0:
            following = [each for each, _ in ahead if each > 0]
            if step < position:
                loops = _starts_again(position, step, following, window)
                position = step if loops else position
            elif not _resumes(position, step, following):
                position = step
        yield _Row(step, position, loops, arrival)


def _resumes(position: int, step: int, following: list[int]) -> bool:
    """Whether the rows after a jump forward to `step` go on from `position` instead."""
    behind = [each < step for each in following if each >= position]
    return bool(behind) and (behind[0] or sum(behind) > len(behind) / 2)


def _starts_again(position: int, step: int, following: list[int], window: int) -> bool:
    """Whether the rows after a jump back to `step` go on from there."""
    followers = sum(step <= each < position for each in following)
    return followers > window / 2 and not position <= following[0] <= position + window
