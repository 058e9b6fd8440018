"""Puts the fusion node's steps together again from its topics, beside the plant's truth."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from rclpy.node import Node
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.grid import StepGrid
from permfusion_ros.core.rig.model import Model
from permfusion_ros.formats.messages import stamp_ns
from permfusion_ros.msg import ArrangementPosterior, FusedEstimate, LocalEstimate
from permfusion_ros.nodes.simulation import wiring
from permfusion_ros.nodes.topics import sender_topics, subscribe

_PATIENCE = 2.0  # seconds to wait for the other messages of a fused step
_MOST_READINGS = 2000  # of the last, in which a fused one is looked for
_ROUNDING = 2e-7  # of a value that has been through a message's float32
_MOST_STAMPS = 10_000  # kept while nothing is fused


class Estimate(NamedTuple):
    """What the messages tell of a `Result`."""

    state: Array
    covariance: Array
    senders: tuple[str, ...]
    doubt: float
    misfit: float
    degraded: bool
    confidences: Array


class Step(NamedTuple):
    """What the messages tell of a `FusedStep`, and what only the plant knows."""

    stamp: int
    method: str
    result: Estimate
    packets: Array
    reference: Array | None
    elapsed: int
    restarted: bool
    posterior: ArrangementPosterior
    truth: Array
    true_senders: Array


class _SentEstimates:
    """Finds true senders in a rig of estimates. The first of `topics` tells what was sent."""

    topics = (wiring.TRUE_ESTIMATES, "reference")

    def __init__(self, model: Model) -> None:
        self._shape = (-1, len(model.states))

    def note(self, topic: str, message: Any) -> None:
        """A step's packets are all of its own stamp, so nothing is kept."""

    def match(self, rows: list[Array], sent: Array) -> tuple[Array, Array]:
        """A step's packets and their true senders, given what was `sent` at its stamp."""
        packets = np.reshape(rows, self._shape)
        return packets, linear_sum_assignment(cdist(packets, sent.reshape(self._shape)))[1]


class _SentReadings:
    """The same for a rig of readings, whose step may hold those of earlier periods."""

    topics = (wiring.TRUE_READINGS,)

    def __init__(self) -> None:
        self._recent: deque[tuple[int, list[float]]] = deque(maxlen=_MOST_READINGS)

    def note(self, topic: str, message: Any) -> None:
        if topic == wiring.TRUE_READINGS:
            self._recent.extend(_true_readings(np.array(message.state)))

    def match(self, rows: list[Array], sent: Array) -> tuple[Array, Array]:
        packets = np.full((len(rows), max(map(len, rows), default=1)), np.nan)
        for padded, row in zip(packets, rows, strict=True):
            padded[: len(row)] = row
        return packets, np.array([self._sender_of(row) for row in rows], dtype=int)

    def _sender_of(self, row: Array) -> int:
        """The true sender of the reading with these values, or -1."""
        wanted, close = row.tolist(), partial(math.isclose, rel_tol=_ROUNDING, abs_tol=_ROUNDING)
        for sender, values in reversed(self._recent):
            if len(values) == len(wanted) and all(map(close, values, wanted)):
                return sender
        return -1


class Overheard:
    """The fusion node must `republish`: DDS may give this node `estimates` in another order."""

    def __init__(self, node: Node, model: Model) -> None:
        self._model = model
        self._grid = StepGrid(model.period)
        self._last_step: int | None = None
        self._fused: deque[tuple[float, FusedEstimate]] = deque()  # with its time of arrival
        self._parts: dict[int, dict[str, list[Any]]] = {}  # by stamp, then topic
        self._sender_topics = sender_topics(model)
        self._sent = _SentReadings() if model.of_readings else _SentEstimates(model)
        self._end: int | None = None  # the stamp after the last truth, once that is known
        self._passed = 0  # the stamp of the last step that was given, or given up
        self.last_message = time.monotonic()
        arrays = (wiring.TRUTH, *self._sent.topics, *self._sender_topics.values())
        kinds = {"arrangements": ArrangementPosterior, **dict.fromkeys(arrays, LocalEstimate)}
        for topic, kind in kinds.items():
            subscribe(node, kind, topic, partial(self._keep, topic), wiring.DEPTH, reliable=True)
        subscribe(node, FusedEstimate, "fused", self._on_fused, wiring.DEPTH, reliable=True)

    @property
    def up_to_date(self) -> bool:
        """Whether no step that has been heard of is still to come."""
        return not self._fused and not self._parts

    @property
    def finished(self) -> bool:
        """Whether the robot has told of its last step, and that has come. Fusion goes on."""
        return self._end is not None and self._passed >= self._end

    def steps(self) -> Iterator[Step]:
        """The steps that have become whole since the last call, in order."""
        while self._fused:
            arrival, fused = self._fused[0]
            stamp = stamp_ns(fused.header.stamp)
            step = self._assemble(stamp, fused, self._parts.get(stamp, {}))
            scored = self._end is None or stamp < self._end
            if step is None and scored and self.last_message - arrival < _PATIENCE:
                return
            self._fused.popleft()
            self._passed = stamp
            while self._parts and (oldest := next(iter(self._parts))) <= stamp:
                del self._parts[oldest]
            self._parts.pop(stamp, None)
            if step is not None:
                self._last_step = self._grid.step(stamp)
                yield step

    def _on_fused(self, fused: FusedEstimate) -> None:
        self.last_message = time.monotonic()
        self._fused.append((self.last_message, fused))

    def _keep(self, topic: str, message: Any) -> None:
        self.last_message = time.monotonic()
        if topic == wiring.TRUE_READINGS and tuple(message.state) == wiring.END:
            self._end = stamp_ns(message.header.stamp)
            return
        self._sent.note(topic, message)
        parts = self._parts.setdefault(stamp_ns(message.header.stamp), {})
        parts.setdefault(topic, []).append(message)
        if len(self._parts) > _MOST_STAMPS:
            del self._parts[next(iter(self._parts))]

    def _assemble(
        self, stamp: int, fused: FusedEstimate, parts: dict[str, list[Any]]
    ) -> Step | None:
        n = len(self._model.states)
        unread = {topic: iter(messages) for topic, messages in parts.items()}

        def values(topic: str) -> Array:
            return np.array(next(unread[topic]).state)

        try:
            posterior = parts["arrangements"][0]
            rows = [values(self._sender_topics[name]) for name in posterior.senders]
            reference = values("reference") if fused.reference_used else None
            truth = values(wiring.TRUTH)
            sent = values(self._sent.topics[0])
        except (KeyError, StopIteration):
            return None
        packets, true_senders = self._sent.match(rows, sent)
        result = Estimate(
            np.array(fused.state),
            np.reshape(fused.covariance, (n, n)),
            tuple(posterior.senders),
            fused.doubt,
            fused.misfit,
            fused.degraded,
            _confidences(posterior),
        )
        elapsed = 1 if self._last_step is None else max(self._grid.step(stamp) - self._last_step, 1)
        return Step(
            stamp,
            fused.method,
            result,
            packets,
            reference,
            elapsed,
            fused.restarted,
            posterior,
            truth,
            true_senders,
        )


def _confidences(posterior: ArrangementPosterior) -> Array:
    sensors, chances = list(posterior.sensors), posterior.sender_probabilities
    cells = (row * len(sensors) + sensors.index(name) for row, name in enumerate(posterior.senders))
    return np.array([chances[cell] for cell in cells])


def _true_readings(numbers: Array) -> Iterator[tuple[int, list[float]]]:
    while len(numbers):
        end = 2 + int(numbers[1])
        yield int(numbers[0]), numbers[2:end].tolist()
        numbers = numbers[end:]
