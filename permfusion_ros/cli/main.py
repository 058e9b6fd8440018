"""The `permfusion` command: chooses a command, prints its result, and ends cleanly.

A command is a module with `add_parser(subparsers)`. All are imported to build the parser, so each
imports what is slow or optional (SciPy, rosbags, Matplotlib, ROS) only when it runs.
"""

from __future__ import annotations

import argparse
import contextlib
import importlib
import json
import math
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from types import FrameType
from typing import Any, NoReturn

from permfusion_ros.cli.common import Outcome, printable
from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.threads import hold_blas_to_one_thread

COMMANDS = (
    *("demo", "run", "init", "fit", "replay", "simulate"),
    *("inspect", "analyze", "experiment", "models"),
)
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_stops: list[int] = []  # the signals that have come


class _Stopped(KeyboardInterrupt):
    """Unwinds a command on a signal, so that its unfinished outputs are removed."""

    def __init__(self, number: int) -> None:
        self.number = number


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"permfusion: error: {printable(message)} (see `{self.prog} --help`)\n")


def build_parser() -> argparse.ArgumentParser:
    """The parser of every command."""
    parser = _Parser(
        prog="permfusion",
        description="Fuse state estimates from sensors whose packets do not say who sent them.",
        allow_abbrev=False,
    )
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in COMMANDS:
        importlib.import_module(f"permfusion_ros.cli.{name}").add_parser(subparsers)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv`, and return the exit status."""
    hold_blas_to_one_thread()
    handlers = {number: signal.signal(number, _stop) for number in STOP_SIGNALS}
    try:
        if argv is None and hasattr(signal, "pthread_sigmask"):
            signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
        with _unmasking():
            return _run(build_parser().parse_args(argv))
    except PermfusionError as error:
        return _fail(str(error))
    except BrokenPipeError:
        # Whoever read our output has gone. Python flushes it again at exit, so point it at nothing.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + 13
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        return _fail(f"{place}{error.strerror or error}")
    except KeyboardInterrupt as stop:
        print("permfusion: interrupted", file=sys.stderr)
        return 128 + (stop.number if isinstance(stop, _Stopped) else signal.SIGINT)
    finally:
        if argv is not None:  # called by a program, which goes on
            for number, handler in handlers.items():
                signal.signal(number, handler)


@contextlib.contextmanager
def _unmasking() -> Iterator[None]:
    """A library that is interrupted as it loads may raise an error of its own instead."""
    _stops.clear()
    try:
        yield
    except Exception:
        if _stops:
            raise _Stopped(_stops[0]) from None
        raise


def _run(args: argparse.Namespace) -> int:
    as_json = getattr(args, "json", False)
    with contextlib.ExitStack() as settings:
        settings.enter_context(contextlib.redirect_stdout(sys.stderr if as_json else sys.stdout))
        if names := getattr(args, "time_column", None):
            from permfusion_ros.formats.table import time_columns

            settings.enter_context(time_columns(names))
        outcome: Outcome = args.run(args)
    text = json.dumps(_plain(outcome.data), indent=2) if as_json else outcome.text
    if text:
        encoding = sys.stdout.encoding or "utf-8"
        try:
            print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
        except OSError as error:
            # Python flushes it again at exit, so point it at nothing.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            error.filename = "standard output"
            raise
    return outcome.status


def _plain(value: Any) -> Any:
    """`value` in JSON's own types. JSON has no NaN or infinity: they become null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _stop(number: int, _frame: FrameType | None) -> None:
    # A second signal must not cut the cleaning up short.
    for each in STOP_SIGNALS:
        signal.signal(each, signal.SIG_IGN)
    _stops.append(number)
    raise _Stopped(number)


def _fail(message: str) -> int:
    print(f"permfusion: error: {printable(message)}", file=sys.stderr)
    return 1


if __name__ == "__main__":
    sys.exit(main())
