"""When the fault filter takes the plain filter's place, and when it gives it back."""

from __future__ import annotations

from collections import deque
from contextlib import suppress

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.naming.result import Naming, Result
from permfusion_ros.core.prior.order_prior import OrderPrior
from permfusion_ros.core.prior.place_prior import PlacePrior
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.track.faults.fault_filter import FaultFilter
from permfusion_ros.core.track.faults.modes import stack_size
from permfusion_ros.core.track.faults.repeats import Repeats
from permfusion_ros.core.track.general_step import LONGEST_GAP

_MOST_SENSORS = 12  # beyond these, too few of their orders and modes can be kept
_ALL_ORDERS = 4  # sensors of which every order can
_LARGEST_STACK = 100  # the cost of a step grows with its cube
_SUDDEN, _GRADUAL = (
    8,
    40,
)  # the steps that are replayed; a rig of over half that stack has the first
_QUIET = 20  # steps with nothing to explain, after which the filter stops
_ASTRAY = 4  # such steps: the filter has lost the plant, or the packets have noise to measure

_Step = tuple[Array, int, int]  # as for `Tracker.step`


def has_fault_filter(model: Model) -> bool:
    """Whether the rig wants one, and is of a size for it."""
    affordable = stack_size(model) <= _LARGEST_STACK and len(model.all_sensors) <= _MOST_SENSORS
    return model.fault_detection and len(model.all_sensors) > 1 and affordable


class FaultMonitor:
    """A step of the fault filter costs as much as a hundred plain ones, so it runs only at need.

    The last steps are kept. When the innovations fail their test, they are replayed through it.
    """

    def __init__(self, model: Model, prior: OrderPrior | PlacePrior) -> None:
        self._model, self._prior, self._repeats = model, prior, Repeats(model)
        longest = _GRADUAL if 2 * stack_size(model) <= _LARGEST_STACK else _SUDDEN
        self._log: deque[tuple[_Step, Naming]] = deque(maxlen=longest)
        self._filter: FaultFilter | None = None  # made at the first need
        self.level = 1.0  # the mean NIS that is usual in this rig, by that filter's last measure
        self.reset(exact=True)

    def reset(self, exact: bool) -> None:
        """Forget the past steps. `exact` is whether a wrong name would be refuted."""
        self._log.clear()
        self._repeats.reset()
        self._exact, self._repeating = exact, False
        self.running: FaultFilter | None = None

    def note(self, step: _Step, naming: Naming) -> bool:
        """Keep a step that has been fused, and tell whether it repeats a reading.

        That matters where names are only probable: a frozen sensor would pass for the best one.
        """
        if step[2] > LONGEST_GAP:
            self._log.clear()
        self._log.append((step, naming))
        if not self._exact:
            self._repeating = bool(self._repeats.find(step[0], step[2]).any())
        return self._repeating

    def open(self, sudden: bool, noise: Array) -> Result | None:
        """Replay the last steps, from one with estimates to compare; None if there is none."""
        entries = list(self._log)[-_SUDDEN if sudden else 0 :]
        new = len(self._log) < (self._log.maxlen or 0)
        for first, (step, naming) in enumerate(entries):
            # A first step cannot show its own names, and the right ones must not be pruned.
            named = self._exact and naming.weights[naming.choice] > 0.99
            few = not self._exact or len(self._model.sensors) <= _ALL_ORDERS
            if len(step[0]) > 1 and (named or few):
                self.running = self._filter = self._filter or FaultFilter(self._model, self._prior)
                self.running.start(noise, self._exact, naming if named else None, new)
                return self.run([step for step, _ in entries[first:]])
        return None

    def run(self, steps: list[_Step]) -> Result | None:
        """The running filter's result of the last of these steps; None if it gives up."""
        if (running := self.running) is not None and (len(steps) > 1 or steps[0][2] <= LONGEST_GAP):
            # Wild values can leave a covariance no digits for the others.
            with (
                suppress(np.linalg.LinAlgError, FloatingPointError),
                np.errstate(over="raise", invalid="raise"),
            ):
                result = [running.step(*step) for step in steps][-1]
                running.quiet *= len(steps) == 1 and not self._repeating
                if running.astray < _ASTRAY and np.isfinite(result.covariance).all():
                    self.level = running.level * (1 + running.has_lasting_errors)
                    self.running = running if running.quiet < _QUIET else None
                    return result
        self.reset(self._exact)
        return None
