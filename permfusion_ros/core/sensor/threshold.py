"""How far from its filter's prediction a sensor's reading may be."""

from __future__ import annotations

import statistics
from collections import deque

from scipy.special import chdtri

from permfusion_ros.core.rig.scatter import median_square

_CHANCE = 1e-7  # of refuting a reading that is as the model says: once in 11 days at 10 Hz
_MEMORY = 15  # readings; the median of these ignores a burst of seven outliers
_PRESUMED = 4  # readings' worth of trust in the model at the start, lest an outlier set the level
_AFTER_A_SURPRISE = 5.0  # times the nis of a recent reading that passed
_FADING = 0.9  # of that, at each reading


class Threshold:
    """A bound on ν' S⁻¹ ν that widens where real readings scatter more than the model says.

    Real surprises come in runs, as in a swerve or over a bump, while outliers come unannounced.
    """

    def __init__(self, freedom: int) -> None:
        self._plain = float(chdtri(freedom, _CHANCE))
        self._median = median_square(freedom)
        self._recent: deque[float] = deque([self._median] * _PRESUMED, _MEMORY)
        self._surprise = 0.0
        self.level = 1.0  # the recent squares, over what the model expects
        self.bound = self._plain

    def note(self, nis: float, passed: bool) -> None:
        """Take a reading's nis, whatever became of the reading."""
        self._recent.append(nis)
        self.level = statistics.median_low(self._recent) / self._median
        self._surprise = max(_FADING * self._surprise, nis * passed)
        self.bound = max(self._plain * max(1.0, self.level), _AFTER_A_SURPRISE * self._surprise)
