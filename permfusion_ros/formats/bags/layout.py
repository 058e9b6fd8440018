"""Finds the storage files of a bag, and opens them."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path

import zstandard

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.formats.bag_kind import METADATA, SUFFIXES, kind_of
from permfusion_ros.formats.bag_metadata import read_metadata
from permfusion_ros.formats.bags.mcap_file import McapFile
from permfusion_ros.formats.bags.ros1_file import Ros1File
from permfusion_ros.formats.bags.sqlite_file import SqliteFile
from permfusion_ros.formats.bags.storage import CUT_OFF, DAMAGED, StorageFile, Warn
from permfusion_ros.formats.text import stand_in

Scratch = Callable[[], Path]  # gives a new temporary file's path

_NOT_A_BAG = "not a bag: it is neither MCAP, rosbag2's sqlite3 nor a ROS 1 bag"


def open_files(path: Path, warn: Warn, scratch: Scratch) -> list[StorageFile]:
    """The storage files of the bag at `path`, in the order in which they were recorded.

    The files are believed over metadata.yaml, which a crash leaves missing or stale.
    """
    if not path.exists():
        raise PermfusionError(f"{path}: no such bag")
    folder = path.parent if path.name == METADATA else path
    if not folder.is_dir():
        return [_open(path, warn, scratch)]
    paths, promised = _list(folder, warn)
    files, errors = [], []
    for each in paths:
        try:
            files.append(_open(each, warn, scratch))
        except PermfusionError as error:
            errors.append(error)
    if not files:
        raise errors[0]
    for each_error in errors:
        warn(f"{each_error}; skipped")
    found = sum(sum(file.tally.counts.values()) for file in files)
    if found < promised:
        warn(f"{folder}: {METADATA} promises {promised} messages, but the files hold {found}")
    return files


def _list(folder: Path, warn: Warn) -> tuple[list[Path], int]:
    """The folder's storage files, and the number of messages that its metadata promises."""
    # A file may be there both plain and compressed. The plain one sorts first, and is taken:
    # a recorder that died while compressing it left the other unfinished.
    present: dict[str, Path] = {}
    for path in sorted(folder.iterdir(), key=_natural_order):
        if path.name.endswith(SUFFIXES) and not path.name.startswith(".") and path.is_file():
            present.setdefault(path.name.removesuffix(".zstd"), path)
    if not present:
        inside = sorted(each.parent.name for each in folder.glob(f"*/{METADATA}"))
        hint = f"; name one of the bags in it: {', '.join(inside)}" if inside else ""
        raise PermfusionError(f"{folder}: not a bag: it holds no .mcap, .db3 or .bag file{hint}")
    metadata = read_metadata(folder / METADATA)
    if metadata is None and (folder / METADATA).is_file():
        warn(f"{folder / METADATA}: cannot be understood; reading the folder's files without it")
    listed, promised = metadata or ([], 0)
    renamed = present.keys().isdisjoint(listed)
    instead = "; reading the folder's files instead" if renamed else ""
    for name in dict.fromkeys(listed):
        if name not in present:
            warn(f"{folder / name}: listed in {METADATA}, but missing{instead}")
    if renamed:
        return list(present.values()), promised
    for name, path in present.items():
        if name not in listed:
            warn(f"{path}: not listed in {METADATA}, so not read")
    return [present[name] for name in dict.fromkeys(listed) if name in present], promised


def _natural_order(path: Path) -> list[str]:
    """Sorts bag_2 before bag_10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", path.name)]


def _open(path: Path, warn: Warn, scratch: Scratch) -> StorageFile:
    warned = False

    def warn_once(problem: str) -> None:
        """A file's later problems tend to follow from its first."""
        nonlocal warned
        if not warned:
            warn(f"{path}: {problem}")
        warned = True

    try:
        if path.stat().st_size == 0:
            raise PermfusionError("the file is empty")
        plain = _decompress(path, scratch(), warn_once) if kind_of(path) == "zstd" else path
        match kind_of(plain):
            case "mcap":
                return McapFile(plain, warn_once)
            case "ros1":
                return Ros1File(plain, warn_once)
            case "sqlite3":
                return SqliteFile(plain, warn_once, scratch)
        if warned:
            raise PermfusionError("too little of this compressed file is whole to read any of it")
        with plain.open("rb") as file:
            what = stand_in(file.read(256))
        raise PermfusionError(what or _NOT_A_BAG)
    except PermfusionError as error:
        raise PermfusionError(f"{path}: {error}") from None


def _decompress(path: Path, target: Path, warn: Warn) -> Path:
    with path.open("rb") as source, target.open("wb") as plain:
        frame = zstandard.ZstdDecompressor().decompressobj()
        try:
            # Small reads bound the memory: zstd can expand its input thousands of times.
            while block := (frame.unused_data or source.read(4096)):
                if frame.eof:
                    frame = zstandard.ZstdDecompressor().decompressobj()
                plain.write(frame.decompress(block))
        except zstandard.ZstdError:
            warn(DAMAGED)
    if not frame.eof:
        warn(CUT_OFF)
    return target
