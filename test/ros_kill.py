"""Kills a node at the one moment that Fast DDS's senders never notice: see nodes/stale_ports.py."""

import mmap
import re
from signal import SIGKILL, SIGSTOP

import psutil

# A port ends in a table of its listeners, and then its family's name. A row begins with its flags.
_TABLE = 1024 * 20
_IN_USE_BUT_NEITHER_WAITING_NOR_HANDLING = 0b001


def kill_between_messages(process):
    """The moment lasts microseconds, so this writes its flags into the process's own ports."""
    node = psutil.Process(process.pid)
    process.signal(SIGSTOP)
    while node.status() != psutil.STATUS_STOPPED:
        pass
    for path in (file.path for file in node.open_files()):
        if port := re.fullmatch(r"(/dev/shm/(fastrtps|fastdds)_port\d+)_el", path):
            with open(port[1], "r+b") as file, mmap.mmap(file.fileno(), 0) as memory:
                row = memory.find(port[2].encode() + b"\0") - _TABLE
                memory[row] = _IN_USE_BUT_NEITHER_WAITING_NOR_HANDLING
    process.stop(SIGKILL)
