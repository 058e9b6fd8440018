"""Turns one connection's bytes into messages."""

from __future__ import annotations

import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from rosbags.convert.converter import migrate_message
from rosbags.serde import SerdeError
from rosbags.typesys import (
    Stores,
    TypesysError,
    get_types_from_idl,
    get_types_from_msg,
    get_typestore,
)
from rosbags.typesys.store import Typestore

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.formats.bags.definitions import RELEASES, full_type_name, known_types
from permfusion_ros.formats.bags.storage import Connection

_LITTLE_ENDIAN_CDR = b"\0\1"
_IDL_FILE = re.compile(r"^={80}\nIDL: .*\n", re.MULTILINE)


class Decoder:
    """Decodes by the bag's own definition where it has one that fits, else by those we know."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._type = full_type_name(connection.type)
        self._ros1 = connection.serialization == "ros1"
        self._migrations: dict[str, object] = {}
        if connection.serialization not in ("cdr", "ros1"):
            raise PermfusionError(
                f"its messages are {connection.serialization or 'of no stated format'}; "
                "only cdr and ros1 can be decoded"
            )
        self._untried = self._stores()
        self._tried = [next(self._untried)]

    def decode(self, data: bytes) -> Any | None:
        """The message, or None if `data` is not one."""
        for store in self._candidates():
            deserialize = store.deserialize_ros1 if self._ros1 else store.deserialize_cdr
            with suppress(SerdeError, IndexError):
                return deserialize(data, self._type)
        return None if self._ros1 else self._decode_padded(data)

    def _decode_padded(self, data: bytes) -> Any | None:
        """Some writers leave spare bytes after a message, which ROS ignores and rosbags refuses."""
        for store in self._tried if data.startswith(_LITTLE_ENDIAN_CDR) else ():
            layout = store.get_msgdef(self._type)
            with suppress(SerdeError, IndexError, ValueError, struct.error):
                return layout.deserialize_cdr_le(data[4:], 0, layout.cls, store)[0]
        return None

    def to_cdr(self, data: bytes) -> bytes | None:
        """The message as a ROS 2 publisher takes it, or None if `data` is not one."""
        if not self._ros1:
            return data
        if (message := self.decode(data)) is None:
            return None
        name, target = self._type, known_types(self._type)
        message = migrate_message(self._tried[0], target, name, name, self._migrations, message)
        return bytes(target.serialize_cdr(message, name))

    def _candidates(self) -> Iterator[Typestore]:
        yield from self._tried
        for store in self._untried:
            self._tried.append(store)
            yield store

    def _stores(self) -> Iterator[Typestore]:
        embedded = self._embedded()
        if self._ros1:
            yield embedded or known_types(self._type, Stores.ROS1_NOETIC)
            return
        yield embedded or known_types(self._type)
        for release in RELEASES:
            with suppress(PermfusionError):
                yield known_types(self._type, release)

    def _embedded(self) -> Typestore | None:
        text = self._connection.definition
        if not text.strip():
            return None
        store = get_typestore(Stores.EMPTY)
        try:
            if _IDL_FILE.match(text):
                for part in _IDL_FILE.split(text)[1:]:
                    store.register(get_types_from_idl(part))
            else:
                store.register(get_types_from_msg(text, self._type))
            store.get_msgdef(self._type)
        except (TypesysError, KeyError, RecursionError):
            return None
        return store
