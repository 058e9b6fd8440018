"""What the fusion node says of itself on /diagnostics."""

from __future__ import annotations

import math
import time

from rclpy.node import Node

from permfusion_ros.core.centre.centre import Centre
from permfusion_ros.core.counts import DROP_CAUSES
from permfusion_ros.core.fuser import Fuser
from permfusion_ros.core.naming.result import GREAT_MISFIT
from permfusion_ros.core.step import FusedStep
from permfusion_ros.nodes.diagnostics import Status, missing_clock, unmatched
from permfusion_ros.nodes.intake import Intake

_CAUSES = {**DROP_CAUSES, "overflow": "packets came faster than the node could fuse them"}
_MEMORY = 50  # steps over which doubt and misfit are averaged
_QUIET_STEPS = 20  # a sensor unheard for this long, and for a second, is reported
_GREAT_DOUBT = 0.5
_NAMES_SHOWN = 8


class FusionHealth:
    """Notes each step as cheaply as it can, and works out a status when asked."""

    def __init__(self, node: Node, fuser: Fuser, centre: Centre) -> None:
        self._node = node
        self._fuser = fuser
        self._centre = centre
        self._quiet = max(1.0, _QUIET_STEPS * fuser.model.period)
        self._last: FusedStep | None = None
        self._last_time = -math.inf  # on the steady clock
        self._first_stamp = self._full_stamp = 0  # since a restart; of the last set not short
        self._noted = 0
        self._doubt = self._misfit = 0.0
        # Since the last status:
        self._since = time.monotonic()
        self._steps = self._latency_sum = self._latency_max = 0
        self._totals: dict[str, int] = {}
        self._ros_time = 0

    def note(self, step: FusedStep, arrival: int) -> None:
        """A step has just been published; the last packet came at `arrival`."""
        latency = max(0, time.time_ns() - arrival)
        self._latency_sum += latency
        self._latency_max = max(self._latency_max, latency)
        self._steps += 1
        self._noted += 1
        weight = 1 / min(self._noted, _MEMORY)
        self._doubt += weight * (step.result.doubt - self._doubt)
        self._misfit += weight * (step.result.misfit - self._misfit)
        if self._last is None or step.restarted:
            self._first_stamp = self._full_stamp = step.stamp
        elif len(step.packets) == len(self._fuser.model.sensors):
            self._full_stamp = step.stamp
        self._last, self._last_time = step, time.monotonic()

    def status(self, intake: Intake) -> Status:
        """The figures, with rates and problems since the last call."""
        now = time.monotonic()
        status = Status("fusing")
        self._flow(status, intake, now)
        self._counts(status, intake)
        self._sensors(status, now)
        self._fit(status)
        if status.errors or "unheard" in status.warnings:
            problems = status.errors or status.warnings
            for subscription in intake.subscriptions:
                if cause := unmatched(self._node, subscription):
                    problems[subscription.topic] = cause
            if "estimates" in problems:  # which says more
                problems.pop("silence", None)
        self._since = now
        self._steps = self._latency_sum = self._latency_max = 0
        return status

    def _flow(self, status: Status, intake: Intake, now: float) -> None:
        status.values |= {
            "method": self._fuser.method,
            "model_id": self._fuser.model.model_id,
            "rate (Hz)": self._steps / (now - self._since),
            "latency, mean (ms)": 1e-6 * self._latency_sum / max(self._steps, 1),
            "latency, max (ms)": 1e-6 * self._latency_max,
        }
        for subscription in intake.subscriptions:
            count = subscription.get_publisher_count()
            status.values[f"publishers on {subscription.topic}"] = count
        before, self._ros_time = self._ros_time, self._node.get_clock().now().nanoseconds
        silent = now - self._last_time > self._quiet + self._centre.timeout
        if cause := missing_clock(self._node):
            (status.errors if silent else status.warnings)["clock"] = cause
        elif silent and self._ros_time == before:
            status.warnings["clock"] = "paused: /clock stands still"
        elif silent:
            status.errors["silence"] = "no output: the publishers send nothing that can be fused"

    def _counts(self, status: Status, intake: Intake) -> None:
        counts = self._centre.counts
        dropped = {**counts.dropped, "overflow": intake.overflow}
        status.values |= {
            "steps": counts.steps,
            "short sets": counts.short_steps,
            "empty steps": counts.empty_steps,
            "restarts": counts.restarts,
            "packets received": counts.received + intake.overflow,
            "packets fused": counts.fused,
            "packets pending": counts.pending,
            "packets with another model_id": counts.foreign_model,
            **{f"dropped: {cause}": count for cause, count in dropped.items()},
        }
        for cause, count in dropped.items():
            if new := self._growth(cause, count):
                status.warnings[cause] = f"dropped {new} packet(s), {cause}: {_CAUSES[cause]}"
        if self._growth("restarts", counts.restarts):
            status.warnings["restarts"] = "time jumped, and fusion restarted with the learned prior"
        if self._growth("model_id", counts.foreign_model):
            status.warnings["model_id"] = (
                f"another model_id: packets carry {counts.foreign_model_id}, not "
                f"{self._fuser.model.model_id}; give every node the same model file"
            )

    def _sensors(self, status: Status, now: float) -> None:
        offset = self._centre.clock_offset
        status.values["clock offset (steps)"] = offset
        if offset:
            status.warnings["offset"] = (
                f"a sensor's clock is offset by {offset} steps "
                f"({offset * self._fuser.model.period:+.3g} s); synchronise the hosts' clocks"
            )
        last_heard, unheard = self._centre.last_heard, []
        latest = max(last_heard.values(), default=self._first_stamp)
        for sensor in self._fuser.model.all_sensors:
            behind = 1e-9 * (latest - last_heard.get(sensor.name, self._first_stamp))
            ago = behind + now - self._last_time if sensor.name in last_heard else "never"
            status.values[f"last heard: {sensor.name} (s ago)"] = ago
            if behind > self._quiet:
                unheard.append(sensor.name)
        if unheard:
            more = f" and {len(unheard) - _NAMES_SHOWN} more" if unheard[_NAMES_SHOWN:] else ""
            status.warnings["unheard"] = f"not heard: {', '.join(unheard[:_NAMES_SHOWN])}{more}"
        elif 1e-9 * (latest - self._full_stamp) > self._quiet:
            # Where senders are in doubt, a silent sensor is still given a packet now and then.
            status.warnings["unheard"] = "every set is short: a sensor is silent, or loss is heavy"

    def _fit(self, status: Status) -> None:
        degraded = bool(self._last and self._last.result.degraded)
        status.values |= {"doubt": self._doubt, "misfit": self._misfit, "degraded": degraded}
        if self._noted < _QUIET_STEPS:
            return
        if self._doubt > _GREAT_DOUBT:
            status.warnings["doubt"] = f"the senders are in doubt ({self._doubt:.0%} a step)"
        if self._misfit > GREAT_MISFIT:
            status.warnings["misfit"] = (
                f"the packets do not fit the model (misfit {self._misfit:.3g}, where 1 is expected)"
            )
        if degraded:
            status.warnings["degraded"] = (
                "degraded: packets do not move as the model's filters should, so their history "
                "counts for less"
            )

    def _growth(self, name: str, total: int) -> int:
        before, self._totals[name] = self._totals.get(name, 0), total
        return max(0, total - before)
