"""One sensor: its readings in, its filter's anonymous estimates out."""

from __future__ import annotations

import math
import time
from dataclasses import replace
from typing import Any

from rclpy.node import Node
from std_msgs.msg import Empty
from std_srvs.srv import Trigger

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.rig.sensors import Input, Sensor
from permfusion_ros.core.sensor.sensor_filter import SensorFilter
from permfusion_ros.formats.messages import doubles
from permfusion_ros.formats.readings import FIELD_PATH, ReadingMapper, is_local_position
from permfusion_ros.formats.text import suggest
from permfusion_ros.msg import LocalEstimate
from permfusion_ros.nodes.compat import publisher_count
from permfusion_ros.nodes.diagnostics import Diagnostics, Status, missing_clock, unmatched
from permfusion_ros.nodes.ending import drain, let_arrive
from permfusion_ros.nodes.parameters import Parameters, declare_model, model_of
from permfusion_ros.nodes.running import finish
from permfusion_ros.nodes.topics import advertise, message_type, set_stamp, subscribe

_DEPTH = 1000
_QUIET_STEPS = 20  # silence for this long, and for a second, is reported
_COUNTS = {
    "readings": "readings",
    "sent": "estimates sent",
    "unsettled": "estimates withheld",
    "missed_steps": "steps missed",
    "unused": "readings between steps",
    "not_finite": "readings not valid",
    "bad_stamp": "readings with a stray stamp",
    "stuck_stamp": "readings with a stuck stamp",
    "disowned": "readings disowned",
    "refuted": "readings refuted",
    "frozen": "readings frozen",
    "jumps": "jumps followed",
    "restarts": "restarts",
    "resets": "resets",
}


class SensorNode(Node):
    """Publishes on `estimates`, or on `reference` if it is the centre's own sensor."""

    def __init__(self) -> None:
        super().__init__("sensor_node")
        settings = Parameters(self)
        declare_model(settings)
        settings.declare("sensor", "", "The sensor's name in the model file.")
        settings.declare("input_topic", "", "Replaces the topic of the sensor's input.")
        settings.declare("input_type", "", "Replaces its message type, as package/msg/Name.")
        settings.declare("input_fields", "", "Replaces its fields: paths, separated by commas.")
        timeout = settings.declare(
            "timeout", 0.0, "The fusion node's; a longer delay is reported.", limits=(0.0, 1e6)
        )
        Diagnostics(self, settings, self._examine)
        model = model_of(settings)
        sensor = _named(model, settings["sensor"])
        source = _input(sensor, settings)
        if model.of_readings:
            raise PermfusionError(
                "a rig of readings needs no sensor_node: fusion_node reads the sensors' topics"
            )
        kind = message_type(source.type)
        ReadingMapper(source).read(kind())  # a misspelt field is refused now, not on first use
        settings.log()

        self._mapper = ReadingMapper(source)
        model, sensor = _with_input(model, sensor, source)
        self._filter = SensorFilter(model, sensor, timeout or None)
        self._no_reading = [math.nan] * len(sensor.C)
        self._quiet = max(1.0, _QUIET_STEPS * model.period)
        self._heard = self._valid = self._sent = -math.inf  # on the steady clock
        self._missed = 0
        self._packet = LocalEstimate(model_id=model.model_id)
        self._packet.header.frame_id = model.frame_id
        topic = "reference" if sensor is model.reference else "estimates"
        self._publisher = advertise(self, LocalEstimate, topic, _DEPTH)
        self._subscription = subscribe(self, kind, source.topic, self._on_reading, _DEPTH)
        self._resets = self.create_subscription(Empty, "resets", lambda _: self._filter.reset(), 1)
        self.create_service(Trigger, "~/reset", self._on_reset)

    def close(self) -> None:
        """Sends the estimates of the readings that have come."""
        drain([self._subscription])
        let_arrive(self._sent)

    def _on_reading(self, message: Any) -> None:
        self._heard = time.monotonic()
        try:
            reading = self._mapper.values(message)
        except PermfusionError as error:  # a field behind an array shows only in a real message
            finish(error)
            return
        arrival = self.get_clock().now().nanoseconds or None
        stamp = self._mapper.stamp(message) or arrival
        if not stamp:
            return
        if reading is not None:
            self._valid = self._heard
        values, stated = reading or self._no_reading, self._mapper.variances(message)
        if estimate := self._filter.read(stamp, values, variances=stated, arrival=arrival):
            set_stamp(self._packet.header.stamp, estimate[0])
            self._packet.state = doubles(estimate[1])
            self._publisher.publish(self._packet)
            self._sent = self._heard

    def _on_reset(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        self._filter.reset()
        response.success = True
        return response

    def _examine(self) -> Status:
        counts = self._filter.counts
        status = Status("sending", {label: counts[name] for name, label in _COUNTS.items()})
        status.values |= {
            "settled": self._filter.settled,
            "publishers of readings": publisher_count(self, self._subscription),
            "publishers of resets": publisher_count(self, self._resets),
            "subscribers": self._publisher.get_subscription_count(),
        }
        missed, self._missed = counts["missed_steps"] - self._missed, counts["missed_steps"]
        status.warnings |= self._filter.alerts()
        if missed and "slow" not in status.warnings:
            status.warnings["missed"] = (
                f"{missed} step(s) had no reading; after each, the sensor is silent until its "
                "filter has settled again"
            )
        if cause := self._silence():
            status.errors["silence"] = f"silent: {cause}"
        return status

    def _silence(self) -> str | None:
        long_ago = time.monotonic() - self._quiet
        topic = self._subscription.topic_name
        if self._sent > long_ago:
            return None
        if self._heard < long_ago:
            return unmatched(self, self._subscription) or f"no message comes on {topic}"
        if self._valid < long_ago:
            invalid = f"the messages on {topic} hold no valid reading (NaN, no fix, out of range)"
            return missing_clock(self) or invalid
        if self._filter.alerts().keys() & {"disowned", "frozen", "refuted"}:
            return "its readings are rejected"
        if self._filter.settled:
            return f"the stamps on {topic} do not advance steadily"
        return "the filter has not settled yet"


def _named(model: Model, name: str) -> Sensor:
    sensors = {sensor.name: sensor for sensor in model.all_sensors}
    if name not in sensors:
        problem = f"the model has no sensor {name!r}" if name else "the parameter sensor is not set"
        raise PermfusionError(f"{problem}; {suggest(name, list(sensors))}")
    return sensors[name]


def _input(sensor: Sensor, settings: Parameters) -> Input:
    """The model's input, with the parts that parameters replace."""
    source = sensor.input or Input("", "", ())
    source = replace(
        source,
        topic=settings["input_topic"] or source.topic,
        type=settings["input_type"] or source.type,
    )
    if settings["input_fields"]:
        # The model's scale and offset belong to the model's fields.
        fields = tuple(path.strip() for path in settings["input_fields"].split(","))
        source = Input(source.topic, source.type, fields, datum=source.datum, delay=source.delay)
    if not (source.topic and source.type and source.fields):
        raise PermfusionError(
            f"the sensor {sensor.name} has no input; give it one in the model file, or set "
            "input_topic, input_type and input_fields"
        )
    if len(source.fields) != len(sensor.C) or not all(map(FIELD_PATH.fullmatch, source.fields)):
        raise PermfusionError(
            f"input_fields must be {len(sensor.C)} path(s) such as pose.position.x, separated by "
            f"commas, not {settings['input_fields']!r}"
        )
    if source.datum is None and any(is_local_position(source.type, f) for f in source.fields):
        raise PermfusionError(
            "east, north and up are measured from a datum; give the model one, and this sensor an "
            "input"
        )
    return source


def _with_input(model: Model, sensor: Sensor, source: Input) -> tuple[Model, Sensor]:
    """The model and the sensor as the parameters have changed them."""
    if source == sensor.input:
        return model, sensor
    changed = replace(sensor, input=source)
    if sensor is model.reference:
        return replace(model, reference=changed), changed
    sensors = tuple(changed if each is sensor else each for each in model.sensors)
    return replace(model, sensors=sensors), changed
