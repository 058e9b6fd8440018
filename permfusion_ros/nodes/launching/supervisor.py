"""Runs a description's nodes as child processes, where `ros2 launch` may not be installed."""

from __future__ import annotations

import ctypes
import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from functools import partial

from permfusion_ros.nodes.__main__ import command
from permfusion_ros.nodes.launching.processes import NodeProcess, failure

_PATIENCE = 60.0  # seconds in which a node may finish a report or a bag, before it is killed
_PR_SET_PDEATHSIG = 1
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def supervise(
    nodes: Sequence[NodeProcess], environment: Mapping[str, str], ros_arguments: Sequence[str] = ()
) -> None:
    """Returns when the leading node has ended. However this ends, every node has ended first."""
    children: list[subprocess.Popen[bytes]] = []
    try:
        # An interrupt between a child's start and its entry here would leave that child out.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
        try:
            for node in nodes:
                children.append(_start(node, environment, ros_arguments))
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        while not any(map(_ends_all, nodes, children)):
            time.sleep(0.05)
    finally:
        _end(children)
    for node, child in zip(nodes, children, strict=True):
        if error := failure(node.name, child.returncode):
            raise error


def command_line(node: NodeProcess) -> list[str]:
    """The command that runs a node, which more of ROS's arguments may follow."""
    words = [*command(node.executable), "--ros-args"]
    for name, target in {"__node": node.name, **node.remappings}.items():
        words += ["-r", f"{name}:={target}"]
    for name, value in node.parameters.items():
        words += ["-p", f"{name}:={json.dumps(value, ensure_ascii=False)}"]  # JSON is YAML
    return words


def _start(
    node: NodeProcess, environment: Mapping[str, str], ros_arguments: Sequence[str]
) -> subprocess.Popen[bytes]:
    # In a session of its own, a node never gets Ctrl-C while its interpreter is still starting.
    return subprocess.Popen(
        [*command_line(node), *ros_arguments],
        env={**os.environ, **node.environment, **environment},
        stdin=subprocess.DEVNULL,
        stdout=sys.stderr,
        start_new_session=True,
        preexec_fn=partial(_end_with_parent, ctypes.CDLL(None), os.getpid()),
    )


def _end_with_parent(libc: ctypes.CDLL, parent: int) -> None:
    """Leaves no orphan, even if the parent is killed."""
    for number in _STOP_SIGNALS:
        signal.signal(number, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)
    libc.prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)
    if os.getppid() != parent:
        os._exit(0)


def _ends_all(node: NodeProcess, child: subprocess.Popen[bytes]) -> bool:
    """A node that is stopped by hand does not end the run, unless it leads."""
    status = child.poll()
    return status is not None and (node.leads or failure(node.name, status) is not None)


def _end(children: Sequence[subprocess.Popen[bytes]]) -> None:
    for child in children:
        child.terminate()
    deadline = time.monotonic() + _PATIENCE
    for child in children:
        try:
            child.wait(max(deadline - time.monotonic(), 0))
        except subprocess.TimeoutExpired:
            child.kill()
            child.wait()
