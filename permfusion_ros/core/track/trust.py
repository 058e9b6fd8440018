"""How far packets can be trusted to be what the model says, judged from the packets."""

from __future__ import annotations

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.naming.result import GREAT_MISFIT
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.track.association import Conditions
from permfusion_ros.core.track.links import Links

_MOST_SLACK = 1e-2  # of a typical local variance; with more, history would do harm
_PINNABLE = 0.02  # packet noise over reading noise


class Trust:
    """Keeps two measures of misfit.

    `level` is the usual chi-square for each degree of freedom: real noise is seldom as modelled.
    A sensor's *slack* is noise that the model does not declare, such as rounding or a gain that
    is a little off. It shows in the directions that the sensor's gain cannot reach.
    """

    def __init__(self, model: Model, links: Links) -> None:
        steady = model.steady
        self._links = links
        self._scale = steady.scale
        # The second term covers the rounding errors of a belief that starts vague.
        self._declared = steady.packet_noise(model.resolution) + (
            2e-15 * len(steady.K) * steady.vagueness
        )
        # The most that declared rounding can show as, in `Links.noise`.
        self._rounding = model.resolution**2 / self._scale.min()
        # How much reading noise a unit of packet noise in each state amounts to, for each sensor.
        units = np.sqrt(self._scale)
        self._sensitivity = np.zeros((len(steady.K), len(units)))
        for row, sensor, K, F in zip(
            self._sensitivity, model.all_sensors, steady.K, steady.F, strict=True
        ):
            reading = np.linalg.pinv(K @ np.linalg.cholesky(sensor.R) / units[:, None]) / units
            row[:] = (reading**2 + (reading @ F) ** 2).sum(axis=0)
        self.plain = self._conditions(np.tile(self._declared, (len(steady.K), 1)), 1.0)
        self.reset()

    def reset(self) -> None:
        """Take the model at its word again."""
        self.level = 1.0
        self._slack = np.zeros(len(self._sensitivity))

    @property
    def strained(self) -> bool:
        """Whether some sensor has slack."""
        return bool(self._slack.any())

    @property
    def broken(self) -> bool:
        """Whether some sensor's packets say too little about its next ones for history to help."""
        return bool(self._slack.max() > _MOST_SLACK)

    def doubts(self, misfit: float) -> bool:
        """Whether a step with this misfit is worth searching for slack."""
        return max(misfit, self.level) > GREAT_MISFIT or self.strained

    def conditions(self, estimates: Array, history: bool) -> Conditions:
        """The conditions for a step, with its history or alone."""
        temper = max(1.0, self.level / 2)
        arithmetic = (2e-15 * np.abs(estimates).max(initial=0.0)) ** 2
        if arithmetic < self._declared.min() / 10 and not (history and self.strained):
            return Conditions(self.plain.noise, self.plain.pin, temper)
        noise = self.plain.noise + arithmetic + history * self._slack[:, None] * self._scale
        return self._conditions(noise, temper)

    def note_misfit(self, misfit: float) -> None:
        """Follow the level; one outlier can at most double it."""
        self.level += (min(misfit, 10 * max(self.level, 1.0)) - self.level) / 10

    def note_links(self, sensors: Array, earlier: Array, later: Array) -> None:
        """Measure slack from these sensors' packets in two steps running."""
        found = self._links.noise(sensors, earlier, later)
        expected = self.conditions(later, history=False).noise[0] / self._scale
        slack = np.maximum(np.minimum(3 * found, 2 * _MOST_SLACK), 0.9 * self._slack[sensors])
        # Fading slowly rides out lucky steps, but a packet that fits exactly ends the matter.
        exact = found < np.minimum(expected.mean(), 1e-6 * slack)
        suspect = (found > expected.max() + self._rounding) | (
            self._slack[sensors] > expected.mean()
        )
        self._slack[sensors] = np.where(suspect & ~exact, slack, 0.0)

    def note_absence(self, absent: Array) -> None:
        """Slack that cannot be measured fades, so that a dead sensor does not keep it."""
        self._slack[absent] *= 0.9 * (self._slack[absent] > 1e-9)

    def _conditions(self, noise: Array, temper: float) -> Conditions:
        return Conditions(noise, (self._sensitivity * noise).sum(axis=1) < _PINNABLE, temper)
