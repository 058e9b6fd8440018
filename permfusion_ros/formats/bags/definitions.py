"""Message definitions that do not come from a bag: ours, ROS's, and a sourced workspace's."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, TypesysError, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.resources import data_folder

# A bag with no definitions does not say which release recorded it, and types change between them:
# sensor_msgs/Range gained a field after Humble.
RELEASES = (Stores.ROS2_JAZZY, Stores.ROS2_HUMBLE, Stores.ROS2_FOXY)

_FILES: WeakKeyDictionary[Typestore, dict[str, Path]] = WeakKeyDictionary()


def full_type_name(name: str) -> str:
    """`package/msg/Type`, also from the `package/Type` of ROS 1 and early ROS 2."""
    return name.replace("/", "/msg/") if name.count("/") == 1 else name


@cache
def _store(release: Stores) -> Typestore:
    return get_typestore(release)


def known_types(type_name: str, release: Stores = Stores.ROS2_JAZZY) -> Typestore:
    """A store with the standard types of a ROS `release`, and with `type_name`."""
    store = _store(release)
    _register(store, type_name)
    return store


def installed_types(type_name: str) -> Typestore | None:
    """A store with the type as the sourced ROS defines it, which is how its nodes will read it."""
    store = get_typestore(Stores.EMPTY)
    try:
        _register(store, type_name)
    except PermfusionError:
        return None
    return store


def workspace_file(store: Typestore, type_name: str) -> Path | None:
    """The workspace's file from which a store has the type, if it is not a standard one or ours."""
    return None if type_name.startswith("permfusion_ros/") else _FILES.get(store, {}).get(type_name)


def layout(store: Typestore, type_name: str) -> list[Any]:
    """Equal for two definitions whose messages are the same bytes, with the same names."""

    def expand(kind: Any) -> Any:
        if kind[0] == Nodetype.NAME:
            return layout(store, kind[1])
        if kind[0] == Nodetype.BASE:
            return "uint8" if kind[1][0] in ("byte", "char", "octet") else kind[1][0]
        return expand(kind[1][0]), kind[1][1] if kind[0] == Nodetype.ARRAY else None

    return [(name, expand(kind)) for name, kind in store.fielddefs[type_name][1]]


def flat_fields(type_name: str) -> Iterator[list[str]]:
    """By each release that has the type, the paths of its values; `name[]` is of any length."""

    def paths(store: Typestore, name: str, kind: Any) -> Iterator[str]:
        if kind[0] == Nodetype.NAME:
            for field, inner in store.fielddefs[kind[1]][1]:
                yield from paths(store, f"{name}.{field}".lstrip("."), inner)
        elif kind[0] == Nodetype.ARRAY:
            for index in range(kind[1][1]):
                yield from paths(store, f"{name}[{index}]", kind[1][0])
        else:
            yield f"{name}[]" if kind[0] == Nodetype.SEQUENCE else name

    for release in RELEASES:
        with suppress(PermfusionError):
            yield list(paths(known_types(type_name, release), "", (Nodetype.NAME, type_name)))


def _register(store: Typestore, type_name: str) -> None:
    if type_name in store.fielddefs:
        return
    path = _find(type_name)
    try:
        types = get_types_from_msg(
            path.read_text(encoding="utf-8-sig", errors="replace"), type_name
        )
    except TypesysError:
        raise PermfusionError(f"{path}: cannot be read as a message definition") from None
    for _, field in types[type_name][1]:
        element = field[1][0] if field[0] in (Nodetype.ARRAY, Nodetype.SEQUENCE) else field
        if isinstance(element, tuple) and element[0] == Nodetype.NAME:
            _register(store, str(element[1]))
    store.register(types)
    _FILES.setdefault(store, {})[type_name] = path


def _find(type_name: str) -> Path:
    parts = type_name.split("/")
    if len(parts) == 3 and all(part.isidentifier() for part in parts):
        package, _, name = parts
        sourced = os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep)
        prefixes = filter(None, (*sourced, sys.prefix))  # ROS's wheels are never sourced
        folders = [Path(prefix, "share", package, "msg") for prefix in prefixes]
        for folder in [data_folder() / "msg"] if package == "permfusion_ros" else folders:
            if (path := folder / f"{name}.msg").is_file():
                return path
    raise PermfusionError(
        f"no definition of {type_name or 'its type'} was found; source the workspace that has it"
    )
