"""Runs a source of data, written as a generator, in real time or at a multiple of it."""

from __future__ import annotations

import itertools
import time
from collections.abc import Iterator

from rclpy.node import Node

from permfusion_ros.nodes.compat import stopped_timer
from permfusion_ros.nodes.parameters import Parameters
from permfusion_ros.nodes.running import finish

_SHORTEST_WAIT = 0.0005
_MOST_BEHIND = 0.05  # seconds; a source that falls further behind slows down, and does not burst
_LONGEST_TURN = 0.02  # seconds of work before signals and other callbacks have their turn


def declare_rate(parameters: Parameters) -> float:
    """The parameter `rate`."""
    return parameters.declare(
        "rate", 1.0, "Speed, as a multiple of real time.", limits=(0.001, 1000.0)
    )


class Pacer:
    """`script` publishes, and yields the seconds to wait. When it ends, so does the node."""

    def __init__(self, node: Node, script: Iterator[float]) -> None:
        self._script = self._ending(script)
        self._due = 0.0  # on the steady clock
        self._timer = stopped_timer(node, self._advance)

    def start(self) -> None:
        """Begins the script."""
        self._due = time.monotonic()
        self._advance()

    def _advance(self) -> None:
        began = now = time.monotonic()
        while self._due <= now < began + _LONGEST_TURN:
            self._due = max(self._due, now - _MOST_BEHIND) + next(self._script)
            now = time.monotonic()
        self._timer.timer_period_ns = int(max(self._due - now, _SHORTEST_WAIT) * 1e9)
        self._timer.reset()

    @staticmethod
    def _ending(script: Iterator[float]) -> Iterator[float]:
        try:
            yield from script
        except Exception as error:
            finish(error)
        else:
            finish()
        yield from itertools.repeat(1.0)
