"""How far packets can be trusted to be what the model says, judged from the packets."""

from __future__ import annotations

import numpy as np

from permfusion_ros.core.linalg import Array
from permfusion_ros.core.naming.result import GREAT_MISFIT
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.track.association import Conditions
from permfusion_ros.core.track.links import Links

LEVEL_STEPS = 19  # the level is as steady as a plain mean over so many
_WEIGHT = 2 / (LEVEL_STEPS + 1)
_MOST_STEP = 10.0  # times the level: what one step can count for
_MOST_EXTRA = 1e-2  # of a typical local variance; with more, history would do harm
_PINNABLE = 0.02  # packet noise over reading noise


class NoiseEstimate:
    """Keeps two measures of misfit.

    `level` is the usual chi-square for each degree of freedom: real noise is seldom as modelled.
    A sensor's *extra noise* is what the model does not declare, such as rounding or a gain that
    is a little off. It shows in the directions that the sensor's gain cannot reach.
    """

    def __init__(self, model: Model, links: Links) -> None:
        steady = model.steady
        self._links = links
        self._scale = steady.scale
        # The second term covers the rounding errors of a mixture that starts vague.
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
        self._largest_plain = np.sqrt(self._declared.min() / 10) / 2e-15
        self.reset()

    def reset(self) -> None:
        """Take the model at its word again."""
        self.level = 1.0
        self._extra = np.zeros(len(self._sensitivity))

    @property
    def has_extra(self) -> bool:
        """Whether some sensor has extra noise."""
        return bool(self._extra.any())

    @property
    def is_excessive(self) -> bool:
        """Whether some sensor's packets say too little about its next ones for history to help."""
        return bool(self._extra.max() > _MOST_EXTRA)

    @property
    def temper(self) -> float:
        """What to divide a chi-square by, before it is taken as evidence for a name."""
        return max(1.0, self.level / 2)

    def is_plain(self, estimates: Array) -> bool:
        """Whether these values are so small that arithmetic adds nothing to the declared noise."""
        return bool(np.abs(estimates).max() < self._largest_plain)

    def doubts(self, misfit: float) -> bool:
        """Whether a step with this misfit is worth searching for extra noise."""
        return max(misfit, 2 * self.level) > GREAT_MISFIT or self.has_extra

    def conditions(self, estimates: Array, history: bool) -> Conditions:
        """The conditions for a step, with its history or alone."""
        temper = self.temper
        arithmetic = (2e-15 * np.abs(estimates).max(initial=0.0)) ** 2
        if arithmetic < self._declared.min() / 10 and not (history and self.has_extra):
            return Conditions(self.plain.noise, self.plain.pin, temper)
        noise = self.plain.noise + arithmetic + history * self._extra[:, None] * self._scale
        return self._conditions(noise, temper)

    def note_misfit(self, misfit: float) -> None:
        """Follow the level; one outlier can at most double it."""
        if misfit > _MOST_STEP:
            misfit = min(misfit, _MOST_STEP * max(self.level, 1.0))
        self.level += (misfit - self.level) * _WEIGHT

    def note_links(self, sensors: Array, earlier: Array, later: Array, doubtful: Array) -> None:
        """Measure extra noise from these sensors' packets in two steps running.

        A large miss is ignored where the pair is `doubtful`.
        """
        found = self._links.noise(sensors, earlier, later)
        credible = ~doubtful | (found < _MOST_EXTRA / 100)
        sensors, found = sensors[credible], found[credible]
        expected = self.conditions(later, history=False).noise[0] / self._scale
        extra = np.maximum(np.minimum(3 * found, 2 * _MOST_EXTRA), 0.9 * self._extra[sensors])
        # Fading slowly rides out lucky steps, but a packet that fits exactly ends the matter.
        exact = found < np.minimum(expected.mean(), 1e-6 * extra)
        suspect = (found > expected.max() + self._rounding) | (
            self._extra[sensors] > expected.mean()
        )
        self._extra[sensors] = np.where(suspect & ~exact, extra, 0.0)

    def note_absence(self, absent: Array) -> None:
        """Extra noise that cannot be measured fades, so that a dead sensor does not keep it."""
        self._extra[absent] *= 0.9 * (self._extra[absent] > 1e-9)

    def _conditions(self, noise: Array, temper: float) -> Conditions:
        return Conditions(noise, (self._sensitivity * noise).sum(axis=1) < _PINNABLE, temper)
