"""Names a sensor whose `std` is wrong, from its packets alone: its sender may not say so."""

from __future__ import annotations

import numpy as np

from permfusion_ros.core import kalman
from permfusion_ros.core.fuser import Fuser
from permfusion_ros.core.rig.scatter import Scatter, is_dead_reckoning
from permfusion_ros.core.step import FusedStep
from permfusion_ros.core.track.links import reading_filters

_BLOCK = 48  # steps that are measured together
_SHOWN = 8  # sensors


class ScatterWatch:
    """Takes the measure that a sensor's own filter takes, from what the packets give away."""

    def __init__(self, fuser: Fuser) -> None:
        self._fuser = fuser
        self._sensors = sensors = fuser.model.all_sensors
        kinds = [sensor.C.tobytes() + sensor.R.tobytes() for sensor in fuser.model.sensors]
        alike = [kinds.count(kind) > 1 for kind in kinds] + [False]
        self._scatters = [
            Scatter(sensor.name + " (or a sensor like it)" * twin, is_dead_reckoning(sensor.input))
            for sensor, twin in zip(sensors, alike, strict=False)
        ]
        # What whitens a sender's own innovation, from the move x̂ₖ - A x̂ₖ₋₁ of its estimate.
        model, readers = fuser.model, reading_filters(fuser.model)
        H, unit = readers @ model.steady.KC, np.eye(readers.shape[1])
        S = kalman.predict(kalman.predict(model.steady.P, model.A, model.Q), H, unit)
        self._whiteners = kalman.whiteners(S)[0] @ readers
        self._steps: list[FusedStep] = []

    def note(self, step: FusedStep) -> None:
        """A step has been fused."""
        self._steps.append(step)
        if len(self._steps) == _BLOCK:
            if self._fuser.names_are_exact:
                self._measure(self._steps)
            del self._steps[:-3]

    def _measure(self, steps: list[FusedStep]) -> None:
        A = self._fuser.model.A
        estimates = np.full((len(steps), len(self._sensors), len(A)), np.nan)
        for rows, step in zip(estimates, steps, strict=True):
            if step.elapsed == 1 and not step.restarted:
                naming = step.result.naming
                order = naming.orders[naming.choice] if naming.followed is None else naming.followed
                rows[order] = step.packets
                if step.reference is not None:
                    rows[-1] = step.reference
        white = self._whiteners @ (estimates[1:] - estimates[:-1] @ A.T).transpose(1, 2, 0)
        # A filter that lags behind the motion errs smoothly, which a second difference leaves out.
        squares = (np.diff(white, 2) ** 2).sum(axis=1) / 6
        for scatter, own, sensor in zip(self._scatters, squares, self._sensors, strict=True):
            for square in own[~np.isnan(own)].tolist():
                scatter.add(square, min(sensor.C.shape))

    def alerts(self) -> dict[str, str]:
        """A sentence for each sensor whose latest readings scatter much more or less."""
        found = zip(self._sensors, (scatter.alert() for scatter in self._scatters), strict=True)
        return dict([(f"scatter {sensor.name}", text) for sensor, text in found if text][:_SHOWN])

    def findings(self) -> list[str]:
        """Likewise for much of the run."""
        return [text for scatter in self._scatters if (text := scatter.finding())][:_SHOWN]
