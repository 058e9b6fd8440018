"""The paper's experiment, with `track` and the limit beside its methods."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from permfusion_ros.analysis.scoring import baselines
from permfusion_ros.analysis.scoring.limit import LimitFilter
from permfusion_ros.analysis.scoring.step_bins import StepBins
from permfusion_ros.analysis.wording import MEANINGS
from permfusion_ros.core.fuser import Fuser
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.paper.methods import PAPER_METHODS
from permfusion_ros.core.rig.model import Model
from permfusion_ros.sim.simulation import simulate

PAPER = (
    'Xu and Li, "Fusion Estimation in Multi-sensor Systems for Data Packets with Disrupted '
    'Identities"'
)
PAPER_MATCHES = (0.0557, 0.2490, 0.0560, 0.2516, 0.0571, 0.2518)  # its table, for H1 to H6
MATCHED = ("greedy", "map", "track")


@dataclass(frozen=True)
class Experiment:
    """Squared errors over time, and matches for each of the model's arrangements."""

    model: Model
    steps: int
    methods: tuple[str, ...]
    binned: StepBins  # of "methods" and "local": squared errors, by method and by sensor
    occurred: Array  # the share of steps with each arrangement
    matches: dict[str, Array]  # the share with that arrangement, and every packet named rightly

    def running(self, series: str) -> Array:
        """The mean squared errors up to the end of each bin."""
        totals, counts = (self.binned.bins(series, s).cumsum(axis=0) for s in ("total", "count"))
        return totals / counts

    @property
    def mse(self) -> dict[str, float]:
        """Each method's mean squared error."""
        return dict(zip(self.methods, self.running("methods")[-1].tolist(), strict=True))

    @property
    def local(self) -> dict[str, float]:
        """Each local filter's mean squared error."""
        names = [sensor.name for sensor in self.model.all_sensors]
        return dict(zip(names, self.running("local")[-1].tolist(), strict=True))

    def error_rows(self) -> list[list[str]]:
        """The table of errors, with its head."""
        rows = [[name, f"{error:.3f}", MEANINGS[name]] for name, error in self.mse.items()]
        rows += [[name, f"{error:.3f}", "local filter"] for name, error in self.local.items()]
        return [["method", "mean squared error", ""], *rows]

    def match_rows(self) -> list[list[str]]:
        """The table of matches, with its head."""
        columns = {"occurred": self.occurred, "the paper": np.array(PAPER_MATCHES), **self.matches}
        rows = [["order of arrival", *columns]]
        for row, (order, _) in enumerate(self.model.arrangements):
            shares = (f"{column[row]:.4f}" for column in columns.values())
            rows.append([f"H{row + 1}: {', '.join(order)}", *shares])
        return [*rows, ["all", *(f"{column.sum():.2%}" for column in columns.values())]]


def run_experiment(aircraft: Model, steps: int, seed: int) -> Experiment:
    """Give every method the same packets. sEM and `track` are not told the prior."""
    untold = replace(aircraft, arrangements=())
    fusers = {
        "track": Fuser(untold, "track", "learn"),
        "sEM": Fuser(untold, "bayes", "learn"),
        **{method: Fuser(aircraft, method, "known") for method in PAPER_METHODS},
    }
    limit, binned = LimitFilter(aircraft), StepBins()
    occurred: Counter[tuple[str, ...]] = Counter()
    matched: Counter[tuple[str, tuple[str, ...]]] = Counter()
    for position, step in enumerate(simulate(aircraft, steps, seed)):
        packets, senders, reference = step.packets, step.senders, step.reference
        results = {name: fuser.step(packets, reference) for name, fuser in fusers.items()}
        states = {
            **{name: result.state for name, result in results.items()},
            "direct": baselines.direct(aircraft, packets, reference),
            "average": baselines.average(packets, reference),
            "oracle": baselines.oracle(aircraft, packets, senders, reference),
            "limit": limit.step(packets, senders, reference)[0],
        }
        estimates = {"methods": np.array(list(states.values())), "local": step.estimates}
        binned.add(
            position, {key: np.square(x - step.truth).sum(axis=1) for key, x in estimates.items()}
        )
        order = tuple(aircraft.names[sender] for sender in senders)
        occurred[order] += 1
        matched.update((method, order) for method in MATCHED if results[method].senders == order)

    orders = [order for order, _ in aircraft.arrangements]
    shares = np.array([occurred[order] for order in orders]) / steps
    matches = {m: np.array([matched[m, order] for order in orders]) / steps for m in MATCHED}
    return Experiment(aircraft, steps, tuple(states), binned, shares, matches)
