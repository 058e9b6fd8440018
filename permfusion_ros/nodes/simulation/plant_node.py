"""The simulated plant: it publishes the truth, and a noisy reading for each sensor."""

from __future__ import annotations

import time
from collections.abc import Iterator

import numpy as np
from rclpy.node import Node
from rclpy.publisher import Publisher

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.grid import StepGrid
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.rig.sensors import Sensor
from permfusion_ros.core.sensor.local_filter import LocalFilter
from permfusion_ros.formats.messages import doubles
from permfusion_ros.msg import LocalEstimate
from permfusion_ros.nodes.audience import Audience, declare_audience
from permfusion_ros.nodes.pacing import Pacer, declare_rate
from permfusion_ros.nodes.parameters import Parameters, declare_model, model_of
from permfusion_ros.nodes.simulation import wiring
from permfusion_ros.nodes.topics import advertise, set_stamp
from permfusion_ros.sim.plant import Plant

_WARM_UP_PERIOD = 0.002  # seconds a step
_WARM_UP_REST = 0.3  # seconds for the sensors to catch up
_LINGER = 0.6  # seconds in which the last messages arrive, or are sent again
_LONGEST_WARM_UP = 20_000  # steps


class PlantNode(Node):
    """A sensor is silent until its filter has settled, so the run begins with a quick warm-up.

    Each sensor gets just as many readings in it as make all of them settle on the first step.
    """

    def __init__(self) -> None:
        super().__init__("plant_node")
        settings = Parameters(self)
        declare_model(settings)
        seed = settings.declare("seed", 0, "Seeds the noise.", limits=(0, wiring.MAX_SEED))
        self._steps = settings.declare(
            "steps", 0, "Ends after this many steps; 0 is never.", limits=(0, 2**63 - 1)
        )
        self._rate = declare_rate(settings)
        declare_audience(settings)
        self._model = model = model_of(settings)
        settings.log()

        self._plant = Plant(model, seed)
        self._filters = [LocalFilter(model, sensor) for sensor in model.sensors]
        self._needs = [_silent_steps(model, sensor) for sensor in model.all_sensors]
        self._message = LocalEstimate(model_id=model.model_id)
        self._message.header.frame_id = model.frame_id
        self._truth, self._true_estimates, *self._readings = (
            advertise(self, LocalEstimate, topic, wiring.DEPTH)
            for topic in (wiring.TRUTH, wiring.TRUE_ESTIMATES, *wiring.reading_topics(model))
        )
        Audience(self, settings, self._readings, Pacer(self, self._run()).start)

    def _run(self) -> Iterator[float]:
        """Publishes step after step, and yields the seconds to wait after each."""
        grid, period = StepGrid(self._model.period), self._model.period
        warm_up = max(self._needs)
        first = grid.step(time.time_ns() + int((warm_up * _WARM_UP_PERIOD + _WARM_UP_REST) * 1e9))
        step = -warm_up
        while not self._steps or step < self._steps:
            set_stamp(self._message.header.stamp, grid.stamp(first + step))
            self._publish_step(step)
            step += 1
            yield period / self._rate if step > 0 else _WARM_UP_PERIOD if step else _WARM_UP_REST
        yield _LINGER

    def _publish_step(self, step: int) -> None:
        truth, readings = self._plant.step()
        given = [
            y if step >= -need else None for y, need in zip(readings, self._needs, strict=True)
        ]
        for publisher, reading in zip(self._readings, given, strict=True):
            if reading is not None:
                self._publish(publisher, reading)
        estimates = [local.step(y) for local, y in zip(self._filters, given, strict=False)]
        if step >= 0:
            self._publish(self._true_estimates, np.array(estimates))
            self._publish(self._truth, truth)

    def _publish(self, publisher: Publisher, values: Array) -> None:
        self._message.state = doubles(values)
        publisher.publish(self._message)


def _silent_steps(model: Model, sensor: Sensor) -> int:
    """How many readings a new filter takes without an answer. Their values do not matter."""
    local, reading = LocalFilter(model, sensor), np.zeros(len(sensor.C))
    for count in range(_LONGEST_WARM_UP):
        if local.step(reading) is not None:
            return count
    raise PermfusionError(
        f"the filter of {sensor.name} takes over {_LONGEST_WARM_UP} steps to settle, too long for "
        "a live simulation; `permfusion simulate` starts from settled filters"
    )
