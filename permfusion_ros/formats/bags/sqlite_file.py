"""Reads a rosbag2 sqlite3 file of any version, without touching it or its folder."""

from __future__ import annotations

import shutil
import sqlite3
from collections.abc import Callable, Collection, Iterator
from contextlib import closing, suppress
from pathlib import Path

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.formats.bags.sqlite_salvage import is_cut_off, salvage
from permfusion_ros.formats.bags.storage import (
    CUT_OFF,
    DAMAGED,
    Connection,
    Record,
    StorageFile,
    Tally,
    Warn,
)

_JOURNALS = ("-wal", "-journal")


class SqliteFile(StorageFile):
    """`scratch()` gives a new temporary file's path, for a copy where the file must be mended."""

    kind = "sqlite3"

    def __init__(self, path: Path, warn: Warn, scratch: Callable[[], Path]) -> None:
        super().__init__(path, warn)
        journals = [end for end in _JOURNALS if _has_content(Path(f"{path.resolve()}{end}"))]
        if journals:
            self._warn(CUT_OFF)
            self.path = _settled_copy(path.resolve(), journals, scratch())
        if is_cut_off(self.path):
            self._warn(CUT_OFF)
        else:
            with suppress(sqlite3.DatabaseError, UnicodeDecodeError):
                self._survey()
                return
            self._warn(DAMAGED)
        try:
            self.path = salvage(self.path, scratch())
        except sqlite3.OperationalError as error:  # such as a full disk
            raise PermfusionError(f"no mended copy can be made: {error}; set TMPDIR") from error
        self._survey()

    def read(self, wanted: Collection[int]) -> Iterator[Record]:
        query = (
            "SELECT timestamp, topic_id, data FROM messages "
            f"WHERE topic_id IN ({', '.join(map(str, wanted))}) ORDER BY timestamp, id"
        )
        try:
            with closing(self._connect()) as database:
                for time, number, data in database.execute(query):
                    if isinstance(time, int) and isinstance(data, bytes):
                        yield time, self.connections[number], data
                    else:
                        self._warn(DAMAGED)
        except sqlite3.DatabaseError:
            self._warn(DAMAGED)

    def _connect(self) -> sqlite3.Connection:
        # Without `immutable`, even a reader makes -shm and -wal files beside the database.
        uri = f"{self.path.resolve().as_uri()}?mode=ro&immutable=1"
        return sqlite3.connect(uri, uri=True, check_same_thread=False)

    def _survey(self) -> None:
        self.connections, self.tally = {}, Tally({})
        with closing(self._connect()) as database:
            tables = {name for (name,) in database.execute("SELECT name FROM sqlite_master")}
            if not tables >= {"topics", "messages"}:
                raise PermfusionError("an SQLite database, but not a bag: it lacks a bag's tables")
            definitions = {}
            if "message_definitions" in tables:
                query = "SELECT topic_type, encoded_message_definition FROM message_definitions"
                definitions = dict(database.execute(query))
            query = "SELECT id, name, type, serialization_format FROM topics"
            for number, *texts in database.execute(query):
                name, type_name, serialization = map(str, texts)
                definition = str(definitions.get(type_name, ""))
                self.connections[number] = Connection(name, type_name, serialization, definition)
            for row in database.execute(
                "SELECT topic_id, count(*), min(timestamp), max(timestamp) "
                "FROM messages NOT INDEXED GROUP BY topic_id"
            ):
                if not all(isinstance(value, int) for value in row):
                    raise sqlite3.DatabaseError("a row is malformed")
                self.tally.add(*row)
            # This counts the entries of the index by time, which reading relies on.
            (indexed,) = database.execute("SELECT count(*) FROM messages").fetchone()
            if indexed != sum(self.tally.counts.values()):
                raise sqlite3.DatabaseError("the index and the table disagree")


def _has_content(path: Path) -> bool:
    return path.is_file() and path.stat().st_size > 0


def _settled_copy(path: Path, journals: list[str], copy: Path) -> Path:
    """A copy in which SQLite has applied, or rolled back, what a killed recorder left."""
    for end in ("", *journals):
        shutil.copyfile(f"{path}{end}", f"{copy}{end}")
    with suppress(sqlite3.DatabaseError), closing(sqlite3.connect(copy)) as database:
        database.execute("PRAGMA journal_mode = DELETE")
    return copy
