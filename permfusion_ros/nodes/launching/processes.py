"""What a description starts, and what the end of each process means."""

from __future__ import annotations

import signal
from dataclasses import dataclass, field
from typing import Any

from permfusion_ros.core.errors import PermfusionError


@dataclass(frozen=True)
class NodeProcess:
    """One of this package's nodes. When one that `leads` ends, or any fails, all are ended.

    In a robot's bring-up, the rest go on without a `spare` one. One that is to `respawn` is started
    again instead, however it ends.
    """

    executable: str
    name: str
    parameters: dict[str, Any]
    remappings: dict[str, str] = field(default_factory=dict)
    environment: dict[str, str] = field(default_factory=dict)
    leads: bool = False
    spare: bool = False
    respawn: bool = False


@dataclass(frozen=True)
class Command:
    """Another package's program."""

    words: list[str]
    leads: bool = True
    spare: bool = False


def failure(name: str, status: int) -> PermfusionError | None:
    """The error, if a process's exit status means that it failed, and was not stopped by hand."""
    if status > 0:
        return PermfusionError(f"{name} failed; see its message above")
    if status < 0 and -status not in (signal.SIGINT, signal.SIGTERM, signal.SIGKILL):
        return PermfusionError(f"{name} crashed: {signal.strsignal(-status)}")
    return None
