"""The run log keeps the right sums, in bounded memory."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import rigs

from permfusion_ros.analysis.report.run_log import RunLog
from permfusion_ros.analysis.scoring.step_bins import BINS, StepBins
from permfusion_ros.core.fuser import Fuser
from permfusion_ros.core.step import FusedStep
from permfusion_ros.sim.simulation import simulate

MODEL = rigs.aircraft()


def a_step():
    step = next(simulate(MODEL, 1, seed=0))
    result = Fuser(MODEL, "bayes").step(step.packets[:2], step.reference)
    return FusedStep(step.stamp, result, step.packets[:2], (), step.reference, 1, False, "bayes")


def test_bins_hold_what_fell_in_them_however_often_they_were_merged():
    random = np.random.default_rng(0)
    positions = np.cumsum(random.choice([1, 2, 3000], 4000, p=[0.9, 0.098, 0.002]))
    values = random.standard_normal((len(positions), 2))
    binned = StepBins()
    for position, value in zip(positions, values, strict=True):
        binned.add(position, {"all": value, **({"positive": value[0]} if value[0] > 0 else {})})

    edges = binned.edges
    assert BINS / 2 <= len(edges) - 1 <= BINS
    for index in range(len(edges) - 1):
        inside = values[(positions >= edges[index]) & (positions < edges[index + 1])]
        kept = [binned.bins("all", statistic)[index] for statistic in ("mean", "low", "high")]
        if len(inside):
            np.testing.assert_allclose(kept, [inside.mean(0), inside.min(0), inside.max(0)])
        else:
            assert np.isnan(kept).all()
        assert binned.bins("positive", "count")[index] == (inside[:, 0] > 0).sum()


def test_gaps_restarts_and_drops_are_put_where_they_happened():
    log, step = RunLog(MODEL), a_step()
    log.add(step._replace(elapsed=50, restarted=True), dropped={"late": 0, "surplus": 0})
    log.add(step._replace(elapsed=4, stamp=7), dropped={"late": 2, "surplus": 0})
    log.add(step._replace(elapsed=900, stamp=3, restarted=True), dropped={"late": 3, "surplus": 0})

    assert log.binned.bins("state", "count").ravel().tolist() == [1, 0, 0, 0, 1, 1]
    assert log.binned.bins(("dropped", "late"), "total").ravel().tolist() == [0, 0, 0, 0, 2, 1]
    assert not log.binned.has(("dropped", "surplus"))
    assert log.longest_gap == (4, 7, 3)
    assert list(log.restarts) == [(5, 3, 0)]


def test_senders_are_logged_as_named_and_checked_against_the_true_ones():
    log, step = RunLog(MODEL), a_step()
    named = [MODEL.names.index(name) for name in step.result.senders]
    log.add(step, senders=named)
    log.add(step._replace(reference=None), senders=named[::-1])

    heard = [float(sensor in named) for sensor in range(3)]
    assert log.binned.bins("heard").tolist() == [[*heard, 1], [*heard, 0]]
    assert log.binned.bins("misnamed").ravel().tolist() == [0, 1]


def test_memory_stays_flat_and_the_prior_keeps_its_whole_history():
    log, step = RunLog(MODEL), a_step()
    sizes = []
    for number in range(20_480):
        prior = SimpleNamespace(version=number, places=None, orders=lambda _, p=number: [((), p)])
        log.add(step._replace(restarted=number % 7 == 0), truth=np.zeros(4), prior=prior)
        if number + 1 in (2048, 20_480):
            sizes.append(len(pickle.dumps(log)))
    assert sizes[1] == pytest.approx(sizes[0], rel=0.05)

    logged = [point.orders[()] for point in log.priors]
    assert (logged[0], logged[-1]) == (0, 20_479)
    assert np.diff(logged).max() < 0.05 * 20_480
