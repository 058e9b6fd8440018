"""A run's progress, in one line."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable

from rclpy.node import Node

_LOG_EVERY = 5.0  # seconds
_REDRAW_EVERY = 0.5
_ERASE_LINE = "\x1b[K"


class Progress:
    """Logs a line now and then. If `brief`, redraws one line on a terminal, or prints it once."""

    def __init__(self, node: Node, line: Callable[[], str], *, brief: bool) -> None:
        self._node = node
        self._line = line
        self._brief = brief
        self._redraws = brief and sys.stderr.isatty()
        self._due: float | None = None
        self._steps = 0

    def update(self, steps: int) -> None:
        """Shows the line if it is due, and there are new steps."""
        if steps == self._steps:
            return
        now, self._steps = time.monotonic(), steps
        period = _REDRAW_EVERY if self._redraws else _LOG_EVERY
        if self._due is None:
            self._due = now + period
        if now < self._due:
            return
        self._due = now + period
        if self._redraws:
            self._draw(self._line())
        elif self._brief:
            print(self._line(), file=sys.stderr, flush=True)
            self._due = float("inf")
        else:
            self._node.get_logger().info(self._line())

    def close(self) -> None:
        """Leaves the terminal's line empty."""
        if self._redraws:
            self._draw("")

    def _draw(self, text: str) -> None:
        print(_ERASE_LINE + text, end="\r", file=sys.stderr, flush=True)
