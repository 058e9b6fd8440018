"""Fused steps as a bag, on the topics on which the fusion node publishes them."""

from __future__ import annotations

from rosbags.convert.converter import default_message

from permfusion_ros.core.centres import AnyCentre
from permfusion_ros.core.step import FusedStep
from permfusion_ros.formats import messages
from permfusion_ros.formats.bags.definitions import known_types
from permfusion_ros.formats.bags.writer import BagWriter, message_class
from permfusion_ros.formats.odometry import OdometryFiller
from permfusion_ros.offline.arrivals import in_namespace

_ODOMETRY = "nav_msgs/msg/Odometry"


class FusedBag:
    """Writes `fused`, `arrangements` and, where the model maps it, `odometry/filtered`."""

    def __init__(self, bag: BagWriter, centre: AnyCentre, namespace: str) -> None:
        self._bag = bag
        self._model = model = centre.fuser.model
        arrangement = message_class(messages.ARRANGEMENT)
        self._posterior = messages.PosteriorFields(model, centre.fuser, arrangement)
        self._fused_topic, self._posterior_topic, self._odometry_topic = (
            in_namespace(namespace, name) for name in ("fused", "arrangements", "odometry/filtered")
        )
        bag.add_topic(self._fused_topic, messages.FUSED_ESTIMATE)
        bag.add_topic(self._posterior_topic, messages.ARRANGEMENT_POSTERIOR)
        self._filler = model.odometry and OdometryFiller(model.odometry, len(model.states))
        if self._filler:
            bag.add_topic(self._odometry_topic, _ODOMETRY)
            self._odometry = default_message(known_types(_ODOMETRY), _ODOMETRY)
        self._time = self._shift = 0

    def write(self, step: FusedStep, time: int | None) -> None:
        """Record a step at `time`. With none, its stamp serves, running on where stamps loop."""
        if time is None:
            if step.stamp + self._shift < self._time:
                self._shift = self._time + round(self._model.period * 1e9) - step.stamp
            time = step.stamp + self._shift
        self._time = time
        place = time, step.stamp, self._model.frame_id
        self._bag.write(self._fused_topic, *place, messages.fused_fields(self._model, step))
        posterior = self._posterior.of_prior() | self._posterior.of_step(step)
        self._bag.write(self._posterior_topic, *place, posterior)
        if self._filler:
            self._filler.fill(self._odometry, step.result.state, step.result.covariance)
            fields = dict(vars(self._odometry))
            frame_id = fields.pop("header").frame_id
            self._bag.write(self._odometry_topic, time, step.stamp, frame_id, fields)
