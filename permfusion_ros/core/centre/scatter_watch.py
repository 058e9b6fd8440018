"""Names a sensor whose `std` is wrong, from its packets alone: its sender may not say so."""

from __future__ import annotations

from permfusion_ros.core.fuser import Fuser
from permfusion_ros.core.rig.scatter import Scatter, is_dead_reckoning
from permfusion_ros.core.track.residuals import BLOCK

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
        self._steps = self._until = 0

    def note_step(self) -> None:
        """A step has been fused."""
        self._steps += 1
        if self._steps % (BLOCK // 3) or not (found := self._fuser.innovations(self._until)):
            return
        white, known, ranks, until = found
        if until - self._until < BLOCK:
            return
        self._until = until
        # A filter that lags behind the motion errs smoothly, which a second difference leaves out.
        squares = ((white[:-2] - 2 * white[1:-1] + white[2:]) ** 2).sum(axis=2) / 6
        known = known[:-2] & known[1:-1] & known[2:]
        for scatter, own, mask, rank in zip(self._scatters, squares.T, known.T, ranks, strict=True):
            for square in own[mask].tolist():
                scatter.add(square, rank)

    def alerts(self) -> dict[str, str]:
        """A sentence for each sensor whose latest readings scatter much more or less."""
        found = zip(self._sensors, (scatter.alert() for scatter in self._scatters), strict=True)
        return dict([(f"scatter {sensor.name}", text) for sensor, text in found if text][:_SHOWN])

    def findings(self) -> list[str]:
        """Likewise for much of the run."""
        return [text for scatter in self._scatters if (text := scatter.finding())][:_SHOWN]
