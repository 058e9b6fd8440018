"""Frees the senders that Fast DDS has frozen at the shared-memory port of a killed process.

A port records whether its owner is waiting for a message or handling one. If the owner died
handling one, a sender may try to clear that record while it holds the lock that this needs. It
then tries for ever, inside `publish`, and sends nothing more to anyone.

So a node that starts records such an owner as having died waiting, from which Fast DDS recovers.
"""

from __future__ import annotations

import os
import re
import sys
from contextlib import suppress
from pathlib import Path

if sys.platform == "linux":
    import fcntl

_PORT = re.compile(r"(fast(?:rtps|dds))_port\d+")
_LARGEST_PORT = 1 << 20  # bytes
# A port has a table of its listeners, and then its family's name. A row begins with its flags.
_TABLE = 1024 * 20
_IN_USE, _WAITING, _HANDLING = 1, 2, 4


def free_frozen_senders(folder: Path) -> None:
    """Changes one byte, in no port that has a live owner."""
    for port in folder.glob("fast*_port*"):
        if named := _PORT.fullmatch(port.name):
            with suppress(OSError):  # it has gone, or is another user's
                _mend(port, named[1])


def _mend(port: Path, family: str) -> None:
    file = os.open(port, os.O_RDWR | os.O_NOFOLLOW | os.O_NONBLOCK)
    try:
        content = os.pread(file, _LARGEST_PORT, 0)
        row = content.find(family.encode() + b"\0") - _TABLE
        if row > 0 and content[row] & _IN_USE and content[row] & _HANDLING and not _is_owned(port):
            os.pwrite(file, bytes([content[row] & ~_HANDLING | _WAITING]), row)
    finally:
        os.close(file)


def _is_owned(port: Path) -> bool:
    """A sole owner holds one file beside the port locked, and those who share it have another."""
    if Path(f"{port}_sl").exists():
        return True
    try:
        lock = os.open(f"{port}_el", os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
    except FileNotFoundError:  # a sender has removed it, on finding the owner dead
        return False
    try:
        fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    finally:
        os.close(lock)
    return False
