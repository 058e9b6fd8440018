"""Feeds the two input topics to the centre as one stream, in order of arrival, and keeps time."""

from __future__ import annotations

import time
from collections.abc import Callable

from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from rclpy.subscription import Subscription

from permfusion_ros.core.centre.centre import Centre
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.step import FusedStep
from permfusion_ros.msg import LocalEstimate
from permfusion_ros.nodes.cdr import read_packet
from permfusion_ros.nodes.compat import stopped_timer
from permfusion_ros.nodes.inbox import Inbox
from permfusion_ros.nodes.running import call_soon

_LEAST_BACKLOG = 4096  # packets that may wait; for a swarm, _BACKLOG_STEPS of them
_BACKLOG_STEPS = 32
_TURN = 256  # packets fused before timers, services and new packets get their turn
_STALL = 0.01  # seconds by which the alarm must be late to show that the node stood still
_SHORTEST_ALARM = 0.002  # seconds, so that a paused /clock is not polled in a busy loop


class Intake:
    """Subscribes, and calls `publish(step, arrival)` for every step that the centre gives.

    EventsExecutor's own queue has no bound, so fusing goes in turns, and between two turns
    callbacks only take packets in. A flood then overflows the backlog instead, and is counted.
    """

    def __init__(
        self, node: Node, model: Model, centre: Centre, publish: Callable[[FusedStep, int], None]
    ) -> None:
        self._node = node
        self._centre = centre
        self._publish = publish
        self._behind = False
        self._allowance = _TURN  # at 0, the next turn is waiting in the executor's queue
        self._arrival = 0  # of the last packet fed, in nanoseconds on the system clock
        self._time = _ListeningTime(node)
        self._alarm_due: float | None = None  # on the steady clock
        self._alarm = stopped_timer(node, self._on_alarm, Clock(clock_type=ClockType.STEADY_TIME))
        topics = ("estimates", "reference") if model.reference else ("estimates",)
        limit = max(_LEAST_BACKLOG, _BACKLOG_STEPS * len(model.all_sensors))
        self._inbox = Inbox(node, [(LocalEstimate, topic) for topic in topics], limit, self._wake)

    @property
    def subscriptions(self) -> list[Subscription]:
        """None, once closed."""
        return self._inbox.subscriptions

    @property
    def overflow(self) -> int:
        """The packets that found no room in a queue, here or on their way."""
        return self._inbox.overflow

    def catch_up(self) -> None:
        """Fuses all that has come, with no step timing out."""
        self._inbox.gather()
        self._feed(len(self._inbox), self._time.now(stood_still=True))

    def close(self) -> None:
        """Fuses what has come, and stops listening."""
        self.catch_up()
        self._inbox.close()
        self._emit(self._centre.flush())
        self._node.destroy_timer(self._alarm)

    def _wake(self) -> None:
        if self._allowance:
            self._work()

    def _on_alarm(self) -> None:
        if not self.subscriptions:  # it was due as the node deactivated, and is destroyed
            return
        self._alarm.cancel()
        if self._alarm_due is not None:  # however early it rang, it is spent
            self._alarm_due = min(self._alarm_due, time.monotonic())
        self._wake()

    def _on_next_turn(self) -> None:
        self._allowance = _TURN
        self._work()

    def _work(self) -> None:
        if not self.subscriptions:
            return
        self._inbox.gather()
        late = -1.0 if self._alarm_due is None else time.monotonic() - self._alarm_due
        now = self._time.now(stood_still=self._behind or late > _STALL)
        self._allowance -= self._feed(self._allowance, now)
        self._behind = bool(self._inbox)
        if not self._allowance:
            call_soon(self._node, self._on_next_turn)
        if self._behind:
            return
        deadline = self._centre.deadline
        if deadline is not None and deadline <= now:
            self._emit(self._centre.poll(now))
            deadline = self._centre.deadline
        if late >= 0:
            self._alarm_due = None
        # An alarm that is set is left to ring early: to move it for every step would cost more.
        if deadline is not None and (
            self._alarm_due is None or deadline - now < -late - _SHORTEST_ALARM
        ):
            delay = max(deadline - now, _SHORTEST_ALARM)
            self._alarm_due = time.monotonic() + delay
            self._alarm.timer_period_ns = int(delay * 1e9)
            self._alarm.reset()

    def _feed(self, most: int, now: float) -> int:
        packets = self._inbox.take(most)
        simulated = self._time.simulated
        for self._arrival, topic, data in packets:
            stamp, model_id, state = read_packet(data)
            clock = self._arrival if simulated is None else simulated or None  # 0: no /clock yet
            self._emit(
                self._centre.receive(
                    stamp, state, reference=topic == 1, model_id=model_id, now=now, clock=clock
                )
            )
        return len(packets)

    def _emit(self, steps: list[FusedStep]) -> None:
        for step in steps:
            self._publish(step, self._arrival)


class _ListeningTime:
    """The seconds that timeouts run on: steady, or ROS time under `use_sim_time`.

    Time in which the node stood still or was behind is not counted, since a step's missing packets
    may then be on their way through this very process. So is a jump back: a looping bag's first
    packets come before it, and must still be waiting when the rest of their lap does.
    """

    def __init__(self, node: Node) -> None:
        self._clock = node.get_clock()
        self._last = self._read()
        self._uncounted = 0.0

    def now(self, *, stood_still: bool) -> float:
        reading = self._read()
        if stood_still or reading < self._last:
            self._uncounted += reading - self._last
        self._last = reading
        return reading - self._uncounted

    @property
    def simulated(self) -> int | None:
        """The nanoseconds of /clock, under `use_sim_time`."""
        return int(self._clock.now().nanoseconds) if self._clock.ros_time_is_active else None

    def _read(self) -> float:
        simulated = self.simulated
        return time.monotonic() if simulated is None else simulated * 1e-9
