"""What a sensor's filter has to tell the user, as sentences."""

from __future__ import annotations

import math
from collections import Counter, deque

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.angles import reading_turns
from permfusion_ros.core.rig.grid import DEFAULT_TIMEOUT
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.rig.scatter import Scatter, is_dead_reckoning
from permfusion_ros.core.rig.sensors import Sensor
from permfusion_ros.core.sensor.cadence import Cadence
from permfusion_ros.core.sensor.stamp_watch import StampWatch
from permfusion_ros.core.sensor.stated_variance import StatedVariance
from permfusion_ros.core.sensor.wrap_watch import WrapWatch

_RECENT = 3 * 10**9  # ns for which an event is an alert, so that slow diagnostics show it
_SOME_INVALID = 0.01  # of the readings; a stray NaN is not worth a warning
_BLURRED = 2.0  # times a reading's variance, added by its distance from the step's time
_OFF_STEP = 0.1  # periods; likewise where the model cannot tell what that distance adds
_CONFIRMATIONS = 20  # estimates sent, before anything is said of their course


class SensorHealth:
    """Is told what becomes of each reading, and keeps the counts of those left out."""

    def __init__(
        self,
        model: Model,
        sensor: Sensor,
        timeout: float | None,
        cadence: Cadence,
        counts: Counter[str],
    ) -> None:
        name, source = sensor.name, sensor.input
        self._name, self._period = name, model.period
        self._cadence, self._counts = cadence, counts
        timeout = timeout or DEFAULT_TIMEOUT * model.period
        self.stamps = StampWatch(name, timeout, "raise the centre's timeout above that")
        self.stated_variance = StatedVariance(name, sensor.R.diagonal().tolist(), source)
        spread = model.steady.S[model.all_sensors.index(sensor)]
        self.wraps = WrapWatch(
            name,
            [model.states[state] for state in np.abs(sensor.C).argmax(axis=1)],
            np.sqrt(spread.diagonal()).tolist(),
            reading_turns(model, sensor),
        )
        self._scatter = Scatter(name, drifts=is_dead_reckoning(source))
        self._whites: deque[Array] = deque(maxlen=3)  # of the last steps in a row
        self._step = self._stamp = 0
        self._events: dict[str, int] = {}  # the stamp of each kind's latest
        self._blur = self._offset = 0.0  # sums over the estimates sent

    def note_message(self, stamp: int, arrival: int | None) -> None:
        """Take every message, valid or not."""
        self._stamp = stamp
        self.stamps.note(stamp, arrival)

    def leave_out(self, cause: str) -> None:
        """Count a reading that is not used."""
        self._counts[cause] += 1
        self._events[cause] = self._stamp

    def note_jump(self, reclassified: int) -> None:
        """The filter starts again at a new place, so that so many refuted readings were right."""
        self._counts.update(refuted=-reclassified, unsettled=reclassified)
        self._events.pop("refuted", None)
        if self._counts["sent"] >= _CONFIRMATIONS:  # before that, it was the start that was wrong
            self._counts["jumps"] += 1
            self._events["jumps"] = self._stamp

    def note_sent(self, blur: float, ignored_offset: float) -> None:
        """Count an estimate, and what its reading's distance from the step has cost."""
        self._counts["sent"] += 1
        self._blur += blur
        self._offset += abs(ignored_offset)

    def note_innovation(self, step: int, white: Array) -> None:
        """Take a step's whitened innovation, whether the reading passed or not."""
        if step != self._step + 1:
            self._whites.clear()
        self._step = step
        self._whites.append(white)
        if len(self._whites) == 3:
            # A filter that lags behind the motion errs smoothly. The second difference of its
            # innovations leaves that out, and keeps the variance of the sensor's own noise.
            first, second, third = self._whites
            rough = first - 2 * second + third
            self._scatter.add(float(rough @ rough) / 6, len(rough))

    def alerts(self) -> dict[str, str]:
        """What is wrong now, by a stable key."""
        recent = [kind for kind, then in self._events.items() if abs(self._stamp - then) < _RECENT]
        found = {kind: self._event(kind) for kind in recent if kind != "not_finite"}
        found |= {f"wrap {state}": text for state, text in self.wraps.found.items()}
        others = {
            "slow": self._slow(self._cadence.slow_now),
            "off_step": self._off_step(),
            "scatter": self._scatter.alert(),
        }
        return self.stamps.alerts() | found | {key: text for key, text in others.items() if text}

    def findings(self) -> list[str]:
        """What was wrong in the whole run."""
        counts = self._counts
        kinds = [kind for kind in ("disowned", "frozen", "refuted", "jumps") if counts[kind]]
        if counts["not_finite"] > _SOME_INVALID * counts["readings"]:
            kinds.append("not_finite")
        found = [
            *self.stamps.found.values(),
            self._slow(self._cadence.slow_overall),
            *self.wraps.found.values(),
            *map(self._event, kinds),
            self._off_step(),
            self._scatter.finding(),
        ]
        return [text for text in found if text]

    def _event(self, kind: str) -> str:
        name, count = self._name, self._counts[kind]
        if kind == "disowned":
            return self.stated_variance.sentence()
        if kind == "jumps":
            return (
                f"the readings of {name} jumped {count} time(s) to a new place and stayed, so its "
                "filter started again there: the robot was moved, or the sensor restarted"
            )
        reason = {
            "refuted": "they were far from what its own filter expected",
            "frozen": "it was frozen: it repeated one value exactly, while the plant was moving",
            "not_finite": "their messages held none (NaN, no fix, out of range, a zero quaternion)",
        }[kind]
        return f"{count} reading(s) of {name} were left out, because {reason}"

    def _slow(self, interval: float | None) -> str | None:
        if interval is None:
            return None
        return (
            f"{self._name} is slower than `period`: it reads every {interval:.3g} s, not every "
            f"{self._period:.3g} s, and is silent after each step that it misses; lengthen "
            "`period`, or set `packets: readings`"
        )

    def _off_step(self) -> str | None:
        sent = self._counts["sent"]
        if sent < _CONFIRMATIONS:
            return None
        if self._offset > _OFF_STEP * sent:
            return (
                f"the readings of {self._name} fall between the steps but count at a step's time, "
                "because `A` is no step of a smooth motion; give the plant as `continuous`"
            )
        if self._blur > _BLURRED * sent:
            return (
                f"the readings of {self._name} fall between the steps, and the motion's noise in "
                f"that time makes them {math.sqrt(1 + self._blur / sent):.1f} times worse "
                "than its `std` says; raise that, or set `packets: readings`"
            )
        return None
