"""Output that appears under its name whole, or not at all."""

from __future__ import annotations

import os
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.formats.bag_kind import METADATA, SUFFIXES


def check_output(path: str | os.PathLike[str], force: bool) -> None:
    """Refuse a path that cannot be written, or not without losing something."""
    target = Path(os.path.realpath(path))
    if not os.path.isdir(target.parent):
        raise PermfusionError(f"{path}: there is no folder {target.parent}; create it first")
    with writing(path):
        try:
            mode = os.stat(path).st_mode
        except FileNotFoundError:
            return
        contents = os.listdir(path) if stat.S_ISDIR(mode) else []
    if stat.S_ISDIR(mode):
        if not all(name.endswith((METADATA, *SUFFIXES)) for name in contents):
            raise PermfusionError(f"{path}: is a folder that holds more than a bag; name a new one")
    elif not stat.S_ISREG(mode):
        raise PermfusionError(f"{path}: is a device or a pipe; name a file")
    if not force:
        raise PermfusionError(f"{path}: exists already; use another name, or --force to replace it")


@contextmanager
def atomic_output(path: str | os.PathLike[str], force: bool) -> Iterator[Path]:
    """Give a path at which to make a file or folder, and move that to `path` on success.

    The temporary path has the final name, in a hidden folder beside the final place.
    """
    target = Path(os.path.realpath(path))
    check_output(path, force)
    with writing(path):
        staging = Path(tempfile.mkdtemp(prefix=".permfusion-partial-", dir=target.parent))
    try:
        temporary = staging / target.name
        yield temporary
        check_output(path, force)  # it may have appeared meanwhile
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
        raise PermfusionError(f"{path}: cannot be written: {error.strerror}") from error


def _sync(path: Path) -> None:
    """Without this, a power cut can leave the new name on an empty file."""
    for file in path.iterdir() if path.is_dir() else [path]:
        if file.is_file():
            with file.open("rb+") as stream:
                os.fsync(stream.fileno())


def _replace(new: Path, target: Path) -> None:
    if not (target.exists() and (target.is_dir() or new.is_dir())):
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
