"""Tells a bag from other files by its first bytes, with none of the libraries that bags need."""

from __future__ import annotations

from pathlib import Path

MAGIC = {
    "mcap": b"\x89MCAP0\r\n",
    "sqlite3": b"SQLite format 3\0",
    "ros1": b"#ROSBAG V",
    "zstd": b"\x28\xb5\x2f\xfd",
}
# What can be written, and the suffix of such a file.
STORAGES = {"mcap": ".mcap", "sqlite3": ".db3"}
# The suffixes of recorders' files. A ROS 1 recorder that is killed leaves `.bag.active`.
SUFFIXES = (".mcap", ".db3", ".mcap.zstd", ".db3.zstd", ".bag", ".bag.active")
METADATA = "metadata.yaml"


def kind_of(path: Path) -> str | None:
    """The key in MAGIC of the file's format, if it has one."""
    with path.open("rb") as file:
        head = file.read(16)
    return next((kind for kind, magic in MAGIC.items() if head.startswith(magic)), None)


def is_bag(path: Path) -> bool:
    """Whether `path` is meant as a bag, even a damaged one."""
    if path.is_dir() or path.name == METADATA or path.name.endswith(SUFFIXES):
        return True
    return path.is_file() and kind_of(path) is not None
