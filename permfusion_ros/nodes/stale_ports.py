"""Keeps a new node off the shared-memory ports at which Fast DDS would never reach it.

On one host, Fast DDS delivers through a file in /dev/shm, a port, which the senders map into their
memory. A new process takes the lowest free port, and replaces the file if its last owner was
killed. The senders notice only if that owner died waiting for a message or handling one. If it died
between the two, they write to the old file for good, and every later owner of the port is deaf.

Fast DDS passes over a port whose lock is held. So a node holds the locks of such ports while it
starts, and gets one that no sender remembers. This needs no setting of Fast DDS's, and so leaves a
user's profile as it is.
"""

from __future__ import annotations

import os
import re
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from permfusion_ros.nodes.frozen_senders import free_frozen_senders

if sys.platform == "linux":
    import fcntl

_FOLDER = Path("/dev/shm")
_LOCK = "_el"  # after a port's name: the file that its owner holds locked, and removes at its end
_REPLACED = re.compile(rb"/dev/shm/(fast(?:rtps|dds)_port\d+) \(deleted\)")


@contextmanager
def avoiding_stale_ports() -> Iterator[None]:
    """A process's first node, if made inside, takes no port that a sender has a dead copy of."""
    with ExitStack() as held:
        if sys.platform == "linux":
            free_frozen_senders(_FOLDER)
            for lock in _FOLDER.glob(f"fast*_port*{_LOCK}"):
                port = lock.with_name(lock.name.removesuffix(_LOCK))
                with ExitStack() as trial:
                    if _hold(lock, trial) and _in_use(port):
                        held.enter_context(trial.pop_all())
            for name in _replaced():
                _hold(_FOLDER / f"{name}{_LOCK}", held, os.O_CREAT)
        yield


def _hold(lock: Path, held: ExitStack, flags: int = 0) -> bool:
    """False if the port has a live owner. Nodes that start together share the lock."""
    try:
        file = os.open(lock, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | flags, 0o666)
        held.callback(os.close, file)
        fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError:
        return False
    return True


def _in_use(port: Path) -> bool:
    """Whether any process, in any container, may have it open: Linux then refuses a lease."""
    try:
        with port.open("rb") as file:
            fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)  # not the fatal SIGIO, if one opens it
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_WRLCK)
    except OSError as error:
        return not isinstance(error, FileNotFoundError)
    return False


def _replaced() -> set[str]:
    """The ports whose file is gone already, and which a process that we can see still maps."""
    names = set()
    for maps in Path("/proc").glob("[0-9]*/maps"):
        with suppress(OSError):
            names |= {name.decode() for name in _REPLACED.findall(maps.read_bytes())}
    return names
