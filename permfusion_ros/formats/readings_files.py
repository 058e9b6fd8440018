"""Finds a topic's file in a folder of CSV files."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.phrases import listed
from permfusion_ros.formats import text
from permfusion_ros.formats.bag_kind import METADATA, SUFFIXES

_TABLE = re.compile(r"\.(csv|tsv|txt)(\.gz)?$", re.IGNORECASE)


def is_table(path: Path) -> bool:
    """Whether a file's name is that of a table."""
    return bool(_TABLE.search(path.name)) and not path.name.startswith(".") and not path.is_dir()


def is_readings_folder(path: Path) -> bool:
    """Whether a path is a folder with tables, in it or below it, and no bag of its own."""
    if not path.is_dir() or any(each.name.endswith(SUFFIXES) for each in path.iterdir()):
        return False
    return any(_tables(path, depth=4))  # a topic's slashes may be folders


def topic_files(folder: Path) -> dict[str, Path]:
    """Every table in a folder or below it, by the topic that its path names."""
    paths = _tables(folder, depth=4)
    return {_TABLE.sub("", path.relative_to(folder).as_posix()): path for path in paths}


def topic_file(folder: Path, topic: str, namespace: str = "") -> Path:
    """`/left/odom` is left/odom.csv, or has another mark for its slash, as in left_odom.csv."""
    relative = topic.strip("~/")
    names = [relative]
    if namespace.strip("/") and not topic.startswith("/"):
        names.insert(0, f"{namespace.strip('/')}/{relative}")
    files = {
        path.relative_to(folder).as_posix(): path
        for path in _tables(folder, depth=names[0].count("/") + 2)
    }
    for name in names:
        if exact := files.get(f"{name}.csv") or files.get(name):
            return exact
        alike = [each for each in files if _key(_TABLE.sub("", each)) == _key(name)]
        if len(alike) > 1:
            raise PermfusionError(
                f"{folder}: {listed(alike)} could each be the topic {topic}; keep one"
            )
        if alike:
            return files[alike[0]]
    deeper = [path.parent for path in files.values() if path.name == f"{relative}.csv"]
    deeper += sorted(each.parent for each in folder.glob(f"*/{METADATA}"))
    mend = f"did you mean {deeper[0]}?" if deeper else f"it has {listed([*files]) or 'none'}"
    raise PermfusionError(f"{folder}: has no file {names[0]}.csv for the topic {topic}; {mend}")


def _key(name: str) -> str:
    return re.sub(r"(_slash_|[\W_])+", "_", text.tidy(name).casefold()).strip("_")


def _tables(folder: Path, depth: int) -> Iterator[Path]:
    for level in range(depth):
        yield from filter(is_table, sorted(folder.glob("*/" * level + "*")))
