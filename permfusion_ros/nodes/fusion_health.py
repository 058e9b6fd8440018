"""What the fusion node says of itself on /diagnostics."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from typing import Protocol

from rclpy.node import Node
from rclpy.subscription import Subscription

from permfusion_ros.analysis.sender_tables import fault_rows, survey_rows
from permfusion_ros.core.centre.centre import Centre
from permfusion_ros.core.centres import AnyCentre
from permfusion_ros.core.counts import DROP_CAUSES
from permfusion_ros.core.readings.centre import ReadingCentre
from permfusion_ros.core.readings.reading import READING_CAUSES
from permfusion_ros.formats.inputs import Inputs
from permfusion_ros.nodes.compat import publisher_count
from permfusion_ros.nodes.diagnostics import PAUSED, Status, missing_clock, unmatched
from permfusion_ros.nodes.reading_intake import ReadingIntake

_QUIET_STEPS = 20  # no output for this long, and for a second, is an error
# A rig meets clutter or loses a fix now and then. The centre's alerts say when it is too often.
_ROUTINE = ("nobody", "contradicted", "not_finite", "invalid", "out_of_range")
_OVERFLOW = "the node stalled or fell behind, or the link lost them"


class AnyIntake(Protocol):
    """What listens for a centre of either kind."""

    @property
    def subscriptions(self) -> list[Subscription]: ...
    @property
    def overflow(self) -> int: ...
    def catch_up(self) -> None: ...
    def close(self) -> None: ...


class FusionHealth:
    """Notes each step as cheaply as it can, and works out a status when asked.

    `causes` are the reasons for a drop that are worth a warning, with their words.
    """

    def __init__(
        self, node: Node, centre: AnyCentre, causes: Mapping[str, str], wait: float
    ) -> None:
        self._node = node
        self._centre = centre
        self._model = centre.fuser.model
        self._causes = {**causes, "overflow": _OVERFLOW}
        self._quiet = max(1.0, _QUIET_STEPS * self._model.period) + wait
        self._last_stamp = 0
        self._last_time = -math.inf  # on the steady clock
        # Since the last status:
        self._since = time.monotonic()
        self._steps = self._latency_sum = self._latency_max = 0
        self._totals: dict[str, int] = {}
        self._ros_time = 0

    def note(self, stamp: int, due: int) -> None:
        """A step has just been published, which could have been at `due` on the system clock."""
        latency = max(0, time.time_ns() - due)
        self._latency_sum += latency
        self._latency_max = max(self._latency_max, latency)
        self._steps += 1
        self._last_stamp, self._last_time = stamp, time.monotonic()

    def status(self, intake: AnyIntake) -> Status:
        """The figures, with rates and problems since the last call."""
        now = time.monotonic()
        status = Status("fusing")
        self._flow(status, intake, now)
        self._counts(status, intake)
        self._sensors(status, now)
        status.warnings |= self._centre.alerts()
        status.warnings |= {f"caution {i}": text for i, text in enumerate(self._model.cautions)}
        self._own(status, intake)
        self._since = now
        self._steps = self._latency_sum = self._latency_max = 0
        return status

    def _own(self, status: Status, intake: AnyIntake) -> None:
        """Adds what only one kind of rig has."""
        raise NotImplementedError

    def _flow(self, status: Status, intake: AnyIntake, now: float) -> None:
        status.values |= {
            "method": self._centre.fuser.method,
            "model_id": self._model.model_id,
            "rate (Hz)": self._steps / (now - self._since),
            "latency, mean (ms)": 1e-6 * self._latency_sum / max(self._steps, 1),
            "latency, max (ms)": 1e-6 * self._latency_max,
        }
        for subscription in intake.subscriptions:
            count = publisher_count(self._node, subscription)
            status.values[f"publishers on {subscription.topic}"] = count
        before, self._ros_time = self._ros_time, self._node.get_clock().now().nanoseconds
        silent = now - self._last_time > self._quiet
        if cause := missing_clock(self._node):
            (status.errors if silent else status.warnings)["clock"] = cause
        elif silent and self._ros_time == before:
            status.warnings["clock"] = PAUSED
        elif silent:
            status.errors["silence"] = "no output: the publishers send nothing that can be fused"

    def _counts(self, status: Status, intake: AnyIntake) -> None:
        counts = self._centre.counts
        dropped = {**counts.dropped, "overflow": intake.overflow}
        status.values |= {
            "steps": counts.steps,
            "restarts": counts.restarts,
            "packets received": counts.received + intake.overflow,
            "packets fused": counts.fused,
            "packets pending": counts.pending,
            **{f"dropped: {cause}": count for cause, count in dropped.items()},
            **{f"left out: {name}": count for name, count in counts.left_out.items()},
        }
        for cause, words in self._causes.items():
            if new := self._growth(cause, dropped[cause]):
                status.warnings[cause] = f"dropped {new} packet(s), {cause}: {words}"
        if self._growth("restarts", counts.restarts):
            status.warnings["restarts"] = "time jumped, and fusion restarted with the learned prior"

    def _sensors(self, status: Status, now: float) -> None:
        last_heard, health = self._centre.last_heard, self._centre.health
        for sensor in self._model.all_sensors:
            ago: float | str = "never"
            if sensor.name in last_heard and math.isfinite(self._last_time):
                behind = 1e-9 * (self._last_stamp - last_heard[sensor.name])
                ago = max(behind + now - self._last_time, 0.0)
            status.values[f"last heard: {sensor.name} (s ago)"] = ago
        status.values |= {
            "doubt": health.doubt,
            "misfit": health.misfit,
            "degraded": health.degraded,
        }

    def _growth(self, name: str, total: int) -> int:
        before, self._totals[name] = self._totals.get(name, 0), total
        return max(0, total - before)


class EstimatesHealth(FusionHealth):
    """Of a rig of estimates."""

    _centre: Centre

    def __init__(self, node: Node, centre: Centre) -> None:
        super().__init__(node, centre, DROP_CAUSES, centre.timeout)

    def _own(self, status: Status, intake: AnyIntake) -> None:
        counts = self._centre.counts
        status.values |= {
            "short sets": counts.short_steps,
            "empty steps": counts.empty_steps,
            "packets with another model_id": counts.foreign_model,
            "clock offset (steps)": self._centre.clock_offset,
        }
        if self._growth("model_id", counts.foreign_model):
            status.warnings["model_id"] = (
                f"another model_id: packets carry {counts.foreign_model_id}, not "
                f"{self._model.model_id}; give every node the same model file"
            )
        if status.errors or "unheard" in status.warnings:
            problems = status.errors or status.warnings
            for subscription in intake.subscriptions:
                if cause := unmatched(self._node, subscription):
                    problems[subscription.topic] = cause
            if "estimates" in problems:  # which says more
                problems.pop("silence", None)


class ReadingsHealth(FusionHealth):
    """Of a rig of readings. Its output goes on through an outage, so each input is watched."""

    _centre: ReadingCentre

    def __init__(self, node: Node, centre: ReadingCentre, inputs: Inputs) -> None:
        causes = {cause: text for cause, text in READING_CAUSES.items() if cause not in _ROUTINE}
        super().__init__(node, centre, causes, 0.0)
        self._inputs = inputs
        self._began = time.time_ns()

    def _own(self, status: Status, intake: AnyIntake) -> None:
        assert isinstance(intake, ReadingIntake)
        for sensor, parts in self._centre.calibration().items():
            for part in ("gain", "bias"):
                if any(deviations := parts[f"{part}_std"]):
                    pairs = zip(parts[part], deviations, strict=True)
                    shown = ", ".join(f"{value:.4g} ± {std:.2g}" for value, std in pairs)
                    status.values[f"{part}: {sensor}"] = shown
        for name, probability, mode, offset in fault_rows(self._centre, sound_too=True):
            status.values[f"fault: {name}"] = f"{probability}, {mode}, offset {offset}"
        for name, place, std, _ in survey_rows(self._centre):
            status.values[f"place: {name}"] = f"{place} ± {std}"
        if self._model.interchangeable:
            swaps = (f"{label} carries {true}" for label, true in self._centre.swapped().items())
            status.values["swapped"] = ", ".join(swaps) or "none"
        if datum := self._inputs.datum:
            status.values["datum"] = "{:.9f}, {:.9f}, {:.3f}".format(*datum)
        status.warnings |= self._inputs.alerts()
        while intake.unreadable:
            topic, problem = intake.unreadable.popitem()
            status.warnings[f"unreadable {topic}"] = problem
        self._silent_inputs(status, intake)

    def _silent_inputs(self, status: Status, intake: ReadingIntake) -> None:
        """A sensor may be slow, so the centre times silence, unless the graph shows its cause."""
        long_ago = time.time_ns() - 1e9 * self._quiet
        problems, causes = status.errors or status.warnings, {}
        for subscription in intake.subscriptions:
            topic = subscription.topic
            if status.errors or intake.heard.get(topic, self._began) < long_ago:
                if cause := unmatched(self._node, subscription):
                    causes[f"input {topic}"] = cause
                elif topic not in intake.heard and problems.keys() & {"silence", "unheard"}:
                    causes[f"input {topic}"] = f"no message has come on {subscription.topic_name}"
        if len(causes) == len(intake.subscriptions):  # which says more
            problems.pop("silence", None)
        problems |= causes
