"""What a configured fusion node has, for each kind of rig: a centre, its outputs and its inputs."""

from __future__ import annotations

import math
import time
from typing import Any

from rclpy.node import Node
from std_msgs.msg import Empty

from permfusion_ros.core.centre.centre import Centre
from permfusion_ros.core.centres import AnyCentre
from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.readings.centre import ReadingCentre
from permfusion_ros.core.step import FusedStep
from permfusion_ros.nodes.diagnostics import Status
from permfusion_ros.nodes.ending import outlast_publishers
from permfusion_ros.nodes.fusion_health import (
    AnyIntake,
    EstimatesHealth,
    FusionHealth,
    ReadingsHealth,
)
from permfusion_ros.nodes.intake import Intake
from permfusion_ros.nodes.outputs import Outputs
from permfusion_ros.nodes.parameters import Parameters
from permfusion_ros.nodes.reading_intake import ReadingIntake, live_inputs
from permfusion_ros.nodes.set_pose import POSE, requested_move
from permfusion_ros.nodes.topics import message_type, subscribe

_REFUSAL_SHOWN = 10.0  # seconds for which diagnostics tell of a pose that was refused


def make_rig(node: Node, centre: AnyCentre, settings: Parameters) -> Rig:
    """The publishers are made now, and the subscriptions by `activate`."""
    if isinstance(centre, ReadingCentre):
        return _ReadingsRig(node, centre, settings)
    return _EstimatesRig(node, centre, settings)


class Rig:
    """What the two kinds share. `description` is a line for the log."""

    description: str

    def __init__(
        self, node: Node, centre: AnyCentre, settings: Parameters, health: FusionHealth
    ) -> None:
        self.centre = centre
        self._node = node
        self._health = health
        self._outputs = Outputs(node, centre, settings)
        self._intake: AnyIntake | None = None

    def activate(self) -> None:
        """Starts listening."""
        raise NotImplementedError

    def outlast_senders(self, seconds: float) -> None:
        """Goes on fusing until the inputs' publishers have gone, for at most so long."""
        if intake := self._intake:
            outlast_publishers(self._node, intake.subscriptions, seconds, intake.catch_up)

    def deactivate(self) -> None:
        """Publishes the steps that are open, and stops listening."""
        if self._intake:
            self._intake.close()
            self._intake = None

    def reset(self) -> None:
        """Forgets the past steps."""
        self.centre.reset()

    def status(self) -> Status | None:
        """None while it is inactive."""
        if self._intake is None:
            return None
        status = self._health.status(self._intake)
        if self._outputs.tf:
            self._outputs.tf.examine(status)
        return status

    def close(self) -> None:
        """Removes the publishers, once their last messages have arrived."""
        self._outputs.close()

    def _publish(self, step: FusedStep, due: int) -> None:
        self._outputs.publish(step)
        self._health.note(step.stamp, due)


class _EstimatesRig(Rig):
    centre: Centre

    def __init__(self, node: Node, centre: Centre, settings: Parameters) -> None:
        super().__init__(node, centre, settings, EstimatesHealth(node, centre))
        model = centre.fuser.model
        self._resets = self._outputs.advertise(Empty, "resets")
        reference = "a" if model.reference else "no"
        self.description = f"{len(model.sensors)} anonymous sensors, {reference} reference"

    def activate(self) -> None:
        self._intake = Intake(self._node, self.centre.fuser.model, self.centre, self._publish)

    def reset(self) -> None:
        """The past also lives in the sensors' filters."""
        super().reset()
        self._resets.publish(Empty())


class _ReadingsRig(Rig):
    centre: ReadingCentre
    _intake: ReadingIntake | None

    def __init__(self, node: Node, centre: ReadingCentre, settings: Parameters) -> None:
        model = centre.fuser.model
        self._inputs = live_inputs(model, settings["lateness"])
        super().__init__(node, centre, settings, ReadingsHealth(node, centre, self._inputs))
        self._refusal, self._refused = "", -math.inf  # on the steady clock
        self.description = f"readings from {', '.join(self._inputs.topics)}"

    def activate(self) -> None:
        # It comes once, so it must not be lost.
        kind = message_type(POSE)
        self._poses = subscribe(self._node, kind, "set_pose", self._on_pose, reliable=True)
        self._intake = ReadingIntake(self._node, self.centre, self._inputs, self._publish)

    def deactivate(self) -> None:
        if self._intake:
            self._node.destroy_subscription(self._poses)
        super().deactivate()

    def reset(self) -> None:
        if self._intake:
            self._intake.catch_up()  # what has come belongs to the past
        super().reset()

    def status(self) -> Status | None:
        status = super().status()
        if status and time.monotonic() - self._refused < _REFUSAL_SHOWN:
            status.warnings[self._refusal] = self._refusal
        return status

    def _on_pose(self, message: Any) -> None:
        if self._intake is None:
            return
        model = self.centre.fuser.model
        self._intake.catch_up()
        try:
            move = requested_move(model, message)
            self.centre.move(*move)
        except PermfusionError as error:
            self._refusal, self._refused = f"set_pose was refused: {error}", time.monotonic()
            return
        self._refused = -math.inf
        pairs = zip(move.states, move.values, strict=True)
        values = ", ".join(f"{model.states[state]} {value:.3f}" for state, value in pairs)
        self._node.get_logger().info(f"set_pose: {values}")
