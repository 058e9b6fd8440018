"""Runs one node as a process, from its command line to a clean exit.

rclpy, NumPy and the node's own module are imported late: signals are caught, and BLAS is held to
one thread, before they load.
"""

from __future__ import annotations

import importlib
import queue
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from types import ModuleType
from typing import TYPE_CHECKING, Any

from permfusion_ros.bindings import require_ros
from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.threads import hold_blas_to_one_thread
from permfusion_ros.nodes import compat

if TYPE_CHECKING:
    from rclpy.node import Node

_SIGNALS = (signal.SIGINT, signal.SIGTERM)

# Reasons to end, of which the first counts. SimpleQueue.put is safe in a signal handler.
_endings: queue.SimpleQueue[Exception | None] = queue.SimpleQueue()


def run_node(target: str, arguments: Sequence[str] | None = None) -> int:
    """Runs the node `module:Class` until a signal or `finish`, and returns the exit status.

    `arguments` are ROS's own (`--ros-args ...`), by default the process's. The node's `close()`,
    if it has one, is called at the end, while it can still log and publish.
    """
    for number in _SIGNALS:
        signal.signal(number, lambda *_: finish())
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)
    hold_blas_to_one_thread()
    module, _, name = target.partition(":")
    try:
        if loaded := _load(module):
            _run(getattr(loaded, name), sys.argv[1:] if arguments is None else arguments)
    except PermfusionError as error:
        print(f"{module.rpartition('.')[2]}: error: {error}", file=sys.stderr)
        return 1
    finally:
        # Python puts the fatal defaults back as it exits, unless a signal is ignored.
        for number in _SIGNALS:
            signal.signal(number, signal.SIG_IGN)
    return 0


def finish(error: Exception | None = None) -> None:
    """Ends the running node, within a few callbacks; with an error, as a failure."""
    _endings.put(error)


def call_soon(node: Node, work: Callable[[], None]) -> None:
    """Calls `work` once the callbacks that are now due have run."""

    def guarded() -> None:
        try:
            work()
        except Exception as error:  # EventsExecutor loses the exception of a task.
            finish(error)

    if node.executor is not None:
        node.executor.create_task(guarded)


def _load(module: str) -> ModuleType | None:
    """None if the process is to end already. Ctrl-C also ends a first build of the bindings."""
    try:
        require_ros()
        loaded = importlib.import_module(module) if _endings.empty() else None
    except PermfusionError:
        if _endings.empty():
            raise
    return loaded if _endings.empty() else None


def _run(factory: Callable[[], Node], arguments: Sequence[str]) -> None:
    import rclpy
    from rclpy.exceptions import ParameterException
    from rclpy.signals import SignalHandlerOptions

    try:
        rclpy.init(args=["", *arguments], signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        raise PermfusionError(
            f"ROS refused its arguments or settings: {_first_line(error)}"
        ) from None
    with ExitStack() as cleanup:
        cleanup.callback(rclpy.try_shutdown)
        extra = rclpy.utilities.remove_ros_args(["", *arguments])[1:]
        if extra:
            raise PermfusionError(
                f"unexpected argument {extra[0]!r}; give parameters as --ros-args -p NAME:=VALUE"
            )
        try:
            node = factory()
        except ParameterException as error:  # one of rclpy's own, such as use_sim_time
            raise PermfusionError(str(error)) from None
        cleanup.callback(node.destroy_node)
        if hasattr(node, "close"):
            cleanup.callback(node.close)
        executor = compat.executor()
        cleanup.callback(executor.shutdown)
        executor.add_node(node)
        _spin(executor)


def _spin(executor: Any) -> None:
    from rclpy.task import Future

    ended = Future()

    def await_ending() -> None:
        ended.set_result(_endings.get())
        executor.wake()

    waiter = threading.Thread(target=await_ending, daemon=True)
    waiter.start()
    while not ended.done():
        # Python runs signal handlers only between bytecodes, so an idle executor must come back.
        compat.spin_until(executor, ended, seconds=0.25)
    waiter.join()
    if (error := ended.result()) is not None:
        raise error


def _first_line(error: Exception) -> str:
    """rcl's message without the places in its own source."""
    return str(error).strip().splitlines()[0].split(", at ")[0]
