"""What a configured fusion node has, for each kind of rig: a centre, its outputs and its inputs."""

from __future__ import annotations

import math
import time
from dataclasses import replace
from typing import Any

from rclpy.node import Node
from std_msgs.msg import Empty

from permfusion_ros.core.centre.centre import Centre
from permfusion_ros.core.centres import AnyCentre
from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.readings.centre import ReadingCentre
from permfusion_ros.core.rig.sensors import Datum
from permfusion_ros.core.step import FusedStep
from permfusion_ros.formats.fixes import FIX, LocalFrame
from permfusion_ros.formats.georeference import Georeference, georeference
from permfusion_ros.formats.inputs import Inputs
from permfusion_ros.nodes.diagnostics import Status
from permfusion_ros.nodes.ending import outlast_publishers
from permfusion_ros.nodes.frames import in_frame_of_poses
from permfusion_ros.nodes.fusion_health import (
    AnyIntake,
    EstimatesHealth,
    FusionHealth,
    ReadingsHealth,
)
from permfusion_ros.nodes.intake import Intake
from permfusion_ros.nodes.navsat import NavSat
from permfusion_ros.nodes.outputs import Outputs
from permfusion_ros.nodes.parameters import Parameters
from permfusion_ros.nodes.reading_intake import ReadingIntake, live_inputs
from permfusion_ros.nodes.set_pose import POSE, requested_move
from permfusion_ros.nodes.topics import message_type, subscribe

_REFUSAL_SHOWN = 10.0  # seconds for which diagnostics tell of a request that was refused
_UNPLACED = 1e10  # m², which `is_unknown`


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
        self._navsat: NavSat | None = None
        self._refusal, self._refused = "", -math.inf  # on the steady clock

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

    def set_datum(self, datum: Datum) -> None:
        """Measures fixes from there from now on."""
        raise PermfusionError(
            "the datum can be set only for a rig of readings whose fixes give x and y; any other "
            "has it in the model file"
        )

    def status(self) -> Status | None:
        """None while it is inactive."""
        if self._intake is None:
            return None
        status = self._health.status(self._intake)
        self._outputs.examine(status)
        if self._navsat:
            status.values["fromLL and toLL"] = self._navsat.services
        if time.monotonic() - self._refused < _REFUSAL_SHOWN:
            status.warnings[self._refusal] = self._refusal
        return status

    def close(self) -> None:
        """Removes the publishers, once their last messages have arrived."""
        if self._navsat:
            self._navsat.close()
        self._outputs.close()

    def _georeference(self, frame: LocalFrame) -> Georeference | None:
        """Offers what navsat_transform does, if the rig has fixes."""
        model = self.centre.fuser.model
        if geo := georeference(model, frame):
            publisher = self._outputs.advertise(message_type(FIX), "gps/filtered")
            robot = model.odometry.child_frame_id if model.odometry else "base_link"
            self._navsat = NavSat(self._node, geo, publisher, robot, self._refuse)
        return geo

    def _refuse(self, text: str) -> None:
        """For a request whose sender cannot be answered."""
        self._refusal, self._refused = text, time.monotonic()

    def _publish(self, step: FusedStep, due: int) -> None:
        self._outputs.publish(step)
        if self._navsat:
            self._navsat.publish(step)
        self._health.note(step.stamp, due)


class _EstimatesRig(Rig):
    centre: Centre

    def __init__(self, node: Node, centre: Centre, settings: Parameters) -> None:
        super().__init__(node, centre, settings, EstimatesHealth(node, centre))
        model = centre.fuser.model
        self._resets = self._outputs.advertise(Empty, "resets")
        self._georeference(Inputs(model).frame)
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
        self._model = model  # in the frame that its poses come in
        self._geo = self._georeference(self._inputs.frame)
        self._last: FusedStep | None = None
        self.description = f"readings from {', '.join(self._inputs.topics)}"

    def activate(self) -> None:
        # It comes once, so it must not be lost.
        kind = message_type(POSE)
        self._poses = subscribe(self._node, kind, "set_pose", self._on_pose, reliable=True)
        self._intake = ReadingIntake(
            self._node, self.centre, self._inputs, self._publish, self._on_frame
        )

    def deactivate(self) -> None:
        if self._intake:
            self._node.destroy_subscription(self._poses)
        super().deactivate()

    def reset(self) -> None:
        if self._intake:
            self._intake.catch_up()  # what has come belongs to the past
        super().reset()
        self._last = None

    def set_datum(self, datum: Datum) -> None:
        """The heading and the speeds are kept, and the next fix gives the position."""
        geo, navsat = self._geo, self._navsat
        if geo is None or navsat is None:
            return super().set_datum(datum)
        if self._intake:
            self._intake.catch_up()
        last, old = self._last, geo.frame.datum
        if last and old and old != datum:
            state, covariance = last.result.state.copy(), last.result.covariance.copy()
            place = geo.place(state[geo.states])
            geo.frame.place(datum)
            state[geo.states] = geo.position(place)
            covariance[geo.states] = covariance[:, geo.states] = 0.0
            covariance[geo.states, geo.states] = _UNPLACED
            self.centre.reset()  # the readings that it keeps are from the old datum
            self.centre.move(range(len(state)), state, covariance)
            self._last = last._replace(result=replace(last.result, state=state))
        geo.frame.place(datum)
        return navsat.offer_conversions()

    def _publish(self, step: FusedStep, due: int) -> None:
        self._last = step
        super()._publish(step, due)

    def _on_frame(self, frame: str) -> None:
        if model := in_frame_of_poses(self._model, frame):
            self._model = model
            self._outputs.reframe(model)
            self._node.get_logger().info(f"the poses come in {frame}, so that is the rig's frame")

    def _on_pose(self, message: Any) -> None:
        if self._intake is None:
            return
        self._intake.catch_up()
        model = self._model
        try:
            move = requested_move(model, message)
            self.centre.move(*move)
        except PermfusionError as error:
            self._refuse(f"set_pose was refused: {error}")
            return
        self._refused = -math.inf
        pairs = zip(move.states, move.values, strict=True)
        values = ", ".join(f"{model.states[state]} {value:.3f}" for state, value in pairs)
        self._node.get_logger().info(f"set_pose: {values}")
