"""Feeds a rig's input topics to its centre as readings, in one batch when a step falls due."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

from rclpy.clock import Clock, ClockType, JumpThreshold
from rclpy.duration import Duration
from rclpy.exceptions import InvalidTopicNameException
from rclpy.node import Node
from rclpy.subscription import Subscription
from rclpy.validate_topic_name import validate_topic_name

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.readings.centre import ReadingCentre
from permfusion_ros.core.readings.reading import Reading
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.step import FusedStep
from permfusion_ros.formats.inputs import Inputs, require_inputs
from permfusion_ros.nodes.clock_history import ClockHistory
from permfusion_ros.nodes.compat import stopped_timer
from permfusion_ros.nodes.frames import pose_inputs
from permfusion_ros.nodes.message_view import OVERSIZED, MessageView
from permfusion_ros.nodes.polling import PolledInbox
from permfusion_ros.nodes.running import call_soon
from permfusion_ros.nodes.topics import message_type

_BACKLOG = 4096  # messages that may wait
_LONGEST_WAIT = 0.2  # seconds between two batches, so that fast topics fit the backlog
_SHORTEST_IDLE = 0.005  # seconds between two looks for the first reading
_MARGIN = 2e-4  # seconds past a deadline, since an alarm that rings early costs a second batch
_SLACK = 0.05  # periods by which the alarm may ring late
_NO_TIME = -1  # a stamp that the centre counts and drops


def live_inputs(model: Model, lateness: float) -> Inputs:
    """The model's inputs, once it is known that they can be subscribed to."""
    require_inputs(model, "fusion_node")
    inputs = Inputs(model, lateness=lateness)
    for topic, kind in inputs.topics.items():
        if not kind:
            raise PermfusionError(
                f"the input {topic} has no `type`, which only `replay` can do without; add one, "
                "such as nav_msgs/msg/Odometry"
            )
        try:
            validate_topic_name(topic)
        except InvalidTopicNameException as error:
            reason = str(error).splitlines()[0].rstrip(":")
            raise PermfusionError(f"the input {topic} cannot be heard in ROS 2: {reason}") from None
        inputs.check(topic, message_type(kind)())
    return inputs


class ReadingIntake:
    """Subscribes, and calls `publish(step, due)` for every step that the centre gives.

    Each reading goes to the centre with the time of its arrival, so the steps are the same as if
    it had been taken at once, even after a stall. `on_frame` is told the frame of the first
    message on each topic of poses.
    """

    def __init__(
        self,
        node: Node,
        centre: ReadingCentre,
        inputs: Inputs,
        publish: Callable[[FusedStep, int], None],
        on_frame: Callable[[str], None],
    ) -> None:
        self._on_frame = on_frame
        self._node = node
        self._centre = centre
        self._inputs = inputs
        self._publish = publish
        self._model = centre.fuser.model
        self._unframed = {each.topic for each in pose_inputs(self._model)}
        self._idle = min(max(self._model.period / 2, _SHORTEST_IDLE), _LONGEST_WAIT)
        self._slack = _SLACK * self._model.period
        kinds = [(message_type(kind), topic) for topic, kind in inputs.topics.items()]
        self._views = [(topic, MessageView(kind, inputs.arrays(topic))) for kind, topic in kinds]
        self._inbox = PolledInbox(node, kinds, _BACKLOG)
        self.heard: dict[str, int] = {}  # by topic, its last arrival on the system clock
        self.unreadable: dict[str, str] = {}  # by topic, why a message was; the reader clears it
        self._clock = node.get_clock()
        if now := self._clock.now().nanoseconds:
            centre.poll(now / 1e9)  # the steps of a time in which the node was inactive are stale
        self._history = ClockHistory()
        self._is_called = False  # a batch is waiting in the executor's queue
        self._alarm = stopped_timer(node, self.catch_up, Clock(clock_type=ClockType.STEADY_TIME))
        self._alarm.reset()
        self._set_alarm(self._idle)
        any_step = JumpThreshold(
            min_forward=Duration(nanoseconds=1), min_backward=Duration(nanoseconds=-1)
        )
        self._ticks = self._clock.create_jump_callback(any_step, post_callback=self._on_tick)

    @property
    def subscriptions(self) -> list[Subscription]:
        """One for each of the inputs' topics; none, once closed."""
        return self._inbox.subscriptions

    @property
    def overflow(self) -> int:
        """The messages that found no room in a queue, here or on their way."""
        return self._inbox.overflow

    def close(self) -> None:
        """Fuses what has come, and stops listening."""
        self.catch_up()
        self._inbox.close()
        self._ticks.unregister()
        self._node.destroy_timer(self._alarm)
        self._emit(self._centre.flush(), time.time_ns())

    def catch_up(self) -> None:
        """Fuses what has come, publishes the steps that are due, and sets the alarm."""
        self._is_called = False
        if not self.subscriptions:  # it was due as the node deactivated
            return
        self._inbox.gather()
        wall, simulated = time.time_ns(), self._clock.ros_time_is_active
        now = self._clock.now().nanoseconds if simulated else wall
        self._history.note(wall, now)
        self._feed(now, simulated)
        self._history.keep_last()
        deadline = self._centre.deadline
        if now and deadline is not None:
            late = 0 if simulated else max(0, now - int(deadline * 1e9))
            self._emit(self._centre.poll(now / 1e9), wall - late)
            deadline = self._centre.deadline
        if deadline is None or not now:
            self._set_alarm(self._idle)
        elif simulated:
            self._set_alarm(_LONGEST_WAIT)
        else:
            self._set_alarm(min(max(deadline - time.time(), 0.0) + _MARGIN, _LONGEST_WAIT))

    def _on_tick(self, jump: Any) -> None:
        """/clock has moved. An exception would be lost here, so the work is left for later."""
        now, deadline = self._clock.now().nanoseconds, self._centre.deadline
        self._history.note(time.time_ns(), now)
        due = jump.delta.nanoseconds < 0 or (deadline is not None and now / 1e9 >= deadline)
        if due and not self._is_called:
            self._is_called = True
            call_soon(self._node, self.catch_up)

    def _feed(self, now: int, simulated: bool) -> None:
        receive, went_back = self._centre.receive, simulated and self._history.went_back
        for arrival, number, data in self._inbox.take(len(self._inbox)):
            topic, view = self._views[number]
            self.heard[topic] = arrival
            at = self._history.at(arrival) if simulated else arrival
            readings = self._read(topic, view.read(data), at or _NO_TIME)
            if len(readings) > 1 and at and not went_back:  # so that no step parts a set
                self._emit(self._centre.poll(at / 1e9), arrival)
            for reading in readings:
                if went_back and abs(reading.stamp - now) < abs(reading.stamp - at):
                    at = now  # a lap's first messages come before its first /clock
                if steps := receive(reading, at / 1e9 if at else None):
                    self._emit(steps, arrival)

    def _read(self, topic: str, message: Any, at: int) -> list[Reading]:
        if message is OVERSIZED:
            return self._inputs.refuse(topic, at, "too_many")
        if message is None:
            problem = f"messages on {topic} are no {self._inputs.topics[topic]} of this ROS release"
        else:
            if topic in self._unframed:
                self._unframed.remove(topic)
                self._on_frame(getattr(getattr(message, "header", None), "frame_id", ""))
            try:
                return self._inputs.read(topic, message, at)
            except PermfusionError as error:  # a field behind an array shows only in a real message
                problem = str(error)
        self.unreadable[topic] = problem
        return self._inputs.refuse(topic, at, "not_finite")

    def _emit(self, steps: list[FusedStep], due: int) -> None:
        for step in steps:
            self._publish(step, due)

    def _set_alarm(self, seconds: float) -> None:
        """It then rings every period, so that it seldom needs setting, which wakes the executor."""
        delay, set_to = int(seconds * 1e9), self._alarm.time_until_next_call()
        if not -_MARGIN / 2 < (set_to - delay) / 1e9 < self._slack:
            self._alarm.timer_period_ns = delay
            self._alarm.reset()
            self._alarm.timer_period_ns = round(self._model.period * 1e9)
