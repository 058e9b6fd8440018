"""Writes a ROS 2 bag that carries its message definitions."""

from __future__ import annotations

import sqlite3
from array import array
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.interfaces import Connection
from rosbags.rosbag2 import StoragePlugin, Writer

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.formats.bag_kind import STORAGES
from permfusion_ros.formats.bags.definitions import installed_types, known_types
from permfusion_ros.formats.messages import Fields
from permfusion_ros.formats.output import atomic_output, write_error

_HEADER = "std_msgs/msg/Header"
_TIME = "builtin_interfaces/msg/Time"
_LAST_SECOND = 2**31 - 1  # of a ROS stamp


@cache
def message_class(type_name: str) -> Any:
    """The class of a message that is nested in one given to `BagWriter.write`."""
    return known_types(type_name).types[type_name]


class BagWriter:
    """Use it in a `with` block. The bag appears at `path` only if that ends with no exception.

    A path that ends in .mcap or .db3 becomes that one file, and any other a folder with
    metadata.yaml, in the given `storage`: MCAP by default.
    """

    def __init__(self, path: str | Path, storage: str | None = None, force: bool = False) -> None:
        self.path = Path(path)
        implied = {suffix: name for name, suffix in STORAGES.items()}.get(self.path.suffix.lower())
        self._storage = storage or implied or "mcap"
        self._bare = implied is not None
        self._force = force
        self._connections: dict[str, Connection] = {}
        self._exit = ExitStack()
        if self._storage not in STORAGES:
            raise PermfusionError(f"unknown storage {storage!r}; use {' or '.join(STORAGES)}")
        if implied not in (None, self._storage):
            raise PermfusionError(f"{path}: the name says {implied}, but the storage is {storage}")
        # rosbags hands the path to SQLite as a URI, unquoted.
        if self._storage == "sqlite3" and not set("?#%").isdisjoint(str(self.path.resolve())):
            raise PermfusionError(f"{path}: a sqlite3 bag's path may not hold ?, # or %; use MCAP")

    def __enter__(self) -> BagWriter:
        self._writer = self._exit.enter_context(self._open())
        return self

    def __exit__(self, *exception: Any) -> None:
        self._exit.__exit__(*exception)

    def add_topic(self, name: str, type_name: str, *, as_installed: bool = False) -> None:
        """Declare a topic before writing on it; `as_installed` for the sourced ROS's own bytes."""
        store = (installed_types(type_name) if as_installed else None) or known_types(type_name)
        self._connections[name] = self._writer.add_connection(name, type_name, typestore=store)

    def write_raw(self, name: str, time_ns: int, data: bytes | memoryview) -> None:
        """Record a serialised (CDR) message at `time_ns`."""
        try:
            self._writer.write(self._connections[name], time_ns, data)
        except OSError as error:
            raise write_error(self.path, error) from error

    def write(self, name: str, time_ns: int, stamp_ns: int, frame_id: str, fields: Fields) -> None:
        """Record at `time_ns` a message made of a header and `fields`."""
        seconds, nanoseconds = divmod(stamp_ns, 1_000_000_000)
        if not 0 <= seconds <= _LAST_SECOND:
            raise PermfusionError(
                f"{self.path}: a stamp of {seconds} s does not fit in a ROS message, whose stamps "
                f"run from 0 to {_LAST_SECOND} s"
            )
        type_name = self._connections[name].msgtype
        header = message_class(_HEADER)(message_class(_TIME)(seconds, nanoseconds), frame_id)
        values = {
            key: np.frombuffer(value) if isinstance(value, array) else value
            for key, value in fields.items()
        }
        message = message_class(type_name)(header=header, **values)
        self.write_raw(name, time_ns, known_types(type_name).serialize_cdr(message, type_name))

    @contextmanager
    def _open(self) -> Iterator[Writer]:
        with atomic_output(self.path, self._force, folder=not self._bare) as target:
            folder = target.with_suffix("") if self._bare else target
            plugin = StoragePlugin[self._storage.upper()]
            # Version 8 is the last that writes QoS profiles as the releases before Jazzy do.
            try:
                with Writer(folder, version=8, storage_plugin=plugin) as writer:
                    yield writer
            except sqlite3.OperationalError as error:  # such as a full disk
                raise PermfusionError(f"{self.path}: cannot be written: {error}") from error
            if self._bare:
                (folder / f"{folder.name}{STORAGES[self._storage]}").replace(target)
