"""Output that appears under its name whole, or not at all."""

from __future__ import annotations

import errno
import os
import re
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.formats.bag_kind import METADATA
from permfusion_ros.formats.bag_metadata import read_metadata

# What a compressing recorder and SQLite add to the name of a storage file.
_COMPANIONS = re.compile(r"(\.zstd|-wal|-shm|-journal)$")
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)  # which no read can cause


def check_output(path: str | os.PathLike[str], force: bool, *, folder: bool = False) -> None:
    """Refuse a path that cannot be written, or not without losing something.

    `folder` says that a bag's folder will be written. Nothing else may replace a folder.
    """
    target = Path(os.path.realpath(path))
    if not os.path.isdir(target.parent):
        raise PermfusionError(f"{path}: there is no folder {target.parent}; create it first")
    with writing(path):
        try:
            mode = os.stat(path).st_mode
        except FileNotFoundError:
            return
        if stat.S_ISDIR(mode):
            if not folder:
                raise PermfusionError(f"{path}: is a folder, which no file replaces; name a file")
            if reason := _why_not_one_bag(target):
                raise PermfusionError(f"{path}: is a folder that {reason}; name a new one")
        elif not stat.S_ISREG(mode):
            raise PermfusionError(f"{path}: is a device or a pipe; name a file")
    if not force:
        raise PermfusionError(f"{path}: exists already; use another name, or --force to replace it")


def _why_not_one_bag(folder: Path) -> str | None:
    """What replacing the folder would lose, beyond the one bag that its metadata describes."""
    contents = sorted(folder.iterdir())
    metadata = read_metadata(folder / METADATA)
    if metadata is None:
        return f"has no {METADATA} of a bag, so it may hold several" if contents else None
    for each in contents:
        listed = each.name == METADATA or _COMPANIONS.sub("", each.name) in metadata.files
        if each.is_dir() or not listed:
            return f"holds more than a bag: its {METADATA} does not list {each.name}"
    return None


@contextmanager
def atomic_output(
    path: str | os.PathLike[str], force: bool, *, folder: bool = False
) -> Iterator[Path]:
    """Give a path at which to make a file or a bag's `folder`, and move that to `path` on success.

    The temporary path has the final name, in a hidden folder beside the final place.
    """
    target = Path(os.path.realpath(path))
    check_output(path, force, folder=folder)
    with writing(path):
        staging = Path(tempfile.mkdtemp(prefix=".permfusion-partial-", dir=target.parent))
    try:
        temporary = staging / target.name
        try:
            yield temporary
        except OSError as error:
            if error.errno in _NO_ROOM or str(error.filename).startswith(str(staging)):
                raise write_error(path, error) from error
            raise
        check_output(path, force, folder=temporary.is_dir())  # it may have appeared meanwhile
        with writing(path):
            _sync(temporary)
            _replace(temporary, target)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


@contextmanager
def writing(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn a failure of the disk into a message about `path`."""
    try:
        yield
    except OSError as error:
        raise write_error(path, error) from error


def write_error(path: str | os.PathLike[str], error: OSError) -> PermfusionError:
    """An output that is open beside others raises this itself, or the last one would be named."""
    return PermfusionError(f"{path}: cannot be written: {error.strerror or error}")


def _sync(path: Path) -> None:
    """Without this, a power cut can leave the new name on an empty file."""
    for file in path.iterdir() if path.is_dir() else [path]:
        if file.is_file():
            with file.open("rb+") as stream:
                os.fsync(stream.fileno())


def _replace(new: Path, target: Path) -> None:
    if not (target.exists() and new.is_dir()):
        os.replace(new, target)
        return
    # A folder cannot be swapped in one call. The old one is deleted only once the new is in place.
    old = new.parent.with_name(new.parent.name.replace("partial", "replaced"))
    try:
        os.replace(target, old)
        os.replace(new, target)
    finally:
        if old.exists():
            os.replace(old, new if target.exists() else target)
