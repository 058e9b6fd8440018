"""Publishes each fused step: estimate, arrangements, and the odometry, TF and senders asked for."""

from __future__ import annotations

import math
import time
from importlib.util import find_spec
from typing import Any

import numpy as np
from rclpy.node import Node
from rclpy.publisher import Publisher
from rclpy.serialization import serialize_message

from permfusion_ros.core.centres import AnyCentre
from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.naming.result import Naming
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.step import FusedStep
from permfusion_ros.formats.messages import Fields, PosteriorFields, fused_fields, local_fields
from permfusion_ros.formats.odometry import OdometryFiller, require_pose
from permfusion_ros.msg import Arrangement, ArrangementPosterior, FusedEstimate, LocalEstimate
from permfusion_ros.nodes.broadcast import Broadcaster
from permfusion_ros.nodes.cdr import OdometryWriter, restamped
from permfusion_ros.nodes.diagnostics import Status, other_publishers
from permfusion_ros.nodes.ending import await_acknowledgements, let_arrive
from permfusion_ros.nodes.frames import ODOMETRY
from permfusion_ros.nodes.parameters import Parameters
from permfusion_ros.nodes.topics import (
    DEFAULT_DEPTH,
    advertise,
    is_heard,
    message_type,
    sender_topics,
    set_stamp,
)

_DEPTH = 1000  # a backlog's steps come out at once, and a reliable subscriber should get them all
_MANY_SENDERS = 32  # a posterior grows as their square, so beyond this fewer are kept
_KEPT_POSTERIORS = 24


class Outputs:
    """The fusion node's publishers. Messages are made once, and filled only if someone listens."""

    def __init__(self, node: Node, centre: AnyCentre, settings: Parameters) -> None:
        self._node = node
        self._model = model = centre.fuser.model
        self._publishers: list[Publisher] = []
        self._linger = settings["linger"]
        self._sent = -math.inf  # on the steady clock
        self._estimate = FusedEstimate()
        self._header = self._estimate.header
        self._header.frame_id = model.frame_id
        self._posterior = ArrangementPosterior(header=self._header)
        self._posterior_fields = PosteriorFields(model, centre.fuser, Arrangement)
        self._of_prior: Fields = {}
        self._posteriors: dict[Naming, bytes] = {}  # under the prior in `_of_prior`
        self._packet = LocalEstimate(header=self._header)
        self.tf: Broadcaster | None = None
        self._odometry = self._markers = None
        try:
            self._advertise_all(centre.fuser.names, settings)
        except PermfusionError:
            self.close()
            raise

    def advertise(self, kind: Any, topic: str, depth: int = _DEPTH) -> Publisher:
        """A publisher that goes when the others do."""
        self._publishers.append(advertise(self._node, kind, topic, depth))
        return self._publishers[-1]

    def reframe(self, model: Model) -> None:
        """Goes on in the frame of this model, which is otherwise the same."""
        mapping = require_pose(model)
        self._header.frame_id = model.frame_id
        self._of_prior = {}
        self._writer = OdometryWriter(mapping.frame_id, mapping.child_frame_id)
        if self.tf:
            self.tf.reframe(model)

    def examine(self, status: Status) -> None:
        """Adds what there is to say to the node's diagnostics."""
        fused = self._fused if is_heard(self._fused) else None
        for publisher in filter(None, (self._odometry, fused)):
            if others := other_publishers(self._node, publisher):
                status.warnings[f"shared {publisher.topic_name}"] = (
                    f"{others} also publishes on {publisher.topic_name}, so the two are mixed; "
                    "give each filter its own name and odometry_topic, or its own namespace"
                )
        if self.tf:
            self.tf.examine(status)

    def close(self) -> None:
        if self.tf:
            self.tf.close()
        await_acknowledgements(self._publishers, self._linger)
        let_arrive(self._sent)
        while self._publishers:
            self._node.destroy_publisher(self._publishers.pop())

    def publish(self, step: FusedStep) -> None:
        set_stamp(self._header.stamp, step.stamp)
        if is_heard(self._fused):
            self._fused.publish(_filled(self._estimate, fused_fields(self._model, step)))
        if self._odometry and is_heard(self._odometry):
            numbers = self._filler.numbers(step.result.state, step.result.covariance)
            self._odometry.publish(self._writer.write(step.stamp, numbers))
        if self.tf:
            self.tf.publish(step)
        if is_heard(self._arrangements):
            self._arrangements.publish(restamped(self._serialised_posterior(step), step.stamp))
        if self._senders:
            for name, values in zip(step.result.senders, step.packets, strict=True):
                fields = local_fields(self._model, values[~np.isnan(values)])  # without padding
                self._senders[name].publish(_filled(self._packet, fields))
        if self._markers and is_heard(self._markers) and (drawn := self._drawing.of_step(step)):
            self._markers.publish(drawn)
        self._sent = time.monotonic()

    def _advertise_all(self, names: tuple[str, ...], settings: Parameters) -> None:
        model = self._model
        depth = _DEPTH if len(names) <= _MANY_SENDERS or model.has_large_map else DEFAULT_DEPTH
        self._fused = self.advertise(FusedEstimate, "fused")
        self._arrangements = self.advertise(ArrangementPosterior, "arrangements", depth)
        topics = sender_topics(model) if settings["republish"] else {}
        made = {
            topic: self.advertise(LocalEstimate, topic) for topic in dict.fromkeys(topics.values())
        }
        self._senders = {name: made[topic] for name, topic in topics.items()}
        if model.odometry:
            self._filler = OdometryFiller(model.odometry, len(model.states))
            self._writer = OdometryWriter(model.odometry.frame_id, model.odometry.child_frame_id)
            self._odometry = self.advertise(message_type(ODOMETRY), "odometry/filtered")
        if any(sensor.beacons for sensor in model.sensors) and find_spec("visualization_msgs"):
            from permfusion_ros.nodes.markers import Markers

            self._drawing = Markers(model)
            kind = message_type("visualization_msgs/msg/MarkerArray")
            self._markers = self.advertise(kind, "markers", DEFAULT_DEPTH)
        if settings["publish_tf"]:
            options = settings["odom_frame"], settings["transform_tolerance"]
            self.tf = Broadcaster(self._node, model, self.advertise, *options)

    def _serialised_posterior(self, step: FusedStep) -> bytes:
        """While `track` is sure, the same few namings come again and again."""
        of_prior, naming = self._posterior_fields.of_prior(), step.result.naming
        if of_prior is not self._of_prior or len(self._posteriors) > _KEPT_POSTERIORS:
            self._of_prior, self._posteriors = of_prior, {}
            _filled(self._posterior, of_prior)
        if naming not in self._posteriors:
            _filled(self._posterior, self._posterior_fields.of_step(step))
            self._posteriors[naming] = serialize_message(self._posterior)
        return self._posteriors[naming]


def _filled(message: Any, fields: Fields) -> Any:
    for name, value in fields.items():
        setattr(message, name, value)
    return message
