"""Turns one connection's bytes into messages."""

from __future__ import annotations

import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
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
from permfusion_ros.formats.bags.definitions import (
    RELEASES,
    full_type_name,
    installed_types,
    known_types,
    layout,
    workspace_file,
)
from permfusion_ros.formats.bags.reserved_size import is_reserved_size
from permfusion_ros.formats.bags.storage import Connection, Warn

_LITTLE_ENDIAN_CDR = b"\0\1"
_LONGEST_NUMBER = 8  # bytes; fewer zeros than this may be there for alignment
_IDL_FILE = re.compile(r"^={80}\r?\nIDL: .*\n", re.MULTILINE)
# What a definition includes follows it in the bag, and rosbags knows no preprocessor.
_DIRECTIVE = re.compile(r"^[ \t]*#.*$", re.MULTILINE)
_IDL_MODULE = re.compile(r"^\s*module\s+\w+\s*\{", re.MULTILINE)


class Decoder:
    """Decodes by the bag's own definition where it has one that fits, else by those we know."""

    def __init__(self, connection: Connection, warn: Warn) -> None:
        self._connection = connection
        self._warn = warn
        self._type = full_type_name(connection.type)
        self._ros1 = connection.serialization == "ros1"
        self._migrations: dict[str, object] = {}
        if connection.serialization not in ("cdr", "ros1"):
            raise PermfusionError(
                f"its messages are {connection.serialization or 'of no stated format'}; "
                "only cdr and ros1 can be decoded"
            )
        self._own = self._embedded()
        self._untried = self._stores()
        self._tried = [next(self._untried)]
        self._used = self._tried[0]  # for the last message
        self._has_fitted = self._has_warned = self._is_as_installed = False

    def decode(self, data: bytes) -> Any | None:
        """The message, or None if `data` is not one."""
        for store in self._candidates():
            deserialize = store.deserialize_ros1 if self._ros1 else store.deserialize_cdr
            with suppress(SerdeError, IndexError):
                message = deserialize(data, self._type)
                self._used, self._has_fitted = store, True
                return message
        return None if self._ros1 else self._decode_padded(data)

    def _decode_padded(self, data: bytes) -> Any | None:
        """Some writers leave spare bytes after a message, which ROS ignores and rosbags refuses.

        An outdated definition leaves them too, and may then read one field as another.
        """
        for store in self._tried if data.startswith(_LITTLE_ENDIAN_CDR) else ():
            form = store.get_msgdef(self._type)
            try:
                message, end = form.deserialize_cdr_le(data[4:], 0, form.cls, store)
            except (SerdeError, IndexError, ValueError, struct.error):
                continue
            spare = data[4 + end :]
            file = workspace_file(store, self._type)
            if (
                (file or store is self._own)
                and (any(spare) or len(spare) >= _LONGEST_NUMBER)
                and not is_reserved_size(len(data) - 4, store, self._type, message)
            ):
                problem = (
                    f"{file or 'the definition in the bag'} leaves {len(spare)} of a message's "
                    f"{len(data) - 4} bytes over, so it may be outdated"
                )
                if file and self._has_fitted:
                    return None
                if file and any(spare):
                    raise PermfusionError(f"{problem}; source the workspace that made the bag")
                self._warn_once(f"{problem}, and a field may be read as another")
            self._used = store
            return message
        return None

    def to_cdr(self, data: bytes) -> bytes | None:
        """The message as this machine's ROS takes it, or None if `data` is not one."""
        if self._is_as_installed:
            return data
        if (message := self.decode(data)) is None:
            return None
        name, target = self._type, self._installed
        if not self._ros1:
            if layout(self._used, name) == layout(target, name):
                self._is_as_installed = True
                return data
            self._warn_once(
                f"it was recorded with another definition of {name} than the installed one; "
                "converting it, with 0 in the fields that it lacks"
            )
        message = migrate_message(self._used, target, name, name, self._migrations, message)
        return bytes(target.serialize_cdr(message, name))

    @cached_property
    def _installed(self) -> Typestore:
        return installed_types(self._type) or (
            known_types(self._type) if self._ros1 else self._used
        )

    def _warn_once(self, problem: str) -> None:
        if not self._has_warned:
            self._warn(problem)
        self._has_warned = True

    def _candidates(self) -> Iterator[Typestore]:
        yield from self._tried
        for store in self._untried:
            self._tried.append(store)
            yield store

    def _stores(self) -> Iterator[Typestore]:
        if self._ros1:
            yield self._own or known_types(self._type, Stores.ROS1_NOETIC)
            return
        yield self._own or known_types(self._type)
        for release in RELEASES:
            with suppress(PermfusionError):
                yield known_types(self._type, release)

    def _embedded(self) -> Typestore | None:
        text = self._connection.definition
        if not text.strip():
            return None
        store = get_typestore(Stores.EMPTY)
        try:
            if _IDL_MODULE.search(text):
                for part in filter(str.strip, _IDL_FILE.split(_DIRECTIVE.sub("", text))):
                    store.register(get_types_from_idl(part))
            else:
                store.register(get_types_from_msg(text, self._type))
            store.get_msgdef(self._type)
        except (TypesysError, KeyError, RecursionError):
            return None
        return store
