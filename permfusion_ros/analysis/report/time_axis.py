"""A run log's bins, laid out along a figure's time axis."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from permfusion_ros.analysis.report.plotting import INK
from permfusion_ros.analysis.report.run_log import RECENT_STEPS, RunLog
from permfusion_ros.analysis.wording import counted
from permfusion_ros.core.linalg import Array

UNITS = (("days", 86400), ("hours", 3600), ("minutes", 60))
SMOOTH_POINTS = 60


class TimeAxis:
    """Time since a run's first step, in a unit that suits its length."""

    def __init__(self, log: RunLog) -> None:
        self.log = log
        self.has, self.bins = log.binned.has, log.binned.bins
        seconds = log.binned.length * log.model.period
        self.unit, size = next((unit for unit in UNITS if seconds >= 5 * unit[1]), ("seconds", 1))
        self.per_step = log.model.period / size
        self.steps = np.diff(log.binned.edges)
        self.edges = (log.binned.edges - 0.5) * self.per_step
        self.middles = (self.edges[:-1] + self.edges[1:]) / 2
        # A rate or an error needs several steps to mean anything, so bins are pooled for those.
        pooled = -(-len(self.steps) // SMOOTH_POINTS)
        self._pools = np.arange(0, len(self.steps), pooled)
        self.pool_edges = np.append(self.edges[self._pools], self.edges[-1])
        self.pool_steps = pooled * log.binned.width
        last = log.binned.length - 1
        self.recent = [step for step in log.recent if step.position > last - RECENT_STEPS]
        self.recent_span = np.arange(self.recent[0].position, last + 1)
        self.recent_title = f"The last {counted(len(self.recent_span), 'step')}"

    def pool(self, values: Array) -> Array:
        """Sums over each pool of bins."""
        return np.add.reduceat(values, self._pools)

    def pooled_mean(self, name: Hashable) -> Array:
        """A series' mean in each pool of bins; NaN where it has no value."""
        counts = self.pool(self.bins(name, "count"))
        return self.pool(self.bins(name, "total")) / np.where(counts > 0, counts, np.nan)

    def draw_pooled(self, axes: Any, values: Array, **options: Any) -> None:
        """A level line over each pool."""
        options.setdefault("linewidth", 1.2)
        axes.stairs(values.ravel(), self.pool_edges, baseline=None, **options)

    def finish(self, axes: Any, *, labelled: bool = True) -> None:
        """Set the limits and the label, and mark the restarts."""
        axes.set_xlim(self.edges[0], self.edges[-1])
        if labelled:
            axes.set_xlabel(f"{self.unit} since the first step")
        restarts = self.middles[self.bins("restarted", "total")[:, 0] > 0]
        if len(restarts):
            across = axes.get_xaxis_transform()
            axes.vlines(restarts, 0, 1, INK, "--", linewidth=0.8, transform=across)
